"""The files that a pattern names, and their order where they hold no times."""

import glob
import os
import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.guards import MAX_STEPS, OptionError

# A hyphen is a sign only after another separator: u-1, u-2 count upwards.
_DECIMAL = re.compile(r"((?:(?<![^_=/-])-)?\d+(?:\.\d+)?(?:[eE][-+]\d+)?)", re.ASCII)
_INTEGER = re.compile(r"(\d+)", re.ASCII)


def matches(folder: Path, pattern: str) -> list[str]:
    """The files that `pattern` names in `folder`, in natural order."""
    where = folder / pattern
    if os.path.isdir(where):  # noqa: PTH112
        raise InputError(f"{where} is a folder: name a file in it, or a glob such as u_*.vtu")
    if os.path.lexists(where):
        return [pattern]
    found = glob.iglob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    names = [name for name in islice(found, MAX_STEPS + 1) if not (folder / name).is_dir()]
    if len(names) > MAX_STEPS:
        raise InputError(f"{where} matches more than {MAX_STEPS:,} files, which is the limit")
    if not names:
        beside = natural_order(glob.glob("*", root_dir=where.parent))  # noqa: PTH207
        hint = f"; its folder holds {', '.join(beside[:8])}{' ...' * (len(beside) > 8)}"
        fault = "matches no file" if glob.escape(pattern) != pattern else "does not exist"
        # With a near miss beside it, the pattern is at fault and every run would fail alike.
        spelt = [_INTEGER.sub("*", name.lower()) for name in (where.name, *beside)]
        slip = OptionError(pattern) if get_close_matches(spelt[0], {*spelt[1:]}, 1, 0.8) else None
        raise InputError(f"{where} {fault}{hint if beside else ''}") from slip
    return natural_order(names)


def natural_order(names: Sequence[str]) -> list[str]:
    """Sort by the value of the numbers in the names: u_9 before u_10, u_0.25 before u_0.5."""
    parts = dict(zip(names, _parts(names), strict=True))
    return sorted(names, key=lambda name: (parts[name], name))


def step_numbers(names: Sequence[str]) -> list[float]:
    """The number that tells apart `names`, which are in natural order; they must be one series."""
    parts = _parts(names)
    for name, own in zip(names, parts, strict=True):
        if own[::2] != parts[0][::2]:
            raise InputError(_unordered(names[0], name))
    columns = (list(column) for column in zip(*(own[1::2] for own in parts), strict=True))
    numbers = next((column for column in columns if len(set(column)) > 1), [0.0] * len(names))
    for n in range(1, len(names)):
        if numbers[n] == numbers[n - 1]:
            raise InputError(_unordered(names[n - 1], names[n]))
    return numbers


def check_no_gap(numbers: Sequence[float], labels: Sequence[str]) -> None:
    """Equal time steps need evenly numbered files, up to the rounding of 0.33, 0.67, 1."""
    strides = np.diff(np.array(numbers, dtype=np.float64))
    if (wide := strides > 1.1 * strides.min(initial=np.inf)).any():
        n = int(wide.argmax())
        raise InputError(
            f"a step is missing between {labels[n]} and {labels[n + 1]}. "
            "If the steps are uneven on purpose, give `times` as a list"
        )


def _parts(names: Sequence[str]) -> list[list[Any]]:
    """Each name as text, number, text ..."""
    names = [Path(name).as_posix() for name in names]
    fractions = {f for name in names for f in re.findall(r"\d\.(\d+)\D*$", name)}
    # In run1.9, run1.10 the dot is a separator: as a decimal, 1.10 would be written 1.1.
    counters = len(set(map(len, fractions))) > 1 and any(re.search(r".0$", f) for f in fractions)
    split = [(_INTEGER if counters else _DECIMAL).split(name) for name in names]
    return [[float(part) if n % 2 else part for n, part in enumerate(own)] for own in split]


def _unordered(first: str, second: str) -> str:
    return (
        f"{first} and {second} hold no times, and their names do not number one series: "
        "narrow the pattern"
    )
