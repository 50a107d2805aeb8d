"""The faces of a mesh: which cells meet at each, and which are on the boundary.

Face f of cell c has the number `c * FACES + f`. Faces are matched by a 64-bit key, the sum of
random keys of their corners: sorting one integer a face is what keeps a large mesh affordable.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.mesh import Mesh
from nirb_core.fem.elements import element_of
from nirb_core.fem.mapping import by_type, cell_chunks

FACES = 6  # the most that a cell has


def interior_faces(mesh: Mesh) -> tuple[Indices, Indices]:
    """The two numbers of each face that two cells share."""
    keys, faces = (np.concatenate(parts) for parts in zip(*_keys(mesh), strict=True))
    order = keys.argsort()
    keys, faces = keys[order], faces[order]
    first = np.flatnonzero(keys[1:] == keys[:-1])
    return faces[first], faces[first + 1]


def boundary_faces(mesh: Mesh) -> Indices:
    """The numbers of the faces that belong to one cell only."""
    lone = _lone_keys(mesh)
    # A table of their leading bits spares nearly every other face the binary search.
    shift = 64 - (32 * len(lone)).bit_length()
    table = np.zeros(2 ** (64 - shift), dtype=bool)
    table[lone >> shift] = True
    found = []
    for keys, faces in _keys(mesh):
        maybe = np.flatnonzero(table.take((keys >> shift).view(np.int64)))
        match = lone.take(lone.searchsorted(keys[maybe]), mode="clip") == keys[maybe]
        found.append(faces[maybe[match]])
    return np.concatenate(found)


def face_corners(mesh: Mesh, faces: Indices) -> Indices:
    """Points `(m, 1, 2 or 4)` of the faces; a triangle repeats its last."""
    width = 2 ** (mesh.dim - 1)
    corners = np.empty((len(faces), width), dtype=np.int64)
    for element, where, nodes in by_type(mesh, faces // FACES):
        local = np.array([(face + face[-1:])[:width] for face in element.faces])
        corners[where] = np.take_along_axis(nodes, local[faces[where] % FACES], axis=1)
    return corners


def area_vectors(x: Floats) -> Floats:
    """Area times normal `(dim, m)`, of either sign, of faces with corners `(dim, corners, m)`."""
    if len(x) == 1:
        return np.ones_like(x[:, 0])
    if len(x) == 2:
        return np.stack([x[1, 1] - x[1, 0], x[0, 0] - x[0, 1]])
    return np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1], axis=0) / 2


def _keys(mesh: Mesh) -> Iterator[tuple[NDArray[np.uint64], Indices]]:
    """Run through the keys and the numbers of all faces."""
    point_keys = np.random.default_rng(0).integers(2**64, size=mesh.n_points, dtype=np.uint64)
    for element, cells, nodes in cell_chunks(mesh):
        corner_keys = point_keys.take(nodes.T[: element.n_corners])
        for number, face in enumerate(element.faces):
            keys = corner_keys[face]
            if len(face) == 4:  # a collapsed edge counts once, so that the face matches a triangle
                keys *= keys != np.roll(keys, 1, axis=0)
            yield keys.sum(axis=0), cells * FACES + number


def _lone_keys(mesh: Mesh) -> NDArray[np.uint64]:
    """The keys that occur once, sorted."""
    count = sum(len(block) * len(element_of(name).faces) for name, block in mesh.cells.items())
    keys, filled = np.empty(count, dtype=np.uint64), 0
    for part, _ in _keys(mesh):
        keys[filled : filled + len(part)] = part
        filled += len(part)
    keys.sort()
    differs = np.ones(count + 1, dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=differs[1:-1])
    return keys[differs[1:] & differs[:-1]]
