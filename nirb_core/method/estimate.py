"""The error estimate of every method: its spread, scaled by cross-validation.

For each field and norm, the relative error at μ is put at

    √( (c(μ) s(μ))² + f(μ)² ).

s is the method's spread, and c the ratio of error to spread among the nearby runs when each was
left out. f is the error at those runs when they are not left out; c s is the excess over that, so
s counts only beyond its own value there. This is the cross-validation estimator of a kriging
variance (Bachoc, 2013), with local weights and in logarithms.

Where there is a coarse run, its novelty is a second spread, and the two estimates are averaged.
"""

import functools

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.method.clusters import Coverage
from nirb_core.method.distances import positions_of, separations, shepard_weights

# The next four were chosen on the problems `TUNING` of benchmarks/drawn.py.
_CAUTION = 1.15  # an estimate that is too low does more harm than one that is too high
_GLOBAL = 0.3  # the weight of all runs in c, beside that of the nearby ones
_PRIOR = 0.25  # the weight in c of the error that a method expects of itself
_NOVELTY = 0.4  # the weight of the estimate by novelty
# Of a spread, which counts even beside a training run. With more, the heat example's estimate is
# too high; with less, more of those on `TUNING` are too low.
LEAST_EXCESS = 0.3
_ROUND_OFF = 1e-7  # of kernel regressions, which lose half their digits
_JUMP = 2  # a smooth error is smaller in l2 than in h1; one this much larger is a jump in the mean
_MOST_TO_COVER = 128  # runs; so many leave no gap worth the time to look for one
_TINY = 1e-300


@attrs.frozen(eq=False)
class Estimator:
    """What training measured. Each array is `(runs, fields, 2)`, for `l2` and `h1`.

    Attributes:
        cube: The runs' positions, as `unit_cube` gives them.
        left_out: Each run's relative error when it is left out; NaN if its field is zero.
        spread: Its spread then.
        fitted: Its relative error when it is not left out.
        shares: Each field's share of the squared norm of all fields.
        expected: The left-out error that the methods expected; NaN where one of them does not say.
        novelty: That of its coarse run, `(runs, fields, 1)`, when it is left out.
        local: Whether nearby runs count most. Under loads, c depends on those far more than on μ.
        fitted_spread: Its spread when it is not left out; None for 0.
        fitted_novelty: Likewise.
    """

    cube: State
    left_out: Floats
    spread: Floats
    fitted: Floats
    shares: Floats
    expected: Floats | None = None
    novelty: Floats | None = None
    local: bool = True
    fitted_spread: Floats | None = None
    fitted_novelty: Floats | None = None

    def errors(
        self,
        parameters: Floats,
        spread: Floats,
        novelty: Floats | None = None,
        more: Floats | None = None,
    ) -> Floats:
        """The relative errors `(count, columns)`, given the spreads `(count, fields, 2)`, any
        `novelty` `(count, fields)`, and `more` errors to add.
        """
        # Among very many runs, the inverse square would let the far ones outweigh the near.
        power = 2 if len(self.shares) <= 64 else 2 * parameters.shape[1] + 2
        near = shepard_weights(separations(self.cube, parameters), power * self.local)
        table = self.table
        means = (near @ table.reshape(len(table), -1)).reshape(len(near), *table.shape[1:])
        factors = np.exp(means)
        error = _excess(spread, factors[:, 3]) * factors[:, 0]
        if novelty is not None:
            # A run can be novel in ways that its features do not show, so this one lowers little.
            second = np.maximum(
                _excess(novelty[..., None], factors[:, 5]) * factors[:, 4], error / 2
            )
            error = error ** (1 - _NOVELTY) * second**_NOVELTY
        squares = error**2 + factors[:, 1] ** 2
        if more is not None:
            squares += more**2
        total = (means[:, 2] * squares).sum(axis=1, keepdims=True)
        return np.asarray(np.sqrt(np.concatenate([total, squares], axis=1).reshape(len(near), -1)))

    def uncovered(self, parameters: Floats) -> Indices:
        """Which rows are further from the runs than cross-validation can answer for."""
        if len(self.shares) > _MOST_TO_COVER or not parameters.shape[1]:
            return np.zeros(0, int)
        return self._coverage.lacks(positions_of(self.cube, parameters))

    @functools.cached_property
    def table(self) -> Floats:
        """`(runs, 4 or 6, fields, 2)`, to interpolate: log c, log f, the shares, and the log of
        the fitted spread; then the first and the last for the novelty.
        """
        floor = _filled(_with_jumps(self.fitted, _filled(self.left_out)))
        # Where the floor is all of the error, the error must still grow away from the runs.
        excess = np.sqrt(np.maximum(self.left_out**2 - floor**2, (self.left_out / 2) ** 2))
        scaled = excess
        if self.expected is not None:
            # An error at the floor says nothing of the spread, as where runs are combinations of
            # each other. The methods' own expectation then decides.
            weight = np.where(self.left_out > 2 * floor + _ROUND_OFF, _PRIOR, 1)
            scaled = excess ** (1 - weight) * self.expected**weight
            scaled = np.where(np.isnan(self.expected + excess), excess, scaled)

        def logs(spread: Floats, fitted: Floats | None) -> list[Floats]:
            least = np.zeros_like(floor) + (0 if fitted is None else fitted)
            return [_log_scale(scaled, _excess(spread, least)), np.log(least + _TINY)]

        scale, least = logs(self.spread, self.fitted_spread)
        rows = [scale, np.log(floor + _TINY), self.shares, least]
        if self.novelty is not None:
            rows += logs(self.novelty, self.fitted_novelty)
        return np.stack(rows, axis=1)

    @functools.cached_property
    def largest(self) -> Floats:
        """Each field's largest left-out error `(fields,)`, in the geometric mean of the norms."""
        return np.asarray(np.sqrt(np.nan_to_num(self.left_out).prod(axis=2).max(axis=0)))

    @functools.cached_property
    def _coverage(self) -> Coverage:
        return Coverage.of(self.cube["positions"])


