"""A load from a CSV file: a column of times and a column of values."""

import contextlib
import re
import warnings
from datetime import datetime
from itertools import islice
from os import PathLike
from pathlib import Path

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.signal import Signal
from nirb_core.files.tables.decimals import decimal_marks, is_number, parse_number
from nirb_core.files.tables.header import MAX_TITLE_LINES, find_columns, find_header, split_rows
from nirb_core.files.tables.table import MAX_TABLE_BYTES, Table, read_table
from nirb_core.files.text import read_text

_TIME_NAMES = ("time", "t", "time_s", "t_s", "times", "seconds", "timestamp", "zeit", "temps")
_UNITS = r"([mµμun]s|[mµμun]sec|milliseconds?|mins?|minutes?|h|hrs?|hours?|d|days?)"
_OTHER_UNIT = re.compile(rf"(?:[\[({{_/ ]|^){_UNITS} ?[\])}}]?$", re.I)
_UNIT_CELL = re.compile(rf'(?:^|[,;|\t])[\s"\[({{]*{_UNITS}[\s"\])}}]*(?:$|[,;|\t])', re.I)
_DAY = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_COMMENT = re.compile(r"#(?!N/?[AV]$|[A-Z/0]+[!?]$)")  # #DIV/0! is a spreadsheet's error
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:.*")


def read_signal(path: str | PathLike[str], name: str | None = None) -> Signal:
    """The load in a CSV file. A time that comes twice is a jump.

    The times are in the column `time` or `t`, or else in the first of two. They are numbers in the
    solver's unit; or `h:mm:ss` or ISO dates, which count in seconds from the first row.

    Args:
        path: The file. One with two columns needs no header.
        name: The column of the values, if there are more than two.
    """
    path = Path(path)
    lines = read_text(path, limit=MAX_TABLE_BYTES).split("\n")
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty: a load needs a column of times and one of values")
    if columns := _named_columns(path, lines, name):
        time, value = columns
        last = islice((line for line in reversed(lines) if line.strip(' \t,;|"')), 5)
        clock = any(_CLOCK.search(line) or _DATE.search(line) for line in last)
        numbers, texts = ([value], [time]) if clock else ([time, value], [])
        table = read_table(path, numbers=numbers, texts=texts)
        rows, x = table.lines, table.numbers[value]
        if clock and all(map(is_number, table.texts[time])):  # the clock is in another column
            clock, table = False, read_table(path, numbers=[time, value])
        t = _seconds(path, rows, _dated(table, time)) if clock else table.numbers[time]
        above = lines[rows[0] - 2][:1000]  # a row of units, or the header
        unit = _OTHER_UNIT.search(time) or (time not in above and _UNIT_CELL.search(above))
        if unit and not clock:
            _warn(f"{path}: the times in {time!r} are read as they stand, not from {unit[1]}")
        if re.match(r"duration|interval|dt\b", time, re.I) and t[0] > 0:
            _warn(f"{path}: {time!r} is read as the time of each value, not as how long it lasts")
    else:
        rows, t, x = _two_columns(path, lines)
    return Signal(_with_jumps(path, rows, t), x)


def load_from_text(name: str, text: str, folder: Path) -> Signal | float:
    """A load as a command line or a table's cell gives it: a number, or a file in `folder`."""
    if not text:
        raise InputError(f"the load {name!r} needs a number or a CSV file")
    with contextlib.suppress(ValueError):
        return parse_number(text, {"."})
    return read_signal(folder / text, name)


def _named_columns(path: Path, lines: list[str], name: str | None) -> tuple[str, str] | None:
    """The names of the two columns, as the file spells them; None if it has no header."""
    times = [each for each in _TIME_NAMES if each != name]
    wanted = [name, *times] if name else times
    header = find_header(path, lines, wanted)
    columns = find_columns(path, header, wanted, optional=wanted)
    if not columns:
        return _header_of_two(lines)
    time = next((columns[each] for each in times if each in columns), None)
    value = columns.get(name or "")
    others = [n for n, cell in enumerate(header.names) if cell and n not in (time, value)]
    if len(others) == 1 and (time is None) != (value is None):
        time, value = (others[0] if each is None else each for each in (time, value))
    if time is None or value is None:
        lacking = "'time'" if time is None else repr(name) if name else "is named for the values"
        held = ", ".join(repr(cell[:40]) for cell in header.names[:30] if cell)
        raise InputError(
            f"{path}, line {header.start + 1}: no column {lacking}. The header holds {held}."
        )
    return header.names[time], header.names[value]


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line or (len(line) < 1000 and not line.count('"') % 2):
        return [cell for cell in next(split_rows([line[:1000]], delimiter))[1] if cell]
    return [line]


