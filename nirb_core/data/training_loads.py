"""The loads that designs make for training runs."""

import numpy as np

from nirb_core.data.kinds import SignalRange
from nirb_core.data.signal import Signal

_JUMP = 0.001  # in ticks: far shorter than a solver's step
_HOLD = 0.35  # of the duration
# The shares of jumps, of ramps of one tick and of slow ramps. Without jumps, a model that is
# stepped with held loads is four times less accurate.
_CHANGES = (0.35, 0.4, 0.25)


def training_load(kind: SignalRange, coordinate: float, column: int) -> Signal:
    """Random levels, with one long hold, and one brief pulse between the ends of the range.

    The hold shows the slow response, and the pulse the fastest. The other levels last from
    `shortest` to a fifth of the duration. All times are multiples of half of `shortest`, so that a
    solver with that step meets every corner.

    The load depends on its arguments alone: the design's `coordinate` in [0, 1] for this
    parameter, which sets the level of the long hold, and the parameter's `column` in its space.
    """
    rng = np.random.default_rng([int(coordinate * 2**53), column])
    tick = kind.shortest / 2
    ticks = kind.duration / tick
    # The arcsine law favours the ends of the range, as Chebyshev's points do.
    hold = (0.5 - 0.5 * np.cos(np.pi * coordinate), max(2, round(_HOLD * ticks)))
    top = float(rng.integers(2))
    parts = [[hold], [(1 - top, 2), (top, 2), (1 - top, 2)]]
    left = int(ticks + 1e-9) - hold[1] - 6
    while left > 1:
        length = min(left, round(2 * max(1, ticks / 10) ** rng.random()))
        parts.append([(rng.beta(0.5, 0.5), length)])
        left -= length
    levels = [level for k in rng.permutation(len(parts)) for level in parts[k]]

    times, values, start = [0.0], [levels[0][0]], levels[0][1]
    for level, length in levels[1:]:
        rise = rng.choice([_JUMP, 1, length - 1], p=_CHANGES)
        times += [start, start + (min(rise, 1) if (level, length) == hold else rise)]
        values += [values[-1], level]
        start += length
    t = tick * np.array(times)
    t = np.r_[t[t < kind.duration - _JUMP * tick / 2], kind.duration]
    x = np.interp(t, tick * np.array(times), values)
    return Signal(t, np.clip(kind.low + (kind.high - kind.low) * x, kind.low, kind.high))
