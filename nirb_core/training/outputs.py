"""Named outputs in training: a check before the fine runs, and their tables after."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence

import attrs

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import has_geometry
from nirb_core.data.parameters import ParameterSpace, Point, show
from nirb_core.model.conservation import left_out_goals
from nirb_core.model.named import Named, warn_of_gaps
from nirb_core.model.predictor import Predictor
from nirb_core.outputs.evaluation import Outside
from nirb_core.outputs.expression import Absent
from nirb_core.outputs.learning import unit_rows
from nirb_core.outputs.learnt import Learnt, Samples
from nirb_core.outputs.named import Declared, Definition, Measured, checked_definitions
from nirb_core.outputs.sites import Geometry
from nirb_core.outputs.source import scope_of
from nirb_core.running.progress import track
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.pairs import Pairs
from nirb_core.training.setup import Setup

_NOT_KEPT = (
    "\nThe run at {} was stored by an earlier release, which kept no regions and no tables. To "
    "solve it again, remove it with `nirb store --clear`."
)
# A coarse solve for each prediction is worth it for an output that errs by more, and gains more.
_POOR, _GAIN = 1e-3, 2
_KEPT = (
    "No field needs the coarse run, but {} {} far less with it, so the model keeps its solver. "
    "Distil the model to do without."
)
_FORGONE = 'With a coarse run, {} would err far less. To keep one, let "basis" compete too.'


def check_outputs(runner: Runner, setup: Setup, points: Sequence[Point]) -> None:
    """Refuse an output that the runs cannot give: on a coarse run, or else on one fine run.

    Both are runs of the design, so nothing is solved twice.
    """
    space = ParameterSpace.around(points)
    if not (outputs := checked_definitions(setup.outputs, space)):
        return
    coarse = runner.run(setup.coarse, points[:1], "first coarse run") if setup.coarse else None
    # A cheap model of another kind tells nothing of the fine runs' fields.
    if setup.coarse and coarse and setup.transfer is None and has_geometry(coarse.mesh):
        faults = _faults(outputs, coarse, 0, space)
        # The fine runs have the same fields, but may have more sets and tables. Later refusals may
        # only follow from the first.
        refusals = Declared(outputs, scope_of(coarse.as_solved(0), space)).refusals
        if refusals and not isinstance(first := next(iter(refusals.values())), Absent):
            raise first
        if any(isinstance(error, Outside) for error in faults.values()):  # other shapes may hold it
            coarse = runner.run(setup.coarse, points, "coarse runs", same_mesh=False)
            clean = (k for k in range(len(coarse)) if not _faults(outputs, coarse, k, space))
            if (k := next(clean, None)) is None and coarse.one_mesh:
                raise next(error for error in faults.values() if isinstance(error, Outside))
            points, faults = [coarse.points[k or 0]], faults if k is None else {}
        if not faults and runner.keeps_runs:
            return
    if fine := runner.run(setup.fine, points[:1], "first fine run"):
        for error in _faults(outputs, fine, 0, space).values():
            raise _explained(error, fine, 0)


def _faults(
    outputs: Mapping[str, Definition], runs: Runs, k: int, space: ParameterSpace
) -> dict[str, InputError]:
    measured = Measured.of(outputs, runs.as_solved(k), runs.points[k], space)
    faults: dict[str, InputError] = {}
    for name in outputs:
        try:
            measured[name]
        except InputError as error:
            if not faults or name not in measured.declared.refusals:
                faults[name] = error
    return faults


def _explained(error: InputError, runs: Runs, k: int) -> InputError:
    if runs.predates_extras(k) and isinstance(error, Absent):
        return InputError(str(error) + _NOT_KEPT.format(show(runs.points[k])))
    return InputError(f"in the fine run at {show(runs.points[k])}, {error}")


def with_outputs(
    predictor: Predictor,
    outputs: Mapping[str, Definition],
    pairs: Pairs,
    held_out: Callable[[int], Mapping[str, Floats]],
    may_solve: bool,
) -> Predictor:
    """The model with these outputs learnt. `pairs` are the runs as they were solved.

    If it `may_solve`, the model keeps for its outputs a coarse solver that no field needs,
    unless it has loads: it could then not be stepped.
    """
    if not (outputs := checked_definitions(outputs, predictor.space)):
        return predictor
    space, points = predictor.space, pairs.fine.points
    named = Named({}, outputs, predictor.fine_space, space)
    samples = {name: Samples() for name in outputs}
    geometry: Geometry | None = None
    guiding = pairs.coarse if predictor.needs_solver or not space.loads else None
    with track("outputs", len(points)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # training has given them
        for k, mu in enumerate(points):
            fine = Measured.of(outputs, pairs.fine.as_solved(k), mu, space, geometry)
            coarse = guiding[k] if guiding else None
            runs = [predictor.aligned(coarse, mu)] if coarse and predictor.needs_solver else []
            (solution,) = predictor.solutions([mu], runs)
            goals = left_out_goals(predictor.data.integrals, k)
            left_out = attrs.evolve(solution, coordinates=held_out(k), goals=goals)
            guides = named.of_coarse(coarse, mu) if coarse else {}
            fields = named.of_field(solution), named.of_field(left_out)
            for name, each in samples.items():
                try:
                    truth, end = fine.or_gap(name), fine.end(name)
                except InputError as error:
                    raise _explained(error, pairs.fine, k) from error.__cause__
                each.add(truth, end, guides.get(name), *(f.if_possible(name) for f in fields))
            geometry = fine.source.geometry(0)
            advance()
    X = None if space.loads else unit_rows(space, points)
    learnt = {name: samples[name].learnt(name, text, X) for name, text in outputs.items()}
    for name in outputs:
        warn_of_gaps(name, learnt[name].table.fine, points)
    if predictor.needs_solver:
        return predictor.with_outputs(learnt, outputs)
    record = predictor.data.record
    gaining = [name for name, each in learnt.items() if _needs_coarse(each)]
    if gaining and may_solve:
        reason = _KEPT.format(", ".join(gaining), "err" if gaining[1:] else "errs")
        record = attrs.evolve(record, reason=reason)
    else:
        learnt = {name: each.without_coarse(name) for name, each in learnt.items()}
        notes = [_FORGONE.format(", ".join(gaining))] * bool(gaining)
        record = attrs.evolve(record, notes=(*record.notes, *notes))
    return predictor.with_outputs(learnt, outputs, record=record)


def _needs_coarse(learnt: Learnt) -> bool:
    errors = {r: learnt.table.relative_errors(x.held_out).mean() for r, x in learnt.routes.items()}
    guided = errors.pop("coarse", math.inf)
    return bool(min(errors.values(), default=math.inf) > max(_POOR, _GAIN * guided))
