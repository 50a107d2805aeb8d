"""Runs with times and meshes of their own, resampled so that they can be compared."""

import functools
import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from nirb_core.data.alignment import TimeGrid
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, same_cells
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.fem.boundary import bounds
from nirb_core.fem.products import inner_products
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.interpolators import Quadratic
from nirb_core.method.norms import of_fields, with_total
from nirb_core.method.shapes import fit_shapes
from nirb_core.model.alignment import (
    Alignment,
    Meshes,
    along,
    held,
    on_reference,
    on_reference_domain,
    resampling,
)
from nirb_core.model.maps import DomainMaps, ScriptFunction, morphed
from nirb_core.model.record import Record
from nirb_core.running.external.process import remove_if_killed
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.running.store.entry import Summary, read_mesh, read_summary, write_entry
from nirb_core.running.times import any_times, one_span, same_times
from nirb_core.training.grids import coarse_to_fine, grids_of
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.projection import column_norms
from nirb_core.training.setup import Setup

_SAME_BOX = 0.05  # of a cell's width: two meshes of one curved boundary differ by less
_STEPS_TRIED = 12  # of a run, for the error of its resampling
_LIMITING = 0.5  # of the whole error
_ROUGH_SHAPE = 1e-3  # of the domain's size; a smaller error in a shape is not worth a word


class Aligned(NamedTuple):
    """The `pairs` on one mesh for each level, with the fine ones at the model's times."""

    pairs: Pairs
    alignment: Alignment
    notes: tuple[str, ...]


def solve_pairs(runner: Runner, setup: Setup, points: Sequence[Point], skip_failed: bool) -> Pairs:
    """Both solvers' runs as they come, on any meshes, and at any times that the setup allows."""

    def vet(fine: Runs, coarse: Runs) -> None:
        """Refuse other fields or another domain before more fine runs are spent."""
        grids, k = grids_of(fine, coarse), coarse.points.index(fine.points[0])
        grids = attrs.evolve(grids, mesh=fine.mesh_of(0), coarse_mesh=coarse.mesh_of(k))
        coarse_to_fine(grids, grids.layouts[0].coarse_location, grids.layouts[0].location)
        if setup.maps.functions:
            _each(coarse, lambda k, mu: setup.maps.forth(coarse.mesh_of(k), mu), "coarse")

    rule = any_times if setup.time.any_end else one_span
    return run_pairs(
        runner,
        setup.fine,
        setup.coarse,
        points,
        skip_failed=skip_failed,
        times=rule,
        same_mesh=False,
        vet=vet,
    )


def align(setup: Setup, pairs: Pairs) -> Aligned:
    fine, coarse, maps = pairs.fine, pairs.coarse, setup.maps
    times = _model_times(setup.time, fine)
    parameters, centre = np.array([list(mu.values()) for mu in fine.points]), _centre(fine)
    kind = _kind(fine, setup, stretch=False)
    coarse_kind = _kind(coarse, setup, stretch=kind == "stretched")
    if setup.mesh and kind == "fixed":
        kind = "remeshed"
    box = bounds(setup.mesh) if setup.mesh else None
    mesh = setup.mesh or _reference(fine, kind, centre, box, maps, "fine")
    coarse_mesh = _reference(coarse, coarse_kind, centre, box, maps, "coarse")

    alignment = Alignment(setup.time.steady, setup.time.early_end == "hold", kind, coarse_kind)
    notes: tuple[str, ...] = ()
    if kind in ("morphed", "stretched"):
        meshes = map(fine.mesh_of, range(len(fine)))
        shapes = [(m.points if kind == "morphed" else bounds(m)).ravel() for m in meshes]
        fitted, error = fit_shapes(parameters, np.array(shapes))
        alignment = attrs.evolve(alignment, shapes=fitted)
        if error > _ROUGH_SHAPE * np.ptp(bounds(mesh), axis=0).max():
            notes = (f"The points of a predicted mesh may be off by {error:.1e}: add runs.",)
    if all(isinstance(f, ScriptFunction) for f in maps.functions):
        packed = [f.packed() for f in maps.functions if isinstance(f, ScriptFunction)]
        files = {name: content for _, each in packed for name, content in each.items()}
        if any(files[name] != content for _, each in packed for name, content in each.items()):
            raise InputError("to_reference and from_reference come from two files of one name")
        alignment = attrs.evolve(alignment, scripts=[name for name, _ in packed], files=files)

    errors: list[Floats] = []
    fine = aligned_fine(fine, alignment, mesh, times, maps, errors)
    coarse = aligned_coarse(coarse, alignment, coarse_mesh, times, maps)
    if np.any(errors):
        alignment = attrs.evolve(alignment, errors=np.median(errors, axis=0))
    return Aligned(attrs.evolve(pairs, fine=fine, coarse=coarse), alignment, notes)


