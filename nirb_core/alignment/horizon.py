"""The times of a prediction under loads: they go on for as long as the loads last."""

import warnings
from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.data.signal import Signal
from nirb_core.data.times import time_slack
from nirb_core.method.dynamics.steps import even_step

MOST_STEPS = 1_000_000  # their coordinates and features take some gigabytes


def loads_of(points: Sequence[Point]) -> list[dict[str, Signal]]:
    """Each point's loads; an empty list if there are none."""
    loads = ({n: x for n, x in mu.items() if isinstance(x, Signal)} for mu in points)
    return [each for each in loads if each]


def end_of(mu: Point) -> float:
    """When the first of the loads ends."""
    return min(float(x.times[-1]) for x in mu.values() if isinstance(x, Signal))


def times_under(mu: Point, training: Point, trained: Floats) -> Floats:
    """Those of a prediction at `mu`, if the run at the point `training` had the times `trained`."""
    end = end_of(mu)
    if abs(end - end_of(training)) <= time_slack(trained):
        return trained
    name = next(name for name, x in loads_of([mu])[0].items() if x.times[-1] == end)
    step = even_step(trained)
    # A hundredth of a step is round-off.
    first, last = np.ceil(trained[0] / step - 0.01), np.floor(end / step + 0.01)
    if last <= first:
        raise InputError(
            f"the load {name!r} ends at t = {end:g}, and must last until {(first + 1) * step:g} at "
            f"least: the model's step is {step:g}"
        )
    if last > MOST_STEPS:
        raise InputError(
            f"the load {name!r} ends at t = {end:g}, after {last:.3g} steps of {step:g}; the limit "
            f"is {MOST_STEPS:,}. Check that its times count from 0, or use a stepper"
        )
    return seal(step * np.arange(first, last + 1))


def check_coarse(times: Floats, fine: Floats, usual: Floats | None) -> None:
    """Refuse a coarse run that ends before its loads, and warn of another step than the `usual`."""
    if len(times) > 1 and fine[-1] - times[-1] >= 0.999 * (times[-1] - times[-2]):
        raise InputError(
            f"the coarse run ends at t = {times[-1]:g}, but its loads last until {fine[-1]:g}. "
            f"{_ADVICE}"
        )
    if usual is not None and min(len(times), len(usual)) > 2:
        ours, theirs = (float(np.median(np.diff(t))) for t in (times, usual))
        if abs(ours - theirs) > 0.01 * theirs:
            message = (
                f"the coarse run's step is {ours:g}, and was {theirs:g} in training. The "
                "correction was learnt for that step: the error can far exceed its estimate"
            )
            warnings.warn(message, NirbWarning, stacklevel=5)


def check_training(points: Sequence[Point], ends_anywhere: bool) -> None:
    """Refuse, before any solve, training loads that runs of one length cannot follow."""
    if loads_of(points[:1]):
        if ends_anywhere:
            raise InputError(
                "a run lasts as long as its loads: remove steady and early_end of [time]"
            )
        if min(ends := list(map(end_of, points))) < (1 - 1e-6) * max(ends):
            raise InputError(
                f"the training loads must all last equally long, but they end between "
                f"t = {min(ends):g} and {max(ends):g}. Cut them to one length"
            )


def early_end_notes(mu: Point, times: Floats) -> tuple[str, ...]:
    """A note if the training run at `mu` has stopped before its loads."""
    if not loads_of([mu]) or len(times) < 2 or end_of(mu) - times[-1] < 1.5 * even_step(times):
        return ()
    return (
        f"The runs end at t = {times[-1]:g}, but their loads last until {end_of(mu):g}. {_ADVICE}.",
    )


_ADVICE = "A solver must run for as long as its loads last: in a case, write {NAME:duration}"
