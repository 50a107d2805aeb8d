"""What resampling costs a fine run, and its place in the estimate and the verdict."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.alignment import Alignment
from nirb_core.alignment.resampling_errors import NEGLIGIBLE, tried_runs
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning
from nirb_core.method.bases.builder import DEFAULT_MAX_MODES, DEFAULT_TOLERANCE, Limits
from nirb_core.method.norms import of_fields
from nirb_core.model.data import ModelData
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.training.pairs import Pairs
from nirb_core.training.setup import Setup
from nirb_core.training.true_errors import TrueErrors, decoded

_LIMITING = 0.5  # of the whole error
_ABOVE_NOISE = 2  # the error is a median over the runs, and the tolerance holds for the worst
_MOST_TOLERANCE = 0.02  # a greater loss is no noise, but a feature that the mesh does not resolve


def builder_for(setup: Setup, alignment: Alignment) -> Any:
    """The setup's basis builder. If that has no limits, it stops above the noise of remeshing.

    Further modes would hold each run's own mesh, and teach the methods to predict chance.
    """
    builder, errors = setup.basis.value, alignment.errors
    unlimited = isinstance(builder, Limits) and not (builder.max_modes or builder.tolerance)
    if errors is None or not unlimited or setup.mesh or alignment.fine in ("fixed", "morphed"):
        return builder
    l2 = of_fields(errors)[:, 0]
    noise = min(l2[l2 > NEGLIGIBLE].tolist(), default=0)
    if not DEFAULT_TOLERANCE < _ABOVE_NOISE * noise < _MOST_TOLERANCE:
        return builder
    return attrs.evolve(builder, max_modes=DEFAULT_MAX_MODES, tolerance=_ABOVE_NOISE * noise)


def with_resampling(
    predictor: Predictor, solved: Pairs, held_out: Callable[[int], Mapping[str, Floats]]
) -> ModelData:
    """The model's data, with errors as they are on the runs' own meshes, resampling included.

    Training measures on the reference mesh, whose shape is another, and where the kinks between a
    run's cells count as errors. So the `held_out` coordinates of some runs are measured again.
    """
    data, record, alignment = predictor.data, predictor.data.record, predictor.data.alignment
    if alignment.fine != "fixed":
        tried, true, each = tried_runs(solved.fine), TrueErrors(predictor, alignment), []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NirbWarning)  # training has given them
            for k in tried:
                left_out = {"": decoded(predictor.fine_space, held_out(k))}
                rough = None if solved.coarse is None else solved.coarse[k]
                each.append(true.of(solved.fine.points[k], solved.fine[k], rough, left_out))
        own = {key: np.array([errors[key] for errors in each]) for key in each[0]}
        errors = 0 * own[""][0] if alignment.errors is None else alignment.errors
        whole = own[""][:, :2]
        remainder = np.sqrt(np.maximum(whole**2 - errors[:2] ** 2, (whole / 2) ** 2))
        scale = _ratio(remainder, record.held_out[tried])
        coarse = scale
        if record.coarse is not None:
            coarse = _ratio(own["coarse"][:, :2], record.coarse[tried])
        alignment = attrs.evolve(alignment, errors=errors, scale=scale)
        record = attrs.evolve(
            record,
            coarse=None if record.coarse is None else record.coarse * coarse,
            projection=None if record.projection is None else record.projection * scale,
            held_out=record.held_out * scale,
            field_l2=record.field_l2 * scale[0],
            alternatives=[
                {name: error * float(scale[1]) for name, error in errors.items()}
                for errors in record.alternatives
            ],
            coarse_h1=None if record.coarse_h1 is None else record.coarse_h1 * coarse[1],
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
    ratios = (own + NEGLIGIBLE) / (reference.max(axis=1) + NEGLIGIBLE)
    return np.asarray(np.median(ratios, axis=0).clip(max=2))
