"""What the runs left out show of the chosen mix: the record for the verdict, and the bands."""

import time
import warnings
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning
from nirb_core.data.parameters import ParameterSpace, as_rows
from nirb_core.method.bands import fit_band
from nirb_core.method.blocks import applied
from nirb_core.method.choice import BASIS, FEWEST_RUNS, LOCAL, PARAMETERS, gap_factors, mixed_errors
from nirb_core.method.methods import Candidates
from nirb_core.method.norms import of_fields, with_total
from nirb_core.model.fields import ReducedField, norms_of
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.model.time_transfer import TimeTransfer
from nirb_core.running.runs import Runs
from nirb_core.training.grids import Operators
from nirb_core.training.local import LocalTrial
from nirb_core.training.pairs import Pairs


def held_out_coordinates(
    candidates: Candidates,
    weights: Floats,
    fields: Sequence[ReducedField],
    trials: Mapping[int, LocalTrial],
) -> list[Floats]:
    """Each field's `(runs, times, size)`, as its mix predicts each run from the others."""
    coordinates = []
    for f, (theta, part) in enumerate(zip(weights, norms_of(fields).fields, strict=True)):
        alpha = np.tensordot(theta[:LOCAL], candidates.held_out[..., part], 1)
        if theta[LOCAL]:
            alpha = np.concatenate([alpha, theta[LOCAL] * trials[f].held_out], axis=2)
        coordinates.append(alpha)
    return coordinates


def with_bands(
    fields: Sequence[ReducedField],
    fine: Runs,
    candidates: Candidates,
    weights: Floats,
    held_out: Sequence[Floats],
) -> tuple[ReducedField, ...]:
    """The fields, each with the error band that its `held_out` coordinates calibrate."""
    l2 = np.sqrt(of_fields(_held_out_squares(candidates, weights))[..., 0].max(axis=1))
    return tuple(_with_band(field, fine, held_out[f], l2[:, f]) for f, field in enumerate(fields))


