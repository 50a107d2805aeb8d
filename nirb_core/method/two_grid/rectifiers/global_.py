"""One rectification matrix for all times, which the paper found less accurate."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.reduced import Coefficients
from nirb_core.method.metric import balanced, folds, run_sizes, score
from nirb_core.method.two_grid.rectifiers.ridge import RELATIVE_DELTAS, Ridge, filtered

_FOLDS = 6


@attrs.frozen(kw_only=True)
class Global(Ridge):
    """R = (AᵀA + δI)⁻¹AᵀB, where A and B have a row for each run and time.

    Args:
        delta: The paper's absolute δ, or "auto" (the default) to choose it by leaving runs out.
    """

    def fit(self, training: Coefficients, /) -> State:
        """The matrix R `(N, N)` for `training`."""
        scales = self._scales(training)
        A = training.coarse * scales
        V, sigma, UtB = _decompose(A, training.fine)
        delta = (
            _cross_validate(training, A) * sigma[:1] ** 2 if self.delta == "auto" else self.delta
        )
        return {"matrix": scales[:, None] * (V * filtered(sigma, delta)) @ UtB}

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """`coarse` `(runs, times, N)`, rectified by `state`; `parameters` are not used."""
        return np.asarray(coarse @ state["matrix"])


def _decompose(A: Floats, B: Floats) -> tuple[Floats, Floats, Floats]:
    U, sigma, Vt = np.linalg.svd(np.concatenate(A), full_matrices=False)
    return Vt.T, sigma, U.T @ np.concatenate(B)


def _cross_validate(training: Coefficients, A: Floats) -> float:
    """The best δ, as a share of the largest σ². Whole runs are left out: their steps are alike."""
    W = balanced(training, order=1)
    B, sizes = training.fine @ W, run_sizes(training, W)
    groups = folds(training.parameters, np.arange(len(training.fine)), _FOLDS)
    scores = np.zeros(len(RELATIVE_DELTAS))
    for fold in np.unique(groups) if len(A) > 1 else ():
        out = groups == fold
        V, sigma, UtB = _decompose(A[~out], B[~out])
        AV = A[out] @ V
        for i, share in enumerate(RELATIVE_DELTAS):
            errors = AV * filtered(sigma, share * sigma[:1] ** 2) @ UtB - B[out]
            scores[i] += out.sum() * score(np.linalg.norm(errors, axis=2).T, sizes[out])
    return float(RELATIVE_DELTAS[scores.argmin()])
