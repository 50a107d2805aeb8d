"""Fitting each method that competes, and choosing among them for each field."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbError, call_plugin
from nirb_core.data.fitting import TrainingRuns
from nirb_core.method.cross_validation import Candidate, CrossValidation
from nirb_core.method.fits import NotFinite, checked_fit
from nirb_core.method.norms import peaks_of
from nirb_core.method.selection import FEWEST_RUNS, Norm, mixed_errors
from nirb_core.running.progress import track
from nirb_core.training.methods import Entry
from nirb_core.training.runs import Training

_GOOD_ENOUGH = 1e-3  # an h1 error below which no method that is slow to fit is tried
_EXACT = 1e-9  # an error of round-off


@attrs.define(eq=False)
class Selection:
    """Each field's cross-validation, and the `weights` of its candidates; each method's state."""

    fields: Mapping[str, CrossValidation]
    weights: dict[str, Floats] = attrs.field(factory=dict)
    states: dict[str, Mapping[str, Any]] = attrs.field(factory=dict)
    notes: list[str] = attrs.field(factory=list)

    def chosen(self, name: str) -> list[tuple[Candidate, float]]:
        each = zip(self.fields[name].candidates, self.weights[name].tolist(), strict=True)
        return [(candidate, weight) for candidate, weight in each if weight]

    def errors(self) -> Floats:
        """The relative errors `(runs, times, fields, 2)` of the chosen mixes on runs left out."""
        each = [mixed_errors(cv.products, self.weights[name]) for name, cv in self.fields.items()]
        return np.stack(each, axis=2)


def select(
    training: Training, entries: Sequence[Entry], defaults: Sequence[Entry], norm: Norm
) -> Selection:
    """The `entries` compete. A field that none of them learns goes to the first of `defaults`."""
    runs = training.runs
    fields = {
        name: CrossValidation(field, training.sizes[:, :, f], norm, runs.groups)
        for f, (name, field) in enumerate(runs.fields.items())
    }
    selection = Selection(fields)
    with track("methods", len(entries)) as advance:
        for entry in entries:
            wanted = [name for name in fields if _may_win(entry, training, name, fields[name])]
            _enter(selection, entry, runs, wanted, optional=len(entries) > 1)
            advance()
    if left := [name for name, cv in fields.items() if not cv.candidates]:
        tried = " or ".join(entry.name for entry in entries)
        if not (others := [each for each in defaults if each.name not in selection.states]):
            raise InputError(f"the field {left[0]!r} cannot be learnt by {tried}")
        _enter(selection, others[0], runs, left, optional=False)
        selection.notes.append(
            f"The method {others[0].name} serves {', '.join(left)}, which {tried} does not learn, "
            "as with a field that is zero, uniform or round-off."
        )
    selection.weights = {name: cv.choice() for name, cv in fields.items()}
    _spare_the_solver(selection, {each.name for each in entries if "coarse" not in each.needs})
    return selection


def _may_win(entry: Entry, training: Training, name: str, cv: CrossValidation) -> bool:
    if not cv.candidates:
        return True
    if len(cv.sizes) < FEWEST_RUNS:
        return False
    if entry.reach is None or training.coarse_errors is None:
        return True
    squares = training.coarse_errors[:, :, training.runs.inputs.fields.index(name)]
    coarse = np.median(np.sqrt(squares / peaks_of(cv.sizes)).max(axis=1), axis=0)
    # The norm that chooses decides; a gain in the other one alone would not be chosen.
    i = int(cv.norm == "h1")
    return bool(cv.best[i] > coarse[i] / entry.reach and cv.best[1] > _GOOD_ENOUGH)


def _enter(
    selection: Selection, entry: Entry, runs: TrainingRuns, wanted: Sequence[str], optional: bool
) -> None:
    """Fit a method. An `optional` one whose numbers fail on these runs is passed over."""
    if not wanted:
        return
    fields, method = selection.fields, entry.component.value
    best = {name: tuple(cv.best.tolist()) for name, cv in fields.items() if cv.candidates}
    runs = attrs.evolve(runs, wanted=wanted, to_beat=best)
    try:
        fit = checked_fit(call_plugin(method, "fit", runs), runs, method)
    except NirbError as error:
        numerical = isinstance(error, NotFinite) or type(error.__cause__) is np.linalg.LinAlgError
        if not (optional and numerical):
            raise
        selection.notes.append(f"The method {entry.name} is passed over: {error}.")
        return
    selection.states[entry.name] = fit.state
    for name in (name for name in wanted if name in fit.functions):
        parts = fit.functions[name], fit.held_out[name], fit.spread.get(name)
        fields[name].enter(Candidate(entry.name, entry.margin, *parts, fit.expected.get(name)))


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