def take_record(
    pairs: Pairs,
    fields: Sequence[ReducedField],
    operators: Sequence[Operators],
    time_transfer: TimeTransfer,
    candidates: Candidates,
    weights: Floats,
    held_out: Sequence[Floats],
) -> Record:
    """The errors and the samples. `with_reason` and `with_online_seconds` complete it."""
    runs, norms = candidates.runs, norms_of(fields)
    errors = runs.relative(_held_out_squares(candidates, weights))
    # The sample is a typical run, at its worst step.
    k = int(np.argsort(errors[:, :, 1].max(axis=1))[len(errors) // 2])
    n, coarse = int(errors[k, :, 1].argmax()), pairs.coarse[k]
    sample, decay, misses = [], [], runs.fine.copy()
    for field, ops, part, alpha in zip(fields, operators, norms.fields, held_out, strict=True):
        v = time_transfer.weights(coarse.times)[n : n + 1] @ field.coarse_values(coarse)
        u = pairs.fine.field(k, field.layout.name)[n].flatten()
        sample.append(np.stack([u, ops.transfer @ v[0], field.expand(alpha[k, n]).ravel()]))
        decay.append(np.linalg.svd(np.concatenate(runs.fine[:, :, part]), compute_uv=False))
        Phi = field.basis.modes
        misses[..., part] -= alpha[..., : len(Phi)]
        if field.local is not None:
            in_modes = applied(field.local, ops.products.mass @ Phi.T)
            misses[..., part] -= alpha[..., len(Phi) :] @ in_modes
    before = runs.relative(runs.coarse_error)
    methods = np.sqrt(np.abs(np.einsum("frtmm->frtm", candidates.products[:, :, :, 1])))
    coarse_h1 = np.median(of_fields(before)[..., 1].max(axis=1), axis=0)
    return Record(
        coarse=before[..., :2],
        projection=runs.relative(runs.errors(norms.confine(runs.fine), norms))[..., :2],
        held_out=errors[..., :2],
        misses=misses,
        field_l2=np.median(of_fields(errors)[..., 0].max(axis=1), axis=0),
        decay=decay,
        sample=sample,
        sample_at=(k, n),
        seconds=np.array([np.median(pairs.fine.seconds), np.median(pairs.coarse.seconds), 0]),
        weights=weights,
        alternatives=np.column_stack([coarse_h1, np.median(methods.max(axis=2), axis=1)]),
        reason="",
        notes=(),
    )


def with_reason(
    record: Record,
    candidates: Candidates,
    allowed: Sequence[int],
    space: ParameterSpace,
    notes: Sequence[str],
) -> Record:
    """The record, with why its mix was chosen, and how that should fare at a new point."""
    runs = len(record.held_out)
    record = attrs.evolve(record, reason=_reason(record.weights, allowed, runs), notes=notes)
    if allowed == (BASIS,) or runs < FEWEST_RUNS:
        return record
    return attrs.evolve(record, gap_factor=_gap_factor(candidates, record.weights, space))


def with_online_seconds(predictor: Predictor, pairs: Pairs) -> Predictor:
    """Enter in the record what a prediction costs, its coarse solve aside."""
    mu, run, seconds = pairs.coarse.points[0], pairs.coarse[0], predictor.data.record.seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # training has given them
        trial = Predictor(predictor.data, predictor.components, maps=predictor.maps)
        for _ in range(2):  # the first fills the caches
            start = time.perf_counter()
            trial.combine([mu], [trial.reduce(run, mu)] if trial.needs_solver else [])
            seconds[2] = time.perf_counter() - start
    seconds[1] *= predictor.needs_solver
    return predictor


def _held_out_squares(candidates: Candidates, weights: Floats) -> Floats:
    """The squared errors `(runs, times, columns)` of those predictions."""
    runs, each = candidates.runs, zip(np.nan_to_num(candidates.products), weights, strict=True)
    relative = np.stack([mixed_errors(products, theta) for products, theta in each], axis=2)
    return with_total((relative / of_fields(runs.relative(np.ones_like(runs.size)))) ** 2)


def _with_band(field: ReducedField, fine: Runs, held_out: Floats, l2: Floats) -> ReducedField:
    """`l2` `(runs,)` is the largest L² norm of each run's left-out error."""

    def residual(k: int) -> Floats:
        u = fine.field(k, field.layout.name)
        r = field.expand(held_out[k] / (l2[k] or 1))
        for row, exact in zip(r, u, strict=True):
            row -= exact / (l2[k] or 1)
        return r.reshape(len(r), -1)

    # More runs would change no band, and each is read once more.
    chosen = np.unique(np.linspace(0, len(fine) - 1, 24).round().astype(int))
    band = fit_band(map(residual, chosen), held_out.shape[1], field.basis.modes.shape[1])
    return attrs.evolve(field, band=band)


def _gap_factor(candidates: Candidates, weights: Floats, space: ParameterSpace) -> Floats:
    """The median errors `(2,)` expected in `space`, over those of the runs left out."""
    cube = np.random.default_rng(0).random((512, len(space.ranges)))
    points = as_rows(space.from_unit(cube))
    new = [each.process.deviation(each.process.kernel(points)) for each in candidates.maps]
    factors = gap_factors(weights, candidates.deviations, np.column_stack(new))
    squares = _held_out_squares(candidates, weights)
    scaled = with_total(of_fields(squares) * factors[:, None] ** 2)
    before, after = (
        np.median(candidates.runs.relative(s)[..., :2].max(axis=1), axis=0)
        for s in (squares, scaled)
    )
    return np.asarray(np.divide(after, before, out=np.ones(2), where=before > 0))


def _reason(weights: Floats, allowed: Sequence[int], runs: int) -> str:
    if len(allowed) == 1:
        return "The method was named, and not chosen from the data."
    if runs < FEWEST_RUNS:
        return "The runs are too few to choose a method from."
    if (weights[:, PARAMETERS] == 1).all():
        return (
            "The coarse run adds nothing to what the parameters tell, so the model needs no solver."
        )
    return "That has the least leave-one-out error, where a dearer method must win by a margin."
