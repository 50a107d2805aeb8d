"""Piecewise polynomial interpolation in time, in Lagrange form, so that steps may be uneven."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix


@attrs.frozen
class Quadratic:
    """The paper's parabola: a time in coarse interval m uses the levels m−2, m−1 and m.

    The first interval borrows the second's parabola.
    """

    def weights(self, source_times: Floats, target_times: Floats, /) -> Matrix:
        """The sparse matrix `(target, source)` from values at `source_times` to `target_times`."""
        return _lagrange(source_times, target_times, levels=3)


@attrs.frozen
class Linear:
    """A time in coarse interval m uses the levels m−1 and m."""

    def weights(self, source_times: Floats, target_times: Floats, /) -> Matrix:
        """The sparse matrix `(target, source)` from values at `source_times` to `target_times`."""
        return _lagrange(source_times, target_times, levels=2)


def cubic_weights(source_times: Floats, target_times: Floats) -> Matrix:
    """The cubic through two levels on each side, for fine runs: it errs less than they do."""
    return _lagrange(source_times, target_times, levels=4, ahead=1)


def _lagrange(source_times: Floats, target_times: Floats, levels: int, ahead: int = 0) -> Matrix:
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
