"""Piecewise polynomial interpolation in time, in Lagrange form, so that steps may be uneven."""

import numpy as np

from nirb_core.data.arrays import Floats, Matrix

_SHORT_STEP = 0.02  # of a neighbour; step controllers change a step by less than ten times


def centred_weights(source: Floats, target: Floats, levels: int = 4) -> Matrix:
    """The cubic through two levels on each side, for fine runs: it errs less than they do.

    No polynomial reaches across a step that is far shorter than a neighbour, such as a solver
    takes to meet an end or an event: it would magnify the jump there, or the values' rounding.
    """
    from scipy import sparse

    steps = np.pad(np.diff(source), 1)
    starts = 1 + np.flatnonzero(steps[1:-1] < _SHORT_STEP * np.maximum(steps[:-2], steps[2:]))
    cuts = np.searchsorted(target, (source[starts - 1] + source[starts]) / 2)
    stretches = zip(np.split(source, starts), np.split(target, cuts), strict=True)
    parts = [lagrange_weights(s, t, levels, ahead=(levels - 1) // 2) for s, t in stretches]
    return sparse.block_diag(parts, format="csr")


def lagrange_weights(
    source_times: Floats, target_times: Floats, levels: int = 3, ahead: int = 0
) -> Matrix:
    """The sparse matrix `(target, source)` of the polynomials through `levels` times each.

    A target's polynomial ends `ahead` levels after the first source time that is not before it.
    """
    from scipy import sparse

    source, target = np.asarray(source_times, float), np.asarray(target_times, float)
    levels = min(levels, len(source))
    m = np.clip(np.searchsorted(source, target) + ahead, levels - 1, len(source) - 1)
    columns = m[:, None] + np.arange(1 - levels, 1)
    t = source[columns]
    weights = np.ones_like(t)
    for i in range(levels):
        for j in range(levels):
            if i != j:
                weights[:, i] *= (target - t[:, j]) / (t[:, i] - t[:, j])
    starts = levels * np.arange(len(target) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(target), len(source)))
