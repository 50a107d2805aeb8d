"""Runs with times and meshes of their own, resampled so that they can be compared."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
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
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.shapes import fit_shapes
from nirb_core.model.alignment import (
    Alignment,
    Meshes,
    check_domain,
    on_reference,
    on_reference_domain,
)
from nirb_core.model.maps import DomainMaps, morphed
from nirb_core.running.external.process import remove_if_killed
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.running.store.entry import Summary, read_mesh, read_summary, write_entry
from nirb_core.running.times import any_times, one_span, same_times
from nirb_core.training.alignment.resampling import with_errors
from nirb_core.training.grids import coarse_to_fine, grids_of
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.setup import Setup

_SAME_BOX = 0.05  # of a cell's width: two meshes of one curved boundary differ by less
_ROUGH_SHAPE = 1e-3  # of the domain's size; a smaller error in a shape is not worth a word
# Times the volume of another run's cell. A split makes up to four cells, so they end about as fine.
_SLACK = 2.5
_FEW_STEPS = 3  # times fewer than the median; a solver that has saved so few may have skipped some
_ERRATIC = 0.5  # of how far points stray: a prediction that misses by this tells nothing


class Aligned(NamedTuple):
    """The `pairs` on one mesh for each level, with the fine ones at the model's times."""

    pairs: Pairs
    alignment: Alignment
    notes: tuple[str, ...]


def solve_pairs(runner: Runner, setup: Setup, points: Sequence[Point], skip_failed: bool) -> Pairs:
    """Both solvers' runs as they come, on any meshes, and at any times that the setup allows."""

    def vet(fine: Runs, coarse: Runs) -> None:
        """Refuse other fields, other domains or bad maps before more fine runs are spent."""
        grids, k = grids_of(fine, coarse), coarse.points.index(fine.points[0])
        grids = attrs.evolve(grids, mesh=fine.mesh_of(0), coarse_mesh=coarse.mesh_of(k))
        try:
            coarse_to_fine(grids, grids.layouts[0].coarse_location, grids.layouts[0].location)
        except InputError as error:
            raise InputError(f"at {show(fine.points[0])}: {error}") from error
        _on_one_domain(coarse, _kind(coarse, setup, "coarse"), None, setup.maps, "coarse")

    return run_pairs(
        runner,
        setup.fine,
        setup.coarse,
        points,
        skip_failed=skip_failed,
        times=any_times if setup.time.any_end else one_span,
        same_mesh=False,
        vet=vet,
    )


def align(setup: Setup, pairs: Pairs) -> Aligned:
    """Find how each level's meshes differ, and bring its runs to a reference mesh."""
    fine, coarse, maps, grid = pairs.fine, pairs.coarse, setup.maps, setup.time
    _check_pairs(fine, coarse)
    times = model_times(grid, fine)
    kind = _kind(fine, setup, "fine")
    kind = "remeshed" if setup.mesh and kind == "fixed" else kind
    coarse_kind = _kind(coarse, setup, "coarse", fine=kind)
    mesh = _reference(fine, kind, setup.mesh, maps, "fine")
    coarse_mesh = _reference(coarse, coarse_kind, setup.mesh, maps, "coarse")

    shapes, held_out, notes = None, None, []
    if kind in ("morphed", "stretched"):
        shapes, held_out = fit_shapes(_parameters(fine), true := _shapes(fine, kind))
        if (miss := _typical(held_out - true)) > _ROUGH_SHAPE * np.ptp(bounds(mesh), axis=0).max():
            notes.append(f"The points of a predicted mesh may be off by {miss:.1e}: add runs.")
    own = [fine.times(k) for k in range(len(fine))]
    end = None if all(same_times(times, t) for t in own) else min(float(t[-1]) for t in own)
    counts = np.array([len(t) for t in own])
    if not grid.any_end and counts.min() < np.median(counts) / _FEW_STEPS:
        notes.append(
            f"The fine run at {show(fine.points[counts.argmin()])} has {counts.min()} steps, where "
            f"most have {np.median(counts):.0f}. If they are too few to interpolate, that spoils "
            "the whole model."
        )
    scripts, files = maps.packed()
    alignment = Alignment(
        grid.steady, grid.holds, kind, coarse_kind, end, shapes, scripts=scripts, files=files
    )

    fine = aligned_fine(fine, alignment, mesh, times, maps)
    coarse = aligned_coarse(coarse, alignment, coarse_mesh, times, maps)
    alignment = with_errors(alignment, pairs.fine, fine, maps, held_out)
    return Aligned(attrs.evolve(pairs, fine=fine, coarse=coarse), alignment, tuple(notes))


