"""The cells that a file marks as no part of its piece: copies of another's, and blanked ones."""

from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Indices
from nirb_core.data.trajectory import Location
from nirb_core.files.steps.pieces import Array, Piece

# The bits of vtkGhostType
_DUPLICATE, _HIDDEN_POINT, _REFINED_OR_HIDDEN_CELL = 1, 2, 8 | 32


def duplicates(piece: Piece, location: Location) -> Array:
    """Which points or cells are marked as another piece's."""
    marks = ("vtkGhostType", _DUPLICATE), ("vtkGhostLevels", -1), ("avtGhostZones", -1)
    return np.asarray(np.any([_marked(piece, location, *mark) for mark in marks], axis=0))


def blanked(piece: Piece) -> Array:
    """Which cells are hidden or refined, or have a hidden point."""
    cells = _marked(piece, "cell", "vtkGhostType", _REFINED_OR_HIDDEN_CELL)
    if (points := _marked(piece, "point", "vtkGhostType", _HIDDEN_POINT)).any():
        for block in piece.grid.blocks:
            cells[block.rows[points[block.nodes].any(axis=1)]] = True
    return cells


def unwanted(
    cells: dict[str, Indices], ghosts: Sequence[Array], merged: Indices
) -> tuple[list[Array], int]:
    """Which of the `ghosts` of each type to drop, and how many cells may then be missing.

    A program that shares out points, not cells, marks a border cell as a ghost in every piece. One
    copy of it stays. A structured grid's halo outside the domain is marked alike, but has points
    that no real cell has.
    """
    inside = np.zeros(len(merged), bool)
    for block, ghost in zip(cells.values(), ghosts, strict=True):
        inside[merged[block[~ghost]]] = True
    dropped, missing = [], 0
    for (name, block), ghost in zip(cells.items(), ghosts, strict=True):
        dropped.append(ghost.copy())
        if not ghost.any():
            continue
        near = np.zeros(len(merged), bool)
        near[merged[block[ghost]]] = True
        among = np.flatnonzero(near[merged[block]].all(axis=1))
        corners = np.sort(merged[block[among]], axis=1)
        _, first, group, copies = np.unique(corners, True, True, True, axis=0)
        unowned = first[(copies > 1) & (np.bincount(group.ravel(), ghost[among]) == copies)]
        kept = inside[corners[unowned]].all(axis=1) | (name not in ("line", "quad", "hexahedron"))
        dropped[-1][among[unowned[kept]]] = False
        missing += int((~kept).sum())
    return dropped, missing


def _marked(piece: Piece, location: Location, name: str, bits: int) -> Array:
    if (marks := piece.data.get((location, name))) is None:
        return np.zeros(piece.grid.size(location), bool)
    return np.asarray((marks.ravel().astype(np.int64) & bits) != 0)
