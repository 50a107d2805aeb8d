"""Named outputs against the fine runs' own."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nirb_core.data.complex_values import as_complex
from nirb_core.data.trajectory import Trajectory
from nirb_core.outputs.learning import Table
from nirb_core.outputs.learnt import Output, OutputErrors, output_of, rows

if TYPE_CHECKING:
    from nirb_core.model.predictor import Predictor
    from nirb_core.model.solution import Solution


class Compared(NamedTuple):
    """`true` is the fine run's output at the times of the `predicted` one."""

    predicted: Output
    true: Output
    error: float
    route: str


def compared(predictor: "Predictor", solution: "Solution", fine: Trajectory) -> dict[str, Compared]:
    """Each output but those whose Python function the model lacks."""
    from nirb_core.outputs.named import Measured

    if not predictor.data.outputs:
        return {}
    named, found = predictor.named, {}
    fine = as_complex(fine, [f.name for f in predictor.data.grids.layouts if f.complex])
    measured = Measured.of(named.definitions, fine, solution.mu, predictor.space)
    for name, learnt in named.learnt.items():
        if name not in named.lost:
            own = named.output(name, solution)
            truth = rows([measured.or_gap(name)], own.times)
            table = Table(None, truth, {}, end=measured.end(name))
            if not np.nan_to_num(truth).any():  # an error relative to 0 would say nothing
                table = Table(
                    None, np.vstack([truth, np.nanmax(abs(learnt.table.fine)) + truth]), {}
                )
            error = float(table.relative_errors(np.reshape(own.value, (1, -1)))[0])
            true = output_of(own.times, *[truth[0]] * 3)
            found[name] = Compared(own, true, error, named.route(name) or "")
    return found


def summary(cases: Sequence[Mapping[str, Compared]]) -> dict[str, OutputErrors]:
    errors = {}
    for name, first in cases[0].items():
        each = [case[name] for case in cases]
        sizes, held = [c.error for c in each], [np.mean(_holds(c.predicted, c.true)) for c in each]
        gaps = sum(not np.isfinite(c.true.value).all() for c in each)
        median, coverage = float(np.median(sizes)), float(np.mean(held))
        errors[name] = OutputErrors(median, max(sizes), first.route, gaps, coverage)
    return errors


def _holds(predicted: Output, true: Output) -> Any:
    """To round-off, since an output that is known exactly has no width."""
    slack = 1e-12 * np.abs(np.nan_to_num(true.value, posinf=0, neginf=0)).max()
    return (predicted.low - slack <= true.value) & (true.value <= predicted.high + slack)
