"""The choice among any methods for one field, by cross-validation; and their weighted mix."""

import itertools
from typing import Literal, TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats

Norm: TypeAlias = Literal["h1", "l2", "l1"]

FEWEST_RUNS = 4  # with fewer, a left-out error does not show which method is better
EXACT = 1e-6  # relative errors below this count alike: solvers' files hold no more digits
_MIX_MARGIN = 1.05  # by which a mix must beat its best part
# The weights of the log errors in l2, h1 and l1. The seminorm h1 does not see a field's mean.
_WEIGHTS = {"h1": (0.2, 0.8, 0), "l2": (1, 0, 0), "l1": (0, 0, 1)}
_TENTHS = np.array([w for w in itertools.product(range(10), repeat=3) if sum(w) == 10]) / 10


def scores(errors: Floats, norm: Norm) -> Floats:
    """The log error `(..., runs)` by which methods are ranked, from `(..., runs, 2 or 3)`."""
    return np.asarray(np.log(errors + EXACT) @ _WEIGHTS[norm][: errors.shape[-1]])


def mixed_errors(products: Floats, weights: Floats) -> Floats:
    """The errors `(..., runs, times, 2)` of the mixes `weights` `(..., methods)`.

    `products` `(runs, times, 2, methods, methods)` holds the L² and H¹ products of the methods'
    left-out errors.
    """
    pairs = weights[..., :, None] * weights[..., None, :]
    return np.asarray(np.sqrt(np.maximum(np.tensordot(pairs, products, ((-2, -1), (-2, -1))), 0)))


def choose(
    products: Floats, margins: Floats, norm: Norm = "h1", l1: Floats | None = None
) -> Floats:
    """The weights `(methods,)`, which sum to 1.

    A method's error is multiplied by its margin, the price of its cost online. Few runs can favour
    a mix by chance, so it must also gain more than the standard error of its gain over the runs.
    The norm "l1" has no products: its errors `l1` `(methods, runs)` rank single methods only.
    """
    single, runs = np.eye(len(margins)), len(products)
    if len(single) == 1 or runs < FEWEST_RUNS:
        return np.asarray(single[0])
    errors = mixed_errors(products, single).max(axis=2)
    each = scores(errors if l1 is None else np.dstack([errors, l1]), norm)
    # Where the first method is exact to six digits, no other can gain anything that matters.
    if each[0].mean() < np.log(2 * EXACT):
        return np.asarray(single[0])
    costs = each.mean(axis=1) + np.log(margins)
    best = int(costs.argmin())
    if norm == "l1":
        return np.asarray(single[best])
    parts = np.argsort(costs, kind="stable")[:3]
    mixes = _TENTHS[~_TENTHS[:, len(parts) :].any(axis=1), : len(parts)] @ single[parts]
    mixed = scores(mixed_errors(products, mixes).max(axis=2), norm)
    chance = (mixed - each[best]).std(axis=1, ddof=1) / np.sqrt(runs)
    mixed_costs = mixed.mean(axis=1) + np.log(_MIX_MARGIN * ((mixes > 0) * margins).max(axis=1))
    sure = mixed_costs + chance < costs[best]
    return np.asarray(mixes[sure][mixed_costs[sure].argmin()] if sure.any() else single[best])
