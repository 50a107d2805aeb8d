"""Files that hold one field at one step after another: Gmsh's views, and MED's fields."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.files.steps.pieces import Array, Grid, Grids, Key, Piece, Step

_JUMP = 1e-6  # of the field's size: text files keep six digits or more


class OffMesh(InputError):
    """A view with no value on the mesh. That is no fault if others have some."""


class View(NamedTuple):
    """A field at one step, or a partition's share of it.

    `read()` gives rows of the grid's points or cells, and their values `(rows, components)`.
    """

    grid: Grid
    key: Key
    time: float | None
    number: int
    read: Callable[[], tuple[Array, Array]]


def view_steps(path: Path, views: Sequence[View], fields: list[str] | None) -> list[Step]:
    """The views, gathered by their times or, if they have none, by their numbers."""
    if fields and {*fields} <= {view.key[1] for view in views}:  # else the error lists them all
        views = [view for view in views if view.key[1] in fields]
    # Programs write 0 where they were given no time, and some write 0 for every step number.
    timed = any(view.time for view in views) or not any(view.number for view in views)
    steps: dict[float, list[View]] = {}
    for view in views:
        steps.setdefault((view.time or 0.0) if timed else view.number, []).append(view)
    return [
        Step(path, partial(_load, own), *((own[0].time, None) if timed else (None, int(label))))
        for label, own in sorted(steps.items())
    ]


def _load(views: list[View], _: Grids) -> list[Piece]:
    data: dict[Grid, dict[Key, Array]] = {}
    known: dict[Grid, dict[Key, Array]] = {}
    fault = None
    for grid, key, time, _number, read in views:
        try:
            rows, given = read()
        except OffMesh as error:
            fault = error
            continue
        if not len(rows):
            continue
        size = grid.size(key[0])
        values = data.setdefault(grid, {}).setdefault(key, np.full((size, given.shape[1]), np.nan))
        earlier = values[rows]
        if np.isfinite(earlier).all() and not np.array_equal(earlier, given):
            raise InputError(f"it holds {key[1]!r} twice at t = {time or 0:g}")
        values[rows] = given
        known.setdefault(grid, {}).setdefault(key, np.zeros(size, bool))[rows] = True
    if fault and not data:
        raise fault
    return [Piece(grid, own, known=known[grid]) for grid, own in data.items()]


def at_points(path: Path, name: str, parts: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Points, and at each the mean of the values that the cells around it give.

    Each part is nodes `(cells, n)` and values `(cells, n, components)`. A jump gets a warning.
    """
    flat = [(nodes.ravel(), values.reshape(nodes.size, -1)) for nodes, values in parts]
    nodes, values = (np.concatenate(column) for column in zip(*flat, strict=True))
    rows, first, inverse = np.unique(nodes, return_index=True, return_inverse=True)
    with np.errstate(all="ignore"):  # what is not finite is refused later, by its field's name
        offsets = values - values[first][inverse]  # so that values which agree stay exact
        sums = np.column_stack([np.bincount(inverse, column) for column in offsets.T])
        if np.abs(offsets).max() > _JUMP * np.abs(values).max():
            warn(path, f"{name!r} jumps between cells, and is read as its mean at each point")
        return rows, values[first] + sums / np.bincount(inverse)[:, None]


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", NirbWarning, stacklevel=2)
