"""The forms that hold a whole trajectory as nirb does, and so need no work step by step."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.formats.ffbin import read_ffbin
from nirb_core.files.formats.npz import read_npz
from nirb_core.files.steps.pieces import Block, Grid, Grids, Key, Piece, Step

WHOLE: dict[str, Callable[[Path], Trajectory]] = {".npz": read_npz, ".ffbin": read_ffbin}


def whole_steps(path: Path) -> list[Step]:
    """The steps of such a file, for joining to others or dropping unused points."""
    run = WHOLE[path.suffix.lower()](path)
    blocks, count = [], 0
    for name, nodes in run.mesh.cells.items():
        blocks.append(Block(name, run.mesh.dim, nodes, count + np.arange(len(nodes))))
        count += len(nodes)
    grid, fields = Grid(run.mesh.points, blocks, count), keyed_fields(run)

    def load(n: int, _: Grids) -> list[Piece]:
        return [Piece(grid, {key: values[n] for key, values in fields.items()})]

    return [Step(path, partial(load, n), float(t)) for n, t in enumerate(run.times)]


def keyed_fields(run: Trajectory) -> dict[Key, Floats]:
    fields: dict[Key, Floats] = {("point", name): u for name, u in run.point_data.items()}
    return fields | {("cell", name): u for name, u in run.cell_data.items()}
