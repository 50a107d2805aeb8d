"""Times that a result holds twice, as a solver leaves them when it restarts from a saved step."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.files.guards import reading
from nirb_core.files.steps.layout import ROUNDING
from nirb_core.files.steps.pieces import Array, Step


def without_restarts(index: Path, steps: list[Step]) -> list[Step]:
    """Of the steps that one file lists for a time, the last. Warns if that drops other values."""
    steps = _without_abandoned(index, steps)
    last = {step.time: step for step in steps}
    replaced = [step for step in steps if step is not last[step.time]]
    if None in last or len({step.time for step in replaced}) == len(last):
        return steps  # every time repeats, so this is no restart
    if differing := [step for step in replaced if not _same(step, last[step.time])]:
        times = _listed([step.time for step in differing])
        warnings.warn(
            f"{index} holds t = {times} twice, with other values, as after a restart: "
            "the later ones were read.",
            NirbWarning,
            stacklevel=2,
        )
    return [step for step in steps if step is last[step.time]]


def _without_abandoned(index: Path, steps: list[Step]) -> list[Step]:
    """Where the time goes back, a new run has taken the place of the steps after that time.

    The steps that it repeats stay here, to be compared. An index may list its steps in any order,
    so there it counts as a restart only if two series of times alternate.
    """
    t = np.array([step.time for step in steps], dtype=np.float64)
    back = np.flatnonzero(np.diff(t) < 0) + 1
    if not len(back) or not np.isfinite(t).all() or np.diff(back, prepend=0).min() < 2:
        return steps
    if not steps[0].appended:
        old, new = t[: back[0]], t[back[0] :]
        gaps = old.searchsorted(new[(new > old[0]) & (new < old[-1]) & ~np.isin(new, old)])
        if len(back) > 1 or len(set(gaps)) < 2:
            return steps
    last = {step.time: step for step in steps}
    if len(last) < len(steps) and np.isin(t[back], t[: back[0]]).all():
        pairs = [(step, last[step.time]) for step in steps if step is not last[step.time]]
        if all(_same(*pair) for pair in pairs):  # the new run has the old one's values
            return steps
    later = np.minimum.accumulate(t[::-1])[::-1]
    abandoned = (t > later) & [step is last[step.time] for step in steps]
    if abandoned.any():
        warnings.warn(
            f"{index} goes back from t = {t[back[0] - 1]:g} to {t[back[0]]:g}, as after a restart: "
            f"the abandoned steps at t = {_listed(t[abandoned].tolist())} were left out.",
            NirbWarning,
            stacklevel=2,
        )
    return [step for step, time in zip(steps, t, strict=True) if time not in t[abandoned]]


def _listed(times: Sequence[float | None]) -> str:
    return ", ".join(f"{time:g}" for time in times[:5]) + " ..." * (len(times) > 5)


def agree(one: Sequence[Array], other: Sequence[Array]) -> bool:
    """Whether the arrays are the same, up to the digits that a restart file keeps."""
    return len(one) == len(other) and all(
        a.shape == b.shape and np.allclose(a, b, 0, ROUNDING * np.abs(b).max(initial=0))
        for a, b in zip(one, other, strict=True)
    )


def _same(old: Step, new: Step) -> bool:
    try:
        with reading(old.source), np.errstate(invalid="ignore"):
            return agree(_arrays(old), _arrays(new))
    except InputError:  # the step at which the first run died
        return False


def _arrays(step: Step) -> list[Array]:
    return [u for piece in step.load({}) for u in (piece.grid.points, *piece.data.values())]
