"""Gaussian-process regression over the parameters, with one Matérn kernel for many outputs.

    y(μ) = k(μ) @ dual + offset,    kᵢ(μ) = P(r) exp(−r),    r = |z(μ) − centresᵢ|,

where z stretches a Box–Cox transform of each parameter. The mean is a constant of flat prior. The
transforms, the length scales, the order and the noise are the likeliest ones. Libraries offer no
such transforms, and would add a second to the start of every prediction.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.blocks import triangular
from nirb_core.method.clusters import members
from nirb_core.method.distances import reaches_zero

_ORDERS = (4, 2, 1, 10)  # p, for ν = p + 1/2; at 10 the kernel is all but Gaussian
_PRIOR = 0.15  # draws the length scales together, and the transforms towards the square root
_LEAST_NOISE = -13  # log10 of a variance for each run; less would make the kernel singular
_SMOOTHING = 0.02  # solvers are deterministic: noise may explain no more of their variation
_MOST_RATIO = 64  # of the two ends of a range that is moved off 0
_MOST_MARGIN = 3  # a power that puts the end of a range further from the runs would lose it
_FEW_CENTRES = 48
_MOST_TO_SEARCH = 192  # runs; the cost of a trial grows with the cube
_MOST_TO_REFINE = 512  # runs for which each parameter's scale is then adjusted on all of them


@attrs.frozen(eq=False)
class GaussianProcess:
    """`shift`, `unit`, `power` and `stretch` `(d,)` make z; `matern` is P, highest power first.

    `factor` `(runs, runs)` is L in Q = LLᵀ, the precision of the runs' values once their mean is
    taken out; `prior` `(runs + 2,)` holds the kernel's row means, their mean, and the noise.
    """

    shift: Floats
    unit: Floats
    power: Floats
    stretch: Floats
    centres: Floats
    matern: Floats
    factor: Floats
    prior: Floats

    def kernel(self, parameters: Floats) -> Floats:
        """k `(count, runs)` at `parameters` `(count, d)`."""
        if len(parameters) == 1 and len(self.centres) <= _FEW_CENTRES:
            return self._kernel_of_row(parameters[0].tolist())
        r = np.sqrt(np.square(self._z(parameters)[:, None] - self.centres).sum(axis=2))
        return np.asarray(np.polyval(self.matern, r) * np.exp(-r))

    def gradient(self, parameters: Floats) -> Floats:
        """∂k/∂μ `(count, runs, d)`."""
        offsets = self._z(parameters)[:, None] - self.centres
        r = np.sqrt(np.square(offsets).sum(axis=2))
        # k′(r) / r is P′ − P over r, and that has no constant term.
        slope = np.polyval(np.polysub(np.polyder(self.matern), self.matern)[:-1], r) * np.exp(-r)
        dz = self.stretch / self.unit * self._scaled(parameters) ** (self.power - 1)
        return np.asarray(slope[:, :, None] * offsets * dz[:, None])

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """`dual` `(runs, outputs)` and `offset` `(outputs,)` for the runs' `values`."""
        dual = self.factor @ (self.factor.T @ values)
        return dual, values.mean(axis=0) - self.prior[:-2] @ dual

    def deviation(self, kernel: Floats) -> Floats:
        """The predictive standard deviation `(count,)` for these rows of k, up to one factor."""
        if not self.factor.size:  # dropped, where the runs are so many that it hardly varies
            return np.ones(len(kernel))
        z = (kernel - self.prior[:-2]) @ self.factor
        variance = 1 - 2 * (kernel.sum(axis=1) / kernel.shape[1]) + self.prior[-2] - np.vecdot(z, z)
        return np.asarray(np.sqrt(np.maximum(variance, 0) + self.prior[-1]))

    def held_out(self, values: Floats, groups: Indices | None = None) -> tuple[Floats, Floats]:
        """Each run's `values` `(runs, ...)` as the others predict them, and the deviation there.

        Runs with the same number in `groups` are left out together (Dubrule's formula).
        """
        if len(values) == 1:
            return 0 * values, np.ones(1)
        flat = values.reshape(len(values), -1)
        dual = self.factor @ (self.factor.T @ (flat - flat.mean(axis=0)))
        variance = 1 / np.vecdot(self.factor, self.factor)
        misses = dual * variance[:, None]
        for group in () if groups is None else (g for g in members(groups) if len(g) > 1):
            inverse = np.linalg.pinv(self.factor[group])
            misses[group] = inverse.T @ (inverse @ dual[group])
            variance[group] = np.square(inverse).sum(axis=0)
        return (flat - misses).reshape(values.shape), np.sqrt(variance)

    def on(self, parameters: Floats) -> "GaussianProcess":
        """The same kernel on other runs."""
        moved = attrs.evolve(self, centres=self._z(parameters))
        return _factorised(moved, parameters, self.prior[-1] / len(self.centres))[0]

    def _kernel_of_row(self, row: list[float]) -> Floats:
        """In Python's own floats, which for so few values cost less than NumPy's calls."""
        axes, centres, matern = self._lists
        z = [
            size * math.expm1(power * math.log(min(max((x - shift) / unit, 1e-6), 1e99))) / power
            for x, (shift, unit, power, size) in zip(row, axes, strict=True)
        ]
        k = []
        for centre in centres:
            r, P = math.dist(z, centre), 0.0
            for c in matern:
                P = P * r + c
            k.append(P * math.exp(-r))
        return np.array([k])

    @functools.cached_property
    def _lists(self) -> tuple[Any, Any, Any]:
        axes = np.column_stack([self.shift, self.unit, self.power, self.stretch])
        return axes.tolist(), self.centres.tolist(), self.matern.tolist()

    def _scaled(self, parameters: Floats) -> Floats:
        return np.maximum((parameters - self.shift) / self.unit, 1e-6)

    def _z(self, parameters: Floats) -> Floats:
        x = np.log(self._scaled(parameters))
        return np.asarray(self.stretch * np.expm1(self.power * x) / self.power)


