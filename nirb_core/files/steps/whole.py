"""Readers that return a whole trajectory, as a plugin's do, and so need no work step by step."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, has_geometry
from nirb_core.data.regions import parts_of
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.steps.pieces import Block, Grid, Grids, Group, Key, Piece, Step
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
    if not has_geometry(mesh) or any(map(np.iscomplexobj, fields.values())):
        raise InputError(
            f"{path}: a run without a mesh, or with complex values, must be one file that holds "
            "all its times, and no unused points"
        )
    numbers = mesh.cell_numbers.items()
    blocks = [Block(name, mesh.cell_dim, mesh.cells[name], rows) for name, rows in numbers]
    places: dict[str, Any] = {"points": "point", "cells": "cell", "faces": "face"}
    groups = [
        Group(name, places[part], members)
        for name, region in mesh.regions.items()
        for part, members in parts_of(region).items()
    ]
    still = Grid(mesh.points, blocks, mesh.n_cells, groups)

    def load(n: int, _: Grids) -> list[Piece]:
        grid = still if run.motion is None else Grid(run.motion[n], blocks, mesh.n_cells, groups)
        data = {key: values[n] for key, values in fields.items()}
        return [Piece(grid, data, moving=run.motion is not None)]

    times = enumerate(run.times.tolist())
    return [Step(path, partial(load, n), t if timed else None, origin=(run, n)) for n, t in times]


def carried_extras(
    origins: Sequence[tuple[Trajectory, int]], chosen: Mapping[Key, Key], mesh: Mesh
) -> dict[str, dict[str, Any]]:
    """The extras but `motion` of a run on `mesh` whose steps are these, of runs read whole.

    What some of the steps lack is dropped, except for series: they are joined.
    """
    runs = list(dict.fromkeys(run for run, _ in origins))
    extras: dict[str, dict[str, Any]] = {
        "series": {},
        "boundary_data": {},
        "steps": {},
        "support": {},
    }
    for name in dict.fromkeys(name for run in runs for name in run.series):
        # Of two values for one time, that of the later run.
        pairs = [run.series[name] for run in reversed(runs) if name in run.series]
        if len({values.shape[1:] for _, values in pairs}) > 1:
            raise InputError(f"its files disagree on the number of components of series {name!r}")
        times, values = map(np.concatenate, zip(*pairs, strict=True))
        times, rows = np.unique(times, return_index=True)
        extras["series"][name] = times, values[rows]
    for (place, ours), (_, name) in chosen.items():
        if runs[0].fields[name] != place:  # the point data beside cell data of one name
            continue
        if any(name in run.steps for run in runs):
            known = [name not in run.steps or n in run.steps[name] for run, n in origins]
            extras["steps"][ours] = np.flatnonzero(known) if any(known) else [0]
        region = runs[0].support.get(name, "")
        if region in mesh.regions and all(run.support.get(name) == region for run in runs):
            extras["support"][ours] = region
        for region in runs[0].boundary_data.get(name, {}):
            if region in mesh.regions and _has_faces(mesh, region, name, runs):
                each = [run.boundary_data[name][region][n] for run, n in origins]
                extras["boundary_data"].setdefault(ours, {})[region] = np.stack(each)
    return extras


def _has_faces(mesh: Mesh, region: str, name: str, runs: list[Trajectory]) -> bool:
    """Whether every run has the field on the very faces that the region has in `mesh`."""
    faces, first = mesh.regions[region].faces, runs[0].mesh
    return faces is not None and all(
        region in run.boundary_data.get(name, {})
        and run.mesh.n_cells == mesh.n_cells
        and run.mesh.regions[region] == first.regions[region]
        and run.boundary_data[name][region].shape[1] == len(faces)
        for run in runs
    )


def keyed_fields(run: Trajectory) -> dict[Key, Floats]:
    fields: dict[Key, Floats] = {("point", name): u for name, u in run.point_data.items()}
    return fields | {("cell", name): u for name, u in run.cell_data.items()}
