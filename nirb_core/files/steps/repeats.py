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
    last = {step.time: step for step in steps}
    replaced = [step for step in steps if step is not last[step.time]]
    if None in last or len({step.time for step in replaced}) == len(last):
        return steps  # every time repeats, so this is no restart
    if differing := [step for step in replaced if not _same(step, last[step.time])]:
        times = ", ".join(f"{step.time:g}" for step in differing[:5]) + " ..." * (
            len(differing) > 5
        )
        warnings.warn(
            f"{index} holds t = {times} twice, with other values, as after a restart: "
            "the later ones were read.",
            NirbWarning,
            stacklevel=2,
        )
    return [step for step in steps if step is last[step.time]]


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
