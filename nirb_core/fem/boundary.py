"""The boundary of a mesh, the points that lie near it, and the seams in it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.mesh import Mesh, cell_order
from nirb_core.fem.box_tree import BoxTree
from nirb_core.fem.elements import element_of
from nirb_core.fem.faces import area_vectors, areas, faces_of
from nirb_core.fem.mapping import Mask, chunks, coordinates, cross, dot, norm, ratio
from nirb_core.fem.subdivision import cut

# How far a curved boundary may lie from a face, for the face's diameter. A circle lies within
# 0.10 of the sides of an inscribed octagon, and within 0.21 of those of a square.
REACH = 0.25
# Two faces touch within this share of the smaller one's size. It allows for coordinates written
# with six digits, and keeps a slit open.
_TOUCH = 1e-3
_SAMPLES = 4  # along each side of a face that touches several others in part


class Shapes(NamedTuple):
    """For each face: its diameter and, as `(dim, faces)`, its centre, the way there from inside
    its cell, its outward unit normal (along the surface, on a shell) and its box."""

    sizes: Floats
    centres: Floats
    outward: Floats
    normals: Floats
    lower: Floats
    upper: Floats


class Boundary:
    """The faces that one cell owns, each taken as flat between its corners.

    Args:
        mesh: Any mesh. A closed curve or surface has no such face.
        faces: Their `corners` `(m, most)` and `cells` `(m,)`, or some of them, if they are known.
    """

    def __init__(self, mesh: Mesh, faces: tuple[Indices, Indices] | None = None) -> None:
        if faces is None:
            table = faces_of(mesh)
            faces = table.corners(table.lone())
        self.mesh, (self.corners, self.cells) = mesh, faces

    @cached_property
    def used(self) -> Indices:
        """The points that the mesh's cells use."""
        return used_points(self.mesh)

    @cached_property
    def box(self) -> Floats:
        """The lower and upper corner `(2, dim)` of the box round the cells."""
        return bounds(self.mesh, self.used)

    def off_box(self, box: Floats) -> "Boundary":
        """The faces that do not lie in a side of `box`, to single precision."""
        if self.mesh.cell_dim < self.mesh.dim:
            return self
        within = np.zeros(len(self.cells), dtype=bool)
        for x, sides in zip(coordinates(self.mesh.points, self.corners), box.T, strict=True):
            low, high, slack = x.min(axis=0), x.max(axis=0), 1e-7 * (sides[1] - sides[0])
            for side in sides:
                within |= (low >= side - slack) & (high <= side + slack)
        return Boundary(self.mesh, (self.corners[~within], self.cells[~within]))

    @cached_property
    def shapes(self) -> Shapes:
        mesh, count = self.mesh, len(self.cells)
        shapes = Shapes(np.empty(count), *np.empty((5, mesh.dim, count)))
        axes, rows = _curving_axes(mesh, self.corners), cell_order(mesh)[self.cells]
        for name, block in mesh.cells.items():
            own = np.flatnonzero((rows >= 0) & (rows < len(block)))
            # The cutting of polyhedra copies the points, so it is done once.
            for part in chunks(len(own), count + 1) if name == "polyhedron" else chunks(len(own)):
                where = own[part]
                parts = self._measure(name, block.take(rows[where], axis=0), where, axes)
                for whole, values in zip(shapes, parts, strict=True):
                    whole[..., where] = values
            rows = rows - len(block)
        return shapes

    def nearest(self, points: Floats, slack: float = 0) -> Indices:
        """For points `(m, dim)`, the cell of the nearest face within reach plus `slack`, or −1."""
        nearest, least = np.full(len(points), -1), np.full(len(points), np.inf)
        for who, faces in self._tree.pairs(points, np.full(len(points), slack)):
            gaps = self.distances(faces, points[who].T)
            gaps[gaps > REACH * self.shapes.sizes[faces] + slack] = np.inf
            np.minimum.at(least, who, gaps)
            best = np.isfinite(gaps) & (gaps == least[who])
            nearest[who[best]] = self.cells[faces[best]]
        return nearest

    def reaches(self, points: Floats, normals: Floats, slack: Floats) -> Mask:
        """Which points `(m, dim)` are within `slack` of the reach of a face that looks their way.

        Without the `normals` `(dim, m)`, the wall of a hole through a thin plate would pass for
        the plate's top or bottom. The cosine of 0.02 lies just above a right angle's round-off.
        """
        reached = np.zeros(len(points), dtype=bool)
        for who, faces in self._tree.pairs(points, slack):
            alike = dot(self.shapes.normals.take(faces, axis=1), normals.take(who, axis=1)) > 0.02
            who, faces = who[alike], faces[alike]
            first = np.diff(who, prepend=-1) != 0  # most points need no other face
            for turn in first, ~first:
                pairs = np.flatnonzero(turn & ~reached[who])
                i, face = who[pairs], faces[pairs]
                gaps = self.distances(face, points[i].T)
                reached[i[gaps <= REACH * self.shapes.sizes[face] + slack[i]]] = True
        return reached

    def contacts(self) -> tuple[Indices, Indices, Floats]:
        """Each two cells whose faces touch without sharing their points, and the area of contact.

        That is where points are doubled, where nodes hang, and where two meshes were joined. The
        smaller face is shared out among those that it touches; a pair may come several times.
        """
        faces = np.arange(len(self.cells))
        if not len(faces):
            return faces, faces, np.empty(0)
        sizes, centres = self.shapes[:2]
        x = coordinates(self.mesh.points, self.corners)
        measures, opposite = areas(x), self.touching(faces, centres)
        # Of two equal faces, one must count as the smaller.
        ranks = np.lexsort((faces, measures)).argsort()
        faces = faces[(opposite >= 0) & (measures > 0)]
        others = opposite[faces]
        equal = norm(centres[:, faces] - centres[:, others]) <= _TOUCH * sizes[faces]
        equal &= np.abs(measures[faces] - measures[others]) <= _TOUCH * measures[faces]
        points, shares = _samples(x[:, :, faces[~equal]])
        parted = np.tile(faces[~equal], len(shares))
        others = np.append(others[equal], self.touching(parted, points.reshape(len(x), -1)))
        faces = np.append(faces[equal], parted)
        shares = np.append(np.ones(equal.sum()), shares)
        kept = (others >= 0) & (ranks[faces] < ranks[others])
        return self.cells[faces[kept]], self.cells[others[kept]], (measures[faces] * shares)[kept]

    def distances(self, faces: Indices, points: Floats) -> Floats:
        """From each face to its point of `(dim, m)`."""
        x = coordinates(self.mesh.points, self.corners.take(faces, axis=0)) - points[:, None]
        if x.shape[1] < 3:
            return _to_segment(x[:, 0], x[:, -1])
        hub, b, c = x[:, :1], x[:, 1:-1], x[:, 2:]
        gaps = _to_segment(hub, x[:, 1:]), _to_segment(b, c), _above(hub, b, c)
        return np.asarray(np.concatenate(gaps).min(axis=0))

    @cached_property
    def _tree(self) -> BoxTree:
        reach = REACH * self.shapes.sizes
        return BoxTree(self.shapes.lower - reach, self.shapes.upper + reach)

    def _measure(self, name: str, nodes: Indices, faces: Indices, axes: list[int]) -> Shapes:
        points, corners = self.mesh.points, self.corners[faces]
        x, real = coordinates(points, corners), np.diff(corners, prepend=-1).T != 0
        centres = x[:, 0] + ((x - x[:, :1]) * real).sum(axis=1) / real.sum(axis=0)
        if name == "polyhedron":  # the mean of a concave cell's corners can lie outside it
            pieces = cut(points, nodes, name, self.cells[faces])
            apexes = pieces.simplices[pieces.rows.searchsorted(np.arange(len(nodes))), 0]
            outward = centres - pieces.points[apexes].T
        elif name == "polygon":
            loop = coordinates(np.pad(points, ((0, 0), (0, 3 - len(x)))), nodes)
            edge, axis = np.pad(x[:, 1] - x[:, 0], ((0, 3 - len(x)), (0, 0))), area_vectors(loop)
            rim = norm(loop - np.roll(loop, 1, axis=1)).sum(axis=0)
            outward = ratio(cross(edge, axis), norm(edge) * rim)[: len(x)]
        else:
            cell = coordinates(points, nodes[:, : element_of(name).n_corners])
            outward = centres - cell.mean(axis=1)
        if self.mesh.cell_dim == 3:
            normals = area_vectors(x)
            normals *= np.sign(dot(normals, outward))
        elif self.mesh.cell_dim == 2:
            edge = x[:, 1] - x[:, 0]
            normals = outward * dot(edge, edge) - edge * dot(edge, outward)
        else:
            normals = outward
        spanned = (cell if self.mesh.cell_dim == 1 else x)[axes]
        sizes = np.max(
            [
                norm(spanned[:, k:] - spanned[:, k - 1 : k]).max(0)
                for k in range(1, spanned.shape[1])
            ],
            axis=0,
        )
        return Shapes(sizes, centres, outward, ratio(normals, norm(normals)), x.min(1), x.max(1))

    def touching(self, faces: Indices, points: Floats) -> Indices:
        """For a point `(dim, m)` of each face, the face of another cell that it touches, or −1."""
        sizes, _, _, normals, *_ = self.shapes
        found, least = np.full(len(faces), -1), np.full(len(faces), np.inf)
        # Solids touch face to face. Shells and curves meet at any angle.
        limit = -0.9 if self.mesh.cell_dim == self.mesh.dim else np.inf
        for who, others in self._tree.pairs(points.T):
            own = faces[who]
            facing = dot(normals.take(own, axis=1), normals.take(others, axis=1)) < limit
            near = np.flatnonzero(facing & (self.cells[own] != self.cells[others]))
            who, own, others = who[near], own[near], others[near]
            gaps = self.distances(others, points[:, who])
            slack = _TOUCH * np.minimum(sizes[own], sizes[others])
            # In a boundary layer, many cells fit in that.
            slack = np.minimum(slack, 0.1 * np.minimum(self._depths[own], self._depths[others]))
            gaps[gaps > slack + self._warps[others]] = np.inf
            np.minimum.at(least, who, gaps)
            best = np.isfinite(gaps) & (gaps == least[who])
            found[who[best]] = others[best]
        return found

    @cached_property
    def _depths(self) -> Floats:
        return dot(self.shapes.outward, self.shapes.normals)

    @cached_property
    def _warps(self) -> Floats:
        """How far each face may be from the triangles that stand for it."""
        x = coordinates(self.mesh.points, self.corners)
        return np.asarray(np.ptp(dot(x - x[:, :1], self.shapes.normals[:, None]), axis=0))


