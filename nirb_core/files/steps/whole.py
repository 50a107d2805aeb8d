"""Readers that return a whole trajectory, as a plugin's do, and so need no work step by step."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.steps.pieces import Block, Grid, Grids, Key, Piece, Step
from nirb_core.files.steps.selection import Fields, choose, stored_names


def call_reader(read: Callable[..., Any], path: Path, fields: Fields) -> Any:
    """What `read` returns. One with a parameter `fields` learns the wanted names, to skip work."""
    if "fields" not in inspect.signature(read).parameters:
        return read(path)
    if fields is not None:
        with suppress(InputError, KeyError):  # read it all, so that the error lists what it holds
            run = read(path, fields=stored_names(fields))
            if isinstance(first := run[0] if isinstance(run, list) and run else run, Trajectory):
                choose(fields, keyed_fields(first))
            return run
    return read(path, fields=None)


def whole_steps(path: Path, run: Trajectory, timed: bool) -> list[Step]:
    """The steps of `run`, for joining to others, giving them times or dropping unused points."""
    mesh, fields = run.mesh, keyed_fields(run)
    numbers = mesh.cell_numbers.items()
    blocks = [Block(name, mesh.cell_dim, mesh.cells[name], rows) for name, rows in numbers]
    grid = Grid(mesh.points, blocks, mesh.n_cells)

    def load(n: int, _: Grids) -> list[Piece]:
        return [Piece(grid, {key: values[n] for key, values in fields.items()})]

    times = enumerate(run.times.tolist())
    return [Step(path, partial(load, n), t if timed else None) for n, t in times]


def keyed_fields(run: Trajectory) -> dict[Key, Floats]:
    fields: dict[Key, Floats] = {("point", name): u for name, u in run.point_data.items()}
    return fields | {("cell", name): u for name, u in run.cell_data.items()}
