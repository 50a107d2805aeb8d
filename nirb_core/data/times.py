"""The one tolerance within which two times are the same."""

import numpy as np

from nirb_core.data.arrays import Floats


def same_times(a: Floats, b: Floats) -> bool:
    return len(a) == len(b) and bool(np.abs(a - b).max() <= time_slack(a))


def time_slack(times: Floats) -> float:
    """The six digits that text files often hold, and well within a step."""
    return float(min(1e-5 * np.abs(times).max(), 1e-2 * np.diff(times).min(initial=np.inf)))
