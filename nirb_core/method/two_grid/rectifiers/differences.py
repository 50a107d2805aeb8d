"""The training runs' B − A, kept small, since every prediction reads all of it.

Over a short stretch of time the differences have a low rank, both in time and in the modes. So a
stretch is stored at q of its steps, the anchors, as a `slab` `(q, samples, m)` times `modes`
`(m, N)`, and `fill` `(steps, q)` gives its other steps. `spread` `(all anchors, knots)` takes the
regression's weights to the anchors.
"""

import numpy as np

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.data.reduced import Coefficients
from nirb_core.method.metric import balanced, run_sizes

SMALL = 200_000  # coefficients; fewer are read so quickly that compression gains nothing
_STEPS = 64  # in a stretch, at most
_OFFSET = 10  # a field is measured by its size, but by at most this many times its variation


def samples(runs: Floats, knots: Indices, shift: int) -> Floats:
    """`runs` `(runs, times, N)` and their shifted copies, as `(knots, runs × copies, N)`."""
    offsets = [0, -shift, shift] if shift else [0]
    steps: Indices = np.clip(knots[:, None] + offsets, 0, runs.shape[1] - 1)
    return np.concatenate(runs[:, steps].swapaxes(1, 2)).swapaxes(0, 1)


def factorise(training: Coefficients, knots: Indices, shift: int, error: float) -> State:
    """Keep the differences to well within `error`, the typical relative error of a prediction."""
    small = training.fine.size <= SMALL
    tolerance = min((0.02 if small else 0.1) * error, 1e-4)
    l2, h1 = balanced(training, order=0), balanced(training, order=1)
    sizes, W = run_sizes(training, l2 + h1), l2 * _offset_factors(training) + h1
    D = (training.fine - training.coarse) / sizes[:, None, None]
    times, anchors = D.shape[1], []
    state: dict[str, Floats] = {}
    for i, steps in enumerate(np.array_split(np.arange(times), -(-times // _STEPS))):
        kept, fill = np.arange(len(steps)), np.eye(len(steps))
        if not small:
            kept, fill = _anchors(D[:, steps] @ W, tolerance)
        slab, modes = _factors(samples(D, steps[kept], shift), W, tolerance)
        slab *= np.repeat(sizes, slab.shape[1] // len(sizes))[:, None]
        state |= {f"fill{i}": fill, f"slab{i}": slab, f"modes{i}": modes}
        anchors += steps[kept].tolist()
    hats = [np.interp(anchors, knots, hat) for hat in np.eye(len(knots))]
    return {**state, "spread": np.column_stack(hats)}


def _offset_factors(training: Coefficients) -> Floats:
    """`(N,)`: a field on a large offset, as a pressure in Pa, is measured by how it varies."""
    factors = np.ones(training.fine.shape[2])
    for field in training.fields:
        B = training.fine[..., field]
        size, variation = np.linalg.norm(B), np.linalg.norm(B - B.mean(axis=(0, 1)))
        if variation > 1e-12 * size:
            factors[field] = max(size / (_OFFSET * variation), 1)
    return factors


def _anchors(D: Floats, tolerance: float) -> tuple[Indices, Floats]:
    """The steps of `D` `(runs, steps, N)` that give the others, and how: a pivoted QR."""
    from scipy.linalg import qr, solve_triangular

    runs, steps, _ = D.shape
    R, order = qr(D.swapaxes(0, 1).reshape(steps, -1).T, mode="r", pivoting=True)
    q = np.count_nonzero(np.abs(np.diag(R)) > tolerance * np.sqrt(runs))
    if not q:
        return order[:1], np.zeros((steps, 1))
    return order[:q], solve_triangular(R[:q, :q], R[:q, np.argsort(order)]).T


def _factors(D: Floats, W: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """`D` `(q, samples, N)` as a slab times modes, with each row within `tolerance`."""
    rows = np.concatenate(D)
    U, sigma, _ = np.linalg.svd(rows @ W, full_matrices=False)
    tails = np.cumsum((U * sigma)[:, ::-1] ** 2, axis=1).max(axis=0)
    U = U[:, : (tails > tolerance**2).sum()]
    return U.reshape(*D.shape[:2], U.shape[1]).copy(), U.T @ rows


def correct(state: State, alpha: Floats, weights: Floats) -> Floats:
    """Add to the coarse `alpha`, in place, the combination `weights` of the samples' B − A."""
    knots, count, size = weights.shape
    w = (state["spread"] @ weights.reshape(knots, -1)).reshape(-1, count, size)
    start, i = 0, 0
    while len(w):
        fill = state[f"fill{i}"]
        steps, q = fill.shape
        short = (w[:q] @ state[f"slab{i}"]).swapaxes(0, 1)
        for run, D in zip(alpha, short @ state[f"modes{i}"], strict=True):  # each stays in cache
            run[start : start + steps] += fill @ D
        w, start, i = w[q:], start + steps, i + 1
    return alpha
