"""Runs with times and meshes of their own, resampled so that they can be compared."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.alignment.alignment import Alignment, Meshes, check_domain, on_reference
from nirb_core.alignment.maps import DomainMaps
from nirb_core.alignment.meshes import (
    central_run,
    check_pairs,
    for_each_run,
    kind_of,
    on_one_domain,
    predicted_shapes,
)
from nirb_core.alignment.resampling_errors import with_errors
from nirb_core.alignment.time_rules import any_times, one_span
from nirb_core.alignment.times import ends_anywhere, holds, model_times, sparse_run_notes
from nirb_core.data.arrays import Floats
from nirb_core.data.complex_values import as_complex
from nirb_core.data.copies import changed
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, has_geometry
from nirb_core.data.parameters import ParameterSpace, Point, show
from nirb_core.data.times import same_times
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.maps import packed_maps
from nirb_core.running.external.process import remove_if_killed
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.running.store.entry import Summary, read_mesh, read_summary, write_entry
from nirb_core.training.grids import coarse_to_fine, grids_of
from nirb_core.training.outputs import check_outputs
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.physics import check_physics
from nirb_core.training.setup import Setup

# Times the volume of another run's cell. A split makes up to four cells, so they end about as fine.
_SLACK = 2.5


class Aligned(NamedTuple):
    """The `pairs` on one mesh for each level, with the fine ones at the model's times."""

    pairs: Pairs
    alignment: Alignment
    notes: tuple[str, ...]


def solve_pairs(runner: Runner, setup: Setup, points: Sequence[Point], skip_failed: bool) -> Pairs:
    """Both solvers' runs as they come, on any meshes, and at any times that the setup allows."""

    def vet(fine: Runs, coarse: Runs) -> None:
        """Refuse other fields, other domains or bad maps before more fine runs are spent."""
        grids, k = grids_of(fine, coarse, setup.transfer), coarse.points.index(fine.points[0])
        setup.competing(listed(points).space, grids)
        check_physics(setup.physics, grids)
        if not grids.by_meshes:
            return
        grids = attrs.evolve(grids, mesh=fine.mesh_of(0), coarse_mesh=coarse.mesh_of(k))
        try:
            coarse_to_fine(grids, grids.layouts[0].coarse_location, grids.layouts[0].location)
        except InputError as error:
            raise InputError(f"at {show(fine.points[0])}: {error}") from error
        on_one_domain(
            coarse, kind_of(coarse, setup.maps, setup.mesh, "coarse"), None, setup.maps, "coarse"
        )

    check_outputs(runner, setup, points)
    return run_pairs(
        runner,
        setup.fine,
        setup.coarse,
        points,
        skip_failed=skip_failed,
        times=any_times if ends_anywhere(setup.time) else one_span,
        same_mesh=False,
        vet=vet,
    )


def align(setup: Setup, pairs: Pairs, space: ParameterSpace) -> Aligned:
    """Find how each level's meshes differ, and bring its runs to a reference mesh."""
    fine, coarse, maps, grid = pairs.fine, pairs.coarse, setup.maps, setup.time
    by_meshes = grids_of(fine, coarse, setup.transfer).by_meshes
    if coarse is not None and by_meshes:
        check_pairs(fine[: len(coarse)], coarse)
    times = model_times(grid, fine)
    kind = kind_of(fine, maps, setup.mesh, "fine")
    kind = "remeshed" if setup.mesh and kind == "fixed" else kind
    mesh = reference_mesh(fine, kind, setup.mesh, maps, "fine")
    shapes, held_out, notes = predicted_shapes(fine, kind, mesh, space)
    notes += sparse_run_notes(grid, fine)
    own = fine.all_times()
    end = None if all(same_times(times, t) for t in own) else min(float(t[-1]) for t in own)
    scripts, files = packed_maps(maps)
    alignment = Alignment(
        grid.steady,
        holds(grid),
        kind,
        "fixed",
        end,
        shapes,
        scripts=scripts,
        files=files,
        columns=tuple(space.columns),
    )
    alignment = attrs.evolve(alignment, motion=max(_motion(fine), _motion(coarse)))
    if coarse is not None:
        # A cheap model of another kind has a domain of its own, which the fine maps do not fit.
        own_maps, given, like = (
            (maps, setup.mesh, kind) if by_meshes else (DomainMaps(), None, None)
        )
        coarse_kind = kind_of(coarse, own_maps, given, "coarse", fine=like)
        coarse_mesh = reference_mesh(coarse, coarse_kind, given, own_maps, "coarse")
        alignment = attrs.evolve(alignment, coarse=coarse_kind)
        if alignment.remeshes_coarse:
            cells = np.array([own.n_cells for own in coarse.meshes()], float)
            alignment = attrs.evolve(alignment, coarse_cells=cells)
        coarse = aligned_coarse(coarse, alignment, coarse_mesh, times, maps)
    fine = aligned_fine(fine, alignment, mesh, times, maps)
    alignment = with_errors(alignment, pairs.fine, fine, maps, held_out)
    return Aligned(attrs.evolve(pairs, fine=fine, coarse=coarse), alignment, tuple(notes))


