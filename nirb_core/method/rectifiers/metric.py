"""Norms on coefficients in which every field weighs the same, whatever its units."""

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.reduced import Coefficients


def balanced(training: Coefficients, order: float, level: float = 0.01) -> Floats:
    """A matrix W `(N, N)`: the length of `α @ W` is the H^order norm, 1 for a typical field.

    The seminorm is blind to a field's mean, so `level` times a typical field's λ is added to all.
    """
    W = np.zeros_like(training.stiffness)
    for field in training.fields:
        lam, U = np.linalg.eigh(training.stiffness[field, field])
        energy = np.mean((training.fine[:, :, field] @ U) ** 2, axis=(0, 1))
        if energy.any():
            lam = np.maximum(lam, 0)
            weights = (lam + (level * (lam @ energy) / energy.sum() or 1)) ** order
            W[field, field] = (U * np.sqrt(weights / (weights @ energy))) @ U.T
    return W


def score(errors: Floats, sizes: Floats) -> float:
    """One figure for left-out `errors` `(times, runs)` of runs with these `sizes`.

    The root keeps one odd run from deciding alone, as it would in a plain mean.
    """
    return float(np.mean(np.sqrt(errors.max(axis=0) / sizes)))


def run_sizes(training: Coefficients, W: Floats) -> Floats:
    """Each run's largest norm over time. An empty run counts as a small one, not as zero."""
    return np.asarray(np.maximum(np.linalg.norm(training.fine @ W, axis=2).max(axis=1), 1e-6))


def folds(training: Coefficients, count: int) -> Indices:
    """Each run's group, of at most `count`, whatever the runs' order."""
    return np.argsort(np.lexsort(training.parameters.T)) % count
