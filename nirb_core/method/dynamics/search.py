"""Coordinate descent over the discrete options of a regression, and over its penalty."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from nirb_core.method.regressions.grouped_ridge import LEVELS

Options: TypeAlias = Mapping[str, int]
Errors: TypeAlias = Callable[[int], float]  # the cross-validated error at each level of penalty

# A larger model must lower the error by this factor. Smaller gains on a few runs are chance, and
# every term costs time in each step.
_GAIN = 1.05
_SWEEPS = 2
_REACH = 2  # an option may gain nothing at its next value, and much at the one after


def descend(
    errors: Callable[[Options], Errors | None],
    choices: Mapping[str, Sequence[int]],
    starts: Sequence[Options],
    level: int,
) -> tuple[Options, int]:
    """The options and the level of penalty with the least error, changing one option at a time.

    Args:
        errors: The errors under some options, or None if these make too large a model.
        choices: The values of each option, from the smallest model to the largest.
        starts, level: Where the searches start: at the nearest of the `choices`.
    """
    tried: dict[tuple[int, ...], tuple[float, int]] = {}

    def measure(options: Options, level: int) -> tuple[float, int]:
        key = tuple(options[name] for name in choices)
        if key not in tried:
            error = errors(options)
            tried[key] = _best_level(error, level) if error else (float("inf"), level)
        return tried[key]

    def from_start(best: Options, level: int) -> tuple[float, Options, int]:
        least, level = measure(best, level)
        for _, (name, values) in itertools.product(range(_SWEEPS), choices.items()):
            here = values.index(best[name])
            for value in values[max(0, here - _REACH) : here + _REACH + 1]:
                error, its_level = measure({**best, name: value}, level)
                if error * (_GAIN if value > best[name] else 1) < least:
                    best, least, level = {**best, name: value}, error, its_level
        return least, best, level

    nearest = (
        {name: min(values, key=lambda v: abs(v - start[name])) for name, values in choices.items()}
        for start in starts
    )
    return min((from_start(start, level) for start in nearest), key=lambda end: end[0])[1:]


def _best_level(error: Errors, level: int) -> tuple[float, int]:
    error = functools.cache(error)
    for step in (1, -1):
        while level + step in LEVELS and (
            error(level + step) < error(level) / 1.01 or (step > 0 and error(level) == float("inf"))
        ):
            level += step
    return error(level), level
