"""Parameter points, and the box that they live in."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, unknown

Point: TypeAlias = Mapping[str, float]


def checked_point(mu: Any, names: Collection[str]) -> dict[str, float]:
    """Return `mu` as floats in the order of `names`, which it must give exactly."""
    if not hasattr(mu, "items"):  # a row of a pandas table has it too
        raise InputError(f"parameters must be a mapping of names to numbers, not {mu!r}")
    mu = {name: x[()] if isinstance(x, np.ndarray) else x for name, x in mu.items()}
    for name, value in mu.items():
        if name not in names:
            raise InputError(unknown("parameter", name, names))
        if not is_number(value):
            raise InputError(f"parameter {name!r} must be a finite number, not {value!r}")
    if len(mu) < len(names):
        missing = ", ".join(repr(name) for name in names if name not in mu)
        raise InputError(f"missing parameter {missing}; needed: {', '.join(names)}")
    return {name: float(mu[name]) for name in names}


def distinct(points: Iterable[Point]) -> list[Point]:
    """Checked `points` without repeats, in their order."""
    return list({tuple(mu.values()): mu for mu in points}.values())


def as_rows(points: Iterable[Point]) -> Floats:
    """Checked `points` as an array `(count, parameters)`."""
    return np.array([list(mu.values()) for mu in points])


def show(mu: Point) -> str:
    """A point as the command line takes it."""
    return ", ".join(f"{name}={value:.6g}" for name, value in mu.items())


@attrs.frozen(init=False, repr=False)
class ParameterSpace:
    """The box that the parameters live in.

    Args:
        ranges: `{name: (low, high)}`. Its order is that of arrays of parameters.
        log: The names to sample evenly in their logarithm. By default, none.
    """

    ranges: Mapping[str, tuple[float, float]]
    log: frozenset[str]

    def __init__(self, ranges: Mapping[str, Sequence[float]], log: Iterable[str] = ()) -> None:
        logs = frozenset([log] if isinstance(log, str) else log)
        if not isinstance(ranges, Mapping):
            raise InputError(f'give the ranges as {{"mu": (low, high)}}, not {ranges!r}')
        if not ranges:
            raise InputError("there must be at least one parameter")
        for name in logs - set(ranges):
            raise InputError(unknown("parameter", name, ranges))
        box = {name: _range(name, ends, name in logs) for name, ends in ranges.items()}
        object.__setattr__(self, "ranges", MappingProxyType(box))
        object.__setattr__(self, "log", logs)

    @classmethod
    def around(cls, points: Sequence[Point], log: Iterable[str] = ()) -> "ParameterSpace":
        """The smallest box that holds `points`; the names in `log` stay so if they are positive."""
        columns = {name: [mu[name] for mu in points] for name in points[0]}
        ranges = {name: (min(column), max(column)) for name, column in columns.items()}
        return cls(ranges, [name for name in log if ranges[name][0] > 0])

    def from_unit(self, unit: Floats) -> list[dict[str, float]]:
        """Map rows `(count, parameters)` of the unit cube into the box."""
        columns = []
        for s, (name, (low, high)) in zip(unit.T, self.ranges.items(), strict=True):
            x = low * (high / low) ** s if name in self.log else low + (high - low) * s
            columns.append(np.where(s == 1, high, x).tolist())
        return [dict(zip(self.ranges, row, strict=True)) for row in zip(*columns, strict=True)]

    def excess(self, mu: Point) -> dict[str, float]:
        """For each parameter of `mu` outside its range, how far, in widths of that range."""
        outside = {}
        for name, (low, high) in self.ranges.items():
            x = mu[name]
            if not low - 1e-9 * abs(low) <= x <= high + 1e-9 * abs(high):
                if name in self.log and x > 0:
                    x, low, high = math.log(x), math.log(low), math.log(high)
                outside[name] = max(low - x, x - high) / (high - low or abs(high) or 1)
        return outside

    def __reduce__(self) -> tuple[Any, ...]:
        return ParameterSpace, (dict(self.ranges), self.log)

    def __str__(self) -> str:
        return ", ".join(
            f"{name} in [{low:g}, {high:g}]{' (log)' if name in self.log else ''}"
            for name, (low, high) in self.ranges.items()
        )

    def __repr__(self) -> str:
        return f"ParameterSpace({self})"


def _range(name: str, ends: Any, log: bool) -> tuple[float, float]:
    if not isinstance(name, str) or not name.strip() or set(name) & set("=,"):
        raise InputError(f"a parameter's name must be text without '=' or ',', not {name!r}")
    if not (isinstance(ends, Collection) and len(ends) == 2 and all(map(is_number, ends))):
        raise InputError(f"the range of {name!r} must be two numbers [low, high], not {ends!r}")
    low, high = map(float, ends)
    if low > high:
        raise InputError(f"the range of {name!r} runs backwards: write [{high:g}, {low:g}]")
    if log and low <= 0:
        raise InputError(f"a log scale needs a positive range, but {name!r} starts at {low:g}")
    return low, high
