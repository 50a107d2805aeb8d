"""Overlapping patches, and on each a few fine modes for what the lift cannot hold."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.neighbourhoods.stencils import SKEW, Stencils

_NODES, _MOST = 5, 32  # coarse nodes a patch, and the most patches: each costs a regression
_MODES = 32
_FEW_MODES = 12  # a mesh that has room for fewer is large: 85,000 values in 3-D
_NONZEROS = 16_000_000  # of all the modes: 128 MB as a sparse matrix


def cover(stencils: Stencils) -> tuple[Matrix, list[Indices]]:
    """A partition of unity `(nodes, patches)`, and the nodes of each patch.

    Each centre is the node farthest from those before it, in cells and along the mesh: patches
    are small where the mesh is fine, and do not cross walls.
    """
    used = np.diff(stencils.edges.indptr) > 0
    skew = stencils.points @ SKEW[: stencils.points.shape[1]]
    ties = 1e-3 * (skew - skew.min()) / (np.ptp(skew) or 1)
    gap, rows = np.full(len(used), 1e9), []
    for _ in range(np.clip(used.sum() // _NODES, 1, _MOST)):
        rows.append(dijkstra(stencils.edges, indices=np.argmax((gap + ties) * used)))
        gap = np.minimum(gap, rows[-1])
    width = max(gap[gap < 1e9].max(), 1)
    beyond = np.array(rows) - gap
    windows = np.maximum(1 - beyond / width, 0) ** 2
    windows[windows < 0.02] = 0
    windows /= np.maximum(windows.sum(axis=0), 1e-300)
    return sparse.csr_array(windows.T), [np.flatnonzero(b <= width) for b in beyond]


class Patches:
    """Modes of the windowed residuals, found by randomised subspace iteration.

    Args:
        windows: The partition of unity `(fine nodes, patches)`.
        energy: The matrix of the norm, `(fine nodes, fine nodes)`.
        components: Of the field.
        snapshots: How many residuals there are in all.
    """

    def __init__(self, windows: Matrix, energy: Matrix, components: int, snapshots: int) -> None:
        windows = sparse.csc_array(windows, dtype=np.float32)
        self.nodes = np.split(windows.indices, windows.indptr[1:-1])
        self.windows = np.split(windows.data, windows.indptr[1:-1])
        self.energy, self.components = energy, components
        affordable = max(_NONZEROS // max(windows.nnz * components, 1), 8)
        self.count = min(_MODES, snapshots, affordable)
        self.roomy, self.large = affordable >= _MODES, affordable < _FEW_MODES
        self.modes: list[Singles] = []
        self.duals: list[Singles] = []

    def span(self, residuals: Iterable[Singles], weights: Iterable[Singles]) -> None:
        """Take as modes the sums of each run's `(nodes, components, knots)` by its weights,
        `(patches, knots, count)`, made orthonormal."""
        self.duals = []
        self.modes = [
            np.zeros((len(nodes) * self.components, self.count), np.float32) for nodes in self.nodes
        ]
        for residual, weight in zip(residuals, weights, strict=True):
            for nodes, modes, w in zip(self.nodes, self.modes, weight, strict=True):
                modes += residual[nodes].reshape(-1, len(w)) @ w
        for nodes, window, modes in zip(self.nodes, self.windows, self.modes, strict=True):
            w = np.repeat(window, self.components)[:, None].astype(float)
            Z = w * modes
            AZ = self.energy[nodes][:, nodes] @ Z.reshape(len(nodes), self.components * self.count)
            AZ = AZ.reshape(Z.shape)
            squares, turn = np.linalg.eigh(Z.T @ AZ)
            # Directions below single precision are dropped.
            turn = turn / np.sqrt(np.where(squares > 1e-11 * squares[-1], squares, np.inf))
            modes[:] = Z @ turn
            self.duals.append((w * (AZ @ turn)).astype(np.float32))

    def project(self, residual: Singles) -> Singles:
        """The coordinates `(patches, knots, count)` of `(nodes, components, knots)`."""
        pairs = zip(self.nodes, self.duals, strict=True)
        return np.stack([residual[i].reshape(-1, residual.shape[2]).T @ dual for i, dual in pairs])

    def of_lift(self, lift: Matrix) -> list[tuple[Indices, Floats]]:
        """For each patch, the coarse nodes that reach it, and their functions' coordinates."""
        blocks = []
        for nodes, dual in zip(self.nodes, self.duals, strict=True):
            rows = lift[nodes]
            reach = np.flatnonzero(np.bincount(rows.indices))
            block = rows.T @ dual.reshape(len(nodes), self.components * self.count)
            blocks.append((reach, block[reach].reshape(-1, self.count)))
        return blocks

    def functions(self) -> Matrix:
        """The modes as a sparse matrix `(patches × count, fine nodes × components)`."""
        c = self.components
        columns = [(c * i[:, None] + np.arange(c)).ravel().astype(np.int32) for i in self.nodes]
        starts = np.cumsum([0, *np.repeat([len(i) for i in columns], self.count)])
        values = np.concatenate([modes.T.ravel() for modes in self.modes])
        if self.large:
            # Modes hold a correction, so 8 binary digits suffice. Zeros take no room in a file.
            bits = values.view(np.uint32)
            bits += 0x8000
            bits &= 0xFFFF0000
        layout = (
            values,
            np.concatenate([np.tile(i, self.count) for i in columns]),
            starts.astype(sparse.get_index_dtype(maxval=starts[-1])),
        )
        return sparse.csr_array(layout, shape=(len(starts) - 1, self.energy.shape[0] * c))
