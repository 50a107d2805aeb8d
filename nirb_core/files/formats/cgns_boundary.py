"""The boundary conditions of a CGNS zone in HDF5, as named faces or points.

vtk gives none in 2-D, nor any that are listed by their vertices.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nirb_core.data.arrays import Indices
from nirb_core.files.steps.layout import stacked
from nirb_core.files.steps.pieces import Array, Grid, Group, Piece

_MIXED, _POLYGONS = 20, 22
# ElementType_t → (dimension, corners, nodes)
_ELEMENTS = {
    **{2: (0, 1, 1), 3: (1, 2, 2), 4: (1, 2, 3), 5: (2, 3, 3), 6: (2, 3, 6)},
    **{7: (2, 4, 4), 8: (2, 4, 8), 9: (2, 4, 9), 10: (3, 4, 4), 11: (3, 4, 10)},
    **{12: (3, 5, 5), 13: (3, 5, 14), 14: (3, 6, 6), 15: (3, 6, 15), 16: (3, 6, 18)},
    **{17: (3, 8, 8), 18: (3, 8, 20), 19: (3, 8, 27), 21: (3, 5, 13)},
}


def children(parent: Any, label: str) -> list[Any]:
    return [node for node in parent.values() if node.attrs.get("label") == label.encode()]


def text_of(parent: Any, label: str, default: str = "") -> str:
    """That of the first child with this label."""
    nodes = children(parent, label)
    return str(nodes[0][" data"][()].tobytes().decode().strip("\0 ")) if nodes else default


def boundary_of(zone: Any) -> Piece:
    """The zone's points, and a group for each condition and for its family."""
    names = [f"GridCoordinates/Coordinate{axis}/ data" for axis in "XYZ"]
    axes = [zone[name][()] for name in names if name in zone]
    structured = text_of(zone, "ZoneType_t") == "Structured"
    faces = [] if structured else list(_sections(zone, int(zone.parent[" data"][0]) - 1))
    conditions = [node for own in children(zone, "ZoneBC_t") for node in children(own, "BC_t")]
    # Some programs write no conditions, and name their sections of faces instead.
    groups = [] if conditions else [Group(name, "face", rows) for name, _, rows in faces]
    for node in conditions:
        place: Any = "face"
        if structured:
            rows = _side(node, axes[0].shape)
        elif text_of(node, "GridLocation_t", "Vertex") == "Vertex" and not any(
            key.startswith("Element") for key in node
        ):
            place, rows = "point", _listed(node) - 1
        else:
            chosen = [rows[np.isin(numbers, _listed(node))] for _, numbers, rows in faces]
            rows = stacked(chosen) if chosen else np.empty((0, 1), np.int64)
        labels = {node.name.rpartition("/")[2], text_of(node, "FamilyName_t")}
        groups += [Group(name, place, rows) for name in sorted(labels)]
    return Piece(Grid(np.column_stack([x.ravel() for x in axes]), [], 0, groups), {})


def _listed(condition: Any) -> Indices:
    for key in "PointRange", "ElementRange":
        if key in condition:
            first, last = condition[key][" data"][()].ravel()
            return np.arange(first, min(last, first + 2**28) + 1, dtype=np.int64)
    key = "PointList" if "PointList" in condition else "ElementList"
    return np.asarray(condition[key][" data"][()], np.int64).ravel()


def _side(condition: Any, shape: tuple[int, ...]) -> Array:
    """The faces in a range of a structured zone's vertices. `shape` counts them as k, j, i."""
    low, high = np.sort(condition["PointRange/ data"][()][:, ::-1] - 1, axis=0)
    if text_of(condition, "GridLocation_t", "Vertex") != "Vertex":  # it counts faces
        normal = {"I": -1, "J": -2, "K": -3}[text_of(condition, "GridLocation_t")[0]]
        high = high + (np.arange(-len(shape), 0) != normal)
    index = np.arange(np.prod(shape)).reshape(shape)[tuple(map(slice, low, high + 1))].squeeze()
    if index.ndim != len(shape) - 1 or not index.ndim:
        return np.empty((0, 1), np.int64)
    if index.ndim == 1:
        return np.column_stack([index[:-1], index[1:]])
    corners = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _sections(zone: Any, dim: int) -> Iterator[tuple[str, Indices, Indices]]:
    """Each section's name, and the numbers and the corners of its elements of dimension `dim`."""
    for section in children(zone, "Elements_t"):
        code = int(section[" data"][0])
        if code != _MIXED and (2 if code == _POLYGONS else _ELEMENTS.get(code, (3,))[0]) != dim:
            continue
        flat = section["ElementConnectivity/ data"][()].astype(np.int64)
        if code == _MIXED:
            heads, position = [], 0
            while position < len(flat):
                heads.append(position)
                position += 1 + _ELEMENTS[flat[position]][2]
            dims, sizes, _ = np.array([_ELEMENTS[own] for own in flat[heads]]).T
            starts, rows = np.add(heads, 1), np.flatnonzero(dims == dim)
        elif code == _POLYGONS:
            offsets = section["ElementStartOffset/ data"][()]
            starts, sizes, rows = offsets[:-1], np.diff(offsets), np.arange(len(offsets) - 1)
        else:
            starts = np.arange(0, len(flat), _ELEMENTS[code][2])
            sizes, rows = np.full(len(starts), _ELEMENTS[code][1]), np.arange(len(starts))
        if len(rows):
            places = np.minimum(np.arange(min(sizes[rows].max(), 999)), sizes[rows, None] - 1)
            numbers = section["ElementRange/ data"][0] + rows
            yield section.name.rpartition("/")[2], numbers, flat[starts[rows, None] + places] - 1
