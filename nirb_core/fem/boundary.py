"""The boundary of a mesh, and the points that lie near it."""

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.mesh import Mesh
from nirb_core.fem.box_tree import BoxTree
from nirb_core.fem.faces import FACES, area_vectors, boundary_faces, face_corners
from nirb_core.fem.mapping import Mask, by_type, coordinates

# How far a curved boundary may lie from a face, for the face's diameter. A circle lies within
# 0.10 of the sides of an inscribed octagon, and within 0.21 of those of a square.
REACH = 0.25


class Boundary:
    """The faces that one cell owns, each taken as flat between its corners."""

    def __init__(self, mesh: Mesh) -> None:
        faces = boundary_faces(mesh)
        self.mesh, self.cells, self.corners = mesh, faces // FACES, face_corners(mesh, faces)
        self.sizes = np.empty(len(faces))
        # (dim, faces): the face's centre, the way there from its cell's, the outward unit normal
        self.centres, self.outward, self.normals = np.empty((3, mesh.dim, len(faces)))
        lower, upper = np.empty((2, mesh.dim, len(faces)))
        axes = _curving_axes(mesh, self.corners)
        for element, where, nodes in by_type(mesh, self.cells):
            cell = coordinates(mesh, nodes[:, : element.n_corners])
            x = coordinates(mesh, self.corners[where])
            lower[:, where], upper[:, where] = x.min(axis=1), x.max(axis=1)
            self.sizes[where] = _diameters((x if mesh.dim > 1 else cell)[axes])
            self.centres[:, where] = x.mean(axis=1)
            self.outward[:, where] = x.mean(axis=1) - cell.mean(axis=1)
            normals = area_vectors(x)
            normals *= np.sign(_dot(normals, self.outward[:, where]))
            self.normals[:, where] = _ratio(normals, np.linalg.norm(normals, axis=0))
        self._tree = BoxTree(lower - REACH * self.sizes, upper + REACH * self.sizes)

    def nearest(self, points: Floats, slack: float = 0) -> Indices:
        """For points `(m, dim)`, the cell of the nearest face within reach plus `slack`, or −1."""
        nearest, least = np.full(len(points), -1), np.full(len(points), np.inf)
        for who, faces in self._tree.pairs(points, np.full(len(points), slack)):
            gaps = self.distances(faces, points[who].T)
            gaps[gaps > REACH * self.sizes[faces] + slack] = np.inf
            np.minimum.at(least, who, gaps)
            best = np.isfinite(gaps) & (gaps == least[who])
            nearest[who[best]] = self.cells[faces[best]]
        return nearest

    def reaches(self, points: Floats, normals: Floats, slack: Floats) -> Mask:
        """Which points `(m, dim)` are within `slack` of the reach of a face that looks their way.

        Without the `normals` `(dim, m)`, the wall of a hole through a thin plate would pass for
        the plate's top or bottom.
        """
        reached = np.zeros(len(points), dtype=bool)
        for who, faces in self._tree.pairs(points, slack):
            alike = _dot(self.normals.take(faces, axis=1), normals[:, who]) > 0.02
            who, faces = who[alike], faces[alike]
            first = np.diff(who, prepend=-1) != 0  # most points need no other face
            for turn in first, ~first:
                pairs = np.flatnonzero(turn & ~reached[who])
                i, face = who[pairs], faces[pairs]
                gaps = self.distances(face, points[i].T)
                reached[i[gaps <= REACH * self.sizes[face] + slack[i]]] = True
        return reached

    def distances(self, faces: Indices, points: Floats) -> Floats:
        """From each face to its point of `(dim, m)`."""
        x = coordinates(self.mesh, self.corners[faces]) - points[:, None]
        if len(x) < 3:
            return _to_segment(x[:, 0], x[:, -1])
        a, b, c, d = x.swapaxes(0, 1)
        edges = [_to_segment(*ends) for ends in ((a, b), (b, c), (c, d), (d, a), (a, c))]
        return np.asarray(np.min([*edges, _above(a, b, c), _above(a, c, d)], axis=0))


def _curving_axes(mesh: Mesh, corners: Indices) -> list[int]:
    """All axes but the depth of a 2-D case stored as one layer of cells, which is arbitrary."""
    axes = []
    for axis in range(mesh.dim):
        x = mesh.points[corners, axis]
        if np.minimum(x - x.min(), x.max() - x).max() > 1e-6 * np.ptp(x):
            axes.append(axis)
    return axes if len(axes) == 2 else list(range(mesh.dim))


def _to_segment(a: Floats, b: Floats) -> Floats:
    """The distance from the origin to the segment ab."""
    edge = b - a
    foot = a + edge * _ratio(-_dot(a, edge), _dot(edge, edge)).clip(0, 1)
    return np.sqrt(_dot(foot, foot))


def _above(a: Floats, b: Floats, c: Floats) -> Floats:
    """The height of the origin above the triangle abc; infinite if its foot is not inside."""
    u, v = b - a, c - a
    normal = np.cross(u, v, axis=0)
    square, turned = _dot(normal, normal), np.cross(a, normal, axis=0)
    s, t = _dot(turned, v), -_dot(turned, u)
    inside = (s > 0) & (t > 0) & (s + t < square)
    return np.where(inside, _ratio(np.abs(_dot(a, normal)), np.sqrt(square)), np.inf)


def _diameters(x: Floats) -> Floats:
    i, j = np.triu_indices(x.shape[1], 1)
    return np.asarray(np.linalg.norm(x[:, i] - x[:, j], axis=0).max(axis=0))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("am,am->m", a, b))


def _ratio(a: Floats, b: Floats) -> Floats:
    """a / b, or 0 on a collapsed edge or face."""
    return np.asarray(np.divide(a, b, out=np.zeros_like(a), where=b > 0))
