"""Parameter points, and the space that they live in."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.kinds import Choice, Integer, Kind, SignalRange, ends_of, is_whole
from nirb_core.data.signal import Signal
from nirb_core.data.training_loads import training_load

Point: TypeAlias = Mapping[str, Any]  # each value is a float, an int, a str or a Signal
Ranges: TypeAlias = Mapping[str, Sequence[float] | Choice | Integer | SignalRange]


def checked_point(mu: Any, names: Collection[str]) -> dict[str, Any]:
    """Return `mu` in the order of `names`, which it must give exactly.

    If `names` is a space's `ranges`, each value gets the type of its kind; else all are floats.
    A number stands for a constant load, which lasts as long as the point's other loads.
    """
    if not hasattr(mu, "items"):  # a row of a pandas table has it too
        raise InputError(f"parameters must be a mapping of names to numbers, not {mu!r}")
    kinds: Mapping[str, Any] = names if isinstance(names, Mapping) else dict.fromkeys(names)
    given = {}
    for name, value in mu.items():
        if name not in kinds:
            raise InputError(unknown("parameter", name, names))
        given[name] = checked_value(name, value, kinds[name])
    if len(given) < len(kinds):
        missing = ", ".join(repr(name) for name in names if name not in given)
        raise InputError(f"missing parameter {missing}; needed: {', '.join(names)}")
    if loads := [name for name, kind in kinds.items() if isinstance(kind, SignalRange)]:
        ends = [given[name].times[-1] for name in loads if isinstance(given[name], Signal)]
        end = min(ends or [kinds[name].duration for name in loads])
        for name in loads:
            if not isinstance(given[name], Signal):
                given[name] = Signal([0, end], [given[name]] * 2)
    return {name: given[name] for name in names}


def checked_value(name: str, value: Any, kind: object) -> Any:
    """One parameter's value. It may lie outside the range, but not between choices or integers."""
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(kind, Choice):
        if (isinstance(value, str) or is_number(value)) and value in kind.choices:
            return kind.choices[kind.choices.index(value)]
        raise InputError(f"parameter {name!r} must be one of {list(kind.choices)}, not {value!r}")
    if isinstance(kind, Integer):
        if not is_whole(value):
            raise InputError(f"parameter {name!r} must be a whole number, not {value!r}")
        return int(value)
    if isinstance(kind, SignalRange) and isinstance(value, Signal):
        return value
    if not is_number(value):
        wanted = "a nirb.Signal or a number" if isinstance(kind, SignalRange) else "a finite number"
        raise InputError(f"parameter {name!r} must be {wanted}, not {value!r}")
    return float(value)


def parsed_value(name: str, text: str, kind: object) -> Any:
    """The same, from the text of a command line or of a table's cell."""
    value: Any = text.strip()
    if not (isinstance(kind, Choice) and isinstance(kind.choices[0], str)):
        try:
            value = float(value)
        except ValueError:
            value = text
    return checked_value(name, value, kind)


def distinct(points: Iterable[Point]) -> list[Point]:
    """Checked `points` without repeats, in their order. Every kind of value can be hashed."""
    return list({tuple(mu.values()): mu for mu in points}.values())


def as_rows(points: Iterable[Point]) -> Floats:
    """Checked `points` of numbers alone as `(count, parameters)`. See `ParameterSpace.encode`."""
    return np.array([list(mu.values()) for mu in points], dtype=float)


def show(mu: Point) -> str:
    """A point as the command line takes it, with a summary of each load."""
    return ", ".join(f"{name}={show_value(value)}" for name, value in mu.items())


def show_value(value: object) -> str:
    return str(value) if isinstance(value, int | str | Signal) else f"{value:.6g}"


