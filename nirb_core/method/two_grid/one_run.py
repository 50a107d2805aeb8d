"""Steps 5 and 6 for a single run, in one product for each stretch of time.

The interpolation in time and the correction are each of low rank on a stretch. Side by side, they
write the coefficients once, and the regression needs the coarse ones only at its knots.
"""

import numpy as np

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.method.distances import separations
from nirb_core.method.two_grid.rectifiers.kernel import regress_at_knots


class OneRun:
    """The regression `kernel`, for coarse runs that `weights` bring to the fine times."""

    def __init__(self, kernel: State, weights: Matrix) -> None:
        from scipy import sparse

        W = sparse.csr_array(weights)
        self.weights, self._kernel, self._at_knots = weights, kernel, W[kernel["knots"]].toarray()
        self._stretches: list[tuple[slice, slice, slice, Floats, Floats, Floats]] = []
        step = anchor = 0
        while step < W.shape[0]:
            i = len(self._stretches)
            fill, slab, modes = (kernel[f"{key}{i}"] for key in ("fill", "slab", "modes"))
            steps = slice(step, step := step + len(fill))
            anchors = slice(anchor, anchor := anchor + len(slab))
            used = W[steps].indices.tolist()
            read = slice(min(used, default=0), max(used, default=0) + 1)
            both = np.hstack([W[steps][:, read].toarray(), fill])
            self._stretches.append((steps, anchors, read, both, slab, modes))

    def __call__(self, coarse: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """From the coefficients `(coarse times, N)` to `(1, times, N)`, with the variance."""
        kernel, at_knots = self._kernel, self._at_knots.dot(coarse)[None]
        weights, variance = regress_at_knots(kernel, at_knots, separations(kernel, parameters))
        w = kernel["spread"].dot(weights[:, 0])[:, None]
        alpha = np.empty((self.weights.shape[0], coarse.shape[1]))
        for steps, anchors, read, both, slab, modes in self._stretches:
            D = (w[anchors] @ slab)[:, 0].dot(modes)
            both.dot(np.concatenate([coarse[read], D]), alpha[steps])
        return alpha[None], variance
