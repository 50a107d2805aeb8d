"""What resampling costs a fine run, and its place in the estimate and the verdict."""

import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning
from nirb_core.method.bases.builder import DEFAULT_MAX_MODES, DEFAULT_TOLERANCE, Limits
from nirb_core.method.blocks import blocks
from nirb_core.method.lagrange import centred_weights
from nirb_core.method.norms import of_fields
from nirb_core.model.alignment import Alignment, along, held
from nirb_core.model.data import ModelData
from nirb_core.model.maps import DomainMaps
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.running.runs import Runs
from nirb_core.training.alignment.physical_errors import MeshNorms, physical_errors
from nirb_core.training.pairs import Pairs
from nirb_core.training.setup import Setup

_RUNS_TRIED = 7  # their median is all that is kept
_LIMITING = 0.5  # of the whole error
_ABOVE_NOISE = 2  # the error is a median over the runs, and the tolerance holds for the worst
_MOST_TOLERANCE = 0.02  # a greater loss is no noise, but a feature that the mesh does not resolve
_NEGLIGIBLE = 1e-10  # round-off, which limits nothing that a user could mend
_REMEDIES = (
    "let the fine runs save more steps",
    "give the fine runs finer meshes, or the same cells; or give a finer [geometry] mesh",
    "save the steps of each fine run on one mesh, or adapt it more finely",
)


def with_errors(
    alignment: Alignment, solved: Runs, aligned: Runs, maps: DomainMaps, shapes: Floats | None
) -> Alignment:
    """The alignment, with what the `solved` fine runs lost in becoming the `aligned` ones.

    `shapes` are each run's, as the other runs predict it.
    """
    tried = _tried(solved)
    if aligned is solved and not any(map(solved.resampling_errors, tried)):
        return alignment
    each = [
        _losses(alignment, solved, aligned, k, maps, None if shapes is None else shapes[k])
        for k in tried
    ]
    errors = np.median(np.linalg.norm(each, axis=1), axis=0)
    if errors[:2].max() < _NEGLIGIBLE:
        return alignment
    cause = int(np.mean(each, axis=0)[:, 0].argmax())
    shape_errs = cause == 1 and alignment.fine == "morphed"
    remedy = "add runs, to predict the mesh's points better" if shape_errs else _REMEDIES[cause]
    return attrs.evolve(alignment, errors=errors, remedy=remedy)


def builder_for(setup: Setup, alignment: Alignment) -> Any:
    """The setup's basis builder. If that has no limits, it stops above the noise of remeshing.

    Further modes would hold each run's own mesh, and teach the methods to predict chance.
    """
    builder, errors = setup.basis.value, alignment.errors
    unlimited = isinstance(builder, Limits) and not (builder.max_modes or builder.tolerance)
    if errors is None or not unlimited or setup.mesh or alignment.fine in ("fixed", "morphed"):
        return builder
    l2 = of_fields(errors)[:, 0]
    noise = min(l2[l2 > _NEGLIGIBLE].tolist(), default=0)
    if not DEFAULT_TOLERANCE < _ABOVE_NOISE * noise < _MOST_TOLERANCE:
        return builder
    return attrs.evolve(builder, max_modes=DEFAULT_MAX_MODES, tolerance=_ABOVE_NOISE * noise)


