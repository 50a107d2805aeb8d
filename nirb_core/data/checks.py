"""Checks of single options, as attrs validators or converters."""

import math
import numbers
from typing import Any

from nirb_core.data.errors import InputError


def is_number(value: object) -> bool:
    """Whether `value` is a finite real number. True and False are not."""
    try:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        return real and math.isfinite(value)  # type: ignore[arg-type]
    except OverflowError:  # an integer too large for a float
        return False


def check_count(name: str, value: object, least: int = 1, most: int = 10**7) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {value}")


def count(_: object, field: Any, value: object) -> None:
    """None, or a positive whole number."""
    if value is not None:
        check_count(field.name, value)


def fraction(_: object, field: Any, value: Any) -> None:
    """None, or a relative error."""
    if value is not None and not (is_number(value) and 0 <= value < 1):
        raise InputError(f"{field.name} must be a number from 0 to below 1, not {value!r}")


def auto_or_number(_: object, field: Any, value: Any) -> None:
    if value != "auto" and not (is_number(value) and value >= 0):
        raise InputError(f'{field.name} must be "auto" or a number, 0 or more; not {value!r}')
