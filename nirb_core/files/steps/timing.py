"""The `times` option."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.trajectory import increasing_times

Times: TypeAlias = Sequence[float] | Floats | Mapping[str, float] | None

_KEYS = ("start", "step", "count")


def check_times(times: object) -> None:
    if times is None:
        return
    if not isinstance(times, Mapping):
        if not isinstance(times, list | tuple | range | np.ndarray) or not all(map(_finite, times)):
            raise InputError(
                f"times must be a list of numbers or {{ start = 0.0, step = 0.1 }}, not {times!r}"
            )
        increasing_times(times)
        return
    for key, value in times.items():
        if key not in _KEYS:
            raise InputError("times: " + unknown("key", key, _KEYS))
        if not _finite(value):
            raise InputError(f"times: {key} must be a finite number, not {value!r}")
    if "start" not in times or "step" not in times:
        raise InputError("times needs both keys, as in { start = 0.0, step = 0.1 }")
    if times["step"] <= 0:
        raise InputError(f"times: step must be positive, not {times['step']}")
    if (count := times.get("count", 1)) < 1 or count % 1:
        raise InputError(f"times: count must be a whole number above 0, not {count}")


def given_times(times: Sequence[float] | Floats | Mapping[str, float], count: int) -> Floats:
    """The times that the option gives to `count` steps."""
    expected = times.get("count", count) if isinstance(times, Mapping) else len(times)
    if expected != count:
        raise InputError(f"found {count} steps, but `times` gives {expected:g}")
    if isinstance(times, Mapping):
        return increasing_times(times["start"] + times["step"] * np.arange(count))
    return increasing_times(times)


def check_agreement(held: Floats, times: Times) -> None:
    """Times in files are the ones used; the option can only confirm them."""
    if times is None:
        return
    given = given_times(times, len(held))
    # Files often round times to six digits.
    slack = 1e-5 * np.abs(held) + 1e-9 * np.ptp(held)
    if (
        wrong := np.abs(given - held) > np.minimum(slack, np.diff(held).min(initial=np.inf) / 2)
    ).any():
        n = int(wrong.argmax())
        raise InputError(
            f"the files give t = {held[n]:.9g} for step {n}, but `times` gives {given[n]:.9g}: "
            "remove `times`, which is for files that hold none"
        )


def _finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
