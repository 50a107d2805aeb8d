"""What training measured, kept for the verdict and the report."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats


@attrs.frozen(eq=False)
class Record:
    """Errors are relative, in `l2` and `h1`. What needs coarse runs, or a basis, may be None.

    Attributes:
        held_out: The errors `(runs, times, 2)` of the runs left out.
        coarse: Those of the coarse runs.
        projection: Those of the fine runs' projections on the basis.
        field_l2: Each field's median `l2` error, relative to its own size.
        alternatives: For each field, the median `h1` error of each method that was tried.
        coarse_h1: For each field, that of the coarse runs.
        decay: Each field's singular values; none if its basis was not built.
        sample: Each field's fine, coarse and predicted values `(3, n)`, for the run and the step
            `sample_at`. Without coarse runs the middle row is left out.
        seconds: Of a fine solve, a coarse solve and the rest of a prediction; NaN if unknown.
        reason: Why these methods.
        notes: What else a user should know.
        gap_factor: `(2,)`, from the median of `held_out` to the error expected at a new point.
        basis_limits: Whether every field lies in its basis, so that `projection` bounds the gain.
        costs: The seconds of a prediction by each method that competed, the coarse solve aside.
        kept: A sentence on the bounds and the integrals that the runs keep, though not declared.
        curve: Rows `(runs, l2, h1)`: the median errors with fewer runs, as `held_out` measures.
    """

    held_out: Floats
    coarse: Floats | None
    projection: Floats | None
    field_l2: Floats
    alternatives: Sequence[Mapping[str, float]]
    coarse_h1: Floats | None
    decay: Sequence[Floats]
    sample: Sequence[Floats]
    sample_at: tuple[int, int]
    seconds: Floats
    reason: str
    notes: Sequence[str]
    gap_factor: Floats = attrs.field(factory=lambda: np.ones(2))
    basis_limits: bool = True
    costs: Mapping[str, float] = attrs.field(factory=dict, kw_only=True)
    kept: str = attrs.field(default="", kw_only=True)
    curve: Floats | None = None
