"""Proper orthogonal decomposition of all snapshots."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.bases.builder import FrameBuilder
from nirb_core.method.bases.frame import Frame


@attrs.frozen(kw_only=True)
class POD(FrameBuilder):
    """The N modes that minimise the sum of the snapshots' squared L² errors.

    Args:
        max_modes: The most modes. 64 if neither limit is given; else none by default.
        tolerance: Stop once every run is within this relative L² error. 1e-7 if neither limit is
            given; else none by default.
        rotate: Make the modes orthogonal in H¹ as well. The default is True.
    """

    def _select(self, frame: Frame, most: int, tolerance: float) -> Floats:
        V = np.linalg.svd(np.linalg.qr(np.vstack(frame.spatial), mode="r"), full_matrices=False)[2]
        needed = 0
        for P, Z in zip(frame.temporal, frame.spatial, strict=True):
            # Entry N is the run's worst squared error with N modes; entry 0 its squared size.
            errors = np.cumsum((P @ (Z @ V[::-1].T)) ** 2, axis=1).max(axis=0)[::-1]
            needed = max(needed, int((errors > tolerance**2 * errors[:1]).sum()))
        return np.asarray(V[: min(needed, most)])
