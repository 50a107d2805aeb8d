"""The adaptive design, aimed at one output: fine runs go where its interval is widest."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import Adaptive
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.outputs.learning import Table, fit_routes, predicted, unit_rows
from nirb_core.outputs.learnt import Learnt, Samples, rows
from nirb_core.outputs.named import Measured
from nirb_core.outputs.series import Values
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.align import solve_pairs
from nirb_core.training.pairs import Pairs
from nirb_core.training.setup import Setup

_FIRST = 6  # runs that the fields choose: fewer give no interval worth following
_ROUND = 2  # fine runs between two fits; fixed, so that jobs change no result


def run_aimed(
    runner: Runner,
    setup: Setup,
    design: Adaptive,
    candidates: Runs,
    ranked: Sequence[Point],
    skip_failed: bool,
) -> Pairs:
    """`ranked` is the order in which the fields would take the coarse `candidates`."""
    name, space, points = str(design.output), design.space, candidates.points
    if space.loads:
        raise InputError("with loads, the adaptive design cannot aim at an output")
    guides: list[Values | None] = []
    geometry = None
    for k, mu in enumerate(points):
        measured = Measured.of(setup.outputs, candidates.as_solved(k), mu, space, geometry)
        guides.append(measured.if_possible(name))
        geometry = measured.source.geometry(0)
    X, chosen = unit_rows(space, points), [points.index(mu) for mu in ranked[:_FIRST]]
    samples, seen = Samples(), list[Point]()
    while True:
        pairs = solve_pairs(runner, setup, [points[k] for k in chosen], skip_failed)
        for k, mu in enumerate(pairs.fine.points):
            if mu not in seen:
                fine = Measured.of(setup.outputs, pairs.fine.as_solved(k), mu, space)
                samples.add(fine.or_gap(name), fine.end(name), guides[points.index(mu)])
                seen.append(mu)
        learnt = samples.learnt(name, None, unit_rows(space, seen))
        known = [g for g in guides if g is not None]
        G = {"coarse": rows(known, learnt.times)} if len(known) == len(guides) else {}
        values, widths = _predictions(learnt, X, G)
        if design.target is not None and widths.max() <= design.target:
            return pairs
        if len(chosen) >= len(ranked):
            break
        for _ in range(min(_ROUND, len(ranked) - len(chosen))):
            widths[chosen] = -1
            chosen.append(k := int(widths.argmax()))
            # Until it is solved, the run counts with its predicted value.
            table: Table = learnt.table.with_run(X[k], values[k], {r: g[k] for r, g in G.items()})
            learnt = attrs.evolve(learnt, table=table, routes=fit_routes(table))
            values, widths = _predictions(learnt, X, G)
    if design.target is not None:
        message = (
            f"after {len(chosen)} fine runs the widest interval of {name!r} is ±{widths.max():.1e} "
            f"of its value, above the target {design.target:g}: raise size"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)
    return pairs


def _predictions(learnt: Learnt, X: Floats, guides: dict[str, Floats]) -> tuple[Floats, Floats]:
    """The values `(count, times)`, and each one's largest half-width relative to its size."""
    interval = predicted(learnt.routes, X, guides.get, learnt.table.end)
    assert interval is not None
    value, low, high = (np.minimum(x, learnt.table.end) for x in interval)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.nan_to_num(value, posinf=0, neginf=0)).max(axis=1)
        sizes = np.maximum(sizes, np.median(sizes) / 10) + 1e-300  # an output may pass through 0
        return interval.value, np.nan_to_num((high - low).max(axis=1) / 2 / sizes, posinf=0)
