"""True errors of a model, against fine runs at parameters of the caller's choice."""

import warnings
from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np

from nirb_core.analysis.cases import Validation, compare
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point, show
from nirb_core.model.data import Grids
from nirb_core.model.model import Model, predictor_of
from nirb_core.protocols.recipes import Component, Solver, as_component
from nirb_core.running.consistency import same_times
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.grids import operators_of
from nirb_core.training.pairs import run_pairs
from nirb_core.training.projection import project_runs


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
    """Compare the predictions at `points` with runs of `fine`. The options are those of `train`."""
    with showing(progress), Runner(store, jobs, executor) as runner:
        return validate_with(runner, model, as_component("fine", fine), points, skip_failed)


def validate_with(
    runner: Runner, model: Model, fine: Component, points: Iterable[Point], skip_failed: bool
) -> Validation:
    predictor = predictor_of(model)
    design = predictor.checked(listed(points, model.space))
    if seen := [mu for mu in design if mu in model.points]:
        message = (
            f"{len(seen)} of the {len(design)} points, such as {show(seen[0])}, are training "
            "points, where the error is far smaller than elsewhere. Choose others (for Sobol "
            "points, another seed), or leave each out in turn"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)
    pairs = run_pairs(runner, fine, predictor.coarse.solver(), design).accepted(skip_failed)
    model_data = predictor.data
    _check_alike(pairs.fine, model_data.grids)
    predictor.project(pairs.coarse[0])  # refuses another coarse mesh
    runs = project_runs(
        pairs.fine,
        pairs.coarse,
        model_data.fields,
        operators_of(model_data.grids),
        predictor.time_transfer,
    )
    predictions = predictor.rectify(pairs.fine.points, runs.coarse)
    alpha = np.array([np.hstack(list(p.coordinates.values())) for p in predictions])
    estimates = np.array([p.estimate for p in predictions])
    cases = compare(pairs.fine.points, runs, predictor.norms, alpha, estimates)
    found = {tuple(case.mu.values()): case for case in cases}  # a point given twice was run once
    return Validation(tuple(found[key] for mu in design if (key := tuple(mu.values())) in found))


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
