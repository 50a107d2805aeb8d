"""What the built-in builders share: their options, and the rule for stopping."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.checks import count, fraction
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method.bases.frame import FINEST, Frame, compress
from nirb_core.method.blocks import squared_norms


def rotated(V: Floats, stiffness: Floats) -> Floats:
    """Solve ΦᵀKΦ v = λ ΦᵀMΦ v, where ΦᵀMΦ = I; return the rows of `V` recombined, λ increasing."""
    _, vectors = np.linalg.eigh(V @ stiffness @ V.T)
    return np.asarray(vectors.T @ V)


DEFAULT_TOLERANCE = 1e-7
DEFAULT_MAX_MODES = 64  # keeps noisy runs, which never meet a tolerance, from filling the memory
NUMERICAL_RANK = 10 * FINEST


@attrs.frozen(kw_only=True)
class Limits:
    """Stops at `max_modes`, at the numerical rank, or once every run is within `tolerance`.

    A run's error is its largest L² error over time, relative to its largest L² norm.
    `rotate` makes the modes orthogonal in H¹ as well.
    """

    max_modes: int | None = attrs.field(default=None, validator=count)
    tolerance: float | None = attrs.field(default=None, validator=fraction)
    rotate: bool = True

    def _limits(self, snapshots: Sequence[Floats], M: Matrix) -> tuple[int | None, float]:
        if self.max_modes is None and self.tolerance is None:
            return DEFAULT_MAX_MODES, max(DEFAULT_TOLERANCE * _swing(snapshots, M), NUMERICAL_RANK)
        return self.max_modes, max(self.tolerance or 0, NUMERICAL_RANK)


@attrs.frozen(kw_only=True)
class FrameBuilder(Limits):
    """Compress the runs, select modes in the frame, rotate them, and return to the mesh."""

    def build(self, snapshots: Sequence[Floats], products: InnerProducts, /) -> Basis:
        """The modes `(N, n)` of the runs `snapshots[k]` `(times, n)`, orthonormal in `products`."""
        most, tolerance = self._limits(snapshots, products.mass)
        rank = None if most is None else int(1.25 * most) + 24
        frame = compress(snapshots, products, 0.1 * tolerance, rank)
        V = self._select(frame, min(most or len(frame.vectors), len(frame.vectors)), tolerance)
        return Basis(seal((rotated(V, frame.stiffness) if self.rotate else V) @ frame.vectors))

    def _select(self, frame: Frame, most: int, tolerance: float) -> Floats:
        """Orthonormal rows `(N, r)`: the modes in the frame's coordinates."""
        raise NotImplementedError


def _swing(snapshots: Sequence[Floats], M: Matrix) -> float:
    """1; but for a field with a large offset, as a pressure in Pa, the share of it that varies."""
    largest, size = 0.0, 1.0
    for k in range(len(snapshots)):
        steps = snapshots[k]
        steps = steps[:: 1 + len(steps) // 8].copy()
        if not k:
            origin, size = steps[:1], squared_norms(steps[:1], M)[0]
        largest = max(largest, squared_norms(steps - origin, M).max())
        if largest >= 1e-4 * size:  # for most fields, in the first run
            return 1.0
    return float(np.sqrt(largest / size))


def peaks(runs: Sequence[Floats]) -> Floats:
    """The largest norm over time of each run `(times, r)`; never zero, so that it can divide."""
    squares = [np.einsum("tr,tr->t", run, run).max() for run in runs]
    return np.sqrt(np.maximum(squares, np.finfo(float).tiny))


def appended(V: Floats, direction: Floats) -> Floats:
    """`V` with one more orthonormal row. A small residual has lost orthogonality: restore it."""
    for _ in range(2):
        direction = direction - V @ direction @ V
        direction /= np.linalg.norm(direction)
    return np.vstack([V, direction])
