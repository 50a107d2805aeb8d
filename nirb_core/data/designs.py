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
from nirb_core.data.parameters import ParameterSpace, Point, checked_point


@attrs.frozen(repr=False)
class Design(Sequence[Point]):
    """A list of points that knows the box it stands for."""

    points: tuple[Point, ...]
    space: ParameterSpace

    def __getitem__(self, index: Any) -> Any:
        return (
            [*map(dict, self.points[index])]
            if isinstance(index, slice)
            else dict(self.points[index])
        )

    def __iter__(self) -> Iterator[Point]:
        return map(dict, self.points)  # copies, so that nobody changes a model's points

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, others: Iterable[Point]) -> list[Point]:
        return [*self, *others]

    def __repr__(self) -> str:
        return f"Design({len(self)} points; {self.space})"


def listed(points: Iterable[Point], space: ParameterSpace | None = None) -> Design:
    """Check `points`, against the names of `space` if given. They stand for their own box."""
    if isinstance(points, Design):
        return points
    if isinstance(points, Mapping | str) or not isinstance(points, Iterable):
        raise InputError(f'give a list of points, such as [{{"mu": 1.0}}], not {points!r}')
    rows = list(points)
    if not rows:
        raise InputError("the list of parameter points is empty")
    names = space.ranges if space else list(getattr(rows[0], "keys", list)())
    checked = tuple(checked_point(mu, names) for mu in rows)
    return Design(checked, ParameterSpace.around(checked, space.log if space else ()))


def grid(values: Mapping[str, Iterable[float]]) -> Sequence[Point]:
    """Every combination of the parameters' values; the last parameter varies fastest.

    Args:
        values: A list for each parameter, as in `{"a": [1, 2, 3], "b": [0, 0.5]}`.
    """
    for name, column in values.items():
        if isinstance(column, str | Mapping) or not isinstance(column, Iterable):
            raise InputError(f"the values of {name!r} must be a list of numbers, not {column!r}")
    columns = [list(column) for column in values.values()]
    check_count("the size of the grid", math.prod(map(len, columns)))
    return listed(dict(zip(values, row, strict=True)) for row in itertools.product(*columns))


def _as_space(space: ParameterSpace | Mapping[str, Sequence[float]]) -> ParameterSpace:
    return space if isinstance(space, ParameterSpace) else ParameterSpace(space)


def sobol(
    space: ParameterSpace | Mapping[str, Sequence[float]], size: int, seed: int = 0
) -> Sequence[Point]:
    """The first points of a scrambled Sobol sequence. A model trained on them covers all `space`.

    Args:
        space: A `ParameterSpace`, or its ranges.
        size: How many points. A larger size only adds to them.
        seed: Of the scrambling. The default is 0.
    """
    space = _as_space(space)
    return Design(tuple(space.from_unit(sobol_unit(len(space.ranges), size, seed))), space)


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
    """

    space: ParameterSpace = attrs.field(converter=_as_space)
    size: int = 32
    target: float | None = attrs.field(default=None, kw_only=True, validator=fraction)
    candidates: int = attrs.field(default=256, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        check_count("candidates", self.candidates, 2, 10_000)
        check_count("size (at most the number of candidates)", self.size, 1, self.candidates)
        check_count("seed", self.seed, 0, 2**63 - 1)
