"""The stepper, as users see it."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.parameters import Point, checked_value, show
from nirb_core.data.signal import Signal
from nirb_core.method.dynamics.coverage import LARGER
from nirb_core.method.dynamics.system import Transition
from nirb_core.model.predictor import Predictor
from nirb_core.model.stepping import kalman
from nirb_core.model.stepping.clock import Position, advanced, present, shifted
from nirb_core.model.stepping.formulas import Formula
from nirb_core.model.stepping.twin import FARTHEST, Twin

_MEMORY = 200  # steps over which a correction carries the covariance; older noise has faded


class Stepper:
    """Advances a model under loads that are chosen step by step. `Model.stepper` makes one.

    Attributes:
        time: The sum of the steps so far.
    """

    def __init__(
        self, predictor: Predictor, mu: Point, outputs: str | Iterable[str] | None
    ) -> None:
        if not hasattr(mu, "items"):
            raise InputError(f"parameters must be a mapping of names to numbers, not {mu!r}")
        twin = Twin.of(predictor)
        loads = {name: mu.get(name, start) for name, start in twin.starts.items()}
        loads = {name: u(0) if isinstance(u, Signal) else u for name, u in loads.items()}
        (point,) = predictor.checked([{**mu, **loads}])
        self._twin = twin = twin.on(predictor.space_at(point))
        self._constants = {name: x for name, x in point.items() if name not in loads}
        system, units = twin.system, twin.system.decoder.units
        parameters = units.parameters(predictor.space.encode([point]))[0]
        self._transition, self._step = Transition(system, parameters), units.step
        self._matrix, self._origin = system.coordinates(parameters), system.decoder.origin
        self._scales = list(zip(loads, *(each.tolist() for each in units.load_scales), strict=True))
        self._warned: set[str] = set()

        # The linear outputs are one small matrix on the state, which makes a step cheap.
        self._outputs = twin.outputs(outputs)
        linear = {name: f for name, f in self._outputs.items() if f.op == "linear"}
        rows = np.reshape([f.value for f in linear.values()], (-1, len(self._origin)))
        self._linear, self._rows = list(linear), rows @ self._matrix
        self._constant = rows @ self._origin

        self.time, self._loads = 0.0, {name: float(x) for name, x in loads.items()}
        self._offsets, self._corrected = [0.0] * len(loads), 0.0
        self._position = Position(self._transition.start(self._in_units(self._loads)))
        self._root = np.zeros((system.size + len(loads), 0))

    def step(self, dt: float, loads: Mapping[str, float]) -> dict[str, float]:
        """Advance by `dt` and return the `outputs`.

        Args:
            dt: Any positive time. Within one saved step of training, the fields are interpolated.
            loads: The value of each load, which is held over the step.
        """
        if not ((type(dt) is float or is_number(dt)) and 0 < dt / self._step < np.inf):
            raise InputError(f"dt must be a positive number, not {dt!r}")
        values = self._in_units(loads)
        self._position = advanced(self._transition, self._position, float(dt) / self._step, values)
        self.time += float(dt)
        self._loads = dict(loads)
        return self.outputs

    @property
    def outputs(self) -> dict[str, float]:
        """The value of each output now."""
        state = present(self._transition, self._position)
        linear = (self._rows.dot(state) + self._constant).tolist()
        found = dict(zip(self._linear, linear, strict=True))
        if len(found) == len(self._outputs):
            return found
        others = {name: f for name, f in self._outputs.items() if name not in found}
        found.update(zip(others, self._values(others.values(), state).tolist(), strict=True))
        for name in (name for name in others if not np.isfinite(found[name])):
            self._warn_once(name, f"the output {name!r} is not finite at t = {self.time:g}")
        return {name: found[name] for name in self._outputs}

    def field(self, name: str) -> Floats:
        """The field `name` now, on the fine mesh: `(n,)` or `(n, components)`."""
        field = self._twin.fine_space.field(name)
        coordinates = self._matrix @ present(self._transition, self._position) + self._origin
        return np.asarray(field.expand(coordinates[self._twin.system.decoder.fields[name]]))

    def correct(
        self, readings: Mapping[str, float], noise: float | Mapping[str, float], drift: float = 0.5
    ) -> dict[str, float]:
        """Correct the state from sensors by a Kalman filter, and return the `outputs`.

        The filter takes each true load to be the given one plus an offset that is a random walk.
        The `offsets` that it finds are added to the loads of later steps.

        Args:
            readings: The measured values now, by an output's name or by an expression.
            noise: The standard deviation of all readings, or of each by its name.
            drift: How far an offset may wander in one training run, as a share of its range.
        """
        formulas, measured, deviations = self._sensors(readings, noise)
        if not (is_number(drift) and 0 < drift <= 1e3):
            raise InputError(f"drift must be a number above 0, up to 1000; not {drift!r}")
        here, count = self._position, len(self._offsets)
        offsets, loads = np.array(self._offsets), np.array(self._in_units(self._loads))

        def forward(x: Floats) -> Floats:
            held = (loads + x[-count:] - offsets).tolist()
            return np.append(self._transition(x[:-count], held, [0.0] * count), x[-count:])

        def moved(x: Floats) -> Position:
            return shifted(here, x[:-count], (x[-count:] - offsets).tolist())

        def misfit(x: Floats) -> Floats:
            values = self._values(formulas, present(self._transition, moved(x)))
            if not np.isfinite(values).all():
                raise InputError(f"the model has no finite value for some of {', '.join(readings)}")
            return np.asarray((values - measured) / deviations)

        # The covariance is carried forward only now, about the present state, so steps stay cheap.
        x, S = np.r_[here.state, offsets], self._root
        rate = 2 * drift * np.sqrt(self._step / self._twin.system.decoder.coverage.duration)
        walk = rate * np.eye(len(x), count, count - len(x))
        whole = round(self.time / self._step - here.phase)
        for _ in range(min(whole - round(self._corrected), _MEMORY)):
            S = kalman.propagated(forward, x, S, walk)
        x, S = kalman.updated(misfit, x, S if S.size else walk)
        if not np.abs(x[-count:]).max() < FARTHEST:
            raise InputError(f"no load explains these readings: {show(readings)}")
        self._position, self._offsets = moved(x), x[-count:].tolist()
        self._root, self._corrected = S, whole
        return self.outputs

    @property
    def offsets(self) -> dict[str, float]:
        """By how much `correct` has found each load to exceed the given one."""
        return {n: x * half for (n, _, half), x in zip(self._scales, self._offsets, strict=True)}

    @property
    def state(self) -> dict[str, Any]:
        """A copy of all that changes, as numbers and lists that JSON can hold. See `restore`."""
        here = self._position
        return {
            "model": self._identity(),
            "time": self.time,
            "loads": [float(self._loads[name]) for name, _, _ in self._scales],
            "state": here.state.tolist(),
            "phase": here.phase,
            "moments": [list(pair) for pair in here.moments],
            "offsets": list(self._offsets),
            "root": self._root.tolist(),
            "corrected": self._corrected,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Return to a saved `state`, of any stepper of this model with these parameters."""
        count, size = len(self._scales), len(self._position.state)
        try:
            if state["model"] != self._identity():
                raise InputError("this state is of another model, or of other parameters")
            scalars = np.array([state[key] for key in ("time", "phase", "corrected")], float)
            shapes = {"loads": count, "offsets": count, "state": size, "root": (size + count, -1)}
            shapes["moments"] = (count * bool(scalars[1]), 2)
            saved = {key: np.array(state[key], float).reshape(to) for key, to in shapes.items()}
            time, phase, corrected = scalars.tolist()
            if not (
                all(np.isfinite(a).all() for a in (scalars, *saved.values())) and 0 <= phase < 1
            ):
                raise ValueError("its numbers are out of range")
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"this is not the state of a stepper: {error!r}") from error
        self._position = Position(
            saved["state"], phase, tuple(map(tuple, saved["moments"].tolist()))
        )
        self._loads = {
            n: x for (n, _, _), x in zip(self._scales, saved["loads"].tolist(), strict=True)
        }
        self.time, self._corrected = time, corrected
        self._offsets, self._root = saved["offsets"].tolist(), saved["root"]

    def _identity(self) -> str:
        return f"{self._twin.digest} {self._constants!r}"

    def _in_units(self, loads: Mapping[str, float]) -> list[float]:
        """The loads with their offsets, in the system's order and units."""
        try:
            values = [
                (loads[name] - centre) / half + offset
                for (name, centre, half), offset in zip(self._scales, self._offsets, strict=True)
            ]
            usual = len(loads) == len(values)
            for x in values:
                usual = usual and isinstance(x, float) and -LARGER <= x <= LARGER
        except (KeyError, TypeError, IndexError, OverflowError):
            usual = False
        return values if usual else self._unusual(loads)

    def _unusual(self, loads: Mapping[str, float]) -> list[float]:
        names = [name for name, _, _ in self._scales]
        if not hasattr(loads, "keys"):
            raise InputError(f"the loads must map {', '.join(names)} to numbers, not be {loads!r}")
        for name in set(loads.keys()) - set(names):
            raise InputError(unknown("load", name, names))
        values = []
        for (name, centre, half), offset in zip(self._scales, self._offsets, strict=True):
            if name not in loads:
                raise InputError(f"missing load {name!r}; needed: {', '.join(names)}")
            value = checked_value(name, loads[name], None)
            if abs(x := (value - centre) / half) > LARGER:
                known = f"its trained range [{centre - half:g}, {centre + half:g}]"
                if abs(x) > FARTHEST:
                    raise InputError(f"the load {name}={value:g} is far outside {known}")
                self._warn_once(name, f"the load {name}={value:g} is outside {known}")
            values.append(x + offset)
        return values

    def _values(self, formulas: Iterable[Formula], state: Floats) -> Floats:
        coordinates, mu = self._matrix.dot(state) + self._origin, self._constants | self._loads
        with np.errstate(all="ignore"):
            return np.array([formula(coordinates, mu).item() for formula in formulas])

    def _sensors(self, readings: Any, noise: Any) -> tuple[list[Formula], Floats, Floats]:
        if not (hasattr(readings, "items") and len(readings)):
            raise InputError(f"the readings must map outputs to numbers, not be {readings!r}")
        formulas: list[Formula] = []
        rows = []
        for name, value in readings.items():
            deviation = noise.get(name) if hasattr(noise, "get") else noise
            if not is_number(value):
                raise InputError(f"the reading of {name!r} is {value!r}: leave out a failed sensor")
            if not (is_number(deviation) and deviation > 0):
                raise InputError(f"the noise of {name!r} must be above 0, not {deviation!r}")
            found = (
                {name: self._outputs[name]} if name in self._outputs else self._twin.outputs(name)
            )
            if len(found) > 1:
                raise InputError(f"{name!r} has {len(found)} components, and a reading is of one")
            formulas += found.values()
            rows.append((value, deviation))
        measured, deviations = np.array(rows, float).T
        return formulas, measured, deviations

    def _warn_once(self, name: str, message: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            warnings.warn(message, NirbWarning, stacklevel=5)

    def __repr__(self) -> str:
        return f"Stepper({show(self._constants)}; t = {self.time:g})"