def fit_gaussian_process(
    parameters: Floats, values: Floats, bounds: Floats | None = None
) -> GaussianProcess:
    """The likeliest kernel for `values` `(runs, outputs)`, in whose plain norm errors count.

    Its transforms are smooth on the whole of `bounds` `(2, d)`, the declared ranges.
    """
    d, few = parameters.shape[1], slice(_MOST_TO_SEARCH)
    # Log length scales, powers, log10 of the noise; and the steps by which each first moves.
    settings = np.array([*[0.0] * d, *[0.5] * d, _LEAST_NOISE])
    together, noise = np.append(np.repeat([1.0, 0], d), 0), np.eye(2 * d + 1)[-1:] * 3
    varied = np.tile(np.ptp(parameters, axis=0) > 0, 2)
    singly = (np.eye(2 * d + 1) * np.append(np.repeat([1.0, 0.5], d), 0))[:-1][varied]
    order, axes = _ORDERS[0], _axes(parameters, bounds)
    best = 0
    if len(parameters) > 2 and np.ptp(values, axis=0).any():
        costs = [_cost(each, parameters[few], values[few]) for each in axes]
        found = [_descend(cost, order, settings, np.vstack([together, singly])) for cost in costs]
        best = int(np.argmin([value for value, _ in found]))
        cost, settings = costs[best], found[best][1]
        if len(parameters) > _MOST_TO_SEARCH:
            cost = _cost(axes[best], parameters, values)
        if len(parameters) > _MOST_TO_REFINE:
            singly = singly[:0]
        moves = np.vstack([together / 2, noise])
        trials = {p: _descend(cost, p, settings, moves) for p in _ORDERS}
        order = min(trials, key=lambda p: trials[p][0])
        settings = _descend(cost, order, trials[order][1], np.vstack([moves / 2, singly / 2]))[1]
    if len(np.unique(parameters, axis=0)) < len(parameters):
        settings[-1] = max(settings[-1], _LEAST_NOISE / 2)  # or repeats would cost all digits
    return _process(axes[best], parameters, order, settings)[0]


class _Axes(NamedTuple):
    """The runs lie in [`low`, `low` + `width`], and the transforms are singular `unit` below that.

    `bound` is the lower end of the declared range. All are `(d,)`.
    """

    low: Floats
    width: Floats
    unit: Floats
    bound: Floats


def _axes(parameters: Floats, bounds: Floats | None) -> list[_Axes]:
    """Where the singularity may be put. For a positive range it is at 0."""
    low, width = parameters.min(axis=0), np.ptp(parameters, axis=0)
    bound = low if bounds is None else np.minimum(bounds[0], low)
    moved, below = reaches_zero(parameters, bounds), 2 * (low - bound)
    # A range that is not positive is moved to [1, 2], where a power still bends it a little.
    far = np.where(moved, np.maximum(np.where(width > 0, width, 1), below), low)
    # Where the runs are positive all the same, the values may change fast near 0.
    near = np.where(moved & (low > 0), np.maximum(width / _MOST_RATIO, below), far)
    units = [far] if np.array_equal(near, far) else [far, near]
    return [_Axes(low, width, unit, bound) for unit in units]


