"""True errors of a model, against fine runs at parameters of the caller's choice."""

import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import numpy as np

from nirb_core.analysis.cases import Case, Validation, compare
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point, distinct, show
from nirb_core.method.distances import twins
from nirb_core.model.data import Grids
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.protocols.recipes import Component, Solver, as_component
from nirb_core.running.failures import combined
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.running.times import same_times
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
    near = twins(predictor.data.parameters, np.array([list(mu.values()) for mu in design]))
    if seen := [mu for mu, row in zip(design, near, strict=True) if row.any()]:
        message = (
            f"{len(seen)} of the {len(design)} points, such as {show(seen[0])}, are training "
            "points or all but, where the error is far smaller than elsewhere. Choose others (for "
            "Sobol points, another seed), or leave each out in turn"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)
    source = predictor.components.coarse
    if predictor.needs_solver or (source.part and not source.part.precomputed):
        pairs = run_pairs(
            runner,
            fine,
            source.solver(),
            design,
            skip_failed=skip_failed,
            vet=lambda first, _: _check_alike(first, predictor.data.grids),
        ).accepted(skip_failed)
        cases = measure(predictor, pairs.fine, pairs.coarse)
    else:
        runs = runner.run(fine, distinct(design), "fine runs", same_times=True)
        if not runs:
            raise combined([message for _, message in runs.failures], len(design))
        failures = [f"fine solver: {message}" for _, message in runs.failures]
        Pairs(runs, runs, failures, runner.keeps_runs).accepted(skip_failed)
        cases = measure(predictor, runs, None)
    found = {tuple(case.mu.values()): case for case in cases}  # a point given twice was run once
    return Validation(tuple(found[key] for mu in design if (key := tuple(mu.values())) in found))


def measure(predictor: Predictor, fine: Runs, coarse: Runs | None) -> list[Case]:
    """The cases of these runs. Only a model that needs no solver can do without `coarse`."""
    data, norms, points = predictor.data, predictor.norms, fine.points
    _check_alike(fine, data.grids)
    reduced = [predictor.reduce(run, mu) for run, mu in zip(coarse or (), points, strict=False)]
    solutions = predictor.combine(points, reduced)
    operators = operators_of(data.grids)
    runs = project_runs(fine, coarse, data.fields, operators, predictor.time_transfer)

    def squares(coordinates: Sequence[Floats]) -> Floats:
        if sum(alpha.shape[2] for alpha in coordinates) == runs.fine.shape[2]:
            return runs.errors(np.concatenate(coordinates, axis=2), norms)
        return errors_on_mesh(fine, data.fields, operators, coordinates)

    rectified = squares([np.array([s.coordinates[name] for s in solutions]) for name in data.names])
    maps = [m.at(m.process.kernel(runs.parameters)) for m in data.methods.maps]
    estimates = np.array([solution.errors for solution in solutions])
    parametric = squares(maps) if maps else None
    return compare(points, runs, norms, rectified, parametric, estimates, coarse is not None)


def _check_alike(runs: Runs, grids: Grids) -> None:
    times = runs.times(0)
    if not runs.mesh.matches(grids.mesh):
        fault = f"their mesh is {runs.mesh!r}, and the model's {grids.mesh!r}"
    elif not same_times(grids.times, times):
        ours, theirs = (f"{len(t)} in [{t[0]:g}, {t[-1]:g}]" for t in (times, grids.times))
        fault = f"their times are {ours}, and the model's {theirs}"
    elif odd := [f for f in grids.layouts if runs.shapes.get(f.name) != (f.location, f.shape)]:
        fault = f"they lack the field {odd[0].name!r} as {odd[0].location} data {odd[0].shape}"
    else:
        return
    raise InputError(f"the fine runs differ from those of training: {fault}")
