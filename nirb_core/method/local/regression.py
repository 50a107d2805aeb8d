"""Kernel ridge regression of each patch's coordinates on the coarse values around it.

With x those values' principal components, t the time and z the parameters, the kernel is
(x·x′ + c) m(r), where m is a Matérn function and r² = a²|x − x′|² + b²(t − t′)² + p²|z − z′|².
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.method.local.search import descend
from nirb_core.method.neighbourhoods.singles import Singles

_WORK = 32 * 416**3  # patches × centres³, to which a fit's cost is proportional
_MOST_CENTRES = 640
# log₁₀ of a, b, p, c and δ: the start, the stride and the bounds.
_SCALES = np.array(
    [[-0.5, 0, -1, -2, -2], [0.5, 0.5, 0.5, 1.5, 1], [-2, -2, -2, -5, -7], [1, 1.5, 1, 2, 3]]
)
_PROBES = 4  # patches on which the scales are searched


class Shape(NamedTuple):
    """The number of `inputs`, each divided by the power `white` of its energy, so that details
    count.

    m(r) = (1 + r + `curvature` r²) exp(−r): 0 gives Matérn's order 3/2, and 1/3 gives 5/2.
    """

    inputs: int
    white: float
    curvature: float


ROUGH, SMOOTH = Shape(32, 0.25, 0), Shape(56, 0.35, 1 / 3)


def centres(runs: int, knots: int, patches: int) -> NDArray[np.bool_]:
    """Which `(runs, knots)` are the kernel's centres: all, or staggered from run to run."""
    each = max(min(round((_WORK / patches) ** (1 / 3)), _MOST_CENTRES) // runs, 1)
    phase = (np.arange(runs)[:, None] * 0.618034) % 1
    return np.asarray(np.diff(np.floor(np.arange(knots + 1) * each / knots + phase)) > 0)


def around(values: Singles, lags: Singles, nodes: Indices) -> Singles:
    """`(..., knots, features)`: the `values` `(nodes, coarse times, channels)` at each lag."""
    near = np.moveaxis(values[nodes], -2, -3)
    near = near.reshape(*near.shape[:-2], -1)
    return np.asarray(lags.reshape(-1, lags.shape[2]) @ near).reshape(
        *nodes.shape[:-1], len(lags), -1
    )


def principal_axes(X: Singles, shape: Shape) -> Singles:
    """`(features, inputs)`, partly whitened, so that the rows of `X` have a mean square of 1."""
    X = X.astype(float)
    if X.shape[1] > 2 * shape.inputs:  # a randomised range finder
        sketch = np.random.default_rng(0).normal(size=(len(X), 2 * shape.inputs))
        Q = linalg.qr(X.T @ (X @ (X.T @ sketch)), mode="economic", check_finite=False)[0]
    else:
        Q = np.eye(X.shape[1])
    squares, turn = np.linalg.eigh((X @ Q).T @ (X @ Q))
    squares, axes = squares[::-1][: shape.inputs], Q @ turn[:, ::-1][:, : shape.inputs]
    axes *= (squares > 1e-10 * squares[0]) / np.maximum(
        squares / max(squares[0], 1e-30), 1e-7
    ) ** shape.white
    axes /= max(np.linalg.norm(X @ axes) / len(X) ** 0.5, 1e-6)
    return np.pad(axes, [(0, 0), (0, shape.inputs - axes.shape[1])]).astype(np.float32)


def inputs(
    state: dict[str, NDArray[Any]],
    values: list[Singles],
    near: list[Indices],
    chosen: NDArray[np.bool_],
    shape: Shape,
) -> Singles:
    """The regressions' inputs `(patches, runs, knots, inputs)`; `state` gains what makes them."""
    most = max(1024 // (values[0].shape[2] * state["lags"].shape[1]), 32)
    width = min(max(map(len, near)), most)
    # A small patch repeats nodes; a large one is thinned.
    state["around"] = np.array([i[np.arange(width) * len(i) // width] for i in near], np.int32)
    axes, x = [], []
    for nodes in state["around"]:
        X = np.stack([around(v, state["lags"], nodes) for v in values])
        shares = 1 / np.sqrt((nodes[:, None] == nodes).sum(axis=1), dtype=np.float32)
        shares = np.tile(np.repeat(shares, values[0].shape[2]), state["lags"].shape[1])
        axes.append(shares[:, None] * principal_axes(X[chosen] * shares, shape))
        x.append(X @ axes[-1])
    state["patch_axes"] = np.stack(axes)
    return np.stack(x)


def _points(x: Any, settings: Singles, scales: Any) -> Any:
    """`(..., inputs + settings + 2)`: x, the scaled settings, 1, and their squared length in r."""
    a, b, p = scales[:3]
    s = settings * np.array([0, b, b / 3, b / 3] + [p] * (settings.shape[1] - 4), x.dtype)
    square = a * a * np.einsum("...a,...a", x, x) + np.einsum("...a,...a", s, s)
    s = np.broadcast_to(s, (*x.shape[:-1], s.shape[1]))
    return np.concatenate([x, s, np.stack([np.ones_like(square), square], axis=-1)], axis=-1)


def _kernel(points: Any, centres: Any, scales: Any, inputs: int) -> Any:
    """Between `_points`, the `centres` transposed. x·x′ + c and r² are each one product."""
    linear, squared = np.zeros_like(points), -2 * points
    linear[..., :inputs], linear[..., -2] = points[..., :inputs], scales[3]
    squared[..., :inputs] *= scales[0] ** 2
    squared[..., -2:] = points[..., :-3:-1]
    k, r = linear @ centres, squared @ centres
    np.sqrt(np.abs(r, out=r), out=r)
    k *= np.exp(-r)
    if scales[5]:
        r *= 1 + scales[5] * r
    r += 1
    k *= r
    return k


def predict(state: State, values: Singles, settings: Singles) -> Singles:
    """The patches' coordinates `(knots, patches × modes)` for one run."""
    x = around(values, state["lags"], state["around"]) @ state["patch_axes"]
    points, parts = _points(x, settings, state["scales"]), []
    for start in range(0, len(points), 4):  # four kernels fit the cache
        some = slice(start, start + 4)
        k = _kernel(points[some], state["centres"][some], state["scales"], x.shape[-1])
        parts.append(k @ state["patch_weights"][some])
    return np.concatenate(parts).transpose(1, 0, 2).reshape(len(settings), -1)


def fit(
    x: Singles,
    settings: Singles,
    targets: Singles,
    chosen: NDArray[np.bool_],
    folds: Indices,
    shape: Shape,
) -> tuple[dict[str, NDArray[Any]], Singles]:
    """The state, and each run's coordinates `(runs, knots, patches, modes)` without its fold.

    Args:
        x: `(patches, runs, knots, inputs)`.
        settings: `(runs, knots, 4 + d)`.
        targets: `(patches, folds + 1, centres, modes)`: what the filter leaves at the centres when
            it is fitted without each fold, and with all.
        chosen: The centres among `(runs, knots)`.
        folds: Each run's fold.
    """
    s, of_centre = settings[chosen], folds[np.nonzero(chosen)[0]]
    groups = [np.flatnonzero(of_centre == fold) for fold in range(folds.max() + 1)]
    scales = _search(x[:, chosen], s, targets, groups, shape)
    single = scales.astype(np.float32)
    centres = np.ascontiguousarray(_points(x[:, chosen], s, single).mT)
    held_out = np.zeros((*chosen.shape, len(x), targets.shape[3]), np.float32)
    weights = np.zeros(targets[:, -1].shape, np.float32)
    for p in range(len(x)) if len(groups) > 1 else ():
        inverse = _inverse(x[p][chosen].astype(float), s, scales)
        alphas = inverse @ targets[p]
        weights[p] = alphas[-1]
        points = _points(x[p].reshape(chosen.size, -1), np.concatenate(settings), single)
        k = _kernel(points, centres[p], single, shape.inputs).reshape(*chosen.shape, -1)
        for fold, (alpha, out) in enumerate(zip(alphas, groups, strict=False)):
            # The fit without these centres, from the inverse with them.
            alpha -= inverse[out].T @ np.linalg.solve(inverse[np.ix_(out, out)], alpha[out])
            held_out[folds == fold, :, p] = k[folds == fold] @ alpha
    return {"centres": centres, "patch_weights": weights, "scales": single}, held_out


def _inverse(x: Floats, s: Singles, scales: Floats) -> Floats:
    points = _points(x, s, scales)
    K = _kernel(points, points.T, scales, x.shape[1])
    # The error that cannot be predicted is taken as proportional to the signal.
    K.flat[:: len(K) + 1] += scales[4] * (0.9 * K.diagonal() + 0.1 * (1 + scales[3]))
    factor = linalg.cholesky(K.T, lower=True, overwrite_a=True, check_finite=False)
    half = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = half + half.T
    inverse.flat[:: len(K) + 1] /= 2
    return np.asarray(inverse)


def _search(
    x: Singles, s: Singles, targets: Singles, groups: list[Indices], shape: Shape
) -> Floats:
    """One kernel for all patches, by a coordinate search on a few, drawn by their residuals."""
    energies = np.square(targets[:, -1], dtype=float).sum(axis=(1, 2))
    if len(groups) < 2 or not energies.any():
        return np.append(10 ** _SCALES[0], shape.curvature)
    order = np.argsort(energies)
    marks = (np.arange(_PROBES) + 0.5) / _PROBES * energies.sum()
    probes = np.unique(order[np.searchsorted(np.cumsum(energies[order]), marks)])

    def score(logs: Floats) -> float:
        squares = np.zeros(len(groups))
        for p in probes:
            inverse = _inverse(x[p].astype(float), s, np.append(10**logs, shape.curvature))
            for fold, out in enumerate(groups):
                misses = np.linalg.solve(inverse[np.ix_(out, out)], inverse[out] @ targets[p, fold])
                squares[fold] += np.sum(misses**2) / energies[p]
        return float(np.sqrt(squares).sum())

    return np.append(10 ** descend(score, _SCALES, axes=(4, 0, 1, 2, 3, 4, 0))[0], shape.curvature)
