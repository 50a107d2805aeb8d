"""The tables [parameters] and [training]."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nirb_core.data.designs import Adaptive, grid, listed, sobol
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.kinds import Choice, Integer, SignalRange
from nirb_core.data.parameters import ParameterSpace, Point, show
from nirb_core.files.tables.points import read_point_table
from nirb_core.study.document import check_keys, pop_use

_KEYS = {
    "sobol": ("size", "seed"),
    "adaptive": ("size", "seed", "target", "candidates", "output"),
    "grid": ("values",),
    "list": ("points", "table"),
}


def read_space(table: dict[str, Any]) -> ParameterSpace:
    ranges, log = {}, []
    for name, entry in table.items():
        ranges[name] = entry
        if isinstance(entry, dict):
            try:
                ranges[name] = _kind(entry)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
            log += [name] * (entry.get("scale") == "log")
    return ParameterSpace(ranges, log)


def _kind(entry: dict[str, Any]) -> Any:
    check_keys(entry, ("range", "scale", "choices", "integer", "signal"))
    if (scale := entry.get("scale", "linear")) not in ("linear", "log"):
        raise InputError(unknown("scale", scale, ("linear", "log")))
    if "choices" in entry:
        check_keys(entry, ["choices"])
        return Choice(entry["choices"])
    ends, integer, signal = entry.get("range"), entry.get("integer", False), entry.get("signal")
    if not isinstance(integer, bool):
        raise InputError(f"integer must be true or false, not {integer!r}")
    if not (integer or "signal" in entry):
        return ends
    if not (isinstance(ends, list) and len(ends) == 2):
        raise InputError(f"the range must be two numbers [low, high], not {ends!r}")
    if integer:
        check_keys(entry, ("range", "scale", "integer"))
        return Integer(*ends)
    if isinstance(signal, dict):
        check_keys(signal, ("duration", "shortest"))
    if not (isinstance(signal, dict) and len(signal) == 2):
        raise InputError("a load needs both, as in signal = { duration = 100, shortest = 2 }")
    return SignalRange(*ends, **signal)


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
    table, points = read_point_table(path, space.ranges)
    table.warn_of_others()
    return points


def within(points: Any, space: ParameterSpace) -> Sequence[Point]:
    """The design of these points, which should lie in `space`."""
    design = listed(list(points) if isinstance(points, Sequence) else points, space)
    for mu in design:
        if space.excess(mu):
            message = f"the training point {show(mu)} is outside [parameters] ({space})"
            warnings.warn(message, NirbWarning, stacklevel=2)
            break
    return design
