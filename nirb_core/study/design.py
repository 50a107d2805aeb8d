"""The tables [parameters] and [training]."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nirb_core.data.designs import Adaptive, grid, listed, sobol
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.parameters import ParameterSpace, Point, show
from nirb_core.files.tables.table import read_table
from nirb_core.study.document import check_keys, pop_use

_KEYS = {
    "sobol": ("size", "seed"),
    "adaptive": ("size", "seed", "target", "candidates"),
    "grid": ("values",),
    "list": ("points", "table"),
}


def read_space(table: dict[str, Any]) -> ParameterSpace:
    ranges, log = {}, []
    for name, entry in table.items():
        ranges[name] = entry
        if isinstance(entry, dict):
            check_keys(entry, ("range", "scale"))
            ranges[name], scale = entry.get("range"), entry.get("scale", "linear")
            if scale not in ("linear", "log"):
                raise InputError(f"{name}: {unknown('scale', scale, ('linear', 'log'))}")
            log += [name] * (scale == "log")
    return ParameterSpace(ranges, log)


def read_design(
    table: dict[str, Any], space: ParameterSpace, folder: Path
) -> Sequence[Point] | Adaptive:
    if (use := pop_use(table, example="sobol")) not in _KEYS:
        raise InputError(unknown("design", use, _KEYS))
    check_keys(table, _KEYS[use])
    if use == "adaptive":
        return Adaptive(space, **table)
    if use == "sobol":
        if "size" not in table:
            raise InputError("sobol needs the key size, the number of runs")
        return sobol(space, **table)
    if use == "grid":
        if not isinstance(table.get("values"), dict):
            raise InputError("grid needs the key values, as in values = { a = [1.0, 2.0] }")
        return within(grid(table["values"]), space)
    kinds = {"points": list, "table": str}
    if len(table) != 1 or not all(isinstance(table[key], kinds[key]) for key in table):
        raise InputError('list needs either points = [{ a = 1.0 }, ...] or table = "design.csv"')
    points = read_points(folder / table["table"], space) if "table" in table else table["points"]
    return within(points, space)


def read_points(path: Path, space: ParameterSpace) -> list[Point]:
    """The rows of a CSV file with a column for each parameter."""
    table = read_table(path, numbers=list(space.ranges))
    table.warn_of_others()
    rows = zip(*(table.numbers[name].tolist() for name in space.ranges), strict=True)
    return [dict(zip(space.ranges, row, strict=True)) for row in rows]


def within(points: Any, space: ParameterSpace) -> Sequence[Point]:
    """The design of these points, which should lie in `space`."""
    design = listed(list(points) if isinstance(points, Sequence) else points, space)
    for mu in design:
        if space.excess(mu):
            message = f"the training point {show(mu)} is outside [parameters] ({space})"
            warnings.warn(message, NirbWarning, stacklevel=2)
            break
    return design
