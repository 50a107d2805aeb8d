"""POD-greedy: the paper's algorithm 1."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.bases.builder import FrameBuilder, appended, peaks
from nirb_core.method.bases.frame import Frame

# Runs from one initial state tie where that state is their worst. Round-off must not decide the
# tie.
_TIE = 1 - 1e-9


@attrs.frozen(kw_only=True)
class PODGreedy(FrameBuilder):
    """Take the unused run that the basis represents worst; add the first POD mode of its error.

    The paper uses a run once. Here, when all are used, another round begins.

    Args:
        max_modes: The most modes. 64 if neither limit is given; else none by default.
        tolerance: Stop once every run is within this relative L² error. 1e-7 if neither limit is
            given; else none by default.
        rotate: Make the modes orthogonal in H¹ as well. The default is True.
    """

    def _select(self, frame: Frame, most: int, tolerance: float) -> Floats:
        V = np.empty((0, len(frame.vectors)))
        sizes = peaks(frame.coordinates())
        errors = np.ones(len(sizes))
        unused = np.ones(len(sizes), dtype=bool)
        k = _first_largest(sizes)
        while len(V) < most and errors.max() > tolerance:
            residual = frame.spatial[k] - frame.spatial[k] @ V.T @ V
            errors[k] = np.linalg.norm(frame.temporal[k] @ residual, axis=1).max() / sizes[k]
            # Errors only fall, so old ones are upper bounds: only the largest needs refreshing.
            if errors[k] > tolerance and (not len(V) or errors[k] >= _TIE * errors[unused].max()):
                history = np.linalg.eigh(residual @ residual.T)[1][:, -1]
                V = appended(V, history @ residual)
                unused[k] = False
            if not (errors[unused] > tolerance).any():
                unused[:] = True
            k = _first_largest(errors * (unused & (errors > tolerance)))
        return V


def _first_largest(values: Floats) -> int:
    return int(np.argmax(values >= _TIE * values.max()))
