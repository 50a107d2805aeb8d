"""Kernel ridge regression of each patch's coordinates on the coarse values around it.

With x those values' principal components, t the time and z the parameters, the kernel is
(x·x′ + c) m(r), where m is Matérn's 3/2 function and r² = a²|x − x′|² + b²(t − t′)² + p²|z − z′|².
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.method.local.singles import Singles

_INPUTS = 40
_CENTRES = 600  # a fit's cost is cubic in them
_WHITE = 0.35
# log₁₀ of a, b, p, c and δ: where the search starts, and its bounds.
_START, _LOW, _HIGH = np.array(
    [[-0.5, -0.5, -0.5, -2, -3], [-2, -2, -2, -5, -5], [1, 1.5, 1, 2, 3]]
)
_STRIDES = np.array([0.5, 0.5, 0.5, 1.5, 1])
_PROBES = 4
_HET = 0.5


def centres(runs: int, knots: int) -> NDArray[np.bool_]:
    """Which `(runs, knots)` are the kernel's centres: all, or staggered from run to run."""
    each = max(_CENTRES // runs, 1)
    phase = (np.arange(runs)[:, None] * 0.618034) % 1
    return np.asarray(np.diff(np.floor(np.arange(knots + 1) * each / knots + phase)) > 0)


def around(values: Singles, lags: Singles, nodes: Indices) -> Singles:
    """`(..., knots, features)`: the `values` `(nodes, coarse times, channels)` at each lag."""
    near = np.moveaxis(values[nodes], -2, -3)
    near = near.reshape(*near.shape[:-2], -1)
    return np.asarray(lags.reshape(-1, lags.shape[2]) @ near).reshape(
        *nodes.shape[:-1], len(lags), -1
    )


def principal_axes(X: Singles) -> Singles:
    """`(features, _INPUTS)`, partly whitened, so that the rows of `X` have a mean square of 1."""
    X = X.astype(float)
    if X.shape[1] > 2 * _INPUTS:  # a randomised range finder
        sketch = np.random.default_rng(0).normal(size=(len(X), 2 * _INPUTS))
        Q = linalg.qr(X.T @ (X @ (X.T @ sketch)), mode="economic", check_finite=False)[0]
    else:
        Q = np.eye(X.shape[1])
    squares, turn = np.linalg.eigh((X @ Q).T @ (X @ Q))
    squares, axes = squares[::-1][:_INPUTS], Q @ turn[:, ::-1][:, :_INPUTS]
    axes *= (squares > 1e-10 * squares[0]) / np.maximum(
        squares / max(squares[0], 1e-30), 1e-7
    ) ** _WHITE
    axes /= max(np.linalg.norm(X @ axes) / len(X) ** 0.5, 1e-6)
    return np.pad(axes, [(0, 0), (0, _INPUTS - axes.shape[1])]).astype(np.float32)


def kernel(x: Any, s: Any, y: Any, t: Any, scales: Any) -> Any:
    """Between inputs `x` with settings `s`, and `y` with `t`. Leading axes are patches."""
    a, b, p, c = scales[:4]
    stretch = np.array([0, b] + [p] * (s.shape[1] - 2), x.dtype)
    s, t = s * stretch, t * stretch
    dot = x @ y.mT
    r = dot * (-2 * a * a)
    r -= 2 * s @ t.T
    r += (a * a * np.einsum("...a,...a", x, x) + (s * s).sum(axis=1))[..., None]
    r += (a * a * np.einsum("...a,...a", y, y) + (t * t).sum(axis=1))[..., None, :]
    np.sqrt(np.abs(r, out=r), out=r)
    dot += c
    dot *= 1 + r
    dot *= np.exp(np.negative(r, out=r), out=r)
    return dot


def predict(state: State, values: Singles, settings: Singles) -> Singles:
    """The patches' coordinates `(knots, patches × modes)` for one run."""
    parts = []
    for start in range(0, len(state["around"]), 4):  # four kernels fit the cache
        some = slice(start, start + 4)
        x = around(values, state["lags"], state["around"][some]) @ state["patch_axes"][some]
        k = kernel(x, settings, state["centres"][some], state["centre_settings"], state["scales"])
        parts.append(k @ state["patch_weights"][some])
    return np.concatenate(parts).transpose(1, 0, 2).reshape(len(settings), -1)


def fit(
    x: Singles, settings: Singles, targets: Singles, chosen: NDArray[np.bool_], folds: Indices
) -> tuple[dict[str, NDArray[Any]]]:
    """The state, and each run's coordinates `(runs, knots, patches, modes)` without its fold.

    Args:
        x: `(patches, runs, knots, inputs)`.
        settings: `(runs, knots, 2 + d)`.
        targets: `(patches, folds + 1, centres, modes)`: what the filter leaves at the centres when
            it is fitted without each fold, and with all.
        chosen: The centres among `(runs, knots)`.
        folds: Each run's fold.
    """
    s, of_centre = settings[chosen], folds[np.nonzero(chosen)[0]]
    groups = [np.flatnonzero(of_centre == fold) for fold in range(folds.max() + 1)]
    scales = _search(x[:, chosen], s, targets, groups)
    held_out = np.zeros((*chosen.shape, len(x), targets.shape[3]), np.float32)
    weights = np.zeros_like(targets[:, -1])
    for p in range(len(x)) if len(groups) > 1 else ():
        y = x[p][chosen].astype(float)
        inverse = _inverse(y, s, scales)
        alphas = inverse @ targets[p]
        weights[p] = alphas[-1]
        for fold, out in enumerate(groups):
            alpha = alphas[fold]
            alpha -= inverse[:, out] @ np.linalg.solve(inverse[np.ix_(out, out)], alpha[out])
            for run in np.flatnonzero(folds == fold):
                k = kernel(x[p, run], settings[run], x[p][chosen], s, scales.astype(np.float32))
                held_out[run, :, p] = k @ alpha
    state = {"centres": x[:, chosen], "centre_settings": s, "patch_weights": weights}
    state = {name: np.ascontiguousarray(array) for name, array in state.items()}
    return state | {"scales": scales.astype(np.float32)}, held_out


def _inverse(x: Floats, s: Singles, scales: Floats) -> Floats:
    K = kernel(x, s.astype(float), x, s.astype(float), scales)
    # What cannot be predicted grows with the signal.
    K.flat[:: len(K) + 1] += scales[4] * (_HET * K.diagonal() + (1 - _HET) * (1 + scales[3]))
    factor = linalg.cholesky(K.T, lower=True, overwrite_a=True, check_finite=False)
    half = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(half + half.T - np.diag(half.diagonal()))


def _search(x: Singles, s: Singles, targets: Singles, groups: list[Indices]) -> Floats:
    """One kernel for all patches, by a coordinate search on a few, drawn by their residuals."""
    energies = np.square(targets[:, -1], dtype=float).sum(axis=(1, 2))
    if len(groups) < 2 or not energies.any():
        return np.asarray(10**_START)
    order = np.argsort(energies)
    marks = (np.arange(_PROBES) + 0.5) / _PROBES * energies.sum()
    probes = np.unique(order[np.searchsorted(np.cumsum(energies[order]), marks)])

    def score(logs: Floats) -> float:
        squares = np.zeros(len(groups))
        for p in probes:
            inverse = _inverse(x[p].astype(float), s, 10**logs)
            for fold, out in enumerate(groups):
                misses = np.linalg.solve(inverse[np.ix_(out, out)], inverse[out] @ targets[p, fold])
                squares[fold] += np.sum(misses**2) / energies[p]
        return float(np.sqrt(squares).sum())

    logs, best = _START, score(_START)
    for axis in (4, 0, 1, 2, 3, 4, 0):
        for sign in (1, -1):
            start = best
            while True:
                trial = logs + sign * _STRIDES * (np.arange(5) == axis)
                inside = _LOW[axis] <= trial[axis] <= _HIGH[axis]
                if not inside or (value := score(trial)) > 0.998 * best:
                    break
                logs, best = trial, value
            if best < start:
                break
    return np.asarray(10**logs)
