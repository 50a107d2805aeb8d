"""Even steps from time 0, and the loads over each of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats


def even_step(times: Floats) -> float:
    """The median step of `times`, adjusted so that a whole number of them reaches the last."""
    return float(times[-1] / max(1, round(times[-1] / np.median(np.diff(times)))))


def even_times(step: float, end: float) -> Floats:
    """0, `step`, … up to `end` or just beyond. A hundredth of a step is round-off."""
    return step * np.arange(max(1, int(np.ceil(end / step - 0.01))) + 1.0)


def interpolated(values: Floats, times: Floats, targets: Floats) -> Floats:
    """`values` `(runs, times, n)` at the `targets`: linear, and so also beyond the ends."""
    if len(times) == len(targets) and np.allclose(times, targets, rtol=1e-5, atol=0):
        return values
    k = np.clip(np.searchsorted(times, targets) - 1, 0, len(times) - 2)
    share = ((targets - times[k]) / (times[k + 1] - times[k]))[:, None]
    return np.asarray((1 - share) * values[:, k] + share * values[:, k + 1])


def in_order(loads: Mapping[str, Any]) -> list[Any]:
    """A run's loads, in the order that all arrays have: that of their names."""
    return [loads[name] for name in sorted(loads)]


def over_steps(loads: Sequence[Mapping[str, Any]], times: Floats) -> Floats:
    """`(runs, steps, 2, loads)`: each load at the start and at the end of each step.

    These are the ends of the straight line that is nearest to the load over that step, in L². So a
    step keeps the load's integral, and a pulse between two times is not lost.
    """
    lines = [[_lines(load, times) for load in in_order(run)] for run in loads]
    return np.ascontiguousarray(np.transpose(lines, (0, 3, 2, 1)))


def _lines(load: Any, times: Floats) -> Floats:
    knots = np.union1d(times, load.times[(load.times > times[0]) & (load.times < times[-1])])
    u = np.interp(knots, load.times, load.values)
    step = np.searchsorted(times, knots[:-1], "right") - 1
    h = times[1] - times[0]
    width, middle = np.diff(knots) / h, ((knots[:-1] + knots[1:]) / 2 - times[step]) / h - 0.5
    area = width * (u[:-1] + u[1:]) / 2
    mean = np.bincount(step, area)
    rise = 12 * np.bincount(step, area * middle + np.diff(u) * width**2 / 12)
    return np.array([mean - rise / 2, mean + rise / 2])
