"""Cell data as a function: u(x) = u_K + g_K · (x − x_K) in cell K, with least-squares slopes g."""

from collections.abc import Iterator

import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix, ranges
from nirb_core.data.mesh import Mesh, cell_order
from nirb_core.fem.elements import element_of
from nirb_core.fem.finite_volumes import interfaces, volumes_and_centroids
from nirb_core.fem.mapping import adjugate, chunks, coordinates, jacobians
from nirb_core.fem.subdivision import POLYTOPES

# How far neighbours must spread along a direction, in the cell's widths, to give a slope at all,
# and to give it so well that no wider ring is tried.
_SOME, _AMPLE = 1e-3, 0.1
_FAN_RINGS = 12  # enough for the slivers that join points on a circle to one inside it


class LinearReconstruction:
    """Fits each cell's gradient to the cells across its faces, weighted by inverse distance.

    Where those leave a direction open, as in a corner, their neighbours join them. Along a
    direction that stays open, as across a single layer of cells, the field is constant. No fit
    reaches across the faces of a region: at a baffle or a change of material the field may jump.
    """

    def __init__(self, mesh: Mesh) -> None:
        from scipy import sparse

        self._mesh, self._centroids = mesh, volumes_and_centroids(mesh)[1]
        self._rows, (left, right, areas) = cell_order(mesh), interfaces(mesh, walls=True)
        adjacency = sparse.csr_array((areas, (left, right)), shape=(mesh.n_cells,) * 2)
        self._adjacency = adjacency + adjacency.T

    def matrix(self, cells: Indices, points: Floats) -> Matrix:
        """The weights `(m, cells)` of the values at points `(m, dim)`, each in the cell given."""
        from scipy import sparse

        distinct, rank = np.unique(cells, return_inverse=True)
        terms = self._mesh.dim + 1
        rows, columns, weights = (
            np.concatenate(parts) for parts in zip(*self._polynomials(distinct), strict=True)
        )
        # Over the columns in use only: a sparse product takes time for each column.
        used, columns = np.unique(columns, return_inverse=True)
        shape = terms * len(distinct), len(used)
        polynomials = sparse.csr_array((weights, (rows, columns)), shape=shape)
        monomials = np.column_stack([np.ones(len(cells)), points - self._centroids[cells]])
        slots = terms * rank[:, None] + np.arange(terms)
        layout = monomials.ravel(), slots.ravel(), terms * np.arange(len(cells) + 1)
        product = sparse.csr_array(layout, shape=(len(cells), shape[0])) @ polynomials
        layout = product.data, used[product.indices], product.indptr
        return sparse.csr_array(layout, shape=(len(cells), self._mesh.n_cells))

    def _polynomials(self, cells: Indices) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Entries of the matrix that gives (u_K, g_K) for each of `cells` in turn."""
        terms = self._mesh.dim + 1
        yield terms * np.arange(len(cells)), cells, np.ones(len(cells))
        for where, to_reference in self._frames(cells):
            own = cells[where]
            stencils = self._stencils(own, to_reference)
            slopes = self._slopes(own, stencils, to_reference)
            slopes = np.concatenate([slopes, -slopes.sum(axis=2, keepdims=True)], axis=2)
            cell, axis, member = slopes.nonzero()
            columns = np.column_stack([stencils, own])[cell, member]
            yield terms * where[cell] + 1 + axis, columns, slopes[cell, axis, member]

    def _frames(self, cells: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Positions in `cells`, and the maps `(m, cell dim, dim)` that give them unit widths."""
        mesh, rows = self._mesh, self._rows[cells]
        for name, block in mesh.cells.items():
            own = np.flatnonzero((rows >= 0) & (rows < len(block)))
            for part in chunks(len(own)):
                x = coordinates(mesh.points, block[rows[own[part]]])
                if name in POLYTOPES:  # the principal axes of its corners
                    spokes = (x - x.mean(axis=1, keepdims=True)).transpose(2, 0, 1)
                    axes = np.linalg.eigh(spokes @ spokes.swapaxes(1, 2))[1].swapaxes(1, 2)
                    axes = axes[:, -mesh.cell_dim :]
                    yield own[part], axes / np.ptp(axes @ spokes, axis=2, keepdims=True)
                else:
                    gradients = element_of(name).basis(element_of(name).centre)[1]
                    adjugates, det = adjugate(jacobians(x, gradients)[:, :, 0])
                    yield own[part], (adjugates / det).transpose(2, 0, 1)
            rows = rows - len(block)

    def _neighbours(self, cells: Indices) -> Indices:
        """Shape `(m, k)`. A cell stands in for those that it lacks: its offset adds nothing."""
        starts = self._adjacency.indptr[cells]
        counts = self._adjacency.indptr[cells + 1] - starts
        table = cells[:, None].repeat(max(counts.max(), 1), axis=1)
        filled = np.arange(table.shape[1]) < counts[:, None]
        table[filled] = self._adjacency.indices[ranges(starts, counts)]
        return table

    def _stencils(self, cells: Indices, to_reference: Floats) -> Indices:
        """The smallest ring `(m, k)` round each cell that spans as much as the widest tried."""
        stencils = ring = self._neighbours(cells)
        projectors, scores = self._span(cells, ring, to_reference)
        spans, full = np.trace(projectors, axis1=1, axis2=2).round(), self._mesh.cell_dim
        todo = np.arange(len(cells))
        for turn in range(_FAN_RINGS if "triangle" in self._mesh.cells else 2):
            # Ten neighbours that leave a direction open are a layer, and more would not help.
            # But in a fan of triangles each ring adds only two, and they bend away slowly.
            count = (ring != cells[todo, None]).sum(axis=1)
            few = count < 10 if turn < 2 else (count <= 2 * turn + 2) & (spans[todo] < full)
            lacking = few & (scores[todo] < 2 * full)
            todo, ring = todo[lacking], ring[lacking]
            if not len(todo):
                break
            ring = self._widen(cells[todo], ring)
            projectors, wider = self._span(cells[todo], ring, to_reference[todo])
            spans[todo] = np.trace(projectors, axis1=1, axis2=2).round()
            gain = wider > scores[todo]
            if gain.any():
                filler = cells[:, None].repeat(max(ring.shape[1] - stencils.shape[1], 0), axis=1)
                stencils = np.hstack([stencils, filler])
                stencils[todo[gain]] = cells[todo[gain], None]
                stencils[todo[gain], : ring.shape[1]] = ring[gain]
                scores[todo] = wider
        return stencils

    def _widen(self, cells: Indices, ring: Indices) -> Indices:
        """Add the ring's neighbours, each once."""
        outer = self._neighbours(ring.ravel()).reshape(len(ring), -1)
        ring = np.sort(np.hstack([ring, outer]), axis=1)
        spare = (np.diff(ring, prepend=-1) == 0) | (ring == cells[:, None])
        ring = np.sort(np.where(spare, -1, ring), axis=1)[:, -(~spare).sum(axis=1).max() - 1 :]
        return np.where(ring < 0, cells[:, None], ring)

    def _offsets(self, cells: Indices, stencils: Indices) -> Floats:
        """Shape `(m, dim, k)`."""
        return (self._centroids[stencils] - self._centroids[cells, None]).swapaxes(1, 2)

    def _span(
        self, cells: Indices, stencils: Indices, to_reference: Floats
    ) -> tuple[Floats, Indices]:
        """The projectors `(m, dim, dim)` on the directions that the stencils span, and scores.

        A direction scores 1 if spanned, 2 if amply. All is in reference coordinates, where a
        stretched cell looks like any other.
        """
        offsets = to_reference @ self._offsets(cells, stencils)
        spreads, axes = np.linalg.eigh(offsets @ offsets.swapaxes(1, 2))
        spanned = spreads > _SOME**2
        scores = spanned.sum(axis=1) + (spreads > _AMPLE**2).sum(axis=1)
        return (axes * spanned[:, None]) @ axes.swapaxes(1, 2), scores

    def _slopes(self, cells: Indices, stencils: Indices, to_reference: Floats) -> Floats:
        """The weights `(m, dim, k)` of the differences u_L − u_K in each gradient."""
        projectors = self._span(cells, stencils, to_reference)[0]
        offsets = self._offsets(cells, stencils)
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        weights = np.divide(
            distances.max(axis=2, keepdims=True),
            distances,
            out=np.zeros_like(distances),
            where=distances > 0,
        )
        # Each open direction gets the equation "no slope". QR, since stretching would square the
        # condition number of the normal equations.
        equations = projectors @ to_reference @ offsets * weights
        equations = np.concatenate([equations, np.eye(self._mesh.cell_dim) - projectors], axis=2)
        q, r = np.linalg.qr(equations.swapaxes(1, 2))
        fit = np.linalg.solve(r, q.swapaxes(1, 2))[:, :, : stencils.shape[1]] * weights
        return np.asarray(to_reference.swapaxes(1, 2) @ fit)
