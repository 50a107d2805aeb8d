"""Weights for a fit that allow for the model's own error, as well as for noise.

The model's error is far from random: it has the patterns of the nearby runs' leave-one-out errors.
A plain fit would explain those by moving a weak parameter a long way.
"""

import attrs
import numpy as np

from nirb_core.analysis.measurements import Measurements
from nirb_core.data.arrays import Floats
from nirb_core.method.distances import separations
from nirb_core.model.data import ModelData
from nirb_core.model.solution import Solution

_RUNS = 16  # the nearest ones
_PIECES = 25  # a pattern may also return with another size in each of these stretches of time
_PATTERNLESS = 0.01  # the share of the variance that follows no pattern
_MOST_VALUES = 5e7
_FEWEST = 4  # measurements for each unknown, from which a field's own noise can be told


@attrs.frozen(eq=False)
class Whitener:
    """Σ^(−1/2) for Σ = diag(`spread`²) + FFᵀ, where F / `spread` = U diag(σ) Vᵀ."""

    spread: Floats
    U: Floats
    sigma: Floats

    def __call__(self, rows: Floats) -> Floats:
        rows = rows / self.spread
        return np.asarray(rows - (rows @ self.U * (1 - 1 / np.hypot(1, self.sigma))) @ self.U.T)


def whitener(
    model_data: ModelData, data: Measurements, at: Solution, misfit: Floats, unknowns: int
) -> Whitener:
    """For misfits in units of `data.scales`, near the prediction `at`."""
    F = _patterns(model_data, data, at)
    own = np.vecdot(F, F)
    least = 1.0 if data.has_sigma else 1e-12
    noise = np.full(len(own), _noise(F, misfit, unknowns))
    for _, rows, _, _ in () if data.has_sigma else data.groups:
        if _FEWEST * unknowns <= len(rows) < len(own):  # each field has sensors of its own
            noise[rows] = _noise(F[rows], misfit[rows], unknowns)
    spread = np.sqrt(np.maximum(noise, least) ** 2 + _PATTERNLESS * own)
    return Whitener(spread, *np.linalg.svd(F / spread[:, None], full_matrices=False)[:2])


def _patterns(model_data: ModelData, data: Measurements, at: Solution) -> Floats:
    """F `(measurements, patterns)`, where FFᵀ is the covariance of the model's error."""
    apart = separations(model_data.rectification.kernel, np.array([list(at.mu.values())]))[0].sum(
        axis=1
    )
    count = int(np.clip(_MOST_VALUES / (_PIECES * len(data.values)), 1, _RUNS))
    nearest = np.argsort(apart)[:count]
    weights = 1 / (apart[nearest] + 1e-4)
    sizes = np.maximum(model_data.record.held_out[nearest, :, 0].max(axis=1), 1e-16)
    factors = at.estimate.l2 / sizes * np.sqrt(weights / weights.sum() / 2)
    misses = np.column_stack(
        [data.of(model_data.by_field(model_data.record.misses[k])) for k in nearest]
    )
    misses *= factors / data.scales[:, None]

    times = model_data.grids.times
    place = (data.times - times[0]) / (np.ptp(times) or 1) * _PIECES
    bumps = np.exp(-2 * (place[:, None] - np.arange(_PIECES + 1)) ** 2)
    bumps = np.column_stack([np.ones(len(bumps)), bumps / np.linalg.norm(bumps, axis=1)[:, None]])
    return np.asarray((misses[:, :, None] * bumps[:, None]).reshape(len(misses), -1))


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
