"""A kernel regression of many runs on fewer centres, which is that much quicker to evaluate.

Pivoted Cholesky orders the centres. One QR factorisation then gives the least-squares fit on each
leading set of them, and its leave-one-out errors: residual / (1 − leverage).
"""

from collections.abc import Iterator

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.regressions.parameter_map import ParameterMap

_EIGHTHS = range(1, 7)  # of the runs; with more centres, little time is left to gain
_RESOLVED = 1e-13  # what a centre must add to the kernel's diagonal of 1, to be above round-off


def thinned(whole: ParameterMap, parameters: Floats) -> Iterator[tuple[ParameterMap, Floats]]:
    """Maps on ever more centres, each with its left-out scores `(runs, r)` at `parameters`."""
    from scipy.linalg import lapack, solve_triangular

    K, runs = whole.process.kernel(parameters), len(parameters)
    scores = K @ whole.dual + whole.offset
    _, pivots, rank, _ = lapack.dpstrf(K, tol=_RESOLVED)
    counts = sorted({min(runs * eighths // 8, rank) for eighths in _EIGHTHS})
    order = pivots[: counts[-1]] - 1
    Q, R = np.linalg.qr(np.column_stack([np.ones(runs), K[:, order]]))
    projected = Q.T @ scores
    for count in counts:
        used = slice(count + 1)
        free = np.maximum(1 - np.vecdot(Q[:, used], Q[:, used]), 1e-12)
        misses = (scores - Q[:, used] @ projected[used]) / free[:, None]
        weights = solve_triangular(R[used, used], projected[used])
        process = attrs.evolve(whole.process, centres=whole.process.centres[order[:count]])
        yield ParameterMap(process, weights[1:], weights[0], whole.core), scores - misses
