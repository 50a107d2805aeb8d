"""Bounds and conservation in training: the checks, the integrals, and what the runs suggest."""

import json
import math
import re
import warnings
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.fitting import TrainingRuns
from nirb_core.data.mesh import has_geometry
from nirb_core.method.constraints import Constraint
from nirb_core.model.conservation import guides, support, volumes
from nirb_core.model.data import Grids, ModelData
from nirb_core.model.predictor import Predictor
from nirb_core.outputs.learning import Route, Table, fit_routes, unit_rows
from nirb_core.training.pairs import Pairs

_DIGITS = 1e-5  # of a field's size: solvers' files may hold only six digits
_PASSED = 1e-3  # of a field's range: a run that passes a bound by less only rounds or wiggles


def check_physics(constraints: Mapping[str, Constraint], grids: Grids) -> None:
    layouts = {layout.name: layout for layout in grids.layouts}
    for name, constraint in constraints.items():
        if name not in layouts or name == MOTION:
            raise InputError(f"physics: {unknown('field', name, layouts.keys() - {MOTION})}")
        if layouts[name].complex:
            raise InputError(f"physics: {name!r} is complex, so it has no bounds to keep")
        if constraint.conserve and (cause := _without_integrals(grids)):
            raise InputError(f"physics: {name!r} cannot be conserved {cause}")


def _without_integrals(grids: Grids) -> str:
    if any(layout.name == MOTION for layout in grids.layouts):
        return "on a mesh that moves in time"
    return "" if has_geometry(grids.mesh) else "without a mesh to integrate it on"


def with_physics(
    predictor: Predictor,
    constraints: Mapping[str, Constraint],
    training: TrainingRuns,
    solved: Pairs,
    held_out: Callable[[int], Mapping[str, Floats]],
) -> ModelData:
    """The model's data with these constraints, and with a suggestion of any others."""
    data, notes, kept, integrals = predictor.data, [], {}, {}
    for name in (f.name for f in data.grids.layouts if f.name != MOTION and not f.complex):
        declared, survey = constraints.get(name, Constraint()), _Survey(predictor, training, name)
        if survey.passes(declared):
            notes.append(
                f"The fine runs of {name} range from {survey.least.min():.6g} to "
                f"{survey.largest.max():.6g}, beyond its bounds. The predictions keep the bounds."
            )
            warnings.warn(notes[-1], NirbWarning, stacklevel=4)
        # With [physics], a model under loads could not be stepped.
        elif not predictor.space.loads and (wider := survey.kept(declared)) != declared:
            kept[name] = wider
        if declared.conserve:
            integrals[name] = survey.integrals
    record = attrs.evolve(data.record, notes=(*data.record.notes, *notes), kept=_suggestion(kept))
    tables = _tables(predictor, integrals, solved, held_out) if integrals else {}
    routes = {name: [*map(_routes, each)] for name, each in tables.items()}
    return attrs.evolve(data, record=record, constraints=constraints, integrals=routes)


class _Survey:
    """A field's `least` and `largest` value in each fine run, and its `integrals`.

    Those are `(runs, times, components)`, and empty if there are none to take.
    """

    def __init__(self, predictor: Predictor, training: TrainingRuns, name: str) -> None:
        field, space = training.fields[name], predictor.fine_space
        inside = (field.products.mass.diagonal()[:: field.components] > 0) * support(space, name)
        rows, integrals, self._constant = [], [], not _without_integrals(predictor.data.grids)
        weights = None
        if self._constant and not space.moves:
            weights = (field.products.mass @ inside.repeat(field.components))[:: field.components]
        for k, mu in enumerate(predictor.data.design):
            u = field.runs[k].reshape(-1, len(inside), field.components)
            where = inside[:, None] > 0
            rows.append([u.min(initial=np.inf, where=where), u.max(initial=-np.inf, where=where)])
            if not _without_integrals(predictor.data.grids):
                w = volumes(predictor.space_at(mu), name) if weights is None else weights
                integrals.append(w @ u)
                size = np.abs(w) @ np.abs(u[-1] - u[0])  # of what has moved
                drift = np.ptp(integrals[-1], axis=0)
                noise = _DIGITS * np.abs(integrals[-1]).max(axis=0)
                self._constant &= bool(
                    (drift < np.minimum(0.01 * size, _DIGITS * size + noise)).all()
                )
            del u  # or two runs would be in memory while the next is read
        (self.least, self.largest), self.integrals = np.array(rows).T, np.array(integrals)
        self._range = float(self.largest.max() - self.least.min())
        self._judged = len(rows) > 2 and field.related and self._range > 0

    def passes(self, bounds: Constraint) -> bool:
        excess = max(bounds.low - self.least.min(), self.largest.max() - bounds.high)
        return bool(excess > _PASSED * self._range)

    def kept(self, declared: Constraint) -> Constraint:
        """`declared`, and what else all the runs keep."""
        if not self._judged:
            return declared
        low = self._bound(self.least) if declared.low == -math.inf else declared.low
        high = 0 - self._bound(-self.largest) if declared.high == math.inf else declared.high
        if (low, high) == (0, math.inf) and 0.9 < self.largest.max() <= 1:  # a fraction
            high = 1.0
        return Constraint(low, high, declared.conserve or self._constant)

    def _bound(self, least: Floats) -> float:
        """A value that every run reaches and none passes; or else 0, if none passes that."""
        slack = _DIGITS * self._range
        if np.ptp(least) <= slack < np.abs(least).max():
            return float(f"{least.min():.6g}")
        return 0.0 if least.min() >= -slack else -math.inf


def _suggestion(kept: Mapping[str, Constraint]) -> str:
    lines = []
    for name, each in kept.items():
        rules = [f"bounds = [{each.low:g}, {each.high:g}]"] * each.bounded
        rules += ["conserve = true"] * each.conserve
        key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name)
        lines.append(f"{key} = {{ {', '.join(rules)} }}")
    advice = (
        "All fine runs keep these. If they are laws of the problem, declare them in [physics]: "
    )
    return advice + "; ".join(lines) if lines else ""


def _routes(table: Table) -> dict[str, Route]:
    """The best first, by the largest error in time: one step's integral matters as another's."""
    routes = fit_routes(table)
    errors = {name: table.relative_errors(route.held_out).mean() for name, route in routes.items()}
    return {name: routes[name] for name in sorted(routes, key=errors.__getitem__)}


def _tables(
    predictor: Predictor,
    integrals: Mapping[str, Floats],
    solved: Pairs,
    held_out: Callable[[int], Mapping[str, Floats]],
) -> dict[str, list[Table]]:
    """For each component of each field, its true `integrals` and the guides to predict them by."""
    space, points = predictor.space, solved.fine.points
    found: dict[str, list[dict[str, Floats]]] = {name: [] for name in integrals}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # training has given them
        for k, mu in enumerate(points):
            coarse = solved.coarse[k] if solved.coarse and predictor.needs_solver else None
            run = predictor.aligned(coarse, mu) if coarse else None
            (solution,) = predictor.solutions([mu], [run] if run else [])
            for name, rows in found.items():
                left_out = held_out(k)[name] @ solution.space.field(name).integrals
                rows.append(guides(predictor, solution, run, name) | {"left out": left_out})
    X, tables = None if space.loads else unit_rows(space, points), dict[str, list[Table]]()
    for name, rows in found.items():
        for c in range(integrals[name].shape[2]):
            own = {key: np.array([row[key][:, c] for row in rows]) for key in rows[0]}
            left_out = own.pop("left out")
            tables.setdefault(name, []).append(Table(X, integrals[name][..., c], own, left_out))
    return tables
