"""True errors of a model, against fine runs at parameters of the caller's choice."""

import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.time_rules import any_times, early_end_advice, one_span
from nirb_core.analysis.validation.cases import Case, Validation, compare, tabulate
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh, renumbering
from nirb_core.data.parameters import Point, as_rows, distinct, show
from nirb_core.data.times import same_times
from nirb_core.method.distances import twins
from nirb_core.model.data import ModelData
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.protocols.recipes import Component, Solver, as_component
from nirb_core.running.failures import combined
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.alignment.align import aligned_coarse, aligned_fine
from nirb_core.training.alignment.physical_errors import physical_errors
from nirb_core.training.grids import operators_of
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.projection import errors_on_mesh, project_runs


def validate(
    model: Model,
    fine: Solver,
    points: Iterable[Point],
    *,
    store: str | PathLike[str] | None = None,
    jobs: int = 1,
    executor: Any = None,
    skip_failed: bool = False,
    progress: bool = False,
) -> Validation:
    """Measure a model's true errors, beside those of its alternatives.

    Args:
        model: The model.
        fine: The fine solver, as in training.
        points: Where to compare: parameters that training has not seen.
        store: As for `train`, as are `jobs`, `executor`, `skip_failed` and `progress`.
    """
    with showing(progress), Runner(store, jobs, executor) as runner:
        return validate_with(runner, model, as_component("fine", fine), points, skip_failed)


def validate_with(
    runner: Runner, model: Model, fine: Component, points: Iterable[Point], skip_failed: bool
) -> Validation:
    predictor = predictor_of(model)
    design = predictor.checked(listed(points, model.space))
    near = twins(predictor.data.parameters, as_rows(design))
    if seen := [mu for mu, row in zip(design, near, strict=True) if row.any()]:
        message = (
            f"{len(seen)} of the {len(design)} points, such as {show(seen[0])}, are training "
            "points or all but, where the error is far smaller than elsewhere. Choose others (for "
            "Sobol points, another seed), or leave each out in turn"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)
    source, data = predictor.components.coarse, predictor.data
    times = any_times if data.alignment.steady or data.alignment.hold else one_span
    one_mesh = data.alignment.fixed
    if predictor.needs_solver or (source.component and not source.component.precomputed):
        pairs = run_pairs(
            runner,
            fine,
            source.solver(),
            design,
            skip_failed=skip_failed,
            times=times,
            same_mesh=one_mesh,
            vet=lambda first, _: _check_alike(first, data),
        ).accepted(skip_failed)
        runs, coarse = pairs.fine, pairs.coarse
    else:
        runs = runner.run(fine, distinct(design), "fine runs", times=times, same_mesh=one_mesh)
        if not runs:
            raise combined([message for _, message in runs.failures], len(design))
        failures = [f"fine solver: {message}" for _, message in runs.failures]
        Pairs(runs, runs, failures, runner.keeps_runs).accepted(skip_failed)
        coarse = None
    _check_alike(runs, data)
    cases = measure(predictor, runs, coarse)
    found = {tuple(case.mu.values()): case for case in cases}  # a point given twice was run once
    return Validation(tuple(found[key] for mu in design if (key := tuple(mu.values())) in found))


def measure(predictor: Predictor, fine: Runs, coarse: Runs | None) -> list[Case]:
    """The cases of these runs. Only a model that needs no solver can do without `coarse`."""
    data, norms, points = predictor.data, predictor.norms, fine.points
    reduced = [predictor.reduce(run, mu) for run, mu in zip(coarse or (), points, strict=False)]
    solutions = predictor.combine(points, reduced)
    estimates = np.array([solution.errors for solution in solutions])
    own = [np.array([s.coordinates[name] for s in solutions]) for name in data.names]
    alignment, grids, operators = data.alignment, data.grids, operators_of(data.grids)
    if alignment.fine == "fixed" and _other_mesh(fine, grids.mesh):
        alignment = attrs.evolve(alignment, fine="remeshed")  # the one odd run, left out
    solved = fine, coarse
    fine = aligned_fine(fine, alignment, grids.mesh, grids.times, predictor.maps)
    if coarse is not None:
        coarse = aligned_coarse(coarse, alignment, grids.coarse_mesh, grids.times, predictor.maps)
    runs = project_runs(fine, coarse, data.fields, operators, predictor.time_transfer)
    maps = [m.at(m.process.kernel(runs.parameters)) for m in data.methods.maps]
    if not alignment.fixed:
        plain, projection = (
            [norms.confine(Z)[..., part] for part in norms.fields] for Z in (runs.coarse, runs.fine)
        )
        given = {"plain": coarse and plain, "rectified": own, "projection": projection}
        coordinates = {key: each for key, each in (given | {"parameters": maps}).items() if each}
        errors = physical_errors(predictor, alignment, *solved, coordinates)
        return tabulate(points, errors | {"estimate": estimates})

    def squares(coordinates: Sequence[Floats]) -> Floats:
        if sum(alpha.shape[2] for alpha in coordinates) == runs.fine.shape[2]:
            return runs.errors(np.concatenate(coordinates, axis=2), norms)
        return errors_on_mesh(fine, data.fields, operators, coordinates)

    parametric = squares(maps) if maps else None
    return compare(points, runs, norms, squares(own), parametric, estimates, coarse is not None)


def _check_alike(runs: Runs, data: ModelData) -> None:
    grids, spans = data.grids, runs.all_times()
    kinds = {name: (at, shape[1:]) for name, (at, shape) in runs.shapes.items()}
    if data.alignment.fine == "fixed" and (mesh := _other_mesh(runs, grids.mesh)):
        fault = f"their mesh is {mesh!r}, and the model's {grids.mesh!r}"
    elif odd_times := [t for t in spans if not _timed_alike(t, data)]:
        both = odd_times[0], grids.times
        ours, theirs = (f"{len(t)} in [{t[0]:.12g}, {t[-1]:.12g}]" for t in both)
        fault = f"their times are {ours}, and the model's {theirs}"
        if odd_times[0][-1] < grids.times[-1]:
            fault += f". {early_end_advice(*both)[:-1]}, and train again"
    elif odd := [f for f in grids.layouts if kinds.get(f.name) != (f.location, f.shape[1:])]:
        fault = f"they lack the field {odd[0].name!r} as {odd[0].location} data {odd[0].shape}"
    else:
        return
    raise InputError(f"the fine runs differ from those of training: {fault}")


def _other_mesh(runs: Runs, mesh: Mesh) -> Mesh | None:
    """A run's that is not `mesh`. The first release grouped cells by type, which is no matter."""
    meshes = [runs.mesh] if runs.one_mesh else runs.meshes()
    return next((m for m in meshes if not m.matches(mesh) and renumbering(m, mesh) is None), None)


def _timed_alike(times: Floats, data: ModelData) -> bool:
    """Whether a run has the steps that all of training had; or else their span, within a step."""
    alignment, model = data.alignment, data.grids.times
    if alignment.steady or alignment.hold:
        return True
    if alignment.end is None or len(times) == 1:
        return same_times(model, times)
    step = min(0.99 * np.diff(times).max(), np.ptp(times) / 4)
    return bool(times[0] - model[0] < step and abs(times[-1] - alignment.end) < step)