def comparable(setup: Setup, runs: Runs) -> Runs:
    """Coarse runs on the mesh of the central one, which is enough to tell them apart."""
    kind, centre = _kind(runs, setup, stretch=False), _centre(runs)
    alignment = Alignment(setup.time.steady, setup.time.early_end == "hold", coarse=kind)
    mesh = _reference(runs.take([centre]), kind, 0, None, setup.maps, "coarse")
    times = _model_times(attrs.evolve(setup.time, count=None, values=None), runs)
    return aligned_coarse(runs, alignment, mesh, times, setup.maps)


def with_resampling(record: Record, alignment: Alignment) -> Record:
    """The record, with the error of resampling in each run's."""
    if (errors := alignment.errors) is None:
        return record
    held_out, notes = np.hypot(record.held_out, errors[:2]), record.notes
    whole = np.median(held_out.max(axis=1), axis=0)
    if (errors[:2] > _LIMITING * whole).any():
        in_space = alignment.fine not in ("fixed", "morphed")
        mend = (
            "finer meshes, or a finer [geometry] mesh"
            if in_space
            else "more steps in the fine runs"
        )
        note = (
            f"Resampling the fine runs is what limits this model: it alone costs l2 "
            f"{errors[0]:.1e} and h1 {errors[1]:.1e}. More runs will help little; {mend} will."
        )
        notes = (*notes, note)
    field_l2 = np.hypot(record.field_l2, of_fields(errors)[:, 0])
    return attrs.evolve(record, held_out=held_out, field_l2=field_l2, notes=notes)


def aligned_fine(
    runs: Runs,
    alignment: Alignment,
    mesh: Mesh,
    times: Floats,
    maps: DomainMaps,
    errors: list[Floats] | None = None,
) -> Runs:
    """The runs on `mesh` at `times`. Each run's errors of resampling are added to `errors`."""
    alike = all(same_times(times, runs.times(k)) for k in range(len(runs)))
    if alike and alignment.fine == "fixed" and runs.mesh.matches(mesh):
        return runs

    def resampled(k: int, mu: Point) -> Trajectory:
        run = runs[k]
        timed = alignment.timed(run, times, resample=True)
        result = on_reference(timed, alignment.fine, mesh, mu, maps)
        if errors is not None:
            errors.append(_resampling_errors(run, timed, result, alignment, mu, maps))
        return Trajectory(mesh, times, result.point_data, result.cell_data)

    return _stored(runs, resampled, "fine")


def aligned_coarse(
    runs: Runs, alignment: Alignment, mesh: Mesh, times: Floats, maps: DomainMaps
) -> Runs:
    timed = not (alignment.steady or alignment.hold)
    if timed and alignment.coarse == "fixed" and runs.mesh.matches(mesh):
        return runs

    def resampled(k: int, mu: Point) -> Trajectory:
        run = alignment.timed(runs[k], times, resample=False)
        return on_reference(run, alignment.coarse, mesh, mu, maps)

    return _stored(runs, resampled, "coarse")


def _model_times(grid: TimeGrid, runs: Runs) -> Floats:
    own = [runs.times(k) for k in range(len(runs))]
    if grid.steady:
        return np.zeros(1)
    if max(map(len, own)) == 1:
        if grid.count or grid.values is not None:
            raise InputError(
                "the fine runs have one step each, so they cannot be given other times"
            )
        return own[0]
    hold = grid.early_end == "hold"
    first, last = max(t[0] for t in own), (max if hold else min)(t[-1] for t in own)
    if grid.values is not None:
        times, slack = np.asarray(grid.values), 1e-5 * (last - first)
        if times[0] < first - slack or (times[-1] > last + slack and not hold):
            raise InputError(
                f"the model's times run from {times[0]:g} to {times[-1]:g}, but the fine runs "
                f"share only the span from {first:g} to {last:g}"
            )
        return times
    if grid.count:
        return np.linspace(first, last, grid.count)
    if all(same_times(own[0], t) for t in own):
        return own[0]
    # The run with the most steps has them where the solver needs them.
    times = max((t for t in own if not hold or t[-1] == last), key=len)
    margin = 0.1 * np.gradient(times)
    return np.concatenate(
        [[first], times[(times > first + margin) & (times < last - margin)], [last]]
    )


def _centre(runs: Runs) -> int:
    """The run nearest to the middle of the design."""
    parameters = np.array([list(mu.values()) for mu in runs.points])
    apart = separations(unit_cube(parameters), np.median(parameters, axis=0)[None])
    return int(apart.sum(axis=2).argmin())


