"""The error against the number of fine runs: the chosen methods, fitted again on fewer."""

import warnings
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbError, NirbWarning, call_plugin
from nirb_core.data.fitting import TrainingRuns
from nirb_core.method.distances import unit_cube
from nirb_core.method.fits import checked_fit
from nirb_core.method.mixture import prepared
from nirb_core.method.norms import peaks_of
from nirb_core.method.selection import mixed_errors
from nirb_core.training.chosen import Chosen
from nirb_core.training.methods import Entry
from nirb_core.training.runs import Training
from nirb_core.training.selection import Selection
from nirb_core.training.subsets import subset

_SHARES = (0.5, 0.75)  # of the runs
_FEWEST = 3  # runs of a fit whose error means anything


def learning_curve(training: Training, selection: Selection, chosen: Chosen) -> Floats | None:
    """Rows `(runs, l2, h1)` of median errors for fewer runs than there are; None if unknown.

    Every run is judged at each size: one that is kept as it is left out, and the others as new.
    """
    runs, rows = training.runs, []
    if not all(getattr(entry.given.value, "refits", True) for entry in chosen.entries):
        return None

    def relative(squares: Floats) -> Floats:
        return np.asarray(np.sqrt(squares / peaks_of(training.sizes.sum(axis=2))).max(1) + 1e-16)

    order = _spread_out(runs)
    whole = relative((selection.errors() ** 2 * peaks_of(training.sizes)).sum(axis=2))
    slow = any(entry.reach for entry in chosen.entries)
    for count in sorted({round(share * len(order)) for share in _SHARES[: 1 if slow else None]}):
        if _FEWEST <= count < len(order):
            try:
                refits = {e.name: _refit(e, selection, runs, order, count) for e in chosen.entries}
                squares = _squares(selection, refits)
            except (NirbError, KeyError):  # a method may fail on so few runs, or leave a field out
                continue
            # The two kinds of run err differently, so a median of both would jump between them.
            growth = np.exp(np.log(relative(squares) / whole).mean(axis=0))
            rows.append([count, *growth * np.median(whole, axis=0)])
    return np.array(rows) if rows else None


def _spread_out(runs: TrainingRuns) -> list[int]:
    """The runs in an order whose first ones are far apart: the most crowded comes last."""
    x = unit_cube(runs.inputs.parameters, runs.bounds)["positions"]
    apart, left, dropped = np.square(x[:, None] - x).sum(axis=2) + 1e-12, [*range(len(x))], []
    np.fill_diagonal(apart, np.inf)
    while left:
        crowding = (apart[np.ix_(left, left)] ** -2).sum(axis=1)
        dropped.append(left.pop(int(crowding.argmax())))
    return dropped[::-1]


def _refit(
    entry: Entry, selection: Selection, runs: TrainingRuns, order: list[int], count: int
) -> dict[str, dict[str, Any]]:
    """For each field that uses the method, its functions and its predictions of all the runs."""
    method, kept, others = entry.component.value, sorted(order[:count]), order[count:]
    fields = selection.fields
    wanted = [n for n in fields if any(each.name == entry.name for each, _ in selection.chosen(n))]
    fewer = attrs.evolve(subset(runs, kept), wanted=wanted)
    fit = checked_fit(call_plugin(method, "fit", fewer), fewer, method)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # they are about a model that is not kept
        state = prepared(method, fit.state)
        new = call_plugin(method, "predict", state, runs.inputs.take(others))[0]
    places = np.argsort(kept + others)
    return {
        name: {
            "functions": fit.functions[name],
            "held_out": np.concatenate([fit.held_out[name], new[name]])[places],
        }
        for name in wanted
    }


def _squares(selection: Selection, refits: dict[str, dict[str, dict[str, Any]]]) -> Floats:
    """The squared errors `(runs, times, 2)` of all fields together, with the chosen weights."""
    total = []
    for name, cv in selection.fields.items():
        candidates, weights = zip(*selection.chosen(name), strict=True)
        again = [attrs.evolve(each, **refits[each.name][name]) for each in candidates]
        errors = mixed_errors(cv.products_of(again), np.array(weights))
        total.append(errors**2 * peaks_of(cv.sizes))
    return np.asarray(sum(total))
