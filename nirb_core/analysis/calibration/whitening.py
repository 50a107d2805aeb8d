"""The covariance of a fit's misfit: the measurements' noise, and the model's own error.

The model's error is far from random: it has the patterns of the nearby runs' leave-one-out errors.
A plain fit would explain those by moving a weak parameter a long way, so they are discounted. But
a new error has patterns of its own too. What these do to the fit is found by cross-validation:
each run's error is fitted with the patterns of the others alone. A measurement between the model's
times also has the error of the interpolation, which is one more pattern.
"""

import attrs
import numpy as np

from nirb_core.analysis.calibration.measurements import Measurements
from nirb_core.data.arrays import Floats
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution

_RUNS = 16  # the nearest ones; the others would weigh next to nothing
_PIECES = 25  # a pattern may also return with another size in each of these stretches of time
_PATTERNLESS = 0.01  # the share of the variance that follows no pattern; it keeps Σ well posed
# On the cross-validated shifts, which come from few runs and an estimated size; and on the error of
# interpolation in time. With them, the misses on clean data are about one standard error.
_SAFETY = 2
# The share of the variance that looks like each parameter. The model's error is smooth, so more
# measurements do not average it away; and a few runs' shifts can all be small by chance.
_MIMICKING = 0.03
_MOST_VALUES = 5e7  # in the patterns: 400 MB
_FEWEST = 4  # measurements for each unknown, enough to estimate a field's own noise
_CHANCE = 3  # standard deviations by which the noise seen may exceed sigma and sigma still holds
PRIOR_PRECISION = 12  # of a uniform prior on a range of width 1


@attrs.frozen(eq=False)
class Whitener:
    """Σ^(−1/2) for Σ = diag(`spread`²) + FFᵀ, where F / `spread` = U diag(σ) Vᵀ."""

    spread: Floats
    U: Floats
    sigma: Floats

    def __call__(self, rows: Floats) -> Floats:
        rows = rows / self.spread
        return np.asarray(rows - (rows @ self.U * (1 - 1 / np.hypot(1, self.sigma))) @ self.U.T)


def whiteners(
    predictor: Predictor, data: Measurements, at: Solution, jacobian: Floats
) -> tuple[Whitener, Whitener]:
    """For misfits in units of `data.scales` near the solution `at`, where they have `jacobian`.

    The first is for finding the fit, the second for its uncertainty. The second adds the errors
    that look like a change of the parameters. Those would move no linear fit, but would flatten the
    objective along the directions in which the optimiser must move.
    """
    count = int(np.clip(_MOST_VALUES / (_PIECES * len(data.values)), 1, _RUNS))
    names = {group.field for group in data.groups} or predictor.data.names[:1]
    patterns, weights = predictor.error_patterns(at, names, count)
    misses = np.column_stack([data.of(miss, at) for miss in patterns])
    signs = np.random.default_rng(0).choice([-1, 1], (len(data.outputs), len(patterns)))
    for (name, rows), sign in zip(data.outputs.items(), signs, strict=True):
        value, low, high = data.output(name, at)  # a series errs to one side for long stretches
        misses[rows] = np.outer(np.fmin(high - value, value - low).clip(max=abs(value)), sign)
    misses = misses / data.scales[:, None]
    F = _recurring(misses * np.sqrt(weights), data.times, at.space.times)
    between = _SAFETY * data.interpolation_error(at) / data.scales
    E = _recurring(between[:, None], data.times, at.space.times)
    known = np.hstack([F, E])
    noise = _noises(known, data, data.misfit(at), jacobian.shape[1])
    spread = np.sqrt(noise**2 + _PATTERNLESS * np.vecdot(known, known))[:, None]
    shifts = _shifts(F / spread, jacobian / spread, misses / spread)
    shifts *= _SAFETY * np.sqrt(weights)
    mimicking = np.linalg.qr(jacobian)[0] * np.sqrt(_MIMICKING * np.square(known).sum())
    fitting, whole = (
        Whitener(spread[:, 0], *np.linalg.svd(factor / spread, full_matrices=False)[:2])
        for factor in (known, np.hstack([known, jacobian @ shifts, mimicking]))
    )
    return fitting, whole


def _recurring(misses: Floats, when: Floats, times: Floats) -> Floats:
    """F `(measurements, patterns)`: half of each miss as it is, and half stretch by stretch."""
    if np.ptp(when) == 0:
        return misses
    place = (when - times[0]) / np.ptp(times) * _PIECES
    bumps = np.exp(-2 * (place[:, None] - np.arange(_PIECES + 1)) ** 2)
    bumps = np.column_stack([np.ones(len(bumps)), bumps / np.linalg.norm(bumps, axis=1)[:, None]])
    return np.asarray((misses[:, :, None] * bumps[:, None]).reshape(len(misses), -1) / np.sqrt(2))


def _shifts(F: Floats, J: Floats, misses: Floats) -> Floats:
    """How far `(unknowns, runs)` each run's miss moves a fit that knows only the others' patterns.

    Σ is I + FFᵀ here, and is inverted by Woodbury's identity.
    """
    d, runs = J.shape[1], misses.shape[1]
    Z, owner = np.hstack([J, misses]), np.arange(runs).repeat(F.shape[1] // runs)
    gram, FZ, ZZ, shifts = np.eye(len(owner)) + F.T @ F, F.T @ Z, Z.T @ Z, np.empty((d, runs))
    for k in range(runs):
        others = owner != k
        normal = ZZ[:d] - np.linalg.solve(gram[others][:, others], FZ[others, :d]).T @ FZ[others]
        shifts[:, k] = np.linalg.lstsq(
            normal[:, :d] + PRIOR_PRECISION * np.eye(d), normal[:, d + k]
        )[0]
    return shifts


def _noises(F: Floats, data: Measurements, misfit: Floats, unknowns: int) -> Floats:
    """The deviation of each measurement's noise: its sigma, unless the misfit shows more."""
    noise = np.full(len(misfit), _noise(F, misfit, unknowns))
    if data.has_sigma:
        spare = len(misfit) - unknowns
        return noise if spare > 0 and noise[0] > 1 + _CHANCE / np.sqrt(2 * spare) else noise**0
    for group in data.groups:
        if _FEWEST * unknowns <= len(rows := group.rows) < len(misfit):  # it has its own sensors
            noise[rows] = _noise(F[rows], misfit[rows], unknowns)
    return np.asarray(np.maximum(noise, 1e-12))


def _noise(F: Floats, misfit: Floats, unknowns: int) -> float:
    """The likeliest deviation of the measurements' noise, given the model's share of the misfit."""
    from scipy.optimize import minimize_scalar

    U, sigma, _ = np.linalg.svd(F, full_matrices=False)
    inside, floor = misfit @ U, _PATTERNLESS * np.vecdot(F, F).mean()
    outside, spare = np.sum((misfit - U @ inside) ** 2), len(misfit) - len(sigma) - unknowns

    def surprise(log_variance: float) -> float:
        v = np.exp(log_variance) + floor
        return float(
            np.sum(np.log(v + sigma**2) + inside**2 / (v + sigma**2))
            + outside / v
            + spare * np.log(v)
        )

    top = np.log(misfit @ misfit + 1e-30)
    return float(np.exp(minimize_scalar(surprise, bounds=(top - 40, top), method="bounded").x / 2))