def _first_row(lines: list[str]) -> tuple[int, str] | None:
    """The index and the delimiter of the first line that holds just a time and a number."""
    for n, line in enumerate(lines[: 2 * MAX_TITLE_LINES]):
        for delimiter in ";\t| ,":
            cells = _cells(line, delimiter)
            if len(cells) == 2 and is_number(cells[1]):
                bare = delimiter != " " or not cells[0].endswith(",")
                if bare and (is_number(cells[0]) or _CLOCK.fullmatch(cells[0])):
                    return n, delimiter
                if _DATE.fullmatch(cells[0]):
                    return n, delimiter
    return None


def _header_of_two(lines: list[str]) -> tuple[str, str] | None:
    if first := _first_row(lines):
        above = [cells for line in lines[: first[0]] if (cells := _cells(line, first[1]))]
        if above and len(above[-1]) == 2 and not any(map(is_number, above[-1])):
            time, value = above[-1]
            if time != "#" and time != value:
                return time.removeprefix("#").strip(), value
    return None


def _two_columns(path: Path, lines: list[str]) -> tuple[list[int], Floats, Floats]:
    if not (first := _first_row(lines)):
        raise InputError(
            f"{path} is not a load: it needs two columns, of times and of values, "
            "or a header that names 'time' and the load"
        )
    rows = {}
    for n, line in enumerate(lines, 1):
        cells = _cells(line, first[1])
        title = n <= first[0] and not any(map(is_number, cells))
        if cells and not title and not _COMMENT.match(cells[0]):
            if len(cells) != 2:
                raise InputError(f"{path}, line {n}: {line[:80]!r} is not a time and a value")
            rows[n] = cells
    marks = decimal_marks(cell for cells in rows.values() for cell in cells)
    marks = marks or ({"."} if first[1] != ";" else marks)

    def number(n: int, column: int) -> float:
        try:
            return parse_number(rows[n][column], marks)
        except ValueError as error:
            raise InputError(f"{path}, line {n}: {rows[n][column][:60]!r} {error}") from None

    times = [cells[0] for cells in rows.values()]
    clock = not is_number(times[0])
    t = _seconds(path, list(rows), times) if clock else np.array([number(n, 0) for n in rows])
    return list(rows), t, np.array([number(n, 1) for n in rows])


def _dated(table: Table, time: str) -> list[str]:
    """The cells of the column `time`, each with its day if another column holds several days."""
    cells = table.texts[time]
    for name, days in table.labels.items() if _CLOCK.fullmatch(cells[0]) else ():
        if len(set(days)) > 1 and _DAY.fullmatch(days[0]):
            if not _DATE.fullmatch(f"{days[0]} 00:"):
                raise InputError(
                    f"{table.path}: the day {days[0]!r} in the column {name!r} can be read in "
                    "several ways: write it as 2024-12-31"
                )
            return [f"{day} {cell:0>8}" for day, cell in zip(days, cells, strict=True)]
    return cells


def _seconds(path: Path, rows: list[int], cells: list[str]) -> Floats:
    """The seconds since the first cell. All must have its form."""
    t = np.empty(len(cells))
    for k, cell in enumerate(cells):
        try:
            if _CLOCK.fullmatch(cells[0]) and (parts := _CLOCK.fullmatch(cell)):
                t[k] = 3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3].replace(",", "."))
            else:
                since = datetime.fromisoformat(cell) - datetime.fromisoformat(cells[0])
                t[k] = since.total_seconds()
        except (ValueError, TypeError):
            raise InputError(
                f"{path}, line {rows[k]}: {cell[:60]!r} is not a time like the others: "
                "write a number, h:mm:ss or 2024-12-31 23:59:00"
            ) from None
    return np.asarray(t - t[0])


def _with_jumps(path: Path, rows: list[int], times: Floats) -> Floats:
    if len(times) < 2 or times[-1] == times[0]:
        raise InputError(f"{path}: a load needs two different times or more")
    gaps = np.diff(times)
    wrong = (gaps < 0) | ((gaps == 0) & np.r_[False, gaps[:-1] == 0])
    if wrong.any():
        k = int(wrong.argmax()) + 1
        cause = f"follows {times[k - 1]:g}" if gaps[k - 1] else "comes three times"
        raise InputError(f"{path}, line {rows[k]}: times must increase, but {times[k]:g} {cause}")
    if times[0] > 1.01 * gaps.max() or times[0] < 0:
        start = "keeps its first value until then" if times[0] > 0 else "before 0 is not used"
        _warn(f"{path} starts at t = {times[0]:g}. A run starts at 0, so the load {start}")
    rise = max(1e-6 * gaps[gaps > 0].min(), 4 * np.spacing(np.abs(times).max()))
    return np.asarray(times + rise * np.r_[False, gaps == 0])


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)
