"""Fitting each method that competes, and choosing among them for each field."""

import functools
import math
import timeit
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbError, call_plugin
from nirb_core.data.fitting import Fit, Inputs
from nirb_core.method.cross_validation import Candidate, CrossValidation
from nirb_core.method.fits import NotFinite, checked_fit
from nirb_core.method.mixture import predicted, prepared
from nirb_core.method.norms import peaks_of
from nirb_core.method.selection import FEWEST_RUNS, Norm, mixed_errors
from nirb_core.protocols.components import Method
from nirb_core.running.progress import track
from nirb_core.training.methods import Entry
from nirb_core.training.race import may_win
from nirb_core.training.runs import Training
from nirb_core.training.subsets import first_runs
from nirb_core.training.workspace import Workspace

_GOOD_ENOUGH = 1e-3  # an h1 error below which no method that is slow to fit is tried
# On the benchmarks, errors go with the power 0.85 of the gap without a coarse run, 0.3 with one.
_GAP_POWER = 0.55
_LEAST_RATIO = 0.25  # a smaller one comes with a kernel so smooth that its spread says little
_NEW_POINTS = 64
_EXACT = 1e-9  # an error of round-off


@attrs.define(eq=False)
class Selection:
    """Each field's cross-validation, and the `weights` of its candidates; each method's state."""

    fields: Mapping[str, CrossValidation]
    weights: dict[str, Floats] = attrs.field(factory=dict)
    states: dict[str, Mapping[str, Any]] = attrs.field(factory=dict)
    seconds: dict[str, float] = attrs.field(factory=dict)  # of each method's prediction
    notes: list[str] = attrs.field(factory=list)

    def chosen(self, name: str) -> list[tuple[Candidate, float]]:
        each = zip(self.fields[name].candidates, self.weights[name].tolist(), strict=True)
        return [(candidate, weight) for candidate, weight in each if weight]

    def errors(self) -> Floats:
        """The relative errors `(runs, times, fields, 2)` of the chosen mixes on runs left out."""
        each = [mixed_errors(cv.products, self.weights[name]) for name, cv in self.fields.items()]
        return np.stack(each, axis=2)


def select(
    training: Training,
    entries: Sequence[Entry],
    defaults: Sequence[Entry],
    norm: Norm,
    workspace: Workspace,
) -> Selection:
    """The `entries` compete. A field that none of them learns goes to the first of `defaults`."""
    runs = training.every
    fields = {
        name: CrossValidation(field, training.sizes[:, :, f], norm, runs.groups)
        for f, (name, field) in enumerate(runs.fields.items())
    }
    selection = Selection(fields)
    enter = functools.partial(_enter, selection, training, workspace)
    for entry in entries:
        gains = {name: _gain(training, name, cv) for name, cv in fields.items()}
        wanted = [name for name in fields if _in_reach(entry, fields[name], gains[name])]
        if wanted and may_win(entry, training.runs, sorted(wanted, key=gains.__getitem__), fields):
            enter(entry, wanted, optional=len(entries) > 1)
        elif wanted and entry.named:
            selection.notes.append(
                f"The method {entry.name} is not fitted: it lost a pilot on a few time steps. "
                "Name it first to fit it whole."
            )
    if left := [name for name, cv in fields.items() if not cv.candidates]:
        tried = " or ".join(entry.name for entry in entries)
        if not (others := [each for each in defaults if each.name not in selection.states]):
            raise InputError(f"the field {left[0]!r} cannot be learnt by {tried}")
        enter(others[0], left, optional=False)
        selection.notes.append(
            f"The method {others[0].name} serves {', '.join(left)}, which {tried} does not learn, "
            "as with a field that is zero, uniform or round-off."
        )
    selection.weights = {name: cv.choice() for name, cv in fields.items()}
    _spare_the_solver(selection, {each.name for each in entries if "coarse" not in each.needs})
    return selection


def _gain(training: Training, name: str, cv: CrossValidation) -> float:
    """Of the best method so far on the coarse run, in the norm that chooses; 0 if unknown."""
    if training.coarse_errors is None or not cv.candidates:
        return 0
    squares = training.coarse_errors[:, :, training.runs.inputs.fields.index(name)]
    coarse = np.median(np.sqrt(squares / peaks_of(cv.sizes)).max(axis=1), axis=0)
    return float((coarse / (cv.best + 1e-300))[int(cv.norm == "h1")])