def comparable(setup: Setup, runs: Runs) -> Runs:
    """Coarse runs on the mesh of the central one, which is enough to tell them apart."""
    kind, grid = _kind(runs, setup, "coarse"), attrs.evolve(setup.time, count=None, values=None)
    mesh = _reference(runs.take([_centre(runs)]), kind, None, setup.maps, "coarse")
    times = model_times(grid, runs) if grid.any_end else runs.times(0)
    alignment = Alignment(grid.steady, grid.holds, coarse=kind)
    return aligned_coarse(runs, alignment, mesh, times, setup.maps)


def aligned_fine(
    runs: Runs, alignment: Alignment, mesh: Mesh, times: Floats, maps: DomainMaps
) -> Runs:
    """The runs on `mesh` at `times`; the very same `runs`, if they are so already."""
    alike = all(same_times(times, runs.times(k)) for k in range(len(runs)))
    if alike and alignment.fine == "fixed" and runs.mesh.matches(mesh):
        return runs

    def resampled(k: int, mu: Point) -> Trajectory:
        run = alignment.timed(runs[k], times, resample=True)
        run = on_reference(run, alignment.fine, mesh, mu, maps)
        return Trajectory(mesh, times, run.point_data, run.cell_data)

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


def model_times(grid: TimeGrid, runs: Runs) -> Floats:
    own = [runs.times(k) for k in range(len(runs))]
    if grid.steady:
        return np.zeros(1)
    if max(map(len, own)) == 1:
        if grid.count or grid.values is not None:
            raise InputError("the fine runs have one step each: remove count or values of [time]")
        return own[0]
    first, last = max(t[0] for t in own), (max if grid.holds else min)(t[-1] for t in own)
    if grid.values is not None:
        times, slack = np.asarray(grid.values), 1e-5 * (last - first)
        if times[0] < first - slack or (times[-1] > last + slack and not grid.holds):
            raise InputError(
                f"the values of [time] run from {times[0]:g} to {times[-1]:g}, but the fine runs "
                f"share only the span from {first:g} to {last:g}"
            )
        return times
    if grid.count:
        return np.linspace(first, last, grid.count)
    if all(same_times(own[0], t) for t in own):
        return own[0]
    # The run with the most steps has them where the solver needs them. Others may go on after it.
    times = max(own, key=len)
    while times[-1] < last:
        later = max((t[t > times[-1]] for t in own), key=len)
        step = np.diff(times[-2:]).max(initial=0)
        times = np.append(times, later[(later > times[-1] + 0.1 * step) | (later == later[-1])])
    margin = 0.1 * np.gradient(times)
    inner = times[(times > first + margin) & (times < last - margin)]
    return np.concatenate([[first], inner, [last]])


def _check_pairs(fine: Runs, coarse: Runs) -> None:
    """Refuse a point whose two runs have other domains. A few such are solved again next time."""
    if fine.one_mesh and coarse.one_mesh:
        return
    causes = {}
    for k in range(len(fine)):
        try:
            check_domain(coarse.mesh_of(k), fine.mesh_of(k), None)
        except InputError as error:
            causes[k] = error
    if not causes:
        return
    for runs in [runs for runs in (fine, coarse) if not runs.one_mesh]:
        for k in causes if 2 * len(causes) < len(runs) else ():
            runs.reject(k)
    first, *others = causes
    more = f" (and at {len(others)} more)" if others else ""
    raise InputError(
        f"at {show(fine.points[first])}{more}: the coarse mesh (source) does not fit the fine one "
        f"(target): {causes[first]}"
    )


def _centre(runs: Runs) -> int:
    """The run nearest to the middle of the design."""
    parameters = _parameters(runs)
    apart = separations(unit_cube(parameters), np.median(parameters, axis=0)[None])
    return int(apart.sum(axis=2).argmin())


