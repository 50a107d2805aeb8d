"""Reading a solver's result, in any of its forms, as a trajectory."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats, Indices, seal
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh, has_geometry, with_points, with_regions
from nirb_core.data.trajectory import Resampled, Trajectory
from nirb_core.files import suffixes
from nirb_core.files.guards import MAX_STEPS, OptionError, reading
from nirb_core.files.steps import timing
from nirb_core.files.steps.collect import MOTION, collect
from nirb_core.files.steps.layout import lay_out, main_pieces
from nirb_core.files.steps.names import check_no_gap, matches, step_numbers
from nirb_core.files.steps.pieces import Key, Step
from nirb_core.files.steps.regions import regions_of
from nirb_core.files.steps.repeats import agree, without_restarts
from nirb_core.files.steps.selection import Fields, check_fields, choose
from nirb_core.files.steps.timing import Times
from nirb_core.files.steps.whole import call_reader, carried_extras, keyed_fields, whole_steps

logger = logging.getLogger(__name__)

_ADVICE = {
    ".h5": "an .h5 file is not read on its own: name the .xdmf file that describes it",
    **dict.fromkeys((".mesh", ".meshb"), "it is a Medit mesh, which holds no fields"),
}
_RESAMPLING_LIMIT = 0.05  # worse than the coarse solves that the method sets out to correct


class Reading(NamedTuple):
    """A result, what else its files hold, and each field's relative error if it was resampled."""

    run: Trajectory
    left_out: list[str]
    resampling_errors: dict[str, float]


def check_options(fields: object, times: object) -> None:
    """Refuse a `fields` or a `times` that no file could satisfy."""
    check_fields(fields)
    timing.check_times(times)


def read_result(
    path: str | PathLike[str], *, fields: Fields = None, times: Times = None
) -> Trajectory:
    """Read a solver's result, in any format that nirb or a plugin registers.

    Args:
        path: A file, an index such as `u.pvd`, or a glob such as `u_*.vtu`.
        fields: The names to keep, each optionally after "point:" or "cell:", or a mapping from
            names in nirb to such names. By default, every array that is not a label.
        times: For files that hold none: a list, or `{"start": 0.0, "step": 0.1}` with an optional
            `"count"`. Where the files hold times, it must agree with them.

    Returns:
        The run, with fields of shape `(times, n)` or `(times, n, components)`.
    """
    return read_results(*split_pattern(path), fields=fields, times=times)


def read_mesh_file(path: Path) -> Mesh:
    """The mesh of a file's first step. The file need not hold a field."""
    run, _ = _open(path, None)
    if isinstance(run, Trajectory):
        return run.mesh
    with reading(path):
        layout = lay_out(main_pieces(pieces := run[0].load({})))
        return with_regions(layout.mesh, regions_of(layout, pieces))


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
    return read_in_full(folder, pattern, fields, times, number_steps).run


