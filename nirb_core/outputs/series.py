"""Numbers and series in time. A series is linear between its times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.times import same_times, time_slack


class Values(NamedTuple):
    """`values` `(times, components)`. A number has no `times`, and one row."""

    times: Floats | None
    values: Floats

    def at(self, times: Floats) -> Floats:
        """The rows `(times, components)`. Past an end, the value there."""
        if self.times is None or len(self.times) == 1:
            return self.values.repeat(len(times), axis=0)
        if same_times(self.times, times):
            return self.values
        return np.column_stack([np.interp(times, self.times, v) for v in self.values.T])

    def covers(self, times: Floats) -> np.typing.NDArray[np.bool_]:
        """Which of `times` lie between its first and its last."""
        if self.times is None:
            return np.ones(len(times), dtype=bool)
        slack = time_slack(self.times)
        return np.asarray((self.times[0] - slack <= times) & (times <= self.times[-1] + slack))


def common_times(parts: Sequence[Values]) -> Floats | None:
    """Within the span that all series share, the times of the one that has most there."""
    shared = [
        part.times[np.all([other.covers(part.times) for other in parts], axis=0)]
        for part in parts
        if part.times is not None
    ]
    if shared and not any(map(len, shared)):
        spans = (f"{p.times[0]:g} to {p.times[-1]:g}" for p in parts if p.times is not None)
        raise InputError(f"the series share no time: they go from {', and '.join(spans)}")
    return max(shared, key=len, default=None)


def averaging_weights(times: Floats) -> Floats:
    """The trapezoidal rule, divided by the span."""
    steps = np.pad(np.diff(times), 1)
    return (steps[:-1] + steps[1:]) / (2 * steps.sum()) if len(times) > 1 else np.ones(1)


def crossing(times: Floats, values: Floats, level: float) -> float:
    """The first time at which `values` reach `level` from the side where they start, or else ∞."""
    gaps = values - level
    if not np.isfinite(gaps).all():
        return np.nan
    reached = np.sign(gaps) * np.sign(gaps[0]) <= 0
    if not reached.any():
        return np.inf
    if not (n := int(reached.argmax())):
        return float(times[0])
    return float(times[n] - (times[n] - times[n - 1]) * gaps[n] / (gaps[n] - gaps[n - 1]))
