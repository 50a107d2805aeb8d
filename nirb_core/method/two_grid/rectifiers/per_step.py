"""A rectification matrix for each time step: the paper's algorithm 3."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.reduced import Coefficients
from nirb_core.method.metric import balanced, run_sizes, score
from nirb_core.method.two_grid.rectifiers.ridge import RELATIVE_DELTAS, Ridge, filtered


@attrs.frozen(kw_only=True)
class PerStep(Ridge):
    """Rⁿ = (AⁿᵀAⁿ + δI)⁻¹AⁿᵀBⁿ, kept as two factors, since its rank is the number of runs.

    Args:
        delta: The paper's absolute δ, or "auto" (the default) to choose it by leaving runs out.
    """

    def fit(self, training: Coefficients, /) -> State:
        """The two factors of each Rⁿ for `training`."""
        scales = self._scales(training)
        A, B = (training.coarse * scales).swapaxes(0, 1), training.fine.swapaxes(0, 1)
        runs, modes = A.shape[1:]
        U, sigma, Vt = np.linalg.svd(A, full_matrices=runs > modes)
        delta = _leave_one_out(training, U, sigma) if self.delta == "auto" else self.delta
        return {
            "left": filtered(sigma, delta)[:, :, None] * Vt * scales,
            "right": U[:, :, : sigma.shape[1]].mT @ B,
        }

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """`coarse` `(runs, times, N)`, rectified by `state`; `parameters` are not used."""
        return np.asarray(
            (coarse.swapaxes(0, 1) @ state["left"].mT @ state["right"]).swapaxes(0, 1)
        )


def _leave_one_out(training: Coefficients, U: Floats, sigma: Floats) -> Floats:
    """The best δ `(times, 1)`, one share of each step's largest σ².

    With P = (AAᵀ + δI)⁻¹, the error at run k of a fit without it is (PB)ₖ / Pₖₖ.
    """
    top = sigma[:, :1] ** 2
    if U.shape[1] == 1:
        return np.asarray(RELATIVE_DELTAS[0] * top)  # a single run leaves nothing to learn from
    W = balanced(training, order=1)
    sizes = run_sizes(training, W)
    UtB = np.asarray(np.linalg.qr((training.fine @ W).transpose(1, 2, 0) @ U, mode="r")).mT
    energy = np.zeros(U.shape[:2])
    np.divide(sigma**2, top, out=energy[:, : sigma.shape[1]], where=top > 0)

    def left_out(share: float) -> float:
        UP = U / (energy + share)[:, None, :]
        return score(np.linalg.norm(UP @ UtB, axis=2) / (UP * U).sum(axis=2), sizes)

    return np.asarray(min(RELATIVE_DELTAS, key=left_out) * top)
