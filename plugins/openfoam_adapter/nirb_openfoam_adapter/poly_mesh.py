"""A polyMesh, which lists faces and the cells on their two sides, as cells with corners."""

import hashlib
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import attrs
import numpy as np

from nirb_core import InputError, Mesh
from nirb_openfoam_adapter.foam_file import Array, FoamFile, content

MeshFiles: TypeAlias = tuple[Path, ...]  # one for each of FILES; they may lie in several folders

FILES = ("points", "faces", "owner", "neighbour")
# name → (triangles, quadrilaterals, corners of the base, corners above it)
_SHAPES = {
    "hexahedron": (0, 6, 4, 4),
    "wedge": (2, 3, 3, 3),
    "pyramid": (4, 1, 4, 1),
    "tetra": (4, 0, 3, 1),
}
_KEPT = 2  # a study's fine and coarse mesh, which come back with every run
_meshes: dict[bytes, Mesh] = {}
_lock = threading.Lock()


@attrs.frozen
class Faces:
    """Each face once for each `cell` that it bounds; its normal points `outward` or not."""

    corners: Array
    start: Array
    size: Array
    cell: Array
    outward: Array

    def inward(self, rows: Array, width: int) -> Array:
        """The corners `(*rows.shape, width)` of faces, turned to face inward; they wrap around."""
        turn = np.where(self.outward[rows], -1, 1)[..., None] * np.arange(width)
        return np.asarray(self.corners[self.start[rows, None] + turn % self.size[rows, None]])


def read_mesh(files: MeshFiles) -> Mesh:
    """The mesh, with its points and cells in OpenFOAM's order."""
    data = list(map(content, files))
    key = b"".join(hashlib.sha256(part).digest() for part in data)
    with _lock:
        mesh = _meshes.pop(key, None) or _mesh(*_parse(files, data))
        _meshes[key] = mesh
        if len(_meshes) > _KEPT:
            del _meshes[next(iter(_meshes))]
    return mesh


def read_labels(path: Path, limit: int = 1) -> Array:
    file = FoamFile.read(path)
    return file.list_at(file.body, "label", limit)[0][:, 0]


def join_meshes(ranks: Sequence[MeshFiles]) -> tuple[Mesh, list[Array], list[Array]]:
    """One mesh from the ranks' own, and the numbers in it of each rank's points and cells."""
    parts = [_parse(files, list(map(content, files))) for files in ranks]
    xyz = np.concatenate([points for points, _ in parts])
    _, first, twin = np.unique(xyz, axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[twin.ravel()]
    points = np.split(number, np.cumsum([len(points) for points, _ in parts])[:-1])
    pieces, cells, n_corners, n_cells = [], [], 0, 0
    for (_, part), numbers in zip(parts, points, strict=True):
        moved = {"start": part.start + n_corners, "cell": part.cell + n_cells}
        piece = attrs.evolve(part, corners=numbers[part.corners], **moved)
        pieces.append(attrs.astuple(piece, recurse=False))
        cells.append(n_cells + np.arange(part.cell.max(initial=-1) + 1))
        n_corners, n_cells = n_corners + len(part.corners), n_cells + len(cells[-1])
    faces = Faces(*map(np.concatenate, zip(*pieces, strict=True)))
    return _mesh(xyz[np.sort(first)], faces), points, cells


def _parse(files: MeshFiles, data: Sequence[bytes]) -> tuple[Array, Faces]:
    xyz, lists, *sides = map(FoamFile, data, files)
    points = xyz.list_at(xyz.body, "vector")[0]
    starts, corners = lists.faces()
    size = np.diff(starts)
    owner, neighbour = (side.list_at(side.body, "label", len(size))[0][:, 0] for side in sides)
    face = np.append(np.arange(len(owner)), np.flatnonzero(neighbour >= 0))  # old files pad with -1
    cell = np.append(owner, neighbour[neighbour >= 0])
    if not (
        len(neighbour) <= len(owner) == len(size)
        and starts[:1].tolist() == [0]
        and starts[-1] == len(corners)
        and ((size >= 3) & (size <= len(corners))).all()
        and ((corners >= 0) & (corners < len(points))).all()
        and ((cell >= 0) & (cell < len(size))).all()
        and (np.bincount(cell) >= 3).all()
    ):
        raise InputError(f"{files[0]} and its faces, owner and neighbour do not fit together")
    return points, Faces(corners, starts[face], size[face], cell, np.arange(len(cell)) < len(owner))


def _mesh(points: Array, faces: Faces) -> Mesh:
    order = np.argsort(faces.cell, kind="stable")
    count = np.bincount(faces.cell)
    first = np.cumsum(count) - count
    triangles, quads = (np.bincount(faces.cell, faces.size == size) for size in (3, 4))
    cells, numbers, left = {}, {}, np.ones(len(count), bool)
    for name, (n3, n4, base, top) in _SHAPES.items():
        which = np.flatnonzero((triangles == n3) & (quads == n4) & (count == n3 + n4))
        if len(which):
            rows = order[first[which, None] + np.arange(n3 + n4)]
            corners, regular = _corners(faces, rows, base, top)
            if regular.any():
                cells[name], numbers[name] = corners[regular], which[regular]
                left[which[regular]] = False
    if left.any():
        numbers["polyhedron"] = np.flatnonzero(left)
        slots = np.arange(count[left].max())
        real = slots < count[left, None]
        rows = order[first[left, None] + slots * real]
        width = int(faces.size[rows].max())
        real = real[..., None] & (np.arange(width) < faces.size[rows, None])
        cells["polyhedron"] = np.where(real, faces.inward(rows, width), -1)
    return Mesh(points, cells, cell_numbers=numbers)


def _corners(faces: Faces, rows: Array, n_base: int, n_top: int) -> tuple[Array, Array]:
    """The corners of cells with the faces `rows` (cells, faces), and which have the usual shape.

    One face is the base. From each of its corners one edge leaves it, and leads to the top.
    """
    each = np.arange(len(rows))
    rings = faces.inward(rows, 5)
    base = rings[each, (faces.size[rows] == n_base).argmax(axis=1), :n_base]
    tail, head = rings[..., :4].reshape(len(rows), -1), rings[..., 1:].reshape(len(rows), -1)
    leaves = (head[:, :, None] != base[:, None, :]).all(axis=2)
    above = [head[each, (leaves & (tail == base[:, [k]])).argmax(axis=1)] for k in range(n_top)]
    corners = np.column_stack([base, *above])
    distinct = (np.diff(np.sort(corners, axis=1), axis=1) > 0).all(axis=1)
    return corners, distinct & (tail[:, :, None] == corners[:, None, :]).any(axis=2).all(axis=1)
