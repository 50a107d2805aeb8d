"""The paper's interpolation of a coarse run in time."""

import attrs

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.method.lagrange import lagrange_weights


@attrs.frozen
class Quadratic:
    """The paper's parabola: a time in coarse interval m uses the levels m−2, m−1 and m.

    The first interval borrows the second's parabola.
    """

    def weights(self, source_times: Floats, target_times: Floats, /) -> Matrix:
        """The sparse matrix `(target, source)` from values at `source_times` to `target_times`."""
        return lagrange_weights(source_times, target_times, levels=3)


@attrs.frozen
class Linear:
    """A time in coarse interval m uses the levels m−1 and m."""

    def weights(self, source_times: Floats, target_times: Floats, /) -> Matrix:
        """The sparse matrix `(target, source)` from values at `source_times` to `target_times`."""
        return lagrange_weights(source_times, target_times, levels=2)
