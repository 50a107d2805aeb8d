"""The model's times, from those of the fine runs and the user's `TimeGrid`."""

import numpy as np

from nirb_core.alignment.runs import RunSet
from nirb_core.data.alignment import TimeGrid
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import show
from nirb_core.data.times import same_times, time_slack

_FEW_STEPS = 3  # times fewer than the median; a solver that has saved so few may have skipped some


def holds(grid: TimeGrid) -> bool:
    """Whether a run that has ended keeps its last state."""
    return grid.early_end == "hold"


def ends_anywhere(grid: TimeGrid) -> bool:
    """Whether runs may end at any time."""
    return grid.steady or holds(grid)


def model_times(grid: TimeGrid, runs: RunSet) -> Floats:
    own = runs.all_times()
    if grid.steady:
        return np.zeros(1)
    if max(map(len, own)) == 1:
        if grid.count or grid.values is not None:
            raise InputError("the fine runs have one step each: remove count or values of [time]")
        return own[0]
    first, last = max(t[0] for t in own), (max if holds(grid) else min)(t[-1] for t in own)
    if grid.values is not None:
        times, slack = np.asarray(grid.values), time_slack(own[0])
        if times[0] < first - slack or (times[-1] > last + slack and not holds(grid)):
            raise InputError(
                f"the values of [time] run from {times[0]:g} to {times[-1]:g}, but the fine runs "
                f"share only the span from {first:g} to {last:g}"
            )
        return times
    if grid.count:
        return np.linspace(first, last, grid.count)
    if all(same_times(own[0], t) for t in own):
        return own[0]
    # The run with the most steps has them where the solver needs them. Others may go on after it.
    times = max(own, key=len)
    while times[-1] < last:
        later = max((t[t > times[-1]] for t in own), key=len)
        step = np.diff(times[-2:]).max(initial=0)
        times = np.append(times, later[(later > times[-1] + 0.1 * step) | (later == later[-1])])
    margin = 0.1 * np.gradient(times)
    inner = times[(times > first + margin) & (times < last - margin)]
    return np.concatenate([[first], inner, [last]])


def sparse_run_notes(grid: TimeGrid, runs: RunSet) -> list[str]:
    """A note on a run that has saved far fewer steps than the others, if there is one."""
    counts = np.array([len(t) for t in runs.all_times()])
    if ends_anywhere(grid) or counts.min() >= np.median(counts) / _FEW_STEPS:
        return []
    return [
        f"The fine run at {show(runs.points[counts.argmin()])} has {counts.min()} steps, where "
        f"most have {np.median(counts):.0f}. If they are too few to interpolate, that spoils "
        "the whole model."
    ]
