"""What the runs left out show of the chosen methods: the record for the verdict."""

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning
from nirb_core.method.bases.projection import on_steps
from nirb_core.method.norms import peaks_of
from nirb_core.method.selection import FEWEST_RUNS
from nirb_core.model.data import ModelData
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.training.chosen import Chosen
from nirb_core.training.pairs import Pairs
from nirb_core.training.runs import Training
from nirb_core.training.selection import Selection

_UNCOVERED = (
    "The training points lie on a line or a plane, or in one part of the range: {:.0%} of the "
    'range is far from all of them, and the error there can be far larger. Use "sobol".'
)
_NEW_POINTS = 64  # at which a model that needs no solver estimates its own typical error
# A front that is one cell off has an h1 error near 1, however small its other errors are.
_SHARP_COARSE, _SHARP = 0.7, 0.15


def take_record(
    pairs: Pairs,
    training: Training,
    selection: Selection,
    chosen: Chosen,
    competitors: int,
    notes: Sequence[str],
) -> Record:
    """`with_gap_factor` and `with_online_seconds` complete it."""
    sizes, rough, inputs = training.sizes, training.coarse_errors, training.runs.inputs

    def joint(squares: Floats) -> Floats:
        return np.asarray(np.sqrt(squares.sum(axis=2) / peaks_of(sizes.sum(axis=2))))

    errors = selection.errors()
    held_out = joint(errors**2 * peaks_of(sizes))
    # The sample is a typical run, at its worst step.
    k = int(np.argsort(held_out[:, :, 1].max(axis=1))[len(held_out) // 2])
    n, sample, decay = int(held_out[k, :, 1].argmax()), [], []
    projection = np.full_like(sizes, np.nan)
    for f, (name, cv) in enumerate(selection.fields.items()):
        u = cv.field.runs[k][n].copy()
        rows = [u, u - cv.residual(k, selection.weights[name], 1)[n]]
        if rough is not None:
            v = inputs.weights[k][[n]] @ inputs.coarse[k][name].reshape(
                inputs.weights[k].shape[1], -1
            )
            rows.insert(1, cv.field.transfer @ v[0])
        sample.append(np.array(rows, np.float32 if u.size > 10**5 else float))
        decay.append(np.zeros(0))
        if (p := training.projections.get(name)) is not None:
            decay[f] = np.linalg.svd(np.concatenate(p.coefficients), compute_uv=False)
            best = on_steps(p.basis, p.coefficients[: len(sizes)])
            projection[:, :, f] = [cv.squares(j, alpha, None) for j, alpha in enumerate(best)]
    coarse_h1, norm = None, next(iter(selection.fields.values())).norm
    if rough is not None:
        coarse_h1 = np.median(np.sqrt(rough / peaks_of(sizes))[..., 1].max(axis=1), axis=0)
        notes = [*notes, *_on_the_norm(selection, errors, coarse_h1)]
    coarse_seconds = np.median(pairs.coarse.seconds) if pairs.coarse else 0
    return Record(
        held_out=held_out,
        coarse=None if rough is None else joint(rough),
        projection=None if np.isnan(projection).any() else joint(projection),
        field_l2=np.median(errors[..., 0].max(axis=1), axis=0),
        alternatives=[
            {name: float(h1) for name, (_, h1) in cv.medians.items()}
            for cv in selection.fields.values()
        ],
        coarse_h1=coarse_h1,
        decay=decay,
        sample=sample,
        sample_at=(k, n),
        seconds=np.array([np.median(pairs.fine.seconds), coarse_seconds, 0]),
        reason=_reason(chosen, competitors, len(held_out), rough is not None, norm),
        notes=tuple(notes),
        costs={name: s for name, s in selection.seconds.items() if s >= 0},
        basis_limits=all(field.functions is None for field in chosen.fields),
    )


def with_gap_factor(predictor: Predictor) -> ModelData:
    """A run that is left out meets a gap twice as wide as a new point does, unless on a grid.

    A model that needs no solver can ask its own estimate what that changes.
    """
    data, space, errors = predictor.data, predictor.space, []
    if space.loads or len(data.design) < FEWEST_RUNS:
        return data
    cube = np.random.default_rng(0).random((_NEW_POINTS, len(space.ranges)))
    if share := len(data.estimator.uncovered(space.encode(space.from_unit(cube)))) / len(cube):
        notes = (*data.record.notes, *[_UNCOVERED.format(share)] * (share > 0.1))
        data = attrs.evolve(data, record=attrs.evolve(data.record, notes=notes))
    if predictor.needs_solver:
        return data
    for some in np.split(cube, 8):
        inputs = predictor.inputs(space.from_unit(some), [])
        errors += [*data.estimator.errors(inputs.parameters, predictor.mixture.predict(inputs)[1])]
    new, left_out = np.median(errors, axis=0)[:2], np.median(data.record.held_out.max(axis=1), 0)
    factor = np.divide(new, left_out, out=np.ones(2), where=left_out > 0)
    return attrs.evolve(data, record=attrs.evolve(data.record, gap_factor=factor))


def with_online_seconds(predictor: Predictor, pairs: Pairs) -> Predictor:
    """Enter in the record what a prediction costs, its coarse solve aside."""
    mu, seconds = pairs.fine.points[0], predictor.data.record.seconds
    runs = [pairs.coarse[0]] if pairs.coarse and predictor.needs_solver else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # training has given them
        for _ in range(2):  # the first fills the caches
            start = time.perf_counter()
            predictor.solutions([mu], [predictor.aligned(run, mu) for run in runs])
            seconds[2] = time.perf_counter() - start
    seconds[1] = seconds[1] if runs else 0
    return predictor


def _on_the_norm(selection: Selection, errors: Floats, coarse_h1: Floats) -> list[str]:
    h1 = np.median(errors[..., 1].max(axis=1), axis=0)
    each = zip(selection.fields.items(), h1, coarse_h1, strict=True)
    sharp = [
        name
        for (name, cv), own, rough in each
        if cv.norm == "h1" and cv.field.related and own > _SHARP and rough > _SHARP_COARSE
    ]
    note = (
        f"The errors of {', '.join(sharp)} look like those of a jump or a thin front, which h1 "
        'judges badly. To choose the method by another norm, set [selection] norm = "l2" or "l1".'
    )
    return [note] * bool(sharp)


def _reason(chosen: Chosen, competitors: int, runs: int, coarse: bool, norm: str) -> str:
    if competitors == 1:
        named = chosen.entries[0].named or coarse
        how = "named" if named else "the only one for these runs"
        return f"The method was {how}, and not chosen from the data."
    if runs < FEWEST_RUNS:
        return "The runs are too few to choose a method from."
    if coarse and not chosen.needs_solver:
        return (
            f"The coarse run adds nothing in {norm}, or too little to pay for its solve, so the "
            "model needs no solver."
        )
    if all(_is_empty(each.state) for each in chosen.methods):
        return "No method gains on the coarse run, so the model gives that run as it is."
    return (
        f"Each field has the method with the least leave-one-out {norm} error in the geometric "
        "mean; the medians shown can rank otherwise. One that costs more online must win by 10 to "
        "30%, and a mix by 5% more."
    )


def _is_empty(state: Mapping[str, Any]) -> bool:
    """Whether a method has learnt nothing."""
    return all(isinstance(each, Mapping) and not each for each in state.values())