@attrs.frozen(init=False, repr=False)
class ParameterSpace:
    """The values that the parameters may take.

    Args:
        ranges: `{name: (low, high)}`, where a `Choice`, an `Integer` or a `SignalRange` may stand
            for the pair. Its order is that of arrays of parameters.
        log: The names to sample evenly in their logarithm. By default, none.
    """

    ranges: Mapping[str, Any]
    log: frozenset[str]

    def __init__(self, ranges: Ranges, log: Iterable[str] = ()) -> None:
        logs = frozenset([log] if isinstance(log, str) else log)
        if not isinstance(ranges, Mapping):
            raise InputError(f'give the ranges as {{"mu": (low, high)}}, not {ranges!r}')
        if not ranges:
            raise InputError("there must be at least one parameter")
        for name in logs - set(ranges):
            raise InputError(unknown("parameter", name, ranges))
        box = {name: _kind(name, ends, name in logs) for name, ends in ranges.items()}
        object.__setattr__(self, "ranges", MappingProxyType(box))
        object.__setattr__(self, "log", logs)

    @classmethod
    def around(cls, points: Sequence[Point], log: Iterable[str] = ()) -> "ParameterSpace":
        """The smallest space that holds `points`; the names in `log` stay so if they are positive.

        Texts make a `Choice`, and signals a `SignalRange`. All numbers count as real.
        """
        ranges = {name: kind_around([mu[name] for mu in points]) for name in points[0]}
        return cls(ranges, [name for name in log if may_be_log(ranges[name])])

    @property
    def loads(self) -> dict[str, SignalRange]:
        """The parameters that vary in time."""
        return {name: kind for name, kind in self.ranges.items() if isinstance(kind, SignalRange)}

    @property
    def columns(self) -> dict[str, tuple[float, float]]:
        """The name and the range of each column of `encode`. A choice's is `name=choice`."""
        columns: dict[str, tuple[float, float]] = {}
        for name, kind in self.ranges.items():
            if isinstance(kind, Choice):
                low = float(len(kind.choices) == 1)
                columns |= {f"{name}={choice}": (low, 1.0) for choice in kind.choices}
            elif not isinstance(kind, SignalRange):
                columns[name] = float(ends_of(kind)[0]), float(ends_of(kind)[1])
        return columns

    def encode(self, points: Iterable[Point]) -> Floats:
        """The constant parameters as floats `(count, columns)`, which is how methods see them.

        A number is itself, on any scale. A `Choice` has a column of 0 or 1 for each choice.
        """
        rows = list(points)
        columns: list[Any] = []
        for name, kind in self.ranges.items():
            if isinstance(kind, Choice):
                values = [checked_value(name, mu[name], kind) for mu in rows]
                columns += [[x == choice for x in values] for choice in kind.choices]
            elif not isinstance(kind, SignalRange):
                columns.append([mu[name] for mu in rows])
        return np.array(columns, dtype=float).reshape(len(columns), len(rows)).T.copy()

    def from_unit(self, unit: Floats) -> list[dict[str, Any]]:
        """Map rows `(count, parameters)` of the unit cube into the space.

        Choices and integers get equal parts of [0, 1]. A load's coordinate seeds a training load.
        """
        columns = [
            _from_unit(s, kind, name in self.log, k)
            for k, (s, (name, kind)) in enumerate(zip(unit.T, self.ranges.items(), strict=True))
        ]
        return [dict(zip(self.ranges, row, strict=True)) for row in zip(*columns, strict=True)]

    def excess(self, mu: Point) -> dict[str, float]:
        """For each parameter of `mu` outside its range, how far, in widths of that range."""
        outside = {}
        for name, kind in self.ranges.items():
            if isinstance(kind, Choice):
                continue
            low, high = ends_of(kind)
            x = mu[name]
            least, most = (x.values.min(), x.values.max()) if isinstance(x, Signal) else (x, x)
            if not (low - 1e-9 * abs(low) <= least and most <= high + 1e-9 * abs(high)):
                if name in self.log and least > 0:
                    least, most, low, high = map(math.log, (least, most, low, high))
                outside[name] = max(low - least, most - high) / (high - low or abs(high) or 1)
        return outside

    def __reduce__(self) -> tuple[Any, ...]:
        return ParameterSpace, (dict(self.ranges), self.log)

    def __str__(self) -> str:
        return ", ".join(
            f"{name} in {show_kind(kind)}{' (log)' if name in self.log else ''}"
            for name, kind in self.ranges.items()
        )

    def __repr__(self) -> str:
        return f"ParameterSpace({self})"


