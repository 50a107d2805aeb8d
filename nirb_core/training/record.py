"""Taking the record of a training."""

from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.norms import ProjectedRuns
from nirb_core.model.fields import ReducedField, norms_of
from nirb_core.model.record import Record
from nirb_core.model.time_transfer import TimeTransfer
from nirb_core.training.grids import Operators
from nirb_core.training.pairs import Pairs


def take_record(
    pairs: Pairs,
    runs: ProjectedRuns,
    held_out: Floats,
    fields: Sequence[ReducedField],
    operators: Sequence[Operators],
    time_transfer: TimeTransfer,
    online: float,
) -> Record:
    norms = norms_of(fields)
    errors = runs.relative(runs.errors(held_out, norms))
    # The sample is a typical run, at its worst step.
    k = int(np.argsort(errors[:, :, 1].max(axis=1))[len(errors) // 2])
    n, coarse = int(errors[k, :, 1].argmax()), pairs.coarse[k]
    sample, decay = [], []
    for field, ops, part in zip(fields, operators, norms.fields, strict=True):
        v = time_transfer.weights(coarse.times)[n : n + 1] @ field.coarse_values(coarse)
        u = pairs.fine.field(k, field.layout.name)[n].flatten()
        sample.append(np.stack([u, ops.transfer @ v[0], held_out[k, n, part] @ field.basis.modes]))
        decay.append(np.linalg.svd(np.concatenate(runs.fine[:, :, part]), compute_uv=False))
    seconds = np.array([np.median(pairs.fine.seconds), np.median(pairs.coarse.seconds), online])
    projection = runs.relative(runs.errors(norms.confine(runs.fine), norms))
    before, misses = runs.relative(runs.coarse_error), runs.fine - held_out
    peaks = [
        [np.linalg.norm(Z[..., f], axis=2).max(axis=1) for f in norms.fields]
        for Z in (misses, runs.fine)
    ]
    field_l2 = np.median(np.divide(peaks[0], np.where(peaks[1], peaks[1], np.inf)), axis=1)
    return Record(before, projection, errors, misses, field_l2, decay, sample, (k, n), seconds)