def used_points(mesh: Mesh) -> Indices:
    used = np.zeros(mesh.n_points, dtype=bool)
    for block in mesh.cells.values():
        used[block.ravel()] = True
    return np.flatnonzero(used)


def bounds(mesh: Mesh, used: Indices | None = None) -> Floats:
    """The lower and upper corner `(2, dim)` of the box round the cells, which use these points."""
    used = used_points(mesh) if used is None else used
    points = mesh.points if len(used) == mesh.n_points else mesh.points.take(used, axis=0)
    return np.array([(x.min(), x.max()) for x in points.T]).T


def _curving_axes(mesh: Mesh, corners: Indices) -> list[int]:
    """All axes but the depth of a 2-D case stored as one layer of cells, which is arbitrary."""
    axes = []
    for axis in range(3 if mesh.cell_dim == 3 else 0):
        x = mesh.points[:, axis]
        low, high = x.min(), x.max()
        on_faces = x.take(corners)
        if np.minimum(on_faces - low, high - on_faces).max(initial=0) > 1e-6 * (high - low):
            axes.append(axis)
    return axes if len(axes) == 2 else list(range(mesh.dim))


def _samples(x: Floats) -> tuple[Floats, Floats]:
    """Points `(dim, k, m)` spread over faces `(dim, corners, m)`, and their shares `(k, m)`."""
    steps = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES)[:, None]
    if x.shape[1] < 3:
        points = x[:, :1] + steps * (x[:, -1:] - x[:, :1])
        return points, np.full(points.shape[1:], 1 / _SAMPLES)
    u, v = steps.repeat(_SAMPLES, axis=0), np.tile(steps, (_SAMPLES, 1))
    parts, weights = [], []
    for k in range(1, x.shape[1] - 1, 2):  # a fan of quads
        a, b, c, d = (x[:, None, min(i, x.shape[1] - 1)] for i in (0, k, k + 1, k + 2))
        along, across = b - a + v * (a - b + c - d), d - a + u * (a - b + c - d)
        parts.append(a + u * (b - a) + v * across)
        weights.append(norm(cross(along, across)))
    shares = np.vstack(weights)
    return np.concatenate(parts, axis=1), ratio(shares, shares.sum(axis=0))


def _to_segment(a: Floats, b: Floats) -> Floats:
    """The distance from the origin to the segment ab."""
    edge = b - a
    return norm(a + edge * ratio(-dot(a, edge), dot(edge, edge)).clip(0, 1))


def _above(a: Floats, b: Floats, c: Floats) -> Floats:
    """The height of the origin above the triangle abc; infinite if its foot is not inside."""
    u, v = b - a, c - a
    normal = cross(u, v)
    square, turned = dot(normal, normal), cross(a, normal)
    s, t = dot(turned, v), -dot(turned, u)
    inside = (s > 0) & (t > 0) & (s + t < square)
    return np.where(inside, ratio(np.abs(dot(a, normal)), np.sqrt(square)), np.inf)
