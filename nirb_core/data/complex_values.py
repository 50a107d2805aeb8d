"""Complex fields. Inside nirb, the real and imaginary parts are adjacent components of a real one.

With real matrices, that field has the norms of the complex one.
"""

from collections.abc import Collection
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


def in_parts(run: Trajectory, promoted: Collection[str] = ()) -> Trajectory:
    """`run` with real fields only. A real one among `promoted` gains a zero imaginary part."""
    if not (names := complex_fields(run) | (run.fields.keys() & promoted)):
        return run
    point_data, cell_data = (
        {n: parts(np.asarray(u, complex)) if n in names else u for n, u in data.items()}
        for data in (run.point_data, run.cell_data)
    )
    return Trajectory(run.mesh, run.times, point_data, cell_data, **extras_of(run))
