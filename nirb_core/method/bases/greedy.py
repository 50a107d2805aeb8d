"""Greedy selection of snapshots: the paper's algorithm 2."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.bases.builder import FrameBuilder, appended, peaks
from nirb_core.method.bases.frame import Frame


@attrs.frozen(kw_only=True)
class Greedy(FrameBuilder):
    """Add the (parameter, time) snapshot with the largest L² error, made orthonormal.

    Args:
        max_modes: The most modes. 64 if neither limit is given; else none by default.
        tolerance: Stop once every run is within this relative L² error. 1e-7 if neither limit is
            given; else none by default.
        rotate: Make the modes orthogonal in H¹ as well. The default is True.
    """

    def _select(self, frame: Frame, most: int, tolerance: float) -> Floats:
        runs = frame.coordinates()
        allowed = np.repeat(tolerance * peaks(runs), [len(run) for run in runs])
        return greedy(np.vstack(runs), allowed, most)


def greedy(snapshots: Floats, allowed: Floats, most: int) -> Floats:
    """Up to `most` orthonormal rows that leave each snapshot within its `allowed` error."""
    residuals = snapshots.copy()
    V = np.empty((0, snapshots.shape[1]))
    while len(V) < most:
        errors = np.sqrt(np.einsum("sr,sr->s", residuals, residuals))
        errors[errors <= allowed] = 0
        if not errors.any():
            break
        V = appended(V, residuals[errors.argmax()])
        residuals -= np.outer(residuals @ V[-1], V[-1])
    return V
