"""The loads that designs make for training runs."""

import numpy as np

from nirb_core.data.kinds import SignalRange
from nirb_core.data.signal import Signal


def training_load(kind: SignalRange, coordinate: float, column: int) -> Signal:
    """Random levels, each held for a time between `shortest` and half the duration.

    The load depends on its arguments alone: the design's `coordinate` in [0, 1] for this
    parameter, and the parameter's `column` in its space.
    """
    rng = np.random.default_rng([int(coordinate * 2**53), column])
    count = int(kind.duration / kind.shortest) + 1
    longest = max(kind.duration / 2, kind.shortest)
    starts = np.cumsum(kind.shortest * (longest / kind.shortest) ** rng.random(count))
    starts = starts[starts <= kind.duration - kind.shortest]
    # The arcsine law favours the ends of the range, as Chebyshev's points do.
    levels = kind.low + (kind.high - kind.low) * rng.beta(0.5, 0.5, len(starts) + 1)
    ramps = np.column_stack([starts, starts + kind.shortest / 2]).ravel()
    return Signal([0, *ramps, kind.duration], levels.repeat(2))