def distance_spread(cube: State, parameters: Floats | None = None) -> Floats:
    """The spread `(count,)` without a better one: a smooth minimum of the distances to the runs.

    By default it is that of each run left out.
    """
    if parameters is None:
        squares = np.square(cube["positions"][:, None] - cube["positions"]).sum(axis=2)
        np.fill_diagonal(squares, np.inf if len(squares) > 1 else 1)
    else:
        squares = separations(cube, parameters).sum(axis=2)
    return np.asarray((1 / (squares + 1e-4) ** 2).sum(axis=1) ** -0.25)


def _excess(spread: Floats, fitted: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(spread**2 - fitted**2, (LEAST_EXCESS * spread) ** 2)))


def _log_scale(errors: Floats, spread: Floats) -> Floats:
    """Each run's log c. One without an error, or without a spread, has the mean of the others."""
    known = (errors > 0) & (spread > 0)
    logs = np.log(np.where(known, errors, 1)) - np.log(np.where(known, spread, 1))
    mean = np.where(known.any(axis=0), logs.sum(axis=0), np.log(_TINY))
    mean /= np.maximum(known.sum(axis=0), 1)
    return np.asarray(np.log(_CAUTION) + mean + (1 - _GLOBAL) * known * (logs - mean))


def _with_jumps(fitted: Floats, left_out: Floats) -> Floats:
    """A mean that jumps from run to run costs as much in `l2` beside a run as far from all."""
    l2, h1 = np.moveaxis(left_out, 2, 0)
    # NumPy's quantiles would import the masked arrays, which slows the start of a prediction.
    ratios, runs = np.sort(l2 / np.where(h1 > _ROUND_OFF, h1, np.inf), axis=0), len(l2)
    typical = np.hypot(l2, np.sort(l2, axis=0)[runs // 2]) / 2
    floor = fitted.copy()
    floor[..., 0] = np.maximum(floor[..., 0], (ratios[3 * (runs - 1) // 4] > _JUMP) * typical)
    return floor


def _filled(values: Floats) -> Floats:
    """`values` with each NaN replaced by the largest of the other runs."""
    return np.where(np.isnan(values), np.nan_to_num(values).max(axis=0), values)
