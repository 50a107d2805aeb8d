"""Norms on coefficients in which every field weighs the same, whatever its units."""

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.reduced import Coefficients


def balanced(training: Coefficients, order: float, level: float = 0.01) -> Floats:
    """A matrix W `(N, N)`: the length of `α @ W` is the H^order norm, 1 for a typical field.

    The seminorm is blind to a field's mean, so `level` times a typical field's λ is added to all.
    A field of round-off weighs nothing: scaled up to 1, it would drown the others.
    """
    W = np.zeros_like(training.stiffness)
    for field in signal_fields(training):
        W[field, field] = sobolev_metric(
            training.fine[..., field], training.stiffness[field, field], order, level
        )
    return W


def sobolev_metric(B: Floats, stiffness: Floats, order: float, level: float = 0.01) -> Floats:
    """`balanced` for one field, whose coefficients are `B` `(runs, times, N)`."""
    lam, U = np.linalg.eigh(stiffness)
    energy = np.mean((B @ U) ** 2, axis=(0, 1))
    if not energy.any():
        return np.zeros_like(stiffness)
    lam = np.maximum(lam, 0)
    weights = (lam + (level * (lam @ energy) / energy.sum() or 1)) ** order
    return np.asarray((U * np.sqrt(weights / (weights @ energy))) @ U.T)


def signal_fields(training: Coefficients) -> list[slice]:
    """The columns of each field but those of mere round-off, where the two levels are unrelated."""

    def is_noise(field: slice) -> bool:
        A, B = training.coarse[..., field], training.fine[..., field]
        a, b = np.linalg.norm(A, axis=2), np.linalg.norm(B, axis=2)
        # The cosine of each step's two vectors. It is near 1 even for a poor coarse run.
        cosines = np.vecdot(A, B)[a * b > 0] / (a * b)[a * b > 0]
        return len(cosines) > 3 and abs(cosines.mean()) < 0.3

    return [field for field in training.fields if not is_noise(field)] or training.fields


def score(errors: Floats, sizes: Floats) -> float:
    """One figure for left-out `errors` `(times, runs)` of runs with these `sizes`.

    The root keeps one odd run from deciding alone, as it would in a plain mean.
    """
    return float(np.mean(np.sqrt(errors.max(axis=0) / sizes)))


def run_sizes(training: Coefficients, W: Floats) -> Floats:
    """Each run's largest norm over time. An empty run counts as a small one, not as zero."""
    return np.asarray(np.maximum(np.linalg.norm(training.fine @ W, axis=2).max(axis=1), 1e-6))


def folds(parameters: Floats, groups: Indices, count: int) -> Indices:
    """Each run's fold, of at most `count`, whatever the runs' order. A group is in one fold."""
    first = np.full(groups.max() + 1, len(groups))
    np.minimum.at(first, groups, np.argsort(np.lexsort([0 * groups, *parameters.T])))
    return np.asarray(np.argsort(np.argsort(first))[groups] % count)