def _in_reach(entry: Entry, cv: CrossValidation, gain: float) -> bool:
    if not cv.candidates or len(cv.sizes) < FEWEST_RUNS:
        return not cv.candidates
    return entry.reach is None or bool(gain < entry.reach and cv.best[1] > _GOOD_ENOUGH)


def _enter(
    selection: Selection,
    training: Training,
    workspace: Workspace,
    entry: Entry,
    wanted: Sequence[str],
    optional: bool,
) -> None:
    """Fit a method. An `optional` one whose numbers fail on these runs is passed over."""
    fields, method = selection.fields, entry.component.value
    best = {name: tuple(cv.best.tolist()) for name, cv in fields.items() if cv.candidates}
    runs = training.runs if "coarse" in entry.needs else training.every

    def fitted(names: Sequence[str]) -> Fit:
        own = attrs.evolve(runs, wanted=names, to_beat=best)

        def fit() -> Fit:
            return checked_fit(call_plugin(method, "fit", own), own, method)

        return first_runs(workspace.kept(entry, own, training.mark, fit), len(training.sizes))

    parts = [[name] for name in wanted] if getattr(method, "separable", False) else [wanted]
    fits = []
    try:
        with track(f"method {entry.name}", len(parts)) as advance:
            for each in workspace.map(fitted, parts):
                fits.append(each)
                advance()
    except NirbError as error:
        numerical = isinstance(error, NotFinite) or type(error.__cause__) is np.linalg.LinAlgError
        if not (optional and numerical):
            raise
        selection.notes.append(f"The method {entry.name} is passed over: {error}.")
        return
    selection.states[entry.name] = {key: a for each in fits for key, a in each.state.items()}
    if optional and any(each.functions for each in fits):
        state = selection.states[entry.name]
        selection.seconds[entry.name] = _seconds(method, state, runs.inputs.take([0]))
    for each in fits:
        ratios = {} if "coarse" in entry.needs else _gap_ratios(method, each, training.runs.inputs)
        for name in (name for name in wanted if name in each.functions):
            found = each.held_out[name], each.spread.get(name), each.expected.get(name)
            margin = entry.margin * ratios.get(name, 1)
            fields[name].enter(Candidate(entry.name, margin, each.functions[name], *found))


def _gap_ratios(method: Method, fit: Fit, inputs: Inputs) -> dict[str, float]:
    """A run left out meets a wider gap than a new point does, and a method without a coarse run
    suffers more from that than one with. Its own spread at new points tells by how much.
    """
    if inputs.loads or len(inputs) < FEWEST_RUNS or not fit.spread:
        return {}
    # Each parameter is drawn from the runs' own distribution, which keeps its scale.
    random, state, spreads = np.random.default_rng(0), prepared(method, fit.state), []
    for _ in range(_NEW_POINTS // 8):
        columns = [np.quantile(column, random.random(8)) for column in inputs.parameters.T]
        new = attrs.evolve(inputs, parameters=np.column_stack(columns), coarse=(), weights=())
        spreads.append(predicted(method, state, new)[1])
    ratios = {}
    for name in (name for name in fit.spread if name in spreads[0]):
        left_out = np.median(fit.spread[name]) or np.inf
        ratio = np.median([each[name] for each in spreads]) / left_out
        ratios[name] = float(np.clip(ratio, _LEAST_RATIO, 1) ** _GAP_POWER)
    return ratios


def _seconds(method: Method, state: Mapping[str, Any], inputs: Inputs) -> float:
    """Of one prediction. A method that fails here raises its error only if it is chosen."""
    try:
        once = functools.partial(call_plugin, method, "predict", prepared(method, state), inputs)
        return min(timeit.repeat(once, number=1, repeat=2))
    except NirbError:
        return math.nan


def _spare_the_solver(selection: Selection, free: set[str]) -> None:
    """A coarse solver is not kept only for fields that a `free` method predicts exactly."""
    changes = {}
    for name, cv in selection.fields.items():
        if not {candidate.name for candidate, _ in selection.chosen(name)} <= free:
            each = zip(cv.candidates, np.eye(len(cv.candidates)), strict=True)
            own = [w for candidate, w in each if candidate.name in free]
            if not (exact := [w for w in own if mixed_errors(cv.products, w).max() < _EXACT]):
                return
            changes[name] = exact[0]
    if len(changes) < len(selection.fields):
        selection.weights |= changes
