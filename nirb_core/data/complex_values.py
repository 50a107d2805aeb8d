"""Complex fields. Inside nirb, the real and imaginary parts are adjacent components of a real one.

With real matrices, that field has the norms of the complex one.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats
from nirb_core.data.trajectory import Trajectory, extras_of


def parts(u: NDArray[Any]) -> Floats:
    """Complex `(times, n[, c])` as real `(times, n, 2c)`, with no copy. Real values stay."""
    if u.dtype.kind != "c":
        return u
    return np.ascontiguousarray(u).view(np.float64).reshape(*u.shape[:2], -1)


def joined(u: Floats) -> NDArray[Any]:
    """The inverse: real `(..., 2c)` as complex `(..., c)`, or as `(...)` if c is 1."""
    z = np.ascontiguousarray(u, dtype=np.float64).view(np.complex128)
    return z[..., 0] if z.shape[-1] == 1 else z


def complex_fields(run: Trajectory) -> set[str]:
    return {name for name in run.fields if run[name].dtype.kind == "c"}


def in_parts(run: Trajectory) -> Trajectory:
    """`run` with real fields only."""
    return _converted(run, complex_fields(run), parts)


def as_complex(run: Trajectory, names: Collection[str]) -> Trajectory:
    """The inverse of `in_parts`, for the fields that were complex."""
    return _converted(run, names, joined)


def _converted(
    run: Trajectory, names: Collection[str], convert: Callable[[Any], Any]
) -> Trajectory:
    if not names:
        return run
    point_data, cell_data = (
        {name: convert(u) if name in names else u for name, u in data.items()}
        for data in (run.point_data, run.cell_data)
    )
    return Trajectory(run.mesh, run.times, point_data, cell_data, **extras_of(run))
