"""Designs: the parameters at which solvers are run."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import check_count, fraction
from nirb_core.data.errors import InputError
from nirb_core.data.kinds import Choice, Integer, Kind, SignalRange, ends_of
from nirb_core.data.parameters import (
    ParameterSpace,
    Point,
    Ranges,
    checked_point,
    distinct,
    kind_around,
    may_be_log,
    show_kind,
)
from nirb_core.data.signal import Signal

_DECADES = 100  # the least ratio of a list's largest value to its smallest, for a log scale
_MOST_CORNERS = 64
_MOST_BALANCED = 64  # with more levels than a design has points, Sobol's own spread will do


class DesignPoint(dict[str, Any]):
    """A point taken from a design. It remembers the `space`, so any list of such points does."""

    space: ParameterSpace


@attrs.frozen(repr=False)
class Design(Sequence[Point]):
    """A list of points that knows the space it stands for."""

    points: tuple[Point, ...]
    space: ParameterSpace

    def __getitem__(self, index: Any) -> Any:
        chosen: Any = self.points[index]
        return [*map(self._copy, chosen)] if isinstance(index, slice) else self._copy(chosen)

    def __iter__(self) -> Iterator[Point]:
        return map(self._copy, self.points)

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, others: Iterable[Point]) -> list[Point]:
        return [*self, *others]

    def __radd__(self, others: Iterable[Point]) -> list[Point]:
        return [*others, *self]

    def __repr__(self) -> str:
        return f"Design({len(self)} points; {self.space})"

    def _copy(self, mu: Point) -> Point:
        """A copy, so that nobody changes a model's points."""
        point = DesignPoint(mu)
        point.space = self.space
        return point


def listed(points: Iterable[Point], space: ParameterSpace | None = None) -> Design:
    """Check `points`, and find the space that they stand for.

    With `space`, they get its names, kinds and scales, and stand for their own part of it.
    Without, they keep the spaces of the designs that they were taken from, if any.
    """
    if isinstance(points, Design):
        return points
    if isinstance(points, Mapping | str) or not isinstance(points, Iterable):
        raise InputError(f'give a list of points, such as [{{"mu": 1.0}}], not {points!r}')
    rows = list(points)
    if not rows:
        raise InputError("the list of parameter points is empty")
    known = space or _remembered(rows)
    declared, logs = (dict(known.ranges), known.log) if known else ({}, frozenset())
    kinds = declared if space else _apparent_kinds(rows) | declared
    checked = tuple(checked_point(mu, kinds) for mu in rows)
    ranges, log = {}, []
    for name in kinds:
        values = [mu[name] for mu in checked]
        own = kind_around(values, declared.get(name))
        ranges[name] = own if space else _union(declared.get(name, own), own)
        if may_be_log(ranges[name]):
            log += [name] * (name in logs if name in declared else _spans_decades(values))
    return Design(checked, ParameterSpace(ranges, log))


def narrowed(space: ParameterSpace, points: Iterable[Point]) -> ParameterSpace:
    """The smallest space that holds `points`, with the kinds and the scales of `space`."""
    return listed(list(points), space).space


def _remembered(rows: list[Any]) -> ParameterSpace | None:
    """The union of the spaces that the points remember, for the parameters that they still have."""
    spaces = {id(mu.space): mu.space for mu in rows if isinstance(mu, DesignPoint)}.values()
    ranges: dict[str, Kind] = {}
    for space in spaces:
        for name, kind in space.ranges.items():
            if name in getattr(rows[0], "keys", list)():
                ranges[name] = _union(ranges.get(name, kind), kind)
    log = {name for space in spaces for name in space.log if name in ranges}
    return ParameterSpace(ranges, [n for n in log if may_be_log(ranges[n])]) if ranges else None


def _union(one: Kind, other: Kind) -> Kind:
    if isinstance(one, Choice) and isinstance(other, Choice):
        return Choice(list(dict.fromkeys(one.choices + other.choices)))
    loads = isinstance(one, SignalRange), isinstance(other, SignalRange)
    if isinstance(one, Choice) or isinstance(other, Choice) or loads[0] != loads[1]:
        kinds = f"{show_kind(one)} in one, and {show_kind(other)} in another"
        raise InputError(f"these designs cannot be joined: a parameter is in {kinds}")
    low, high = min(ends_of(one)[0], ends_of(other)[0]), max(ends_of(one)[1], ends_of(other)[1])
    if isinstance(one, SignalRange) and isinstance(other, SignalRange):
        times = max(one.duration, other.duration), min(one.shortest, other.shortest)
        return SignalRange(low, high, *times)
    whole = isinstance(one, Integer) and isinstance(other, Integer)
    return Integer(int(low), int(high)) if whole else (low, high)


def _apparent_kinds(rows: list[Any]) -> dict[str, Any]:
    """The kinds that the values show. A text that reads as a number is a slip, not a choice."""
    kinds: dict[str, Any] = dict.fromkeys(getattr(rows[0], "keys", list)())
    for name in kinds:
        values = [mu.get(name) for mu in rows if hasattr(mu, "get")]
        if loads := [x for x in values if isinstance(x, Signal)]:
            kinds[name] = kind_around(loads)
        elif all(isinstance(x, str) for x in values) and not any(map(_is_numeral, values)):
            kinds[name] = kind_around(values)
    return kinds