def _kind(runs: Runs, setup: Setup, level: str, fine: Meshes | None = None) -> Meshes:
    """How the runs' meshes differ. Coarse runs follow the `fine` ones where they can."""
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
    width = np.ptp(boxes[0], axis=0).max() / first.n_cells ** (1 / first.cell_dim)
    stretch = fine == "stretched" or np.ptp(boxes, axis=0).max() > _SAME_BOX * width
    resampled: Meshes = "stretched" if stretch else "remeshed"
    if not alike:
        return resampled
    middle = runs.mesh_of(centre := _centre(runs))
    cause = f"its shape, beside that of the run at {show(runs.points[centre])},"
    _each(runs, lambda k, _: morphed(middle, runs.mesh_of(k).points, cause).n_cells, level)
    # A mesher may come to the same cells each time, and yet put their points anywhere.
    if fine in ("remeshed", "stretched") or _erratic(runs):
        with suppress(InputError):
            _on_one_domain(runs, resampled, None, setup.maps, level)
            return resampled
    return "morphed"


def _erratic(runs: Runs) -> bool:
    """Whether the points follow the parameters in no way that the runs can show."""
    if len(runs) < len(runs.points[0]) + 3:
        return False
    # What a stretch of the box explains is no evidence.
    boxes = _shapes(runs, "stretched").reshape(len(runs), 2, 1, -1)
    sides = boxes[:, 1] - boxes[:, 0]
    x = _shapes(runs, "morphed").reshape(len(runs), -1, boxes.shape[-1]) - boxes[:, 0]
    x = (x / np.where(sides > 0, sides, 1))[:, :: 1 + x.shape[1] // 1000].reshape(len(runs), -1)
    if (stray := _typical(x - np.median(x, axis=0))) < _ROUGH_SHAPE / 10:
        return False
    return _typical(fit_shapes(_parameters(runs), x)[1] - x) > _ERRATIC * stray


def _shapes(runs: Runs, kind: Meshes) -> Floats:
    """Each run's points, or its box, as a row."""
    meshes = map(runs.mesh_of, range(len(runs)))
    return np.array([(m.points if kind == "morphed" else bounds(m)).ravel() for m in meshes])


def _typical(misses: Floats) -> float:
    return float(np.median(np.abs(misses).max(axis=1)))


def _parameters(runs: Runs) -> Floats:
    return np.array([list(mu.values()) for mu in runs.points])


def _reference(runs: Runs, kind: Meshes, given: Mesh | None, maps: DomainMaps, level: str) -> Mesh:
    """The level's reference mesh, on the domain of the `given` mesh or of the central run."""
    from nirb_core.files.steps.common_mesh import common_mesh

    meshes = _on_one_domain(runs, kind, given, maps, level)
    if given is None or level == "coarse":
        return common_mesh(meshes, _SLACK)
    try:
        check_domain(meshes[0], given, None)
    except InputError as error:
        raise InputError(f"the mesh of [geometry] (target) fits no fine run: {error}") from error
    return given


def _on_one_domain(
    runs: Runs, kind: Meshes, given: Mesh | None, maps: DomainMaps, level: str
) -> list[Mesh]:
    """The meshes that the reference must resolve, on its domain. Refuses a run that is on none."""
    if kind == "fixed":
        return [runs.mesh]
    middle = runs.mesh_of(centre := _centre(runs))
    if kind == "morphed":
        return [middle]
    target = given or middle
    meshes = _each(
        runs, lambda k, mu: on_reference_domain(runs.mesh_of(k), kind, target, mu, maps), level
    )
    # The central run may be the odd one: two others that agree then outvote it.
    witness, others = centre, [k for k in range(len(runs)) if k != centre][:2]
    if len(others) == 2 and not _fits(meshes[others[0]], meshes[centre]):
        witness = others[0] if _fits(meshes[others[0]], meshes[others[1]]) else centre
    _each(runs, lambda k, _: check_domain(meshes[k], meshes[witness], kind), level)
    return meshes


def _fits(one: Mesh, other: Mesh) -> bool:
    with suppress(InputError):
        check_domain(one, other, None)
        return True
    return False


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
    weakref.finalize(repair, _remove, folder)
    entries = _each(runs, store, level)
    return Runs(runs.points, runs.failures, 0, entries, read_mesh(entries[0]), repair)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    remove_if_killed(folder, wanted=False)
