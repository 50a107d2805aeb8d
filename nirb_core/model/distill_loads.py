"""Distillation under loads: a method that needs no solver learns from long two-grid predictions."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.designs import chebyshev_points
from nirb_core.data.errors import NirbWarning
from nirb_core.data.fitting import FineField, Fit, Projection, TrainingRuns, bounds_of
from nirb_core.data.kinds import SignalRange
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method import METHODS, method_class
from nirb_core.method.blocks import gram
from nirb_core.method.distances import unit_cube
from nirb_core.method.dynamics.predictions import with_coverage
from nirb_core.method.dynamics.steps import even_step
from nirb_core.method.estimate import Estimator
from nirb_core.method.fits import checked_fit
from nirb_core.method.norms import of_fields
from nirb_core.model.fields import FineSpace, ReducedField
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.model.student import student_of
from nirb_core.protocols.recipes import as_component
from nirb_core.running.progress import track

# Every step is a sample, so a few runs do what a thousand do for constant parameters.
_MOST_RUNS = 48
_LONGER = 3  # than a training run: the coarse solver shows what the fine runs were too short for
_POOR, _HARMLESS = 3, 0.02  # times the teacher's h1 error; and an error that is small regardless


def teaching_points(teacher: Predictor, runs: int) -> Sequence[Point]:
    """Their loads last longer than in training, and have their corners on the model's steps."""
    space, step = teacher.space, even_step(teacher.times)
    duration = step * round(_LONGER * teacher.times[-1] / step)
    loads = {}
    for name, kind in space.loads.items():
        shortest = 2 * step * max(1, round(kind.shortest / (2 * step)))
        loads[name] = SignalRange(kind.low, kind.high, duration, min(shortest, duration))
    longer = ParameterSpace({**space.ranges, **loads}, space.log)
    return chebyshev_points(longer, min(runs, _MOST_RUNS), seed=0)


def taught_loads(teacher: Predictor, points: Sequence[Point], coarse: Any) -> Predictor:
    """The model that has learnt `teacher`'s predictions at `points`, from the `coarse` runs."""
    solutions = []
    with warnings.catch_warnings(), track("predictions", len(points)) as advance:
        warnings.filterwarnings("ignore", ".*the estimate is raised", NirbWarning)
        for k, mu in enumerate(points):
            solutions += teacher.solutions([mu], [teacher.aligned(coarse[k], mu)] if coarse else [])
            advance()
    data, space = teacher.data, teacher.fine_space
    fields, coefficients = {}, {}
    for name in data.names:
        fields[name], change = _in_modes(space, name)
        alpha = np.array([solution.coordinates[name] for solution in solutions])
        coefficients[name] = seal(alpha if change is None else alpha @ change)
    training = TrainingRuns(
        mesh=space.mesh,
        inputs=teacher.lasting(points[0]).inputs(points, []),
        fields={name: _runs(fields[name], coefficients[name]) for name in fields},
        wanted=data.names,
        bounds=bounds_of(teacher.space),
    )
    kind = next(kind for kind in map(method_class, METHODS) if hasattr(kind, "system"))
    method = as_component("method", kind())
    fit = checked_fit(method.value.fit(training), training, method.value)

    errors, shares = _left_out(fit, fields, coefficients)
    inherited = np.array([of_fields(solution.errors) for solution in solutions])
    spread = np.stack([fit.spread[name] for name in fields], axis=1)
    cube = unit_cube(training.inputs.parameters, training.bounds)
    # The teacher's error grows with a load's novelty too, so only half of it is a floor.
    estimator = Estimator(
        cube, np.hypot(errors, inherited), spread, inherited / 2, shares, local=False
    )
    state = with_coverage(fit.state, [each.state for each in data.methods])
    record = _record(data.record, data.names, errors, inherited, shares)
    return student_of(teacher, method, state, list(fields.values()), estimator, record)


def _in_modes(space: FineSpace, name: str) -> tuple[ReducedField, Floats | None]:
    """A field with orthonormal modes alone, and the map from its coordinates to those."""
    from nirb_core.fem.products import inner_products

    field, (basis, change) = space.field(name), space.orthonormal(name)
    if change is None:
        return field, None
    layout = field.layout
    K = inner_products(space.mesh, layout.location, layout.components).stiffness
    integrals = np.asarray(np.linalg.lstsq(change, field.integrals)[0], float)
    misses = field.miss(np.arange(len(field.misses))) @ change
    stiffness = gram(basis.modes, K)
    return ReducedField(
        layout, basis, stiffness, integrals, field.volume, field.band, misses
    ), change


def _runs(field: ReducedField, alpha: Floats) -> FineField:
    """Predictions `(runs, times, N)` as the runs of a field whose values are its coordinates."""
    K, identity = field.stiffness, np.eye(field.size)
    residual, cross = np.zeros((*alpha.shape[:2], 2)), np.broadcast_to(0.0, alpha.shape)
    projection = Projection(Basis(identity), K, alpha, residual, cross)
    l2, h1 = field.squares(alpha).max(axis=(0, 1))
    return FineField(
        location=field.layout.location,
        components=1,
        runs=list(alpha),
        products=InnerProducts(identity, K),
        transfer=None,
        related=True,
        uniform=bool(h1 <= 1e-14 * l2 * np.abs(K).max(initial=0)),
        projection=lambda: projection,
    )


def _left_out(
    fit: Fit, fields: Mapping[str, ReducedField], coefficients: Mapping[str, Floats]
) -> tuple[Floats, Floats]:
    """The relative errors `(runs, fields, 2)` against the teacher, and each field's share."""
    squares, sizes = np.stack(
        [
            field.squares(np.stack([fit.held_out[name] - coefficients[name], coefficients[name]]))
            for name, field in fields.items()
        ],
        axis=3,
    ).max(axis=2)
    sizes = np.maximum(sizes, 1e-14 * sizes.max(axis=(0, 2), keepdims=True) + 1e-300)
    return np.sqrt(squares / sizes), sizes / sizes.sum(axis=1, keepdims=True)


def _record(
    taught: Record, names: Sequence[str], errors: Floats, inherited: Floats, shares: Floats
) -> Record:
    """The teacher's record, with the typical error of distillation added to each run's."""
    added, notes = np.median(np.sqrt((shares * errors**2).sum(axis=1)), axis=0), taught.notes
    each = zip(names, *np.median([inherited[..., 1], errors[..., 1]], axis=1), strict=True)
    if poor := [
        f"of {name} grows from {before:.1e} to about {np.hypot(before, more):.1e}"
        for name, before, more in each
        if more > max(_POOR * before, _HARMLESS)
    ]:
        note = (
            f"This problem does not distil well: the h1 error {', and that '.join(poor)}. A strong "
            "nonlinearity does that, as do waves. Narrow the ranges, or keep the two-grid model."
        )
        warnings.warn(note, NirbWarning, stacklevel=5)
        notes = (*notes, note)
    return attrs.evolve(
        taught,
        held_out=np.hypot(taught.held_out, added),
        field_l2=np.hypot(taught.field_l2, np.median(errors[..., 0], axis=0)),
        seconds=taught.seconds.copy(),
        alternatives=[{} for _ in names],
        coarse_h1=None,
        costs={},
        reason=f"It is distilled from {len(errors)} long predictions, and needs no solver.",
        notes=notes,
    )
