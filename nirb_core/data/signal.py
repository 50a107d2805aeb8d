"""A load: a parameter that varies in time."""

import functools
import hashlib
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.errors import InputError
from nirb_core.data.series import checked_series


@attrs.frozen(init=False, eq=False, repr=False)
class Signal:
    """A piecewise linear function of time. Outside its times, it keeps its first or last value.

    Args:
        times: Increasing times `(2 or more,)`. A jump is a steep ramp between two close times.
        values: The value at each.
    """

    times: Floats
    values: Floats

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        t, x = checked_series("a signal", times, values)
        if len(t) < 2 or x.ndim != 1:
            raise InputError(
                f"a signal needs two times or more and one number at each, not shape {x.shape}"
            )
        object.__setattr__(self, "times", t)
        object.__setattr__(self, "values", x)

    @functools.cached_property
    def _digest(self) -> str:
        table = np.array([self.times, self.values]) + 0.0  # which turns −0 into 0
        return hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()

    def __call__(self, t: ArrayLike) -> Any:
        """The value at a time, or the values at an array of times."""
        x = np.interp(frozen(t, "a signal's time"), self.times, self.values)
        return x if np.ndim(x) else float(x)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signal) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return Signal, (self.times, self.values)

    def __repr__(self) -> str:
        t, x = self.times, self.values
        return f"Signal({x.min():.6g} to {x.max():.6g} until t = {t[-1]:g}, #{self._digest[:6]})"


def digest_of(load: Signal) -> str:
    """A hash of the table, the same on every machine. The keys of stored runs hold it."""
    return load._digest