_Cost = Callable[[int, Floats], float]


def _cost(axes: _Axes, parameters: Floats, values: Floats) -> _Cost:
    """Minus the log posterior of an order and settings."""
    runs, d = parameters.shape
    Y = triangular(values - values.mean(axis=0))
    Y /= np.linalg.norm(Y) or 1
    ends = np.log1p(np.array([axes.bound - axes.low, axes.width]) / axes.unit)

    def margins(powers: Floats) -> Floats:
        """How far below the runs each range ends, in widths of the runs' transformed range."""
        below, extent = np.expm1(np.where(powers == 0, 1e-9, powers) * ends)
        return np.asarray(-below / np.where(axes.width > 0, extent, np.inf))

    allowed = _MOST_MARGIN * np.maximum(margins(np.full(d, 0.5)), 1)

    def cost(order: int, settings: Floats) -> float:
        scales, powers = settings[:d], settings[d:-1]
        if np.abs(scales).max() > 4 or np.abs(powers - 0.5).max() > 1.5:
            return math.inf
        if not _LEAST_NOISE <= settings[-1] <= -2 or (margins(powers) > allowed).any():
            return math.inf
        process, log_determinant = _process(axes, parameters, order, settings)
        white = process.factor.T @ Y
        smoothing = process.prior[-1] * np.linalg.norm(process.factor @ white)
        if smoothing > _SMOOTHING:  # worse than any fit that is allowed, and leading towards those
            return float(1e6 * (1 + smoothing))
        misfit = np.square(white).sum() + 1e-300
        prior = _PRIOR * (d * scales.var() / 2 + np.square(powers - 0.5).sum())
        return float((runs - 1) / 2 * math.log(misfit) + log_determinant / 2 + prior)

    return cost


def _descend(cost: _Cost, order: int, settings: Floats, moves: Floats) -> tuple[float, Floats]:
    """A pattern search. On its lattice, round-off and the runs' order change no result."""
    best, tried, moved = cost(order, settings), {settings.tobytes()}, True
    while moved:
        moved = False
        for move in (*moves, *-moves):
            while (trial := settings + move).tobytes() not in tried:
                tried.add(trial.tobytes())
                if (value := cost(order, trial)) < best - 0.02:  # less is worth no further trials
                    best, settings, moved = value, trial, True
    return best, settings


def _process(
    axes: _Axes, parameters: Floats, order: int, settings: Floats
) -> tuple[GaussianProcess, float]:
    """The process on `parameters`, and log det of its covariance."""
    d = parameters.shape[1]
    low, width, unit, _ = axes
    power = np.where(settings[d:-1] == 0, 1e-9, settings[d:-1])
    extent = np.expm1(power * np.log1p(width / unit)) / power
    stretch = (
        math.sqrt(2 * order + 1) / 3 * np.exp(settings[:d]) / np.where(width > 0, extent, np.inf)
    )
    centres = stretch * np.expm1(power * np.log((parameters - (low - unit)) / unit)) / power
    matern = [math.comb(order, j) * 2**j / math.perm(2 * order, j) for j in range(order, -1, -1)]
    empty = np.empty(0)
    process = GaussianProcess(
        low - unit, unit, power, stretch, centres, np.array(matern), empty, empty
    )
    return _factorised(process, parameters, 10 ** settings[-1])


def _factorised(
    process: GaussianProcess, parameters: Floats, each_noise: float
) -> tuple[GaussianProcess, float]:
    from scipy.linalg import lapack

    runs = len(parameters)
    K, noise = process.kernel(parameters), runs * each_noise
    means = K.mean(axis=0)
    # The mean's own direction gets the variance 1 here, and is then taken out of the factor.
    K += means.mean() + 1 / runs - means - means[:, None] + noise * np.eye(runs)
    U = np.linalg.cholesky(K).T
    factor = lapack.dtrtri(U)[0]
    prior = np.append(means, [means.mean(), noise])
    process = attrs.evolve(
        process, factor=np.subtract(factor, factor.mean(axis=0), order="C"), prior=prior
    )
    return process, float(2 * np.log(np.diag(U)).sum())
