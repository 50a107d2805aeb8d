"""Fields that a file gives on a part of its mesh: on some blocks, some pieces, or a profile."""

from collections.abc import Collection, Sequence

import attrs
import numpy as np

from nirb_core.data.mesh import Mesh, with_regions
from nirb_core.data.regions import Region
from nirb_core.files.steps.layout import Layout, lay_out
from nirb_core.files.steps.pieces import Array, Key, Piece


def covered(piece: Piece, key: Key) -> Array:
    """Which cells of the highest dimension have all their values of the field."""
    cells, known = np.zeros(piece.grid.n_cells, bool), piece.known.get(key)
    for block in piece.grid.blocks:
        if key in piece.data and block.dim == piece.grid.dim:
            own = block.nodes if key[0] == "point" else block.rows[:, None]
            cells[block.rows] = True if known is None else known[own].all(axis=1)
    return cells


def is_partial(pieces: Sequence[Piece], key: Key) -> bool:
    """Whether some cells have the field, and others do not."""
    if all(key in piece.data and np.all(piece.known.get(key, True)) for piece in pieces):
        return False
    masks = [covered(piece, key) for piece in pieces]
    return any(mask.any() for mask in masks) and not all(
        mask[block.rows].all()
        for piece, mask in zip(pieces, masks, strict=True)
        for block in piece.grid.blocks
        if block.dim == piece.grid.dim
    )


def lay_out_fields(
    pieces: Sequence[Piece], keys: Collection[Key]
) -> tuple[Layout, dict[Key, Array]]:
    """The cells that have any of the fields; and the cells of each field that lacks some."""
    masks = {key: [covered(p, key) for p in pieces] for key in keys if is_partial(pieces, key)}
    keep = None
    if masks and masks.keys() == set(keys):
        keep = [np.any(own, axis=0) for own in zip(*masks.values(), strict=True)]
    layout = lay_out(pieces, keep)
    inside = {key: layout.among(dict(enumerate(own))) for key, own in masks.items()}
    return layout, {key: cells for key, cells in inside.items() if not cells.all()}


def outside(mesh: Mesh, key: Key, cells: Array) -> Array:
    """Which values of a field lie outside the `cells` that have it."""
    if key[0] == "cell":
        return ~cells
    points = np.ones(mesh.n_points, bool)
    for name, block in mesh.cells.items():
        points[block[cells[mesh.cell_numbers[name]]]] = False
    return points


def with_support(layout: Layout, inside: dict[Key, Array]) -> tuple[Layout, dict[Key, str]]:
    """Each field's region: one of the file's if that has just its cells, or else a new one."""
    regions, support = dict(layout.mesh.regions), {}
    for key, cells in inside.items():
        own, name = Region(cells=cells), f"{key[1]}_support"
        support[key] = next((n for n, region in regions.items() if region == own), name)
        regions[support[key]] = own
    return attrs.evolve(layout, mesh=with_regions(layout.mesh, regions)), support
