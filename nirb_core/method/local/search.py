"""The search for a stage's few hyperparameters."""

from collections.abc import Callable

import numpy as np

from nirb_core.data.arrays import Floats

_GAIN = 0.002  # a smaller relative gain in a left-out score is noise


def descend(
    score: Callable[[Floats], float], lattice: Floats, axes: tuple[int, ...]
) -> tuple[Floats, float]:
    """Stride along each of `axes` in turn while the score falls; return the point and its score.

    The rows of `lattice` are the start, the strides, and the lower and upper bounds.

    Unlike SciPy's minimisers this stays on a coarse lattice: it takes few evaluations, does not
    fit the score's noise, and ends at the same point when rounding differs.
    """
    point, strides, low, high = lattice
    best = score(point)
    for axis in axes:
        before = best
        for sign in (1, -1):
            while True:
                trial = point + sign * strides * (np.arange(len(point)) == axis)
                if not low[axis] <= trial[axis] <= high[axis]:
                    break
                if not (value := score(trial)) < (1 - _GAIN) * best:
                    break
                point, best = trial, value
            if best < before:
                break
    return point, best
