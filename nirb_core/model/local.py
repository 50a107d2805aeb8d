"""The local method's part in a model: a prolongator's fit for one field, and what it is given."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State, seal
from nirb_core.data.errors import InputError, NirbError, call_plugin
from nirb_core.data.parameters import Point
from nirb_core.data.times import same_times
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.two_grid.interpolators import Quadratic
from nirb_core.model.fields import FineSpace, ReducedField
from nirb_core.protocols.components import Prolongator


@attrs.frozen(eq=False)
class LocalFit:
    """The prolongator's `state`, and its `weight` in the field's mix.

    It is given the coarse run at `times`, with the fields `channels`, the own one first.
    """

    state: State
    weight: float
    times: Floats
    channels: Sequence[str]

    def apply(
        self,
        prolongator: Prolongator | None,
        space: FineSpace,
        name: str,
        run: Trajectory,
        mu: Point,
    ) -> Floats:
        """The weighted coordinates `(times, L)` of the local functions."""
        values = coarse_channels(run, [space.fields[other] for other in self.channels], self.times)
        parameters = seal(np.array(list(mu.values())))
        local = np.asarray(call_plugin(prolongator, "apply", self.state, values, parameters), float)
        if local.shape != (shape := (len(space.times), space.fields[name].local.shape[0])):
            raise NirbError(f"{prolongator!r} returned the shape {local.shape}, not {shape}")
        if not np.isfinite(local).all():
            raise InputError(f"{prolongator!r} returned NaN or infinity for this coarse run")
        return np.asarray(self.weight * local)


def coarse_channels(run: Trajectory, fields: Sequence[ReducedField], times: Floats) -> Floats:
    """These fields of a run as `(times, n, channels)`, the first with its fine components."""
    shape = len(run.times), fields[0].layout.coarse_shape[0], -1
    own, *others = (field.coarse_values(run).reshape(shape) for field in fields)
    if own.shape[2] != (c := fields[0].layout.components):  # a plane vector, with a zero or without
        own = own @ np.eye(own.shape[2], c)
    values = np.concatenate([own, *others], axis=2)
    if len(run.times) > 1 and not same_times(times, run.times):
        flat = Quadratic().weights(run.times, times) @ values.reshape(len(values), -1)
        values = flat.reshape(len(times), *values.shape[1:])
    return seal(values)
