"""Point location: the cell that holds each point."""

from collections.abc import Callable, Iterator

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.mesh import Mesh
from nirb_core.fem.box_tree import BoxTree
from nirb_core.fem.elements import Element, element_of
from nirb_core.fem.mapping import by_type, cell_chunks, coordinates, inverse

_ROUND_OFF = 1e-9  # of a cell's size


class Locator:
    """Tries every cell whose bounding box holds the point, so no shape of mesh can mislead it."""

    def __init__(self, mesh: Mesh) -> None:
        lower, upper = np.empty((2, mesh.dim, mesh.n_cells))
        for element, cells, nodes in cell_chunks(mesh):
            hull = _control_points(element, coordinates(mesh, nodes))
            low, high = hull.min(axis=1), hull.max(axis=1)
            slack = _ROUND_OFF * (high - low)
            lower[:, cells], upper[:, cells] = low - slack, high + slack
        self._mesh, self._tree = mesh, BoxTree(lower, upper)

    def find(self, points: Floats) -> tuple[Indices, Floats]:
        """For points `(m, dim)`: the cells, −1 outside, and reference coordinates `(dim, m)`."""
        found, reference = np.full(len(points), -1), np.full(points.shape[::-1], np.nan)
        for who, cells, xi in self._hits(points, _from_the_centre):
            found[who], reference[:, who] = cells, xi
        if not all(element_of(name).affine for name in self._mesh.cells):
            lost = np.flatnonzero(found < 0)
            for who, cells, xi in self._hits(points[lost], _from_near_nodes):
                found[lost[who]], reference[:, lost[who]] = cells, xi
        return found, reference

    def _hits(
        self, points: Floats, invert: Callable[[Element, Floats, Floats], Floats]
    ) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Batches of distinct points, with the cells that hold them and their coordinates there."""
        for pair_points, pair_cells in self._tree.pairs(points):
            for element, where, nodes in by_type(self._mesh, pair_cells):
                who = pair_points[where]
                xi = invert(element, coordinates(self._mesh, nodes), points.take(who, axis=0).T)
                hits = np.flatnonzero(element.excess(xi) <= _ROUND_OFF)
                hits = hits[np.diff(who[hits], prepend=-1) != 0]  # a face is in several cells
                yield who[hits], pair_cells[where[hits]], xi[:, hits]


def _from_the_centre(element: Element, x: Floats, points: Floats) -> Floats:
    return inverse(element, x, points, leash=1)


def _from_near_nodes(element: Element, x: Floats, points: Floats) -> Floats:
    """The slow search, for a thin curved cell, where Newton's method must start close by."""
    xi = np.full(points.shape, np.nan)
    for nodes in np.linalg.norm(x - points[:, None], axis=0).argsort(axis=0)[:3]:
        start = 0.8 * element.nodes[nodes].T + 0.2 * element.centre  # a node may be singular
        root = inverse(element, x, points, start)
        xi = np.where(element.excess(root) <= _ROUND_OFF, root, xi)
    return xi


def _control_points(element: Element, x: Floats) -> Floats:
    """The cells' Bézier points, whose hull holds them; a curved cell bulges beyond its nodes."""
    if element.degree == 1:
        return x
    corners, points = element.n_corners, x.copy()
    for node, ends in enumerate(element.between, start=corners):
        if len(ends) == 2:
            points[:, node] = 2 * x[:, node] - x[:, ends].mean(axis=1)
        else:  # the centre of a quad9
            edges = x[:, corners:node].mean(axis=1)
            points[:, node] = 4 * x[:, node] - 4 * edges + x[:, ends].mean(axis=1)
    return points
