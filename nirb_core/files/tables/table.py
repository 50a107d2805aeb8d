"""CSV tables: the one reader of every table that users supply, and the writer."""

import csv
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TextIO

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.files.atomic import replacing
from nirb_core.files.tables.decimals import decimal_marks, parse_number
from nirb_core.files.tables.header import Header, find_columns, find_header, split_rows, unescape
from nirb_core.files.text import read_text

MAX_TABLE_BYTES = 256 * 2**20
_LAST_LINE = "\x01"  # read_text lets no such character through


@attrs.frozen(eq=False, repr=False)
class Table:
    """Columns under the names that the caller asked for; `lines` numbers each row in the file."""

    path: Path
    lines: list[int]
    numbers: dict[str, Floats]
    texts: dict[str, list[str]]
    others: list[str]

    def __len__(self) -> int:
        return len(self.lines)

    def warn_of_others(self) -> None:
        """A column that nobody reads may be misspelt, or a parameter that the study lacks."""
        if self.others:
            message = f"{self.path}: these columns are not used: {', '.join(self.others)}"
            warnings.warn(message, NirbWarning, stacklevel=3)

    def __repr__(self) -> str:
        return f"Table({self.path}: {len(self)} rows of {', '.join([*self.numbers, *self.texts])})"


def read_table(
    path: str | PathLike[str],
    *,
    numbers: Sequence[str],
    texts: Sequence[str] = (),
    optional: Collection[str] = (),
    gaps: Collection[str] = (),
) -> Table:
    """Read the named columns, of at least one row.

    Those in `optional` may be absent. Numbers in `gaps` may have empty cells, which read as NaN.
    """
    path, wanted = Path(path), [*numbers, *texts]
    lines = read_text(path, limit=MAX_TABLE_BYTES).split("\n")
    header = find_header(path, lines, wanted)
    columns = find_columns(path, header, wanted, optional)
    row_lines = []
    cells: dict[str, list[str]] = {name: [] for name in columns}
    for line, row in _rows(path, lines, header):
        row_lines.append(line)
        for name, position in columns.items():
            if not row[position] and name not in gaps:
                raise InputError(f"{path}, line {line}: column {name!r} is empty")
            cells[name].append(row[position])
    if not row_lines:
        raise InputError(f"{path} has no rows under its header (line {header.start + 1})")

    numeric = {name: cells[name] for name in numbers if name in cells}
    marks = decimal_marks(chain.from_iterable(numeric.values()))
    # Semicolons come from the countries where 1.250 can mean 1250.
    if not marks and (header.delimiter != ";" or len(header.names) == 1):
        marks = {"."}
    values = {name: np.empty(len(row_lines)) for name in numeric}
    for name, column in numeric.items():
        for n, cell in enumerate(column):
            try:
                values[name][n] = parse_number(cell, marks) if cell else np.nan
            except ValueError as error:
                raise InputError(
                    f"{path}, line {row_lines[n]}, column {name!r}: {cell[:60]!r} {error}"
                ) from None
    return Table(
        path,
        row_lines,
        {name: seal(column) for name, column in values.items()},
        {name: [unescape(cell) for cell in cells[name]] for name in texts if name in cells},
        [name for n, name in enumerate(header.names) if name and n not in columns.values()],
    )


def write_table(
    path: str | PathLike[str], header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a UTF-8 CSV file; an existing one is replaced only once the new one is whole."""
    with replacing(Path(path)) as temporary, temporary.open("w", encoding="utf-8", newline="") as f:
        write_rows(f, header, rows)


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV whose floats read back exactly and whose text no spreadsheet runs as a formula."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerows(map(_cell, row) for row in chain([header], rows))


def _rows(path: Path, lines: list[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row that is not empty."""
    width = max((n + 1 for n, name in enumerate(header.names) if name), default=0)
    rows = split_rows([*lines[header.start :], _LAST_LINE], header.delimiter)
    line = header.start + 1
    try:
        for before, row in rows:
            line = header.start + before + 1
            if row == [_LAST_LINE]:
                return
            if row and row[-1].endswith(_LAST_LINE):
                raise InputError(f"{path}, line {line}: a quotation mark is never closed")
            if not before or not any(row):
                continue
            if len(row) < width or any(row[width:]):
                hint = " Do numbers have decimal commas?" * (
                    header.delimiter == "," and len(row) > width
                )
                raise InputError(
                    f"{path}, line {line}: {len(row)} cells in {lines[line - 1][:80]!r}, "
                    f"but the header has {width}.{hint}"
                )
            yield line, row
    except csv.Error as error:
        raise InputError(f"{path}, after line {line}: {error}; is a quotation open?") from error


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    if value is None or isinstance(value, int | np.integer):
        return value
    # Before Python 3.13, csv leaves a lone CR unquoted, which would start a new row.
    text = re.sub("\r\n?", "\n", str(value))
    return f"'{text}" if re.match(r"'*\s*[-+=@]", text) else text
