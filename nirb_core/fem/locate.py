"""Point location: the piece of a mesh that holds each point, or is nearest to it."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from nirb_core.data.arrays import Floats, Indices, ranges
from nirb_core.data.mesh import Mesh
from nirb_core.fem.boundary import REACH, used_points
from nirb_core.fem.box_tree import BoxTree
from nirb_core.fem.elements import Element
from nirb_core.fem.mapping import coordinates, inverse, linearised_inverse, norm
from nirb_core.fem.subdivision import Pieces
from nirb_core.fem.walk import ROUND_OFF, Walker

# Preparing a walk takes as long as searching the tree for 200 points, and one more for 20 cells.
_FEW_POINTS, _CELLS_A_POINT = 200, 20
_XI_MAX = 1.5  # a root this far from the centre of a reference cell is a whole cell outside it


class Locator:
    """Walks to each point if there are many. For the rest, it tries every piece whose bounding
    box holds the point, so no shape of mesh can mislead it."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.pieces, self._searched = mesh, Pieces(mesh), False

    @cached_property
    def plane(self) -> tuple[Floats, Floats, float] | None:
        """Of a flat mesh in space: a point, normals `(k, dim)`, and its thickness by rounding."""
        mesh = self.mesh
        if mesh.cell_dim == mesh.dim:
            return None
        points = mesh.points[used_points(mesh)]
        spokes = points - (origin := points.mean(axis=0))
        normals = np.linalg.eigh(spokes.T @ spokes)[1].T[: mesh.dim - mesh.cell_dim]
        # Six written digits, but never so much that a mesh far from the origin would seem flat
        thickness = min(1e-5 * np.abs(points).max(), 1e-3 * np.abs(spokes).max())
        return (
            (origin, normals, thickness) if np.abs(spokes @ normals.T).max() <= thickness else None
        )

    def find(self, points: Floats, repeatable: bool = False) -> tuple[Indices, Floats]:
        """For points `(m, dim)`: the pieces, −1 outside, and reference coordinates, NaN outside.

        On a curve or a surface it is the point's projection that counts. If `repeatable`, a point
        on a face gets the same side of it however many points come with it.
        """
        in_space = self.mesh.cell_dim < self.mesh.dim
        if self._walks(len(points)):
            found, reference = self._walker.find(points)
            if repeatable:
                found[self._excess(found, reference) > -ROUND_OFF] = -1
        else:
            found, reference = np.full(len(points), -1), np.empty((self.mesh.cell_dim, len(points)))
        if len(lost := np.flatnonzero(found < 0)):
            if in_space:
                near, xi = self.nearest(points[lost])
                near[self._excess(near, xi) > ROUND_OFF] = -1
            else:
                near, xi = self._search(points[lost], repeatable)
            found[lost], reference[:, lost] = near, np.where(near < 0, np.nan, xi)
        return found, reference

    def rim(self, count: int) -> tuple[Indices, Indices] | None:
        """The faces of the mesh's `Boundary`, if a search for `count` points finds them anyway."""
        if self.pieces.means is not None or not self._walks(count):
            return None
        corners, pieces = self._walker.rim
        return corners, self.pieces.cells[pieces]

    def nearest(
        self, points: Floats, reach: float = REACH, slack: float = 0
    ) -> tuple[Indices, Floats]:
        """As `find`, for the nearest piece within `reach` times its size, plus `slack`."""
        found, least = np.full(len(points), -1), np.full(len(points), np.inf)
        reference = np.full((self.mesh.cell_dim, len(points)), np.nan)
        for pair_points, pair_pieces in self._wide_tree.pairs(points, np.full(len(points), slack)):
            for element, where, nodes in self.pieces.by_type(pair_pieces):
                who, own = pair_points[where], pair_pieces[where]
                xi, gaps = _project(element, coordinates(self.pieces.points, nodes), points[who].T)
                gaps[~(gaps <= reach * self._sizes[own] + slack)] = np.inf
                np.minimum.at(least, who, gaps)
                best = np.isfinite(gaps) & (gaps == least[who])
                found[who[best]], reference[:, who[best]] = own[best], xi[:, best]
        return found, reference

    def piece_of(self, cells: Indices, points: Floats) -> Indices:
        """The piece of each cell that is nearest to its point of `(m, dim)`."""
        starts, counts = (column[cells] for column in self._pieces_of_cells)
        if self.pieces.means is None:
            return starts
        who, pieces = np.arange(len(cells)).repeat(counts), ranges(starts, counts)
        gaps = np.empty(len(pieces))
        for element, where, nodes in self.pieces.by_type(pieces):
            x = coordinates(self.pieces.points, nodes)
            gaps[where] = _project(element, x, points[who[where]].T)[1]
        return np.asarray(pieces[np.lexsort((gaps, who))[counts.cumsum() - counts]])

    def _walks(self, count: int) -> bool:
        many = count > _FEW_POINTS + self.pieces.starts[-1] / _CELLS_A_POINT
        return bool(many and (self.mesh.cell_dim == self.mesh.dim or self.plane))

    @cached_property
    def _pieces_of_cells(self) -> tuple[Indices, Indices]:
        cells, starts = self.pieces.cells, np.empty(self.mesh.n_cells, dtype=np.int64)
        first = np.flatnonzero(np.diff(cells, prepend=-1))
        starts[cells[first]] = first
        return starts, np.bincount(cells)

    @cached_property
    def _walker(self) -> Walker:
        return Walker(self.pieces)

    @cached_property
    def _boxes(self) -> Floats:
        """The lower and upper corners `(2, dim, pieces)`."""
        boxes = np.empty((2, self.mesh.dim, self.pieces.starts[-1]))
        for element, part, nodes in self.pieces.chunks():
            x = coordinates(self.pieces.points, nodes)
            if element.degree == 2:  # a curved cell bulges beyond its nodes
                x = x[:, :1] + element.bezier @ (x - x[:, :1])
            low, high = x.min(axis=1), x.max(axis=1)
            slack = ROUND_OFF * (high - low)
            boxes[0, :, part], boxes[1, :, part] = low - slack, high + slack
        return boxes

    @cached_property
    def _sizes(self) -> Floats:
        """The diagonal of the box round each piece's whole cell."""
        boxes, first = self._boxes, np.flatnonzero(np.diff(self.pieces.cells, prepend=-1))
        sides = np.maximum.reduceat(boxes[1], first, 1) - np.minimum.reduceat(boxes[0], first, 1)
        return norm(sides).repeat(np.diff(first, append=boxes.shape[2]))

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(*self._boxes)

    @cached_property
    def _wide_tree(self) -> BoxTree:
        return BoxTree(self._boxes[0] - REACH * self._sizes, self._boxes[1] + REACH * self._sizes)

    def _excess(self, pieces: Indices, reference: Floats) -> Floats:
        excess, found = np.full(len(pieces), np.inf), np.flatnonzero(pieces >= 0)
        for k, where, _ in self.pieces.by_block(pieces[found]):
            excess[found[where]] = self.pieces.blocks[k].element.excess(reference[:, found[where]])
        return excess

    def _search(self, points: Floats, repeatable: bool) -> tuple[Indices, Floats]:
        found, reference = np.full(len(points), -1), np.full(points.shape[::-1], np.nan)
        if repeatable or self._searched:
            tree, members = self._tree, None
        else:  # for a single search, a tree of the pieces near the points is quicker to build
            members = _boxes_near(self._boxes, points)
            tree, self._searched = BoxTree(*self._boxes.take(members, axis=2)), True
        affine = all(block.element.affine for block in self.pieces.blocks)
        for invert in (_from_the_centre, _from_near_nodes)[: 1 if affine else 2]:
            lost = np.flatnonzero(found < 0)
            pairs = tree.pairs(points[lost])
            pairs = ((lost[who], k if members is None else members[k]) for who, k in pairs)
            for who, pieces, xi in self._hits(points, pairs, invert):
                found[who], reference[:, who] = pieces, xi
        return found, reference

    def _hits(
        self,
        points: Floats,
        pairs: Iterator[tuple[Indices, Indices]],
        invert: Callable[[Element, Floats, Floats], Floats],
    ) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Batches of distinct points, with the pieces that hold them and their places there."""
        for pair_points, pair_pieces in pairs:
            for element, where, nodes in self.pieces.by_type(pair_pieces):
                who, x = pair_points[where], coordinates(self.pieces.points, nodes)
                xi = invert(element, x, points.take(who, axis=0).T)
                hits = np.flatnonzero(element.excess(xi) <= ROUND_OFF)
                hits = hits[np.diff(who[hits], prepend=-1) != 0]  # a face is in several cells
                yield who[hits], pair_pieces[where][hits], xi[:, hits]


def _boxes_near(boxes: Floats, points: Floats) -> Indices:
    """The boxes that meet a voxel with a point in it, counted by a summed-area table."""
    _, dim, count = boxes.shape
    low, high = boxes[0].min(axis=1, keepdims=True), boxes[1].max(axis=1, keepdims=True)
    side = int(count ** (1 / dim)) + 1
    scale = side / np.where(high > low, high - low, 1)
    strides = (side + 2) ** np.arange(dim)[::-1, None]
    first, last, inner = (
        ((x.clip(low, high) - low) * scale).astype(np.int64) * strides for x in (*boxes, points.T)
    )
    table = np.zeros((side + 2,) * dim, dtype=np.int32)
    table.ravel()[(inner + strides).sum(axis=0)] = 1
    for axis in range(dim):
        np.cumsum(table, axis=axis, out=table)
    ends, total = (first, last + strides), np.zeros(count, dtype=np.int32)
    for corner in itertools.product((0, 1), repeat=dim):
        places = sum(ends[end][axis] for axis, end in enumerate(corner))
        total += (-1) ** sum(corner) * table.take(places)
    return np.flatnonzero(total)


def _from_the_centre(element: Element, x: Floats, points: Floats) -> Floats:
    return inverse(element, x, points, xi_max=_XI_MAX)


def _from_near_nodes(element: Element, x: Floats, points: Floats) -> Floats:
    """The slow search, for a thin curved cell, where Newton's method must start close by."""
    xi = np.full(points.shape, np.nan)
    for nodes in norm(x - points[:, None]).argsort(axis=0)[:3]:
        root = inverse(element, x, points, 0.8 * element.nodes[nodes].T)  # a node may be singular
        xi = np.where(element.excess(root) <= ROUND_OFF, root, xi)
    return xi


def _project(element: Element, x: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Each point's reference coordinates in its cell, and its distance, a bound if it is beside."""
    xi = inverse(element, x, points, xi_max=_XI_MAX)
    if (failed := np.isnan(xi[0])).any():
        xi[:, failed] = linearised_inverse(element, x[:, :, failed], points[:, failed])
        xi[np.isinf(xi)] = np.nan
    foot = np.einsum("anm,nm->am", x - x[:, :1], element.values(element.clamp(xi)))
    return xi, norm(points - x[:, 0] - foot)
