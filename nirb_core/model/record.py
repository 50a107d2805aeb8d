"""What training saw, kept for the verdict, the report and calibration."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats


@attrs.frozen(eq=False)
class Record:
    """The errors `(runs, times, 2)` are relative, in `l2` and `h1`.

    `misses` `(runs, times, N)` are the held-out errors as coefficients, and `field_l2` each
    field's median `l2` error relative to its own size.
    `decay` holds each field's singular values. `sample` holds each field's fine, coarse and
    rectified values `(3, n)` for the run and the step `sample_at`. `seconds` are those of a fine
    solve, a coarse solve and the rest of a prediction, NaN for runs made elsewhere.

    For each field, `weights` `(fields, 3)` is the mix of methods, and `alternatives` `(fields, 4)`
    the median `h1` error of the coarse run and of each method, NaN if it was not tried. `reason`
    says why that mix, and `notes` what else a user should know. `gap_factor` `(2,)` takes the
    median of `held_out` to the error that is expected at a new point.
    """

    coarse: Floats
    projection: Floats
    held_out: Floats
    misses: Floats
    field_l2: Floats
    decay: list[Floats]
    sample: list[Floats]
    sample_at: tuple[int, int]
    seconds: Floats
    weights: Floats
    alternatives: Floats
    reason: str
    notes: Sequence[str]
    gap_factor: Floats = attrs.field(factory=lambda: np.ones(2))