def show_kind(kind: Kind) -> str:
    return f"[{kind[0]:g}, {kind[1]:g}]" if isinstance(kind, tuple) else str(kind)


def reals(space: ParameterSpace) -> dict[str, tuple[float, float]]:
    """The ranges of the parameters that are real numbers, and so have derivatives."""
    return {name: kind for name, kind in space.ranges.items() if isinstance(kind, tuple)}


def may_be_log(kind: Kind) -> bool:
    return isinstance(kind, tuple | Integer) and ends_of(kind)[0] > 0


def kind_around(values: Sequence[Any], like: Kind | None = None) -> Kind:
    """The smallest range that holds checked `values`: of the kind of `like`, or else of theirs."""
    if isinstance(like, Choice):
        return Choice([choice for choice in like.choices if choice in values])
    if isinstance(values[0], str):
        return Choice(list(dict.fromkeys(values)))
    if isinstance(values[0], Signal):
        low, high = min(x.values.min() for x in values), max(x.values.max() for x in values)
        if isinstance(like, SignalRange):
            return SignalRange(low, high, like.duration, like.shortest)
        duration = max(x.times[-1] for x in values)
        return SignalRange(low, high, duration, min(_shortest(x, duration) for x in values))
    ends = min(values), max(values)
    return Integer(*ends) if isinstance(like, Integer) else ends


def _shortest(load: Signal, duration: float) -> float:
    """The time that the load's steepest slope takes to cross its range.

    It is at least 1/1000 of the duration, since a jump is written as a ramp of almost no length.
    """
    slope = np.abs(np.diff(load.values) / np.diff(load.times)).max()
    crossing = np.ptp(load.values) / slope if slope else duration
    return float(np.clip(crossing, duration / 1000, duration))


def _from_unit(s: Floats, kind: Kind, log: bool, column: int) -> list[Any]:
    if isinstance(kind, SignalRange):
        return [training_load(kind, x, column) for x in s.tolist()]
    if isinstance(kind, Choice):
        places = _from_unit(s, Integer(0, len(kind.choices) - 1), False, column)
        return [kind.choices[k] for k in places]
    if isinstance(kind, Integer):
        x = _from_unit(s, (kind.low, kind.high + 1), log, column)
        return [min(max(math.floor(each), kind.low), kind.high) for each in x]
    low, high = kind
    real = low * (high / low) ** s if log else low + (high - low) * s
    return list(np.where(s == 1, high, real).tolist())


def _kind(name: str, ends: Any, log: bool) -> Kind:
    if not isinstance(name, str) or not name.strip() or set(name) & set("=,"):
        raise InputError(f"a parameter's name must be text without '=' or ',', not {name!r}")
    if isinstance(ends, Choice | SignalRange):
        if log:
            raise InputError(f"{name!r} is a {type(ends).__name__}, which has no log scale")
        return ends
    kind: tuple[float, float] | Integer = ends
    if not isinstance(ends, Integer):
        if not (isinstance(ends, Collection) and len(ends) == 2 and all(map(is_number, ends))):
            raise InputError(f"the range of {name!r} must be two numbers [low, high], not {ends!r}")
        low, high = kind = tuple(map(float, ends))  # type: ignore[assignment]
        if low > high:
            raise InputError(f"the range of {name!r} runs backwards: write [{high:g}, {low:g}]")
    if log and (low := ends_of(kind)[0]) <= 0:
        raise InputError(f"a log scale needs a positive range, but {name!r} starts at {low:g}")
    return kind
