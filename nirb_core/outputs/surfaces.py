"""Integrals over faces of a mesh, with the shape functions of the cells that own them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.elements import element_of
from nirb_core.fem.faces import area_vectors
from nirb_core.fem.mapping import coordinates, jacobians, norm, orientation, show
from nirb_core.fem.subdivision import POLYTOPES

_BY_NODES = {3: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}}
_BY_NODES[2] = {2: "line", 3: "line3"}


class Surface(NamedTuple):
    """Some faces, each owned by one of the `cells`.

    Attributes:
        measure: ∫ φᵢ dA `(faces, points)`.
        normal: For each axis, ∫ φᵢ n dA, likewise; none for the edges of a shell. n points out of
            the mesh. At an inner face it follows the corners by the right-hand rule.
        outer: Whether any face is on the boundary.
    """

    cells: Indices
    measure: Matrix
    normal: list[Matrix]
    outer: bool


def incidence(rows: Indices, n_points: int) -> Matrix:
    """The matrix `(rows, points)` with a 1 for each point that a row names."""
    from scipy import sparse

    where = np.arange(len(rows)).repeat(rows.shape[1]), rows.ravel()
    return sparse.csr_array((np.ones(rows.size), where), shape=(len(rows), n_points)).sign()


def surface(mesh: Mesh, faces: Indices) -> Surface:
    """Of the faces whose points are the rows of `faces`."""
    from scipy import sparse

    x, shape = coordinates(mesh.points, faces), (len(faces), mesh.n_points)
    owners, towards, outer = _owners(mesh, faces, x)
    cells, entries, first = np.full(len(faces), -1), [], 0
    for name, numbers in mesh.cell_numbers.items():
        block = mesh.cells[name]
        own = np.flatnonzero((first <= owners) & (owners < first + len(block)))
        rows, first = owners[own] - first, first + len(block)
        for which, nodes in _elements(name, mesh.cell_dim, block[rows], faces[own]):
            cells[own[which]] = numbers[rows[which]]
            where = np.broadcast_arrays(own[which, None], nodes)
            entries.append(np.stack([*where, *_integrals(mesh, nodes)]).reshape(mesh.dim + 3, -1))
    if (cells < 0).any():
        place = show(mesh.points[faces[cells.argmin()]].mean(axis=0))
        raise InputError(f"the region's face near {place} is no face of any cell")
    row, column, *values = np.hstack(entries)
    layout = row.astype(np.int64), column.astype(np.int64)
    measure, *normal = (sparse.csr_array((v, layout), shape=shape) for v in values)
    if mesh.cell_dim < mesh.dim:
        return Surface(cells, measure, [], outer)
    signs = np.sign(sum(n.sum(axis=1) * axis for n, axis in zip(normal, towards, strict=True)))
    return Surface(cells, measure, [sparse.diags_array(signs) @ n for n in normal], outer)


def _owners(mesh: Mesh, faces: Indices, x: Floats) -> tuple[Indices, Floats, bool]:
    """Each face's cell, as a row of the blocks laid end to end, or −1; and the way `(dim, faces)`
    from that cell to the face. Of two cells, it is the one that the right-hand normal leaves.
    Last, whether any face has only one cell.
    """
    members, found, first = incidence(faces, mesh.n_points), [], 0
    for block in mesh.cells.values():
        near = np.flatnonzero(np.isin(block, faces).any(axis=1))
        shared = (members @ incidence(block[near], mesh.n_points).T).tocoo()
        whole = shared.data == members.sum(axis=1)[shared.row]
        which, rows = shared.row[whole], near[shared.col[whole]]
        ways = x.mean(axis=1).T[which] - mesh.points[block[rows]].mean(axis=1)
        found.append((which, first + rows, ways))
        first += len(block)
    which, rows, ways = map(np.concatenate, zip(*found, strict=True))
    if mesh.cell_dim == mesh.dim:
        order = np.argsort(-np.vecdot(ways, _right_hand(x).T[which]))
        which, rows, ways = which[order], rows[order], ways[order]
    which, best, counts = np.unique(which, return_index=True, return_counts=True)
    owners, towards = np.full(len(faces), -1), np.zeros((len(faces), mesh.dim))
    owners[which], towards[which] = rows[best], ways[best]
    return owners, towards.T, 1 in counts


def _right_hand(x: Floats) -> Floats:
    """A normal `(dim, m)` of each face `(dim, points, m)`. Corners come before middle nodes."""
    if len(x) < 3:
        return np.array([x[1, 1] - x[1, 0], x[0, 0] - x[0, 1]]) if len(x) == 2 else 1 + 0 * x[:, 0]
    return area_vectors(x)


def _elements(
    name: str, dim: int, cells: Indices, faces: Indices
) -> Iterator[tuple[Indices, Indices]]:
    """The face of each of these cells as elements: which rows, and their nodes `(m, nodes)`."""
    if name in POLYTOPES:
        fans = [[0, k, k + 1] for k in range(1, faces.shape[1] - 1)] if dim == 3 else [[0, 1]]
        yield from ((np.arange(len(faces)), faces[:, fan]) for fan in fans if len(faces))
        return
    element, todo = element_of(name), np.ones(len(cells), dtype=bool)
    held = (cells[:, :, None] == faces[:, None]).any(axis=2)
    middles = {frozenset(ends): element.n_corners + k for k, ends in enumerate(element.between)}
    for face in element.faces:
        parts = [*zip(face, face[1:] + face[:1], strict=True), face] if dim == 3 else [face]
        local = face + [middles[key] for key in map(frozenset, parts) if key in middles]
        # A collapsed face of the cell lies within a true one, and must not stand for it.
        spans = (faces[:, :, None] == cells[:, None, local]).any(axis=2).all(axis=1)
        which = np.flatnonzero(todo & spans & held[:, face].all(axis=1))
        todo[which] = False
        if len(which):
            yield which, cells[which][:, local]


def _integrals(mesh: Mesh, nodes: Indices) -> Floats:
    """∫ φᵢ dA, and ∫ φᵢ n dA along each axis: `(1 + dim, m, nodes)`."""
    if mesh.cell_dim == 1:
        return np.ones((1 + mesh.dim, *nodes.shape))
    element = element_of(_BY_NODES[mesh.cell_dim][nodes.shape[1]])
    points, weights = element.quadrature(element.order)
    values, gradients = element.basis(points)
    axes = orientation(jacobians(coordinates(mesh.points, nodes), gradients))
    normals = np.array([axes[1], -axes[0]]) if mesh.dim == 2 else axes
    return np.asarray(np.array([norm(axes), *normals]).mT @ (values * weights).T)
