"""Numbers at times of their own, as in the tables that a solver writes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.errors import InputError


class Series(NamedTuple):
    """`values` is `(times,)` or `(times, components)`."""

    times: Floats
    values: Floats


def checked_series(what: str, times: ArrayLike, values: ArrayLike) -> Series:
    try:
        t = increasing_times(times)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    x = frozen(values, what)
    if x.ndim not in (1, 2) or len(x) != len(t) or not x.size:
        raise InputError(f"{what} has {len(t)} times, but values of shape {x.shape}")
    if not (finite := np.isfinite(x).reshape(len(t), -1).all(axis=1)).all():
        raise InputError(f"{what} is not finite (NaN or infinity) at t = {t[finite.argmin()]:g}")
    return Series(t, x[:, 0] if x.shape[1:] == (1,) else x)


def increasing_times(times: ArrayLike) -> Floats:
    t = frozen(times, "times")
    if t.ndim != 1 or not len(t):
        raise InputError(f"times must be a list of at least one number, not of shape {t.shape}")
    if not np.isfinite(t).all():
        raise InputError("times hold NaN or infinity")
    if (backward := t[1:] <= t[:-1]).any():
        n = int(backward.argmax())
        raise InputError(f"times must increase, but {t[n + 1]:g} (step {n + 1}) follows {t[n]:g}")
    return t
