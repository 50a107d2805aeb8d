"""The named parts of a step's pieces, as regions of the mesh that they make together."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Indices, in_space
from nirb_core.data.mesh import CELL_TYPES
from nirb_core.data.regions import Region
from nirb_core.files.steps.higher_order import linearised
from nirb_core.files.steps.layout import ROUNDING, Layout, stacked
from nirb_core.files.steps.pieces import Array, Grid, Group, Piece


def regions_of(layout: Layout, pieces: Sequence[Piece]) -> dict[str, Region]:
    """`pieces` are all those of the step, with its patches. What is not on the mesh is dropped.

    Cells of the mesh's dimension make a region's cells, and those of one less its faces. Any others
    give their points.
    """
    patches = [
        attrs.evolve(patch, names=piece.names if patch.grid.n_cells else ())
        for piece in pieces
        for patch in (piece.boundary() if piece.boundary else ())
    ]
    parts: dict[str, dict[str, list[Array]]] = {}
    nearest = _nearest(layout)
    for piece in (*pieces, *patches):
        everything = np.arange(piece.grid.n_cells if piece.names else 0)
        groups = [*piece.grid.groups, *(Group(name, "cell", everything) for name in piece.names)]
        for name, part, members in _members(layout, piece.grid, groups, nearest):
            name = "".join(c if c.isprintable() else " " for c in name)
            if len(members) and name:
                parts.setdefault(name, {}).setdefault(part, []).append(members)
    return {
        name: Region(**{part: _joined(part, arrays) for part, arrays in own.items()})
        for name, own in parts.items()
    }


def _members(
    layout: Layout, grid: Grid, groups: list[Group], nearest: Callable[[Array], Indices]
) -> Iterator[tuple[str, str, Array]]:
    if not groups:
        return
    k = next((k for k, other in enumerate(layout.grids) if other.equals(grid)), None)
    numbers = np.full(len(grid.points), -1) if k is None else layout.point_numbers(k)
    dim = layout.mesh.cell_dim
    lower = [linearised(block, grid.points)[0] for block in grid.blocks if block.dim < dim]

    def on_mesh(rows: Array) -> Array:
        if rows.size and not 0 <= rows.min() <= rows.max() < len(numbers):
            raise IndexError("a set names a point that the mesh does not hold")
        if len(lost := np.unique(rows[numbers[rows] < 0])):  # a patch has points of its own
            numbers[lost] = nearest(grid.points[lost])
        return np.asarray(numbers[rows][(numbers[rows] >= 0).all(axis=1)])

    for name, place, rows in groups:
        if place != "cell":
            yield name, f"{place}s", on_mesh(rows if place == "face" else rows[:, None])
            continue
        chosen = np.zeros(grid.n_cells, bool)
        chosen[rows] = True
        if k is not None:
            yield name, "cells", np.flatnonzero(layout.among({k: chosen}))
        for block in lower:
            nodes, shape = block.nodes[chosen[block.rows]], block.name.rstrip("0123456789")
            if block.dim == dim - 1 and shape in CELL_TYPES:
                yield name, "faces", on_mesh(nodes[:, : CELL_TYPES[shape][1] or None])
            else:
                yield name, "points", on_mesh(nodes.reshape(-1, 1))


def _nearest(layout: Layout) -> Callable[[Array], Indices]:
    """A function that gives the mesh's point at each of some places, or −1."""
    points = layout.mesh.points

    @cache
    def tree() -> Any:
        from scipy.spatial import KDTree

        return KDTree(in_space(points))

    def nearest(places: Array) -> Indices:
        gaps, found = tree().query(in_space(np.nan_to_num(places.astype(np.float64))), 2)
        # Rounding may move a point, but not a good part of the way to the next. Two may coincide.
        close = (gaps[:, 0] <= 0.1 * gaps[:, 1]) | (gaps[:, 0] == gaps[:, 1])
        return np.where(close & (gaps[:, 0] <= ROUNDING * np.abs(points).max()), found[:, 0], -1)

    return nearest


def _joined(part: str, arrays: list[Array]) -> Array:
    if part != "faces":
        return np.concatenate(arrays, axis=None)
    faces = stacked(arrays)
    if len(arrays) == 1:
        return faces
    # Pieces that overlap each hold a copy of a face.
    return faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]
