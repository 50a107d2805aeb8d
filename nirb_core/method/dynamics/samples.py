"""The training runs as small arrays on even steps, in units of order one."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.fitting import FineField, Inputs, TrainingRuns
from nirb_core.data.reduced import columns
from nirb_core.method.dynamics.steps import (
    even_step,
    even_times,
    in_order,
    interpolated,
    over_steps,
)

_FOLDS = 8
_SAMPLES = 6000  # of a regression: several for each of its terms, of which it has 1,000 at most


@attrs.frozen(eq=False, repr=False)
class Units:
    """The step, and the ends `(2, n)` of the parameters and of the loads, which map to ∓1."""

    step: float = attrs.field(converter=float)
    parameter_ends: Floats
    load_ends: Floats

    @functools.cached_property
    def logarithmic(self) -> NDArray[np.bool_]:
        """Which parameters are taken by their logarithm: those that span more than a decade."""
        low, high = self.parameter_ends
        return np.asarray((low > 0) & (high > 10 * low))

    @functools.cached_property
    def parameter_scales(self) -> tuple[Floats, Floats]:
        """The centres and the half-widths, after the logarithms."""
        return _scales(self._logarithms(self.parameter_ends))

    @functools.cached_property
    def load_scales(self) -> tuple[Floats, Floats]:
        return _scales(self.load_ends)

    def _logarithms(self, values: Floats) -> Floats:
        floor = np.where(self.logarithmic, self.parameter_ends[0] / 10, 1)
        return np.where(self.logarithmic, np.log(np.maximum(values, floor)), values)

    def parameters(self, values: Floats) -> Floats:
        centres, halves = self.parameter_scales
        return np.asarray((self._logarithms(values) - centres) / halves)

    def loads(self, values: Floats) -> Floats:
        return np.asarray((values - self.load_scales[0]) / self.load_scales[1])

    def sample(self, inputs: Inputs) -> tuple[Floats, Floats, Floats]:
        """The even times, the parameters `(runs, d)` and the loads `(runs, steps, 2, loads)`."""
        times = even_times(self.step, inputs.times[-1])
        return (
            times,
            self.parameters(inputs.parameters),
            self.loads(over_steps(inputs.loads, times)),
        )


def enough(inputs: Inputs) -> bool:
    """Whether there is a run to leave out, and a few steps to learn from."""
    return len(inputs) > 1 and len(inputs.times) > 3 and inputs.times[-1] > 0


def _scales(ends: Floats) -> tuple[Floats, Floats]:
    centres, halves = ends.mean(axis=0), (ends[1] - ends[0]) / 2
    return centres, np.where(halves > 0, halves, np.where(centres != 0, np.abs(centres), 1))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Samples:
    """The fields stand side by side in `states`, each in its basis.

    Attributes:
        times, parameters, loads: As `Units.sample` gives them.
        states: `(runs, times, L)`, less `origin`.
        origin: `(L,)`: the mean state at time 0.
        first: The first of the times that the solver has saved. Earlier states are extrapolated.
        alike: Whether all runs start from `origin`, whatever their parameters and loads.
        stiffness: The H¹ products of each field's L²-orthonormal modes.
        metric: `(L, L)`: in `states @ metric`, the length of a field's part is its relative
            error, in L² and H¹ together.
    """

    units: Units
    times: Floats
    parameters: Floats
    loads: Floats
    states: Floats
    origin: Floats
    first: int
    alike: bool
    stiffness: Mapping[str, Floats]
    metric: Floats

    @classmethod
    def of(cls, training: TrainingRuns) -> "Samples":
        from scipy.linalg import block_diag

        inputs = training.inputs
        values = [[(u.values.min(), u.values.max()) for u in in_order(run)] for run in inputs.loads]
        ends = np.array([np.min(values, axis=(0, 2)), np.max(values, axis=(0, 2))])
        units = Units(even_step(inputs.times), training.bounds, ends)
        times, parameters, loads = units.sample(inputs)

        projections = {name: field.projection() for name, field in training.fields.items()}
        parts = [each.coefficients for each in projections.values()]
        metric = block_diag(*map(_metric, training.fields.values()))
        states = interpolated(np.concatenate(parts, axis=2), inputs.times, times)
        first = int(np.searchsorted(times, inputs.times[0] - 0.01 * units.step))
        origin = states[:, 0].mean(axis=0)
        states = states - origin
        sizes = np.linalg.norm(states @ metric, axis=2)
        alike = not first and sizes[:, 0].max() <= 1e-6 * sizes.max()
        return cls(
            units=units,
            times=times,
            parameters=parameters,
            loads=loads,
            states=states,
            origin=origin,
            first=first,
            alike=bool(alike),
            stiffness={name: each.stiffness for name, each in projections.items()},
            metric=metric,
        )

    @property
    def fields(self) -> dict[str, slice]:
        """The columns of each field."""
        return dict(zip(self.stiffness, columns(map(len, self.stiffness.values())), strict=True))

    @property
    def folds(self) -> list[Indices]:
        """The groups of runs that are left out together. Many runs need few groups."""
        runs = len(self.states)
        count = min(runs, _FOLDS) if runs < 3 * _FOLDS else 3
        return [np.arange(k, runs, count) for k in range(count)]

    def rows(self, start: int) -> Indices:
        """The steps from `start` on that a regression uses: all, or the first and some others."""
        steps = np.arange(start, len(self.times))
        most = max(50, _SAMPLES // len(self.states))
        if len(steps) <= most:
            return steps
        later = np.random.default_rng(0).choice(steps[4:], most - 4, replace=False)
        return np.concatenate([steps[:4], np.sort(later)])

    def error(self, residuals: Floats) -> float:
        """One number for `residuals` `(runs, times, L)`: a geometric mean over the fields.

        So a field that cannot be predicted does not decide for the others.
        """
        squares = (residuals @ self.metric) ** 2
        each = [
            np.sqrt(squares[:, :, part].sum(axis=2).mean(axis=1)).mean()
            for part in self.fields.values()
        ]
        return float(np.exp(np.log(np.maximum(each, 1e-12)).mean()))


def _metric(field: FineField) -> Floats:
    coordinates, stiffness = field.projection().coefficients, field.projection().stiffness
    if not len(stiffness):
        return np.zeros((0, 0))
    rows = coordinates.reshape(-1, len(stiffness))
    size, rows = (rows**2).sum(axis=1).max(), rows - rows.mean(axis=0)
    l2, h1 = (rows**2).sum(axis=1).max(), ((rows @ stiffness) * rows).sum(axis=1).max()
    # Solvers' files hold six digits, so a smaller change is round-off.
    product = np.eye(len(stiffness)) / max(l2, 1e-10 * size, 1e-200)
    if l2 > 1e-10 * size and h1 > 0 and not field.uniform:
        product += stiffness / h1
    # A field of round-off must not take the states that the others need.
    return np.asarray(np.linalg.cholesky(product) * (1 if field.related else 1e-4))