def _is_numeral(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True


def _spans_decades(values: list[float]) -> bool:
    """Whether positive values span decades, and leave no larger gap on a log scale."""
    x = np.unique(values)
    if x[-1] < _DECADES * x[0] * (1 - 1e-9):
        return False
    linear, log = (np.diff(y).max() / np.ptp(y) for y in (x, np.log(x)))
    return bool(log <= linear)


def grid(values: Mapping[str, Iterable[Any] | Choice | Integer]) -> Sequence[Point]:
    """Every combination of the parameters' values; the last parameter varies fastest.

    Args:
        values: A list for each parameter, as in `{"a": [1, 2, 3], "b": [0, 0.5]}`.
            A `Choice` or an `Integer` stands for all its values, and keeps its kind.
    """
    columns: list[Sequence[Any]] = []
    for name, column in values.items():
        if isinstance(column, Choice | Integer):
            columns.append(levels_of(column))
        elif isinstance(column, str | Mapping) or not isinstance(column, Iterable):
            raise InputError(f"the values of {name!r} must be a list of numbers, not {column!r}")
        else:
            columns.append(list(column))
    check_count("the size of the grid", math.prod(map(len, columns)))
    points = [DesignPoint(zip(values, row, strict=True)) for row in itertools.product(*columns)]
    if kinds := {name: x for name, x in values.items() if isinstance(x, Choice | Integer)}:
        space = ParameterSpace(kinds)
        for mu in points:
            mu.space = space
    return listed(points if kinds else map(dict, points))


def levels_of(kind: Choice | Integer) -> Sequence[Any]:
    return kind.choices if isinstance(kind, Choice) else range(kind.low, kind.high + 1)


def _as_space(space: ParameterSpace | Ranges) -> ParameterSpace:
    return space if isinstance(space, ParameterSpace) else ParameterSpace(space)


def sobol(space: ParameterSpace | Ranges, size: int, seed: int = 0) -> Sequence[Point]:
    """The first points of a scrambled Sobol sequence. A model trained on them covers all `space`.

    Choices and integers are taken equally often, to within one. Each load gets a random signal.

    Args:
        space: A `ParameterSpace`, or its ranges.
        size: How many points. A larger size only adds to them.
        seed: Of the scrambling. The default is 0.
    """
    space = _as_space(space)
    unit = _balanced(sobol_unit(len(space.ranges), size, seed), space)
    return Design(tuple(space.from_unit(unit)), space)


def chebyshev_points(space: ParameterSpace, size: int, seed: int = 0) -> list[Point]:
    """Such points, with the real parameters drawn towards their ends, and without repeats."""
    real = [isinstance(kind, tuple) for kind in space.ranges.values()]
    even = _balanced(sobol_unit(len(real), size, seed), space)
    return distinct(space.from_unit(np.where(real, chebyshev_sobol(len(real), size, seed), even)))


def _balanced(unit: Floats, space: ParameterSpace) -> Floats:
    """Move each coordinate of a choice or an integer to the nearest of its least used levels.

    A point depends only on those before it, so a larger design still begins with a smaller one.
    """
    unit = unit.copy()
    for s, (name, kind) in zip(unit.T, space.ranges.items(), strict=True):
        count = len(levels_of(kind)) if isinstance(kind, Choice | Integer) else 0
        if name not in space.log and 0 < count <= _MOST_BALANCED:
            unused: list[float] = []
            for k, x in enumerate(s.tolist()):
                unused = unused or [(level + 0.5) / count for level in range(count)]
                s[k] = unused.pop(int(np.abs(np.subtract(unused, x)).argmin()))
    return unit


def sobol_unit(dim: int, size: int, seed: int) -> Floats:
    """Such points `(size, dim)` in the unit cube."""
    from scipy.stats import qmc

    check_count("size", size)
    check_count("seed", seed, 0, 2**63 - 1)
    sequence = qmc.Sobol(dim, rng=np.random.default_rng(seed))
    return np.asarray(sequence.random_base2(math.ceil(math.log2(size)))[:size])


def chebyshev_sobol(dim: int, size: int, seed: int) -> Floats:
    """The same, drawn towards the cube's faces as Chebyshev's points are."""
    return np.asarray((1 - np.cos(np.pi * sobol_unit(dim, size, seed))) / 2)


@attrs.frozen
class Adaptive:
    """A design in which cheap coarse runs choose where the fine runs go.

    Args:
        space: A `ParameterSpace`, or its ranges.
        size: The most fine runs. A larger size only adds to them. The default is 32.
        target: Stop once the estimated `h1` error is below this at every candidate. By default
            all `size` runs are made.
        candidates: How many coarse runs to choose among, besides the corners. The default is 256.
        seed: Of the candidates. The default is 0.
        output: The name of an output to aim at. Runs then go where its interval is widest, and
            `target` is for that interval's relative half-width.
    """

    space: ParameterSpace = attrs.field(converter=_as_space)
    size: int = 32
    target: float | None = attrs.field(default=None, kw_only=True, validator=fraction)
    candidates: int = attrs.field(default=256, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)
    output: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.output, str | None):
            raise InputError(f"output must be the name of one output, not {self.output!r}")
        check_count("candidates", self.candidates, 2, 10_000)
        check_count("size (at most the number of candidates)", self.size, 1, self.candidates)
        check_count("seed", self.seed, 0, 2**63 - 1)


def candidates_of(design: Adaptive) -> list[Point]:
    """Sobol points drawn towards the faces of the box, where errors peak; and its corners."""
    space = design.space
    sides = [
        [(k + 0.5) / len(kind.choices) for k in range(len(kind.choices))]
        if isinstance(kind, Choice)
        else [0.0, 1.0]
        for kind in space.ranges.values()
    ]
    corners = [*itertools.product(*sides)] if math.prod(map(len, sides)) <= _MOST_CORNERS else []
    inner = chebyshev_points(space, design.candidates, design.seed)
    return distinct([*inner, *space.from_unit(np.reshape(corners, (-1, len(sides))))])