def with_resampling(predictor: Predictor, solved: Pairs, held_out: Sequence[Floats]) -> ModelData:
    """The model's data, with errors as they are on the runs' own meshes, resampling included.

    Training measures on the reference mesh, whose shape is another, and where the kinks between a
    run's cells count as errors. So some of the `held_out` coordinates are measured again.
    """
    data, record, alignment = predictor.data, predictor.data.record, predictor.data.alignment
    if alignment.fine != "fixed":
        tried = _tried(solved.fine)
        runs = solved.fine.take(tried), solved.coarse.take(tried)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NirbWarning)  # training has given them
            own = physical_errors(predictor, alignment, *runs, {"": [a[tried] for a in held_out]})
        errors = 0 * own[""][0] if alignment.errors is None else alignment.errors
        whole = own[""][:, :2]
        rest = np.sqrt(np.maximum(whole**2 - errors[:2] ** 2, (whole / 2) ** 2))
        scale = _ratio(rest, record.held_out[tried])
        coarse = _ratio(own["coarse"][:, :2], record.coarse[tried])
        alignment = attrs.evolve(alignment, errors=errors, scale=scale)
        record = attrs.evolve(
            record,
            coarse=record.coarse * coarse,
            projection=record.projection * scale,
            held_out=record.held_out * scale,
            field_l2=record.field_l2 * scale[0],
            alternatives=record.alternatives * [coarse[1], *[scale[1]] * 3],
        )
    if alignment.errors is None:
        return data
    return attrs.evolve(data, alignment=alignment, record=_including(record, alignment))


def _including(record: Record, alignment: Alignment) -> Record:
    errors = np.asarray(alignment.errors)
    held_out, notes = np.hypot(record.held_out, errors[:2]), record.notes
    if (errors[:2] > _LIMITING * np.median(held_out.max(axis=1), axis=0)).any():
        note = (
            f"Resampling the fine runs is what limits this model: it alone costs l2 "
            f"{errors[0]:.1e} and h1 {errors[1]:.1e}. To gain more, {alignment.remedy}."
        )
        notes = (*notes, note)
    field_l2 = np.hypot(record.field_l2, of_fields(errors)[:, 0])
    # A nearer run lessens the method's error, but not that of resampling.
    left_out = np.median(record.held_out.max(axis=1), axis=0) + 1e-300
    gap = np.hypot(record.gap_factor * left_out, errors[:2]) / np.hypot(left_out, errors[:2])
    return attrs.evolve(record, held_out=held_out, field_l2=field_l2, gap_factor=gap, notes=notes)


def _ratio(own: Floats, reference: Floats) -> Floats:
    """Of errors `(runs, 2)` to errors `(runs, times, 2)`. One far above 1 has another cause."""
    ratios = (own + _NEGLIGIBLE) / (reference.max(axis=1) + _NEGLIGIBLE)
    return np.asarray(np.median(ratios, axis=0).clip(max=2))


def _tried(runs: Runs) -> list[int]:
    return sorted({round(k) for k in np.linspace(0, len(runs) - 1, _RUNS_TRIED)})


def _losses(
    alignment: Alignment,
    solved: Runs,
    aligned: Runs,
    k: int,
    maps: DomainMaps,
    shape: Floats | None,
) -> Floats:
    """The relative errors `(3, columns)` of run `k`, in the order of `_REMEDIES`.

    In time it is the cubic's difference from a quintic; in space, what is lost on the way to the
    reference mesh and back.
    """
    run, times, adapted = solved[k], aligned.times(k), solved.resampling_errors(k)
    timed, norms = alignment.timed(run, times, resample=True), MeshNorms(run.mesh)
    back, _ = alignment.to_own_mesh(aligned.mesh, run.mesh, solved.points[k], maps, shape)
    levels = len(run.times) - 1 if 2 < len(run.times) < 5 else 6
    other = centred_weights(run.times, held(times, run.times) if alignment.hold else times, levels)
    in_time = timed is not run and not alignment.steady
    squares = np.zeros((4, len(times), len(aligned.shapes), 2))
    for f, (name, (location, _)) in enumerate(aligned.shapes.items()):
        there = aligned.field(k, name)
        for t in blocks(len(times), there[0].size):
            u = timed[name][t]
            values: Sequence[Floats] = (
                u,
                u - along(other[t], run[name], axis=0) if in_time else 0 * u,
                u - back(there[t], location),
            )
            squares[:3, t, f] = norms.squares(values, location)
        squares[3, :, f] = squares[0, :, f] * np.square(adapted.get(name, 0))
    return norms.relative(squares)