def _kind(runs: Runs, setup: Setup, stretch: bool) -> Meshes:
    if setup.maps.functions:
        return "mapped"
    if runs.one_mesh:
        return "fixed"
    first, alike, boxes = runs.mesh_of(0), not setup.mesh, []
    for k, mesh in enumerate(map(runs.mesh_of, range(len(runs)))):
        if (mesh.dim, mesh.cell_dim) != (first.dim, first.cell_dim):
            raise InputError(
                f"the run at {show(runs.points[k])} is on {mesh!r}, but the run at "
                f"{show(runs.points[0])} on {first!r}: the dimensions must agree"
            )
        alike = alike and mesh.n_points == first.n_points and same_cells(mesh, first)
        boxes.append(bounds(mesh))
    if alike:
        return "morphed"
    width = np.ptp(boxes[0], axis=0).max() / first.n_cells ** (1 / first.cell_dim)
    return "stretched" if stretch or np.ptp(boxes, axis=0).max() > _SAME_BOX * width else "remeshed"


def _reference(
    runs: Runs, kind: Meshes, centre: int, box: Floats | None, maps: DomainMaps, level: str
) -> Mesh:
    """The level's reference mesh, on the domain of the run nearest to the design's `centre`."""
    from nirb_core.files.steps.common_mesh import common_mesh

    middle = runs.mesh if kind == "fixed" else runs.mesh_of(centre)
    if kind == "morphed":
        cause = f"against the run at {show(runs.points[centre])}, its shape"
        _each(runs, lambda k, _: morphed(middle, runs.mesh_of(k).points, cause).n_cells, level)
    if kind in ("fixed", "morphed"):
        return middle
    target = bounds(middle) if box is None else box
    meshes = _each(
        runs, lambda k, mu: on_reference_domain(runs.mesh_of(k), kind, target, mu, maps), level
    )
    # Any run could be the finest, so all are first held against the central one.
    _each(runs, lambda k, _: resampling(meshes[k], meshes[centre], "cell", kind).shape, level)
    return common_mesh(meshes)


def _each(runs: Runs, work: Callable[[int, Point], Any], level: str) -> list[Any]:
    results = []
    for k, mu in enumerate(runs.points):
        try:
            results.append(work(k, mu))
        except InputError as error:
            raise InputError(f"the {level} run at {show(mu)}: {error}") from error
    return results


def _stored(runs: Runs, resampled: Callable[[int, Point], Trajectory], level: str) -> Runs:
    """The resampled runs in a temporary folder, since training reads each several times."""
    folder = Path(tempfile.mkdtemp(prefix="nirb-resampled-"))
    remove_if_killed(folder)

    def store(k: int, mu: Point) -> Summary:
        write_entry(path := folder / f"{k}.npz", resampled(k, mu), level, mu, runs.seconds[k])
        return read_summary(path, verify=False)

    def repair(mu: Point, *_: object) -> Summary:
        return store(runs.points.index(mu), mu)

    # Every selection of these runs holds `repair`, so the folder lasts as long as any of them.
    weakref.finalize(repair, shutil.rmtree, folder, ignore_errors=True)
    entries = _each(runs, store, level)
    return Runs(runs.points, runs.failures, 0, entries, read_mesh(entries[0]), repair)


def _resampling_errors(
    run: Trajectory,
    timed: Trajectory,
    result: Trajectory,
    alignment: Alignment,
    mu: Point,
    maps: DomainMaps,
) -> Floats:
    """What a run loses `(columns,)`, relative: in space, on the way to `result` and back; in time,
    by the difference of a parabola from the cubic.
    """
    steps = np.unique(np.linspace(0, len(timed.times) - 1, _STEPS_TRIED).round().astype(int))
    in_time = timed is not run and len(timed.times) > 1
    in_space = alignment.fine not in ("fixed", "morphed")
    products = functools.cache(lambda at, components: inner_products(run.mesh, at, components))
    if in_space:
        own = on_reference_domain(run.mesh, alignment.fine, bounds(result.mesh), mu, maps)
        back = functools.cache(lambda at: resampling(result.mesh, own, at, alignment.fine))
    squares = np.zeros((2, len(steps), len(run.fields), 2))
    for f, (name, at) in enumerate(run.fields.items() if in_time or in_space else ()):
        u, losses = timed[name][steps], []
        if in_time:
            weights = Quadratic().weights(run.times, held(timed.times[steps], run.times))
            losses.append(u - along(weights, run[name], axis=0))
        if in_space:
            losses.append(u - along(back(at), result[name][steps], axis=1))
        c = math.prod(u.shape[2:])
        size, *lost = (
            column_norms(v.reshape(len(v), -1).T.copy(), products(at, c), c)[0]
            for v in (u, *losses)
        )
        squares[:, :, f] = sum(lost), size
    lost, size = with_total(squares).max(axis=1)
    size[1::2] = np.maximum(size[1::2], 1e-14 * size[::2] / np.ptp(run.mesh.points) ** 2)
    return np.asarray(np.sqrt(lost / np.where(size > 0, size, 1)))
