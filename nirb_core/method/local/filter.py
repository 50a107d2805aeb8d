"""One nonlinear filter for all coarse nodes, so that what is learnt at one place serves the others.

About a node and a time, x holds principal components of the coarse values, and g holds gates:
bounded functions of x, the time, the parameters and the mesh. The correction is w·x + gᵀWx.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from nirb_core.data.arrays import Floats, Indices, Matrix, State
from nirb_core.method.local.search import descend
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.neighbourhoods.stencils import averaging

_LINEAR, _GATED, _GATING = 96, 24, 8  # components that enter alone, times a gate, and in the gates
_GATES = 24
_CHUNK = 2**18
_SAMPLES = 80_000  # over all runs: about a hundred samples for each weight
_COUPLING = 0.8  # the loss is on eᵢ − 0.8 eⱼ along edges: mostly H¹, with some L²
# log₁₀ of the ridge penalty and of the parameters' own: the start, the stride and the bounds.
_PENALTIES = np.array([[-3, -1], [1, 1.5], [-6, -5.5], [2, 2]])
_SWEEPS = (0, 1, 4)  # a residual spreads to its neighbours before it becomes an error
_WHITE = 0.35  # components are divided by this power of their energy; 0.5 would whiten them
_GAIN = 0.6  # gates bend gently over a feature's range: sharper ones extrapolate badly
_DEFECT = 0.1  # a defect's size among the features, beside the values' 1


def packed(name: str, matrix: Matrix) -> dict[str, NDArray[Any]]:
    """A sparse matrix as arrays of a state."""
    A = sparse.csr_array(matrix, dtype=np.float32)
    return {f"{name}_data": A.data, f"{name}_indices": A.indices, f"{name}_indptr": A.indptr}


def unpacked(state: State, name: str, columns: int) -> Matrix:
    data, indices, indptr = (state[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, columns))


class Inputs:
    """What the filter sees of one run: `values` `(nodes, coarse times, channels)`, `settings`."""

    def __init__(self, state: State, values: Singles, settings: Singles) -> None:
        n, steps, _ = values.shape
        self.state, self.values, self.settings = state, values, settings
        own = values[:, :, : state["offset"].size].reshape(n, -1)
        mean, spread = unpacked(state, "mean", n), []
        for defect in (unpacked(state, "defects", n) @ own).reshape(-1, *own.shape):
            for sweep in range(_SWEEPS[-1] + 1):
                spread += [defect.reshape(n, steps, -1)] * (sweep in _SWEEPS)
                defect = mean @ defect
        self.defects = np.concatenate(spread, axis=2)

    def raw(self, nodes: Indices | slice) -> Singles:
        """`(knots, features, nodes)`: samples of the spline, and defects, at each lag."""
        state, (_, steps, channels) = self.state, self.values.shape
        near = self.values.take(state["members"][nodes], axis=0)
        samples = state["samples"][nodes] @ near.reshape(len(near), -1, steps * channels)
        samples = samples.reshape(len(near), -1, steps, channels).transpose(2, 3, 1, 0)
        defects = (self.defects[nodes] * state["defect_scales"]).transpose(1, 2, 0)
        features = np.concatenate([samples.reshape(steps, -1, len(near)), defects], axis=1)
        lagged = state["lags"].reshape(-1, steps) @ features.reshape(steps, -1)
        return np.asarray(lagged.reshape(len(state["lags"]), -1, len(near)))

    def gates(self, x: Singles, nodes: Indices | slice) -> Singles:
        """`(knots, gates, nodes)`, from the components `x` `(knots, any, nodes)`."""
        weights, geometry = self.state["gates"], self.state["geometry"][nodes].T
        d, e = self.settings.shape[1], self.settings.shape[1] + len(geometry)
        inputs = np.empty((len(x), weights.shape[1], x.shape[2]), np.float32)
        inputs[:, :d], inputs[:, d:e] = self.settings[:, :, None], geometry
        inputs[:, e:] = x[:, : weights.shape[1] - e]
        gates = weights @ inputs
        # This has the shape of tanh, and is several times faster to compute.
        roots = np.square(gates)
        roots += 1
        gates /= np.sqrt(roots, out=roots)
        return np.asarray(gates)

    def chunks(self, count: int, width: int) -> Iterator[slice]:
        """Pieces whose arrays of `width` numbers a node and knot stay in the cache."""
        size = max(48, _CHUNK // (width * max(len(self.state["lags"]), self.values.shape[1])))
        return (slice(start, start + size) for start in range(0, count, size))


def correct(inputs: Inputs, weights: Singles) -> Singles:
    """The corrections `(nodes, knots, outputs)` by `weights` `(features, outputs)`."""
    axes, gates = inputs.state["axes"], len(inputs.state["gates"])
    gated, outputs = min(_GATED, axes.shape[1]), weights.shape[1]
    linear, bilinear, bias = np.split(weights, [axes.shape[1], axes.shape[1] + gates * gated])
    first = np.vstack([axes[:, :gated].T, (axes @ linear).T])
    second = np.ascontiguousarray(bilinear.reshape(gates, gated, outputs).T).reshape(-1, gates)
    parts = []
    for nodes in inputs.chunks(len(inputs.values), max(len(axes), len(second))):
        x = first @ inputs.raw(nodes)
        mixed = (second @ inputs.gates(x, nodes)).reshape(len(x), outputs, gated, -1)
        parts.append(x[:, gated:] + np.einsum("toan,tan->ton", mixed, x[:, :gated]) + bias.T)
    return np.concatenate(parts, axis=2).transpose(2, 0, 1)


def design(
    state: dict[str, NDArray[Any]],
    values: list[Singles],
    settings: Singles,
    edges: Matrix,
    defects: Matrix,
    seed: int,
) -> None:
    """Add the features' scales, their principal axes and the gates to `state`."""
    rng, n = np.random.default_rng(seed), len(values[0])
    state |= packed("mean", averaging(edges)) | packed("defects", defects)
    some = np.unique(np.linspace(0, len(values) - 1, 16).astype(int))
    runs = [Inputs(state, values[k], settings[k]) for k in some]
    sizes = np.sqrt(np.mean([np.mean(run.defects**2, axis=(0, 1)) for run in runs], axis=0))
    # Components share a scale, and a defect that is only rounding stays small.
    sizes = sizes.reshape(-1, state["offset"].size)
    sizes = np.broadcast_to(sizes.max(axis=1, keepdims=True), sizes.shape).ravel()
    state["defect_scales"] = _DEFECT / np.maximum(sizes, np.float32(1e-4))
    count = min(n, 2000 // len(state["lags"]) + 1)
    raw = np.concatenate([run.raw(rng.permutation(n)[:count]).mT for run in runs], dtype=float)
    raw = raw.reshape(-1, raw.shape[2])
    energies, axes = np.linalg.eigh(raw.T @ raw / len(raw))
    energies, axes = energies[::-1][:_LINEAR], axes[:, ::-1][:, :_LINEAR]
    axes = axes * np.sign(rng.normal(size=len(axes)) @ axes)
    top = max(energies[0], 1e-12)
    # Partly whitened: the ridge penalty then shrinks a weak component, but does not remove it.
    axes = axes / (np.maximum(energies / top, 1e-8) ** _WHITE * top**0.5)
    # A moving feature fills little of the domain: the gates are scaled by the samples on it.
    x = raw @ axes[:, :_GATING]
    typical = np.sqrt(np.sum(x**4, axis=0) / np.maximum(np.sum(x**2, axis=0), 1e-300))
    typical = np.maximum(typical, 1e-3 * typical.max() + 1e-30)
    # Each setting and each measure of the mesh has a gate of its own; the rest are random.
    d, e = settings.shape[2], state["geometry"].shape[1]
    mixed = int(np.clip(len(values) * n * len(state["lags"]) // 1500, 2, _GATES))
    gate_x = rng.normal(size=(len(typical), mixed)) / typical[:, None]
    gate_x *= _GAIN / np.arange(1, len(typical) + 1)[:, None] ** 0.5
    others = 0.3 * rng.normal(size=(d + e, mixed))
    others[0] = 0.7 * rng.normal(size=mixed)  # the first setting is the constant 1
    others[2:d] = 0  # a few runs are too few to learn a nonlinear part for the parameters
    others = np.hstack([0.5 * np.eye(d + e)[:, 1:], others])
    gates = np.vstack([others, np.pad(gate_x, [(0, 0), (d + e - 1, 0)])]).T
    state |= {"axes": axes.astype(np.float32), "gates": np.ascontiguousarray(gates, np.float32)}


def normal_equations(
    inputs: Inputs, misses: Singles, edges: Matrix, runs: int
) -> tuple[Floats, Floats, float]:
    """ZᵀZ, Zᵀy and yᵀy of one run of `runs`, whose lift `misses` by `(nodes, knots, components)`.

    A row is a sampled edge and knot. `edges` holds each edge's weight in the H¹ seminorm.
    """
    axes, knots = inputs.state["axes"], misses.shape[1]
    i, j, weight = edges.row, edges.col, edges.data[:, None]
    # Importance sampling of edges by their error, so that few samples find a small feature.
    size = np.linalg.norm(misses, axis=2)
    chance = np.sqrt(weight) * (size[i] + size[j])
    chance = np.cumsum(chance + 0.2 * chance.mean() + 1e-30, dtype=float)
    count = min(_SAMPLES // max(runs, 8), len(chance) // 4 + 1)
    drawn = np.searchsorted(chance, (np.arange(count) + 0.5) * chance[-1] / count)
    drawn, repeats = np.unique(drawn, return_counts=True)
    share = (chance[drawn] - np.where(drawn > 0, chance[drawn - 1], 0)) / chance[-1]
    edge, steps = np.divmod(drawn, knots)
    scale = np.sqrt(weight[edge, 0] * repeats / (count * share)).astype(np.float32)[:, None]
    ends = np.stack([i[edge], j[edge]])
    nodes, where = np.unique(ends, return_inverse=True)
    xs, gs = [], []
    for part in (nodes[some] for some in inputs.chunks(len(nodes), len(axes))):
        xs.append(axes.T @ inputs.raw(part))
        gs.append(inputs.gates(xs[-1], part))
    x, g = (np.concatenate(a, axis=2)[steps, :, where.reshape(ends.shape)] for a in (xs, gs))
    factors = np.stack([scale, -_COUPLING * scale])
    x *= factors
    products = g.transpose(1, 2, 0) @ x[..., :_GATED].transpose(1, 0, 2)
    y = (misses[ends, steps] * factors).sum(axis=0)
    Z = np.hstack(
        [x.sum(axis=0), products.reshape(len(y), -1), factors.sum(axis=0), y], dtype=float
    )
    gram, m = Z.T @ Z, Z.shape[1] - y.shape[1]
    return gram[:m, :m], gram[:m, m:], float(np.trace(gram[m:, m:]))


def solve(state: State, parameters: int, folds: list[tuple[Floats, Floats, float]]) -> Singles:
    """Ridge weights `(features, folds + 1, outputs)`: without each fold, and then with all.

    The parameters' gates have a penalty of their own: for them a run is one sample, not thousands.
    """
    grams, rights, _ = zip(*folds, strict=True)
    G, b = np.sum(grams, axis=0), np.sum(rights, axis=0)
    linear = state["axes"].shape[1]
    gate = (np.arange(len(G)) - linear) // min(_GATED, linear)
    of_parameters = (gate >= 3) & (gate < 3 + parameters)  # the three functions of time come first
    unit = np.trace(G) / len(G) or 1

    def ridge(A: Floats, b: Floats, logs: Floats) -> Floats:
        A.flat[:: len(A) + 1] += unit * (10 ** logs[0] + of_parameters * 10 ** logs[1])
        factor = linalg.cho_factor(A.T, lower=True, overwrite_a=True, check_finite=False)
        return np.asarray(linalg.cho_solve(factor, b, check_finite=False))

    def score(logs: Floats) -> float:
        total = 0.0
        for g, c, size in folds:
            w = ridge(G - g, b - c, logs)
            total += max(size + np.sum(w * (g @ w - 2 * c)), 0) ** 0.5
        return total

    weights = np.zeros((len(folds) + 1, *b.shape))
    if len(folds) > 1:
        logs, best = descend(score, _PENALTIES, axes=(0, 1))
        if best < sum(size**0.5 for *_, size in folds):
            weights[:] = [*(ridge(G - g, b - c, logs) for g, c, _ in folds), ridge(G, b, logs)]
    return np.moveaxis(weights, 0, 1).astype(np.float32)
