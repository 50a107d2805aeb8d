"""Which cells turn inside out when a mesh's points move."""

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Indices, frozen
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.finite_volumes import interfaces
from nirb_core.fem.mapping import Mask, coordinates, dot, jacobians, norm, orientation, ratio
from nirb_core.fem.subdivision import Pieces


def inverted_cells(mesh: Mesh, points: ArrayLike) -> Indices:
    """The numbers of the cells that are flat or inside out once `mesh` has these `points`.

    A cell is judged against itself in `mesh`, so it may be numbered either way round. A polygon or
    a polyhedron is judged by its volume, since it may become concave. A curve or a surface may
    turn freely in space: there, a cell is inverted if it is folded back onto its neighbours.
    """
    moved = frozen(points, "the moved points")
    moved = moved[:, None] if moved.ndim == 1 else moved
    if moved.ndim != 2 or len(moved) != mesh.n_points or not mesh.cell_dim <= moved.shape[1] <= 3:
        raise InputError(f"the moved points must have shape {mesh.points.shape}, not {moved.shape}")
    pieces = Pieces(mesh)
    while moved.shape[1] > mesh.dim and not moved[:, -1].any():
        moved = moved[:, :-1]
    dim, is_cut = max(mesh.dim, moved.shape[1]), np.bincount(pieces.cells) > 1
    states = [
        np.pad(x, ((0, 0), (0, dim - x.shape[1])))
        for x in (pieces.points, moved if pieces.means is None else pieces.means @ moved)
    ]
    solid, bad = dim == mesh.cell_dim, np.zeros(mesh.n_cells, dtype=bool)
    totals = np.zeros((2, 1 if solid else dim, mesh.n_cells))
    for element, part, nodes in pieces.chunks(1024):
        # Just inside the nodes, where a collapsed edge still has a direction
        samples = (
            element.centre if element.affine else np.c_[0.99 * element.nodes.T, element.centre]
        )
        gradients, cells = element.basis(samples)[1], pieces.cells[part]
        before, after = (orientation(jacobians(coordinates(x, nodes), gradients)) for x in states)
        for total, axes in zip(totals, (before, after), strict=True):
            np.add.at(total.T, cells, axes[:, -1].T)
        if not solid:
            before, after = (dot(axes, axes[:, -1:])[None] for axes in (before, after))
        turned = ~(before[0] * after[0] > 0) & (before[0] * before[0, -1] > 0)
        bad[cells[turned.any(axis=0) & ~is_cut[cells]]] = True
    if solid:
        return np.flatnonzero(bad | ~(dot(*totals) > 0))
    return np.flatnonzero(bad | ~(norm(totals[1]) > 0) | _folded_back(mesh, totals))


def _folded_back(mesh: Mesh, axes: Floats) -> Mask:
    """The cells on the smaller side of a crease, given their normals before and after."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    left, right, _ = interfaces(mesh)
    before, after = (dot(n[:, left], n[:, right]) for n in (ratio(a, norm(a)) for a in axes))
    crease = before * after < -0.5  # from nearly flat to nearly doubled, not a corner that opens
    links = np.ones((~crease).sum()), (left[~crease], right[~crease])
    graph = sparse.csr_array(links, shape=(mesh.n_cells,) * 2)
    labels = connected_components(graph, directed=False)[1]
    sizes, left, right = np.bincount(labels), left[crease], right[crease]
    smaller = np.where(sizes[labels[left]] <= sizes[labels[right]], left, right)
    closed = labels[left] != labels[right]
    folded = np.isin(labels, labels[smaller[closed]])
    folded[smaller] = True
    return folded
