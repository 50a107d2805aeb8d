"""A field whose level jumps from run to run, as a pressure's may, in the error estimate.

The estimates shrink near a training run, since they take the error for smooth in the parameters.
An arbitrary offset is not: it costs as much in `l2` beside a run as far from all.
"""

from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.norms import ModalNorms, ProjectedRuns, of_fields, with_total

# A smooth error is smaller in l2 than in h1. This much more, all in the level, is a jump.
_JUMP = 2


def offset_errors(
    runs: ProjectedRuns, norms: ModalNorms, constants: Sequence[Floats], held_out: Floats
) -> Floats:
    """The relative errors `(runs, columns)` to expect of offsets near each run; 0 if none jumps.

    `constants` `(N, components)` are the products of each field's modes with the constants of unit
    norm, and `held_out` `(runs, times, N)` is each run as the others predict it.
    """
    misses, squares = runs.fine - held_out, np.zeros_like(of_fields(runs.size))
    for f, (part, constant) in enumerate(zip(norms.fields, constants, strict=False)):
        squares[:, :, f, 0] = np.square(misses[..., part] @ constant).sum(axis=2)
    level = of_fields(runs.relative(with_total(squares)))[..., 0].max(axis=1)
    shape = of_fields(runs.relative(runs.errors(held_out, norms)))[..., 1].max(axis=1)
    # A uniform field has no shape to judge by.
    jumps = np.quantile(level / np.where(shape > 1e-7, shape, np.inf), 0.75, axis=0) > _JUMP
    errors = runs.relative(with_total(squares * jumps[:, None])).max(axis=1)
    # One run's jump says little of the next one's, so half is taken from all of them.
    return np.asarray(np.sqrt((errors**2 + np.median(errors, axis=0) ** 2) / 2))
