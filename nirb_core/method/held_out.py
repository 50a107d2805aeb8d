"""Quick leave-one-out predictions of the training runs, for the estimate and the verdict."""

import itertools
from collections.abc import Callable

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.reduced import Coefficients
from nirb_core.method.metric import folds
from nirb_core.method.norms import ModalNorms

MOST_FOLDS = 20


def refitted(
    training: Coefficients, predict: Callable[[Coefficients, Coefficients], Floats]
) -> Floats:
    """Each run as `predict(others, left_out)` gives it. Many runs are left out in groups."""
    alpha = training.coarse.copy()
    groups = folds(training, MOST_FOLDS)
    for fold in np.unique(groups) if len(groups) > 1 else ():
        out, others = np.flatnonzero(groups == fold), np.flatnonzero(groups != fold)
        alpha[out] = predict(training.take(others.tolist()), training.take(out.tolist()))
    return alpha


def without_own_modes(alpha: Floats, B: Floats, norms: ModalNorms) -> Floats:
    """Take from each run's prediction the directions that only this run brought to the basis.

    An unseen run has no such help, and with few snapshots that is most of its error.
    """
    alpha = norms.confine(alpha).copy()
    for field, V in zip(norms.fields, norms.steps, strict=True):
        if V is None:
            alpha[:, :, field] = _in_span_of_others(alpha[:, :, field], B[:, :, field])
            continue
        for n, modes in enumerate(V):
            modes = modes[modes.any(axis=1)]
            a, b = (Z[:, n, None, field] @ modes.T for Z in (alpha, B))
            alpha[:, n, field] = _in_span_of_others(a, b)[:, 0] @ modes
    return alpha


def _in_span_of_others(alpha: Floats, B: Floats) -> Floats:
    """Triangular factors stand for sets of runs, since a Gram matrix would lose the weak modes."""

    def join(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))

    if not B.shape[2]:
        return alpha
    empty = np.zeros((1, B.shape[2]))
    before = list(itertools.accumulate(B, join, initial=empty))
    weakest = np.linalg.svd(before[-1], compute_uv=False)[-1]
    kept, after = np.empty_like(alpha), empty
    for k in reversed(range(len(B))):
        _, sigma, V = np.linalg.svd(join(before[k], after), full_matrices=False)
        V = V[sigma > weakest / 2]
        kept[k], after = alpha[k] @ V.T @ V, join(after, B[k])
    return kept
