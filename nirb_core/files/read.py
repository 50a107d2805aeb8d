"""Reading a solver's result, in any of its forms, as a trajectory."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.formats.gmsh import gmsh_steps
from nirb_core.files.formats.vtk_indexes import DATASETS, dataset_steps, pvd_steps, series_steps
from nirb_core.files.formats.whole import WHOLE, keyed_fields, whole_steps
from nirb_core.files.formats.xdmf import xdmf_steps
from nirb_core.files.guards import MAX_STEPS, OptionError, reading
from nirb_core.files.steps import timing
from nirb_core.files.steps.collect import collect
from nirb_core.files.steps.layout import used_points
from nirb_core.files.steps.names import check_no_gap, matches, step_numbers
from nirb_core.files.steps.pieces import Key, Step
from nirb_core.files.steps.selection import Fields, check_fields, choose
from nirb_core.files.steps.timing import Times

logger = logging.getLogger(__name__)

_READERS: dict[str, Callable[[Path], list[Step]]] = {
    ".pvd": pvd_steps,
    ".series": series_steps,
    ".xdmf": xdmf_steps,
    ".xmf": xdmf_steps,
    ".msh": gmsh_steps,
    **dict.fromkeys(DATASETS, dataset_steps),
    **dict.fromkeys(WHOLE, whole_steps),
}
_REFUSED = {
    ".frd": "CalculiX .frd files are not supported: convert them to .vtu, as ccx2paraview does",
    ".foam": "OpenFOAM cases are not read directly: run foamToVTK and name its .vtm.series",
    ".h5": "an .h5 file is not read on its own: name the .xdmf file that describes it",
    ".vtkhdf": "VTKHDF files are not supported: save them as .pvd from ParaView",
    ".case": "EnSight files are not supported: save them as .pvd from ParaView",
    ".cgns": "CGNS files are not supported: save them as .pvd from ParaView",
    ".med": "MED files are not supported: save them as .pvd from ParaView",
} | dict.fromkeys((".e", ".exo"), "Exodus files are not supported: save them as .pvd from ParaView")


def check_options(fields: object, times: object) -> None:
    """Refuse a `fields` or a `times` that no file could satisfy."""
    check_fields(fields)
    timing.check_times(times)


def read_result(
    path: str | PathLike[str], *, fields: Fields = None, times: Times = None
) -> Trajectory:
    """Read a file, an index or a glob.

    `fields` lists the names to keep, each optionally after "point:" or "cell:", or maps names in
    nirb to such names. `times`, for files that hold none, is a list or `{"start":, "step":}` with
    an optional `"count"`.
    """
    return read_results(*split_pattern(path), fields=fields, times=times)


def split_pattern(path: str | PathLike[str]) -> tuple[Path, str]:
    """The longest existing folder in `path`, whose name is no glob, and the pattern after it."""
    path = Path(path)
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), path.parent)  # noqa: PTH112
    return folder, str(path.relative_to(folder))


def read_results(
    folder: Path,
    pattern: str,
    *,
    fields: Fields = None,
    times: Times = None,
    number_steps: bool = False,
) -> Trajectory:
    """`read_result` of what `pattern` matches in `folder`.

    With `number_steps`, steps that have no time from anywhere get 0, 1, 2 ...
    """
    check_options(fields, times)
    where, names = folder / pattern, matches(folder, pattern)
    if len(names) == 1 and (read_whole := WHOLE.get(Path(names[0]).suffix.lower())):
        run = read_whole(folder / names[0])
        if used_points(run.mesh.n_points, list(run.mesh.cells.values())).all():
            with _about(where):  # nothing to drop, so nothing to copy
                held = keyed_fields(run)
                timing.check_agreement(run.times, times)
                chosen = {key: key for key in held} if fields is None else choose(fields, held)
                return _trajectory(run.mesh, run.times, {k: held[v] for k, v in chosen.items()})
        del run
    steps = [step for name in names for step in _steps(folder / name)]
    if len(steps) > MAX_STEPS:
        raise InputError(f"{where} has {len(steps):,} steps; the limit is {MAX_STEPS:,}")
    mesh, held_times, values = collect(steps, fields)
    with _about(where):
        # Gmsh writes 0 for no time.
        unset = len(steps) > 1 and not any(held_times) and steps[0].source.suffix == ".msh"
        if unset or all(time is None for time in held_times):
            return _trajectory(mesh, _supplied(where, names, steps, times, number_steps), values)
        t = _held(steps, held_times)
        order = np.argsort(t, kind="stable")
        for a, b in pairwise(order):
            if t[a] == t[b]:
                raise InputError(f"{steps[a].source} and {steps[b].source} both hold t = {t[a]:g}")
        timing.check_agreement(t[order], times)
        if (np.diff(order) < 0).any():
            for key in values:
                values[key] = values[key][order]
        return _trajectory(mesh, t[order], values)


def _steps(path: Path) -> list[Step]:
    suffix = path.suffix.lower()
    with reading(path):
        if suffix not in _READERS:
            default = f"{suffix or 'such'} files are not supported"
            raise InputError(f"{_REFUSED.get(suffix, default)}. nirb reads {', '.join(_READERS)}")
        if not (steps := _READERS[suffix](path)):
            raise InputError("it holds no steps")
    return steps


def _held(steps: list[Step], times: list[float | None]) -> Floats:
    for step, time in zip(steps, times, strict=True):
        if time is None:
            raise InputError(f"{step.source} holds no time, but other steps do")
        if not np.isfinite(time):
            raise InputError(f"the time of {step.source} is {time}")
    return np.array(times, dtype=np.float64)


def _supplied(
    where: Path, names: list[str], steps: list[Step], times: Times, number_steps: bool
) -> Floats:
    """The times of steps that hold none."""
    numbers = step_numbers(names) if len(names) > 1 else []
    if times is None:
        if len(steps) > 1 and not number_steps:
            raise OptionError(
                f"its {len(steps)} steps hold no times: "
                "give them, as in times = { start = 0.0, step = 0.1 }"
            )
        if len(steps) > 1:
            logger.info("%s holds no times: its steps are numbered from 0", where)
        return np.arange(len(steps), dtype=np.float64)
    if isinstance(times, Mapping):
        if len(names) == len(steps):
            check_no_gap(numbers, names)
        elif len(names) == 1:
            counted = [step.number for step in steps if step.number is not None]
            check_no_gap(counted, [f"step {n}" for n in counted])
    return timing.given_times(times, len(steps))


def _trajectory(mesh: Mesh, times: Floats, values: dict[Key, Floats]) -> Trajectory:
    point_data, cell_data = (
        {name: seal(array) for (place, name), array in values.items() if place == location}
        for location in ("point", "cell")
    )
    return Trajectory(mesh, times, point_data, cell_data)


@contextmanager
def _about(where: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
