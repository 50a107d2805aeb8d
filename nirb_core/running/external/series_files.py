"""The CSV files that a program writes beside its fields, as a run's series."""

import re
import warnings
from pathlib import Path

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.series import Series, checked_series
from nirb_core.files.tables.table import read_table

_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_UNIT = re.compile(r"(?<=\S)\s*\[[^]]*\]$|(?<=\S)\s+\([^()]*\)$")  # "max(p)" has none


def read_series(path: Path, end: float) -> dict[str, Series]:
    """Each column of numbers as `STEM.COLUMN`, or as `STEM` if there is but one.

    The times are the column `time`, or a first column `t`. A table of one row needs none, and then
    stands at the time `end`. Of rows at one time, as iterations leave them, the last counts.
    """
    survey = read_table(path, numbers=["time"], optional=["time"])
    cells = {column: cells for column, cells in survey.labels.items() if any(cells)}
    clock = "time" if survey.numbers else next((c for c in [*cells][:1] if _bare(c) == "t"), None)
    if clock is None and len(survey) > 1:
        raise InputError(f"series: {path.name} has {len(survey)} rows, but no column 'time'")
    # A column of words, such as a status, has no cell that starts as a number does.
    names = [c for c in cells if c != clock and any(map(_NUMBER.match, cells[c]))]
    if not names:
        raise InputError(f"series: {path.name} has no column of numbers besides its times")
    columns = _columns(path, [clock] if clock else [], names)
    times = columns.pop(clock) if clock else np.array([end])
    bare = [_bare(column) for column in names]
    found = {}
    for column, values in columns.items():
        label = _bare(column) if bare.count(_bare(column)) == 1 else column
        name = path.stem if len(names) == 1 else f"{path.stem}.{label}"
        t, x = times[~np.isnan(values)], values[~np.isnan(values)]  # the empty cells
        last = np.diff(t, append=np.inf) != 0
        found[name] = checked_series(f"series: {path.name}, column {column!r}", t[last], x[last])
    return found


def _columns(path: Path, clock: list[str], names: list[str]) -> dict[str, Floats]:
    """A fault in one column, such as a NaN, costs that column and not the whole run."""
    try:
        return read_table(path, numbers=[*clock, *names], gaps=names).numbers
    except InputError as error:
        if len(names) == 1:
            warnings.warn(f"this series is left out: {error}", NirbWarning, stacklevel=3)
            return read_table(path, numbers=clock).numbers if clock else {}
    return {key: x for name in names for key, x in _columns(path, clock, [name]).items()}


def _bare(column: str) -> str:
    return _UNIT.sub("", column)