def comparable(setup: Setup, runs: Runs) -> Runs:
    """Coarse runs on the mesh of the central one, which is enough to tell them apart."""
    kind, grid = (
        kind_of(runs, setup.maps, setup.mesh, "coarse"),
        attrs.evolve(setup.time, count=None, values=None),
    )
    mesh = reference_mesh(runs.take([central_run(runs)]), kind, None, setup.maps, "coarse")
    times = model_times(grid, runs) if ends_anywhere(grid) else runs.times(0)
    alignment = Alignment(grid.steady, holds(grid), coarse=kind, motion=_motion(runs))
    return aligned_coarse(runs, alignment, mesh, times, setup.maps)


def reference_mesh(
    runs: Runs, kind: Meshes, given: Mesh | None, maps: DomainMaps, level: str
) -> Mesh:
    """The level's reference mesh, on the domain of the `given` mesh or of the central run."""
    from nirb_core.files.steps.common_mesh import common_mesh

    if not has_geometry(runs.mesh) and given is None:
        return runs.mesh
    meshes = on_one_domain(runs, kind, given, maps, level)
    if given is None or level == "coarse":
        return common_mesh(meshes, _SLACK)
    try:
        check_domain(meshes[0], given, None)
    except InputError as error:
        raise InputError(f"the mesh of [geometry] (target) fits no fine run: {error}") from error
    return given


def aligned_fine(
    runs: Runs, alignment: Alignment, mesh: Mesh, times: Floats, maps: DomainMaps
) -> Runs:
    """The runs on `mesh` at `times`; the very same `runs`, if they are so already."""
    alike = all(same_times(times, t) for t in runs.all_times())
    if alike and not alignment.motion and alignment.fine == "fixed" and runs.mesh.matches(mesh):
        return runs

    def resampled(k: int, mu: Point) -> Trajectory:
        run = alignment.timed(runs[k], times, resample=True)
        run = on_reference(run, alignment.fine, mesh, mu, maps)
        return changed(run, mesh=mesh, times=times)

    return _stored(runs, resampled, "fine")


def aligned_coarse(
    runs: Runs, alignment: Alignment, mesh: Mesh, times: Floats, maps: DomainMaps
) -> Runs:
    timed = not (alignment.steady or alignment.hold or alignment.motion)
    if timed and alignment.coarse == "fixed" and runs.mesh.matches(mesh):
        return runs

    def resampled(k: int, mu: Point) -> Trajectory:
        run = alignment.timed(runs[k], times, resample=False)
        return on_reference(run, alignment.coarse, mesh, mu, maps)

    return _stored(runs, resampled, "coarse")


def _motion(runs: Runs | None) -> int:
    """The components of the runs' displacement; 0 if no mesh moves in time."""
    moving = (runs[k].motion for k in range(len(runs)) if runs.moves(k)) if runs else ()
    return max((motion.shape[2] for motion in moving if motion is not None), default=0)


def _stored(runs: Runs, resampled: Callable[[int, Point], Trajectory], level: str) -> Runs:
    """The resampled runs in a temporary folder, since training reads each several times."""
    folder = Path(tempfile.mkdtemp(prefix="nirb-resampled-"))
    remove_if_killed(folder)

    def store(k: int, mu: Point) -> Summary:
        run = as_complex(resampled(k, mu), runs.complex_fields)
        write_entry(path := folder / f"{k}.npz", run, level, mu, runs.seconds[k])
        return read_summary(path, verify=False)

    def repair(mu: Point, *_: object) -> Summary:
        return store(runs.points.index(mu), mu)

    # Every selection of these runs holds `repair`, so the folder lasts as long as any of them.
    weakref.finalize(repair, _remove, folder)
    entries = for_each_run(runs, store, level)
    return Runs(runs.points, runs.failures, 0, entries, read_mesh(entries[0]), repair)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    remove_if_killed(folder, wanted=False)
