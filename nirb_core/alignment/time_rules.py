"""What the times of one solver's runs must have in common.

A rule takes each run's times, and returns the runs at fault, each with a valid run to compare it
with.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.times import same_times, time_slack

TimeRule: TypeAlias = Callable[[Mapping[int, Floats]], dict[int, int]]


def any_times(runs: Mapping[int, Floats]) -> dict[int, int]:
    """No run is at fault."""
    return {}


def one_span(runs: Mapping[int, Floats]) -> dict[int, int]:
    """Any steps. At fault is each run that ends before the longest, or starts after it."""
    if not runs:
        return {}
    j = max(sorted(runs), key=lambda k: (np.ptp(runs[k]), runs[k][-1]))
    return {k: j for k, t in runs.items() if ends_early(t, runs[j]) or _starts_late(t, runs[j])}


def one_grid(runs: Mapping[int, Floats]) -> dict[int, int]:
    """The same times: those of the most runs, not counting the runs that were cut short."""
    groups: list[list[int]] = []
    for k in sorted(runs):
        if group := next((g for g in groups if same_times(runs[g[0]], runs[k])), None):
            group.append(k)
        else:
            groups.append([k])

    def merit(group: list[int]) -> tuple[bool, int, int]:
        t = runs[group[0]]
        whole = not any(len(t) < len(runs[g[0]]) and ends_early(t, runs[g[0]]) for g in groups)
        return whole, len(group), len(t)

    right = max(groups, key=merit, default=[])
    return {k: right[0] for group in groups if group is not right for k in group}


def ending_by(rule: TimeRule, limit: Floats) -> TimeRule:
    """`rule`, where a run that outlasts the times `limit` is itself at fault, unless all do."""

    def limited(runs: Mapping[int, Floats]) -> dict[int, int]:
        inside = {k: t for k, t in runs.items() if len(limit) == 1 or not ends_early(limit, t)}
        at_fault = rule(inside or runs)
        sound = min(inside.keys() - at_fault.keys(), default=None)
        return at_fault if sound is None else at_fault | dict.fromkeys(runs.keys() - inside, sound)

    return limited


def none_cut_short(runs: Mapping[int, Floats]) -> dict[int, int]:
    """Any steps and spans, as coarse runs may have. At fault is a run that has plainly stopped.

    It has fewer steps than the longest run, and these are that run's first, or it misses an end
    that several runs share. Only a fine run shows whether the others last long enough.
    """
    if not runs:
        return {}
    j = max(sorted(runs), key=lambda k: runs[k][-1])
    longest, slack = runs[j], time_slack(runs[j])
    shared = sum(abs(t[-1] - longest[-1]) <= slack for t in runs.values()) > 1
    early = (k for k, t in runs.items() if len(t) < len(longest) and ends_early(t, longest))
    return {k: j for k in early if shared or same_times(longest[: len(runs[k])], runs[k])}


def ends_early(times: Floats, other: Floats) -> bool:
    """Whether `times` end a whole step before `other`.

    Less is no fault, since a solver that chooses its steps may step over the end. But one that
    differs in its last time alone has stopped by itself, as on convergence.
    """
    if len(times) == len(other) and same_times(other, np.append(times[:-1], other[-1])):
        return bool(other[-1] - times[-1] > time_slack(other))
    if len(other) == 1:
        return False
    step = max(np.diff(t[-2:]).max(initial=0) for t in (times, other))
    # Times in files are rounded; and a run of very few steps must not allow a large gap.
    return bool(other[-1] - times[-1] >= min(0.99 * step, np.ptp(other) / 4))


def _starts_late(times: Floats, other: Floats) -> bool:
    """A program may leave out its initial state, so the first step's length is allowed twice."""
    step = max(np.diff(t[:2]).max(initial=0) for t in (times, other))
    return len(other) > 1 and bool(times[0] - other[0] > 2 * step)


def time_fault(times: Floats, right: Floats, other: str) -> str:
    """Describe how a run's `times` differ from the `right` ones, those of the run `other`."""
    if len(times) == len(right):
        n = int(np.abs(times - right).argmax())
        fact = f"its step {n} is at t = {times[n]:.9g}, but {other} has t = {right[n]:.9g}"
    else:
        fact = f"it has {_span(times)}, but {other} has {_span(right)}"
    if ends_early(times, right):
        return f"{fact}. It ends early. {early_end_advice(times, right)}"
    return f"{fact}. The times must span the same interval for all parameters."


def early_end_advice(times: Floats, right: Floats) -> str:
    """The key that accepts a run which ends early."""
    hold = '[time] early_end = "hold"'
    # Whole numbers can be seconds too, so both keys are named.
    if len(right) == 1 or all(np.array_equal(t, t.round()) for t in (times, right)):
        return (
            "If these times count iterations to a steady state, set [time] steady = true; if the "
            f"run may keep its last state to the end, {hold}."
        )
    return f"If it may keep its last state to the end, set {hold}."


def _span(times: Floats) -> str:
    return f"{len(times)} step{'s' * (len(times) > 1)} from t = {times[0]:g} to {times[-1]:g}"
