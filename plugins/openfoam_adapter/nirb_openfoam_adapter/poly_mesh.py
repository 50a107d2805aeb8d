"""A polyMesh, which lists faces and the cells on their two sides, as cells with corners."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import attrs
import numpy as np

from nirb_core import InputError, Mesh, NirbWarning, Region
from nirb_openfoam_adapter.foam_file import Array, Entry, FoamFile, stored
from nirb_openfoam_adapter.folders import MeshFiles

# Beside a mesh's faces: its patches, and its zones of each kind.
NAMING = ("boundary", "cellZones", "faceZones", "pointZones")
# name → (triangles, quadrilaterals, corners of the base, corners above it)
_SHAPES = {
    "hexahedron": (0, 6, 4, 4),
    "wedge": (2, 3, 3, 3),
    "pyramid": (4, 1, 4, 1),
    "tetra": (4, 0, 3, 1),
}


@attrs.frozen
class Faces:
    """Each face once for each `cell` that it bounds; its normal points `outward` or not.

    Of a mesh as it is read, those that do come first, under OpenFOAM's numbers.
    """

    corners: Array
    start: Array
    size: Array
    cell: Array
    outward: Array

    def rows(self, faces: Array) -> Array:
        """The corners `(faces, most)`, padded with −1. The number ~f is the face f, reversed."""
        turn, faces = np.where(faces < 0, -1, 1)[:, None], np.maximum(faces, ~faces)[:, None]
        slots = np.arange((size := self.size[faces]).max())
        return np.where(slots < size, self.corners[self.start[faces] + turn * slots % size], -1)

    def inward(self, rows: Array, width: int) -> Array:
        """The corners `(*rows.shape, width)` of faces, turned to face inward; they wrap around."""
        turn = np.where(self.outward[rows], -1, 1)[..., None] * np.arange(width)
        return np.asarray(self.corners[self.start[rows, None] + turn % self.size[rows, None]])

    def geometry(self, points: Array, faces: Array) -> tuple[Array, Array]:
        """Unit normals `(faces, 3)`, and the way to each face's centroid from that of its cell.

        As in OpenFOAM, a face is a fan of triangles, and a cell is a pyramid on each face.
        """
        near = np.flatnonzero(np.isin(self.cell, self.cell[faces]))
        size, cell = self.size[near, None], np.unique(self.cell[near], return_inverse=True)[1]
        ring = points[self.inward(near, size.max() + 1)]
        a, b, real = ring[:, :-1], ring[:, 1:], (np.arange(size.max()) < size)[..., None]
        hub = (a * real).sum(axis=1)[:, None] / size[..., None]
        fan = np.cross(b - hub, a - hub) * real
        # A face of no area, as on the axis of a wedge, gets its hub and no normal.
        shares = np.linalg.norm(fan, axis=2, keepdims=True) + real * 1e-150
        centres, areas = (shares * (a + b + hub)).sum(axis=1) / 3 / shares.sum(axis=1), fan.sum(1)

        def cell_means(x: Array, weights: Array) -> Array:
            sums = np.column_stack([np.bincount(cell, weights * axis) for axis in x.T])
            return np.asarray(sums / np.bincount(cell, weights)[:, None])[cell]

        heights = centres - cell_means(centres, np.ones(len(near)))
        ways = centres - cell_means(centres - heights / 4, np.vecdot(areas, heights))
        normals = areas / (np.linalg.norm(areas, axis=1, keepdims=True) + 1e-150)
        own = near.searchsorted(faces)
        return normals[own], ways[own]


@attrs.frozen
class Patch:
    """Its kind, the groups that it is in, its faces' numbers, and the cell behind each."""

    type: str
    groups: tuple[str, ...]
    faces: Array
    cells: Array


@attrs.frozen
class PolyMesh:
    """`zones` holds the numbers of the "cells", "faces" or "points" of each (name, that word).

    A face f that its zone's flipMap reverses has the number ~f.
    """

    points: Array
    faces: Faces
    patches: dict[str, Patch]
    zones: dict[tuple[str, str], Array]

    @property
    def n_cells(self) -> int:
        return int(self.faces.cell.max(initial=-1)) + 1

    def mesh(self) -> Mesh:
        """With its points and cells in OpenFOAM's order, and its patches and zones as regions."""
        parts = {(name, "faces"): patch.faces for name, patch in self.patches.items()}
        regions: dict[str, Region] = {}
        for (name, part), numbers in [*parts.items(), *self.zones.items()]:
            members = self.faces.rows(numbers) if part == "faces" else numbers
            regions[f"{name}_{part}" if name in regions else name] = Region(**{part: members})
        cells, numbers_of_cells = _cells(self.faces)
        return Mesh(self.points, cells, numbers_of_cells, regions)


