"""A greedy basis for each time step: the remark in the paper's section 5.2."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method.bases.builder import Limits, peaks, rotated
from nirb_core.method.bases.frame import compress
from nirb_core.method.bases.greedy import greedy

_SHARED = 400  # the steps' modes are combinations of about this many shared vectors at most


@attrs.frozen(kw_only=True)
class PerStepGreedy(Limits):
    """Algorithm 2 on the runs' snapshots at each time.

    Args:
        max_modes: The most modes of one step. 64 if neither limit is given; else none by default.
        tolerance: Stop once every run is within this relative L² error. 1e-7 if neither limit is
            given; else none by default.
        rotate: Make the modes orthogonal in H¹ as well. The default is True.
    """

    def build(self, snapshots: Sequence[Floats], products: InnerProducts, /) -> Basis:
        """The basis of each time step of the runs `snapshots[k]` `(times, n)`, in `products`."""
        most, tolerance = self._limits(snapshots, products.mass)
        most = min(most or len(snapshots), len(snapshots))
        frame = compress(snapshots, products, 0.1 * tolerance, max(_SHARED, 2 * most))
        runs = frame.coordinates()
        allowed = tolerance * peaks(runs)
        bases = [greedy(step, allowed, most) for step in np.stack(runs, axis=1)]
        steps = np.zeros((len(bases), max(map(len, bases)), len(frame.vectors)))
        for step, V in zip(steps, bases, strict=True):
            step[: len(V)] = rotated(V, frame.stiffness) if self.rotate else V
        return Basis(frame.vectors, steps)
