"""The kinds of parameter besides real numbers: choices, integers and loads."""

import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any, TypeAlias

import attrs

from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError

MOST_CHOICES = 1000  # each is a column that methods see, and needs runs of its own
MOST_CHANGES = 10**6  # in one training load, whose table holds them all
_LARGEST_INTEGER = 2**53  # methods see integers as floats, which are exact up to here


@attrs.frozen(init=False, repr=False)
class Choice:
    """A parameter that takes one of a few values, which have no order.

    Args:
        choices: Texts, as in `["steel", "copper"]`; or else numbers.
    """

    choices: tuple[Any, ...]

    def __init__(self, choices: Iterable[str] | Iterable[float]) -> None:
        if isinstance(choices, str | bytes | Mapping | Set) or not isinstance(choices, Iterable):
            raise InputError(f'choices must be a list, as ["steel", "copper"], not {choices!r}')
        given: list[Any] = list(choices)
        if not 1 <= len(given) <= MOST_CHOICES:
            raise InputError(f"there must be 1 to {MOST_CHOICES} choices, not {len(given)}")
        if all(isinstance(x, str) for x in given):
            given = [str(x) for x in given]
            for x in given:
                if not x or x != x.strip() or not x.isprintable():
                    raise InputError(
                        f"a choice must be one line of text with no space at its ends, not {x!r}"
                    )
        elif all(map(is_number, given)):
            given = [int(x) if isinstance(x, numbers.Integral) else float(x) for x in given]
        else:
            raise InputError(f"choices must be all texts or all finite numbers, not {given!r}")
        if repeated := [x for k, x in enumerate(given) if x in given[:k]]:
            raise InputError(f"the choice {repeated[0]!r} is listed twice")
        object.__setattr__(self, "choices", tuple(given))

    def __str__(self) -> str:
        return f"{{{', '.join(map(str, self.choices))}}}"

    def __repr__(self) -> str:
        return f"Choice({list(self.choices)})"


@attrs.frozen(init=False)
class Integer:
    """A parameter that takes whole numbers.

    Args:
        low, high: The least and the greatest.
    """

    low: int
    high: int

    def __init__(self, low: int, high: int) -> None:
        if not (is_whole(low) and is_whole(high)):
            raise InputError(f"an integer's range must be whole numbers, not [{low!r}, {high!r}]")
        if low > high:
            raise InputError(f"an integer's range runs backwards: write [{high}, {low}]")
        object.__setattr__(self, "low", int(low))
        object.__setattr__(self, "high", int(high))

    def __str__(self) -> str:
        return f"[{self.low}, {self.high}] (integer)"


@attrs.frozen(init=False)
class SignalRange:
    """A parameter that varies in time: its value is a `Signal`.

    Args:
        low, high: The range of its values.
        duration: The length of a training run.
        shortest: The briefest change to be learnt. The default is `duration / 50`.
    """

    low: float
    high: float
    duration: float
    shortest: float

    def __init__(
        self, low: float, high: float, duration: float, shortest: float | None = None
    ) -> None:
        if not (is_number(low) and is_number(high)):
            raise InputError(f"a signal's range must be two numbers, not [{low!r}, {high!r}]")
        if low > high:
            raise InputError(f"a signal's range runs backwards: write [{high:g}, {low:g}]")
        if not (is_number(duration) and duration > 0):
            raise InputError(f"a signal's duration must be a positive number, not {duration!r}")
        shortest = duration / 50 if shortest is None else shortest
        if not (is_number(shortest) and duration / MOST_CHANGES <= shortest <= duration):
            raise InputError(
                f"shortest must be a number from {duration / MOST_CHANGES:g} to the duration, "
                f"{duration:g}; not {shortest!r}"
            )
        for field, x in zip(self.__match_args__, (low, high, duration, shortest), strict=True):
            object.__setattr__(self, field, float(x))

    def __str__(self) -> str:
        return f"[{self.low:g}, {self.high:g}] (signal, duration {self.duration:g})"


Kind: TypeAlias = tuple[float, float] | Choice | Integer | SignalRange


def is_whole(value: Any) -> bool:
    return is_number(value) and abs(value) <= _LARGEST_INTEGER and value == int(value)


def ends_of(kind: tuple[float, float] | Integer | SignalRange) -> tuple[float, float]:
    return kind if isinstance(kind, tuple) else (kind.low, kind.high)