def read_poly_mesh(files: MeshFiles) -> PolyMesh:
    points, faces = _parse(files)
    folder, owner = files.faces.parent, faces.cell[faces.outward]
    patches = {
        name: Patch(kind, groups, numbers, owner[numbers])
        for name, (kind, groups, numbers) in read_patches(folder, len(owner)).items()
    }
    counts = {"cell": faces.cell.max(initial=-1) + 1, "face": len(owner), "point": len(points)}
    zones: dict[tuple[str, str], Array] = {}
    for what, count in counts.items():
        try:
            found = dict(_zones(folder / f"{what}Zones", f"{what}Labels", count))
            zones |= {(name, f"{what}s"): numbers for name, numbers in found.items()}
        except InputError as error:  # the fields do not need them
            warnings.warn(f"left out the {what} zones: {error}", NirbWarning, stacklevel=2)
    return PolyMesh(points, faces, patches, zones)


def read_patches(folder: Path, n_faces: int) -> dict[str, tuple[str, tuple[str, ...], Array]]:
    """The type, groups and face numbers of each patch that has faces, but those between ranks."""
    patches = {}
    for file, name, entries in _dictionaries(folder / "boundary"):
        texts = {key: file.text(entry) for key, entry in entries.items()}
        span = [texts.get("startFace", ""), texts.get("nFaces", "")]
        if not all(re.fullmatch("[0-9]{1,18}", x) for x in span) or sum(map(int, span)) > n_faces:
            raise InputError(f"{file.name}: the faces of the patch {name!r} are not in the mesh")
        (start, count), kind = map(int, span), texts.get("type", "patch")
        groups = texts.get("inGroups", "").rpartition("(")[2].rstrip(")").split()
        if count and not kind.startswith("processor"):
            # A wall is in the group "wall", whether or not the file says so.
            groups += [kind] * (kind != "patch" and kind not in groups)
            patches[name] = kind, tuple(groups), np.arange(start, start + count)
    return patches


def read_points(path: Path) -> Array:
    file = FoamFile.read(path)
    return file.list_at(file.body, "vector")[0]


def read_labels(path: Path, limit: int = 1) -> Array:
    file = FoamFile.read(path)
    return file.list_at(file.body, "label", limit)[0][:, 0]


def joined(parts: Sequence[PolyMesh], points: Sequence[Array], cells: Sequence[Array]) -> PolyMesh:
    """One mesh of several, given the numbers in it of each one's points and cells.

    Patches of one name become one, with the faces of each part in turn. So do zones.
    """
    xyz = np.empty((max(numbers.max(initial=-1) for numbers in points) + 1, 3))
    pieces, n_corners, n_faces = [], 0, 0
    patches: dict[str, Patch] = {}
    zones: dict[tuple[str, str], Array] = {}
    for part, point, cell in zip(parts, points, cells, strict=True):
        xyz[point], faces = part.points, part.faces
        moved = point[faces.corners], faces.start + n_corners, faces.size, cell[faces.cell]
        pieces.append((*moved, faces.outward))
        face = n_faces + np.arange(len(faces.cell))
        # The index ~f counts from the end, where the reversed faces are.
        numbers = {"points": point, "cells": cell, "faces": np.append(face, ~face[::-1])}
        for name, patch in part.patches.items():
            own, behind = patch.faces + n_faces, cell[patch.cells]
            if old := patches.get(name):
                own, behind = np.append(old.faces, own), np.append(old.cells, behind)
            patches[name] = attrs.evolve(patch, faces=own, cells=behind)
        for key, members in part.zones.items():
            zones[key] = np.append(zones.get(key, members[:0]), numbers[key[1]][members])
        n_corners, n_faces = n_corners + len(faces.corners), n_faces + len(faces.cell)
    faces = Faces(*map(np.concatenate, zip(*pieces, strict=True)))
    for key, members in zones.items():
        if key[1] == "faces":  # one between two ranks is in both
            rows = np.sort(faces.rows(members), axis=1)
            zones[key] = members[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    return PolyMesh(xyz, faces, patches, zones)


def _dictionaries(path: Path) -> Iterator[tuple[FoamFile, str, dict[str, Entry]]]:
    if stored(path):
        file = FoamFile.read(path)
        for entry in file.listed_entries():
            yield file, entry.key, {child.key: child for child in entry.children or ()}


def _zones(path: Path, key: str, count: int) -> Iterator[tuple[str, Array]]:
    for file, name, entries in _dictionaries(path):
        if key not in entries:
            raise InputError(f"{path}: the zone {name!r} has no {key}")
        numbers = file.typed_list(entries[key].start, "label", 1)[0][:, 0]
        if ((numbers < 0) | (numbers >= count)).any():
            raise InputError(f"{path}: the zone {name!r} is not of this mesh")
        if flip_map := entries.get("flipMap"):
            flips = file.typed_list(flip_map.start, "bool", len(numbers))[0][:, 0]
            if len(flips) != len(numbers):
                raise InputError(f"{path}: the flipMap of the zone {name!r} does not fit its faces")
            numbers = np.where(flips, ~numbers, numbers)
        if len(numbers):
            yield name, numbers


def _parse(files: MeshFiles) -> tuple[Array, Faces]:
    points, (lists, *sides) = read_points(files.points), map(FoamFile.read, files[1:4])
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


def _cells(faces: Faces) -> tuple[dict[str, Array], dict[str, Array]]:
    """The cells of each type, and their numbers."""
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
    return cells, numbers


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
