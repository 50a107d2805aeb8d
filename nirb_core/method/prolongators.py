"""Any `Prolongator` as a method: it is fitted to each field on its own."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State, seal
from nirb_core.data.errors import NirbError, call_plugin
from nirb_core.data.fitting import Fit, Inputs, Mapped, TrainingRuns
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.data.times import same_times
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.lagrange import lagrange_weights
from nirb_core.method.states import checked_state, prefixed, under
from nirb_core.protocols.components import Prolongator


@attrs.frozen(repr=False)
class Prolonged:
    """A field's state holds the prolongator's own, and what that is given: the coarse run at
    `times`, with the fields `channels`, of which the first is the field itself.
    """

    prolongator: Prolongator
    needs: ClassVar = ("coarse", "transfer", "mesh", "common times")

    def fit(self, training: TrainingRuns, /) -> Fit:
        from nirb_core.fem.products import inner_products

        inputs, fields = training.inputs, training.fields
        first, times = inputs.coarse[0], _coarse_times(inputs)
        related = [name for name in fields if fields[name].related]
        state, functions, held_out = {}, {}, {}
        for name in (name for name in training.wanted if name in related):
            field, location = fields[name], first.fields[name]
            others = [each for each in related if each != name and first.fields[each] == location]
            names, c = [name, *others], field.components
            runs = FieldRuns(
                mesh=training.mesh,
                location=field.location,
                times=inputs.times,
                fine=Mapped(operator.methodcaller("reshape", len(inputs.times), -1, c), field.runs),
                components=c,
                products=inner_products(training.mesh, field.location),
                coarse_mesh=first.mesh,
                coarse_location=location,
                coarse_times=times,
                coarse=seal(np.array([_channels(run, names, c, times) for run in inputs.coarse])),
                parameters=inputs.parameters,
            )
            with np.errstate(all="ignore"):  # a run that has blown up overflows single precision
                fit = call_plugin(self.prolongator, "fit", runs)
            if not isinstance(fit, Prolongation):
                raise NirbError(f"{self!r}.fit returned {type(fit).__name__}, not a Prolongation")
            functions[name], held_out[name] = fit.functions, fit.held_out
            channels = np.array([inputs.fields.index(each) for each in names])
            state[name] = {"times": times, "channels": channels, "components": np.array(c)}
            if np.isfinite(fit.held_out).all():  # else the caller names that as the fault
                state[name] |= prefixed("own", checked_state(fit.state, self.prolongator))
        return Fit(state, functions, held_out)

    def prepare(self, state: Mapping[str, State]) -> dict[str, tuple[State, State]]:
        return {name: (each, under("own", each)) for name, each in state.items()}

    def predict(self, state: Mapping[str, tuple[State, State]], inputs: Inputs, /) -> Any:
        coordinates = {}
        for name, (given, own) in state.items():
            names = [inputs.fields[f] for f in given["channels"]]
            each = []
            for run, mu in zip(inputs.coarse, inputs.parameters, strict=True):
                values = _channels(run, names, int(given["components"]), given["times"])
                each.append(np.asarray(call_plugin(self.prolongator, "apply", own, values, mu)))
            coordinates[name] = each[0][None] if len(each) == 1 else np.array(each)
        return coordinates, {}

    def __repr__(self) -> str:
        return repr(self.prolongator)


def _coarse_times(inputs: Inputs) -> Floats:
    """The coarse runs' own; if those differ, as many even ones."""
    own, times = [run.times for run in inputs.coarse], inputs.times
    if all(same_times(own[0], t) for t in own):
        return own[0]
    count = int(np.median([len(t) for t in own]))
    return np.linspace(times[0], times[-1], count if len(times) > 1 else 1)


def _channels(run: Trajectory, names: Sequence[str], components: int, times: Floats) -> Floats:
    """These fields of a run as `(times, n, channels)`, the first with so many components."""
    own, *others = (np.atleast_3d(run[name]) for name in names)
    if own.shape[2] != components:  # a plane vector, with a zero third component or without
        own = own @ np.eye(own.shape[2], components)
    values = np.concatenate([own, *others], axis=2)
    if len(run.times) > 1 and not same_times(times, run.times):
        flat = lagrange_weights(run.times, times) @ values.reshape(len(values), -1)
        values = flat.reshape(len(times), *values.shape[1:])
    return seal(values)


def as_method(value: Any, rectifier: object) -> Any:
    """A method or a prolongator as a method; with the `rectifier`, if it takes one."""
    if not callable(getattr(value, "predict", None)):
        return Prolonged(value)
    return value.with_rectifier(rectifier) if hasattr(value, "with_rectifier") else value
