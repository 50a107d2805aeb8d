"""Bounded least squares in the unit cube from several starts, and how well the data fix the fit."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import sobol_unit

_SCREENED = 8  # points tried for each start: they cost about one step of a descent

Residuals: TypeAlias = Callable[[Floats], Floats]  # points (k, dim) → rows (k, m)


class Minimum(NamedTuple):
    x: Floats
    residuals: Floats
    jacobian: Floats


def minima(
    residuals: Residuals, step: float, dim: int, starts: int, seed: int, advance: Callable[[], None]
) -> list[Minimum]:
    """One for each start, the best first. Points whose residuals are NaN are avoided."""
    screened, found = sobol_unit(dim, _SCREENED * starts, seed), []
    costs = np.linalg.norm(residuals(screened), axis=1)
    for k in np.argsort(costs)[: min(starts, np.isfinite(costs).sum())]:
        found.append(descend(residuals, step, screened[k]))
        advance()
    return sorted(found, key=lambda minimum: float(np.linalg.norm(minimum.residuals)))


def descend(residuals: Residuals, step: float, start: Floats) -> Minimum:
    from scipy.optimize import least_squares

    # Tolerances below any model's error. The gradient depends on the units, so it is no criterion.
    options = {"xtol": 1e-7, "ftol": 1e-7, "gtol": 1e-14, "max_nfev": 60}
    slopes = functools.partial(jacobian, residuals, step)
    fit = least_squares(lambda x: residuals(x[None])[0], start, slopes, (0, 1), **options)
    return Minimum(fit.x, fit.fun, fit.jac)


def jacobian(residuals: Residuals, step: float, x: Floats) -> Floats:
    """`(m, dim)`, by differences over `step` that are all solved in one batch."""
    low, high = (np.clip(x + sign * step * np.eye(len(x)), 0, 1) for sign in (-1, 1))
    before, after = np.split(residuals(np.vstack([low, high])), 2)
    for points, rows in (low, before), (high, after):
        if (failed := np.isnan(rows).any(axis=1)).any():  # as where a shape leaves a sensor outside
            points[failed], rows[failed] = x, residuals(x[None])
    widths = np.diag(high - low)
    slopes = (after - before).T / np.where(widths > 0, widths, np.inf)
    return np.asarray(np.nan_to_num(slopes))  # between failed runs, that unknown does not move


def own_effects(jacobian: Floats) -> Floats:
    """For each unknown, the length of the part of its column orthogonal to the others.

    These are 1 / √diag((JᵀJ)⁻¹), but stay defined where JᵀJ is singular.
    """
    effects = []
    for i, column in enumerate(jacobian.T):
        others = np.delete(jacobian, i, axis=1)
        effects.append(np.linalg.norm(column - others @ np.linalg.lstsq(others, column, 1e-8)[0]))
    return np.array(effects)
