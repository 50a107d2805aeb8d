"""True errors of a model, against fine runs at parameters of the caller's choice."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.alignment.time_rules import any_times, early_end_advice, one_span
from nirb_core.analysis.validation.baselines import Baselines
from nirb_core.analysis.validation.cases import Case, Found, Validation, case_of, found_in
from nirb_core.analysis.validation.outputs import compared
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh, renumbering
from nirb_core.data.parameters import Point, show
from nirb_core.data.times import same_times
from nirb_core.model.data import Baseline, ModelData
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.model.verdict import Errors
from nirb_core.protocols.recipes import Component, Solver, as_component
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.baselines import baselines_of
from nirb_core.training.pairs import Pairs, repeating, run_pairs
from nirb_core.training.true_errors import TrueErrors, Values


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
    predictor = predictor_of(model)
    with showing(progress), Runner(store, jobs, executor) as runner:
        solver, design = as_component("fine", fine), listed(points, model.space)
        found = validate_with(runner, model, solver, design, skip_failed)
    if predictor.data.baselines.keys() >= set(predictor.data.names):
        return found

    @functools.cache
    def again() -> list[Case]:
        with warnings.catch_warnings(), Runner(store, jobs, executor) as runner:
            warnings.simplefilter("ignore", NirbWarning)  # they have been given
            baselines = baselines_of(runner, predictor, solver)
            pairs = _run(runner, predictor, solver, [case.mu for case in found.cases], False)
            return measure(predictor, pairs, baselines)

    def more(mu: Point) -> Found:
        return next(found_in(case) for case in again() if case.mu == mu)

    each = (
        case_of(c.mu, found_in(c), c.outputs, functools.partial(more, c.mu)) for c in found.cases
    )
    return Validation(tuple(each))


def validate_with(
    runner: Runner, model: Model, fine: Component, points: Iterable[Point], skip_failed: bool
) -> Validation:
    predictor = predictor_of(model)
    design = predictor.checked(listed(points, model.space))
    near = repeating(model.space, model.points, design)
    if seen := [mu for mu, row in zip(design, near, strict=True) if row.any()]:
        message = (
            f"{len(seen)} of the {len(design)} points, such as {show(seen[0])}, are training "
            "points or all but, where the error is far smaller than elsewhere. Choose others (for "
            "Sobol points, another seed), or leave each out in turn"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)
    cases = measure(predictor, _run(runner, predictor, fine, design, skip_failed))
    found = {tuple(case.mu.values()): case for case in cases}  # a point given twice was run once
    return Validation(tuple(found[key] for mu in design if (key := tuple(mu.values())) in found))


def _run(
    runner: Runner, predictor: Predictor, fine: Component, points: list[Point], skip_failed: bool
) -> Pairs:
    source, data = predictor.components.coarse, predictor.data
    solves = predictor.needs_solver or (source.component and not source.component.precomputed)
    free = data.alignment.steady or data.alignment.hold or predictor.space.loads
    pairs = run_pairs(
        runner,
        fine,
        source.solver() if solves else None,
        points,
        skip_failed=skip_failed,
        times=any_times if free else one_span,
        same_mesh=data.alignment.fixed,
        vet=lambda first, _: _check_alike(first, predictor),
    ).accepted(skip_failed)
    _check_alike(pairs.fine, predictor)
    return pairs


def measure(
    predictor: Predictor, pairs: Pairs, baselines: Mapping[str, Baseline] | None = None
) -> list[Case]:
    """The cases of these runs. Only a model that needs no solver can do without coarse ones."""
    data, alignment, cases = predictor.data, predictor.data.alignment, []
    if alignment.fine == "fixed" and _other_mesh(pairs.fine, data.grids.mesh):
        alignment = attrs.evolve(alignment, fine="remeshed")  # the one odd run, left out
    true, baselines = TrueErrors(predictor, alignment), baselines or data.baselines
    others = Baselines(predictor, baselines) if baselines.keys() >= set(data.names) else None
    for k, mu in enumerate(pairs.fine.points):
        fine, coarse = pairs.fine[k], pairs.coarse[k] if pairs.coarse else None
        aligned = None if coarse is None else predictor.aligned(coarse, mu)
        (solution,) = predictor.solutions([mu], [aligned] if aligned else [])
        given: dict[str, Values] = {"rectified": solution.values}
        given |= others.at(mu, fine, alignment.fine, aligned) if others else {}
        errors = true.of(mu, fine, coarse, given) | {"estimate": solution.errors}
        found = {key: Errors(*e[:2].tolist()) for key, e in errors.items()}
        cases.append(case_of(mu, found, compared(predictor, solution, fine)))
    return cases


def _check_alike(runs: Runs, predictor: Predictor) -> None:
    data, grids = predictor.data, predictor.data.grids
    spans = zip(runs.all_times(), (predictor.lasting(mu).times for mu in runs.points), strict=True)
    kinds = {name: (at, shape[1:]) for name, (at, shape) in runs.shapes.items()}
    layouts = [f for f in grids.layouts if f.name != MOTION]
    if data.alignment.fine == "fixed" and (mesh := _other_mesh(runs, grids.mesh)):
        fault = f"their mesh is {mesh!r}, and the model's {grids.mesh!r}"
    elif odd_times := [both for both in spans if not _timed_alike(*both, data)]:
        both = odd_times[0]
        ours, theirs = (f"{len(t)} in [{t[0]:.12g}, {t[-1]:.12g}]" for t in both)
        fault = f"their times are {ours}, and the model's {theirs}"
        if both[0][-1] < both[1][-1]:
            fault += f". {early_end_advice(*both)[:-1]}, and train again"
    elif odd := [f for f in layouts if kinds.get(f.name) != (f.location, f.shape[1:])]:
        fault = f"they lack the field {odd[0].name!r} as {odd[0].location} data {odd[0].shape}"
    else:
        return
    raise InputError(f"the fine runs differ from those of training: {fault}")


def _other_mesh(runs: Runs, mesh: Mesh) -> Mesh | None:
    """A run's that is not `mesh`. The first release grouped cells by type, which is no matter."""
    meshes = [runs.mesh] if runs.one_mesh else runs.meshes()
    return next((m for m in meshes if not m.matches(mesh) and renumbering(m, mesh) is None), None)


def _timed_alike(times: Floats, model: Floats, data: ModelData) -> bool:
    """Whether a run has the steps that all of training had; or else their span, within a step."""
    alignment = data.alignment
    if alignment.steady or alignment.hold:
        return True
    end = model[-1] if data.design.space.loads else alignment.end
    if end is None or len(times) == 1:
        return same_times(model, times)
    step = min(0.99 * np.diff(times).max(), np.ptp(times) / 4)
    ends_well = times[-1] > end - step if data.design.space.loads else abs(times[-1] - end) < step
    return bool(times[0] - model[0] < step and ends_well)
