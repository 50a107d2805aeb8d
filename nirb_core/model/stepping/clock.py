"""Steps of any size, from a system that takes steps of one size.

The state is kept at the system's own times. The loads since then are kept as two moments, so the
result does not depend on how the caller divides the time.
"""

from typing import NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.method.dynamics.system import Transition

SLACK = 1e-9  # in steps: a time this near to one of the system's is that time
STEADY = 1e-14  # a state that changes less than this in a step has settled
MOST_STEPS = 1_000_000  # in one call, if the state never settles: half a minute


class Position(NamedTuple):
    """`state`, and a part of the next step: its `phase` θ in [0, 1), and each load's ∫u and ∫uθ."""

    state: Floats
    phase: float = 0.0
    moments: tuple[tuple[float, float], ...] = ()


def advanced(transition: Transition, here: Position, steps: float, loads: list[float]) -> Position:
    """The position after `steps`, a number of the system's steps that need not be whole."""
    state, held = here.state, [0.0] * len(loads)
    if here.phase:
        if here.phase + steps < 1 - SLACK:
            return _within(here, here.phase + steps, loads)
        state = transition(state, *_line(_within(here, 1, loads)))
        steps -= 1 - here.phase
    count = int(steps + SLACK)
    for k in range(count):
        last, state = state, transition(state, loads, held)
        if k % 64 == 63:
            if np.abs(state - last).max() <= STEADY * (1 + np.abs(state).max()):
                break
            if k > MOST_STEPS:
                raise InputError(f"the state does not settle in {MOST_STEPS:,} steps: shorten dt")
    left = steps - count
    return _within(Position(state), left, loads) if left > SLACK else Position(state)


def present(transition: Transition, here: Position) -> Floats:
    """The state at the position's own time.

    It lies on the line to the state that would follow if the loads so far filled the whole step.
    """
    if not here.phase:
        return here.state
    return here.state + here.phase * (transition(here.state, *_line(here)) - here.state)


def shifted(here: Position, state: Floats, offsets: list[float]) -> Position:
    """With another state, and the loads since then raised by `offsets`."""
    if not here.phase:
        return Position(state)
    more = _within(Position(state), here.phase, offsets).moments
    moments = tuple((a + c, b + d) for (a, b), (c, d) in zip(here.moments, more, strict=True))
    return Position(state, here.phase, moments)


def _within(here: Position, phase: float, loads: list[float]) -> Position:
    width = phase - here.phase
    middle = here.phase + width / 2
    before = here.moments or [(0.0, 0.0)] * len(loads)
    pairs = zip(before, loads, strict=True)
    moments = tuple((a + u * width, b + u * width * middle) for (a, b), u in pairs)
    return Position(here.state, phase, moments)


def _line(here: Position) -> tuple[list[float], list[float]]:
    """The mean and the rise of the straight line that is nearest to each load so far."""
    width = here.phase
    means = [a / width for a, _ in here.moments]
    return means, [12 * (b / width - a / 2) / width for a, b in here.moments]