def read_in_full(
    folder: Path, pattern: str, fields: Fields, times: Times, number_steps: bool = False
) -> Reading:
    """`read_results`, with what was left out and what resampling has cost."""
    check_options(fields, times)
    where, names = folder / pattern, matches(folder, pattern)
    steps: list[Step] = []
    for name in names:
        run, timed = _open(folder / name, fields)
        if not isinstance(run, Trajectory):
            steps += without_restarts(folder / name, run)
        elif len(names) == 1 and timed and _uses_all_points(run.mesh):
            with _about(where):  # nothing to drop, so nothing to copy
                held = keyed_fields(run)
                timing.check_agreement(run.times, times)
                chosen = {key: key for key in held} if fields is None else choose(fields, held)
                values = {ours: held[theirs] for ours, theirs in chosen.items()}
                extras = carried_extras([(run, n) for n in range(len(run.times))], chosen, run.mesh)
                run = _trajectory(run.mesh, run.times, values, {**extras, "motion": run.motion})
                return Reading(run, [], {})
        else:
            steps += whole_steps(folder / name, run, timed)
    if len(steps) > MAX_STEPS:
        raise InputError(f"{where} has {len(steps):,} steps; the limit is {MAX_STEPS:,}")
    mesh, held_times, values, chosen, support, left_out, errors = collect(steps, fields)
    with _about(where):
        # Gmsh and CGNS give 0 for no time.
        if all(t is None for t in held_times) or (len(steps) > 1 and not any(held_times)):
            t = _supplied(where, names, steps, times, number_steps)
        else:
            t = _held(steps, held_times)
            order = _in_time_order(steps, t, values)
            t, steps = t[order], [steps[n] for n in order]
            timing.check_agreement(t, times)
        origins = [step.origin for step in steps if step.origin]
        more: dict[str, Any] = {"support": support}
        if len(origins) == len(steps):
            more = carried_extras(origins, chosen, mesh)
        if MOTION in values:
            more["motion"] = seal(values.pop(MOTION))
            mesh = with_points(mesh, more["motion"][0])
        run = _trajectory(mesh, t, values, more)
    if errors:
        run = Resampled(run, {name: both for (_, name), both in errors.items()})
    for (_, name), (error, _) in errors.items():
        if error > _RESAMPLING_LIMIT:
            warnings.warn(
                f"{where}: the mesh changes between steps, and resampling them onto one mesh "
                f"changes {name!r} by {error:.0%}. Save the steps on one fine mesh to avoid that.",
                NirbWarning,
                stacklevel=2,
            )
    return Reading(run, left_out, {name: l2 for (_, name), (l2, _) in errors.items()})


def _in_time_order(steps: list[Step], t: Floats, values: dict[Key, Floats]) -> Indices:
    """The steps to keep, in the order into which this puts the `values`.

    Two files may hold one time, as a run and its restart do, if their values agree.
    """
    order = np.argsort(t, kind="stable")
    for a, b in pairwise(order):
        if t[a] == t[b] and not agree(*([u[n] for u in values.values()] for n in (a, b))):
            raise InputError(
                f"{steps[a].source} and {steps[b].source} both hold t = {t[a]:g}, with other "
                "values: remove one"
            )
    order = order[np.diff(t[order], append=np.inf) > 0]
    if not np.array_equal(order, np.arange(len(t))):
        for key in values:
            values[key] = values[key][order]
    return order


def _open(path: Path, fields: Fields) -> tuple[Trajectory | list[Step], bool]:
    """What the reader of `path` returns, and whether its format holds times."""
    with reading(path):
        if not (reader := suffixes.registered("reader", path)):
            default = f"{path.suffix or 'such'} files are not supported"
            advice = _ADVICE.get(path.suffix.lower(), default)
            raise InputError(f"{advice}. nirb reads {suffixes.known('reader')}")
    with reading(path, plugin="" if suffixes.is_core(reader) else reader.plugin):
        run = call_reader(reader.value, path, fields)
        if isinstance(run, list) and not run:
            raise InputError("it holds no steps")
        parts, timed = (
            run if isinstance(run, list) else [run],
            getattr(reader.value, "holds_times", True),
        )
        if not isinstance(parts[0], Trajectory | Step):
            kind = type(parts[0]).__name__
            raise InputError(f"the plugin {reader.plugin} read it as {kind}, not as a Trajectory")
    if isinstance(parts[0], Step):
        return parts, timed
    if len(parts) == 1:
        return parts[0], timed
    return [step for part in parts for step in whole_steps(path, part, timed)], timed


def _uses_all_points(mesh: Mesh) -> bool:
    from nirb_core.fem.boundary import used_points

    return not has_geometry(mesh) or len(used_points(mesh)) == mesh.n_points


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


def _trajectory(
    mesh: Mesh, times: Floats, values: dict[Key, Floats], extras: dict[str, Any]
) -> Trajectory:
    point_data, cell_data = (
        {name: seal(array) for (place, name), array in values.items() if place == location}
        for location in ("point", "cell")
    )
    return Trajectory(mesh, times, point_data, cell_data, **extras)


@contextmanager
def _about(where: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
