"""CSV tables: the one reader of every table that users supply, and the writer."""

import csv
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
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
from nirb_core.files.tables.header import find_columns, find_header, unescape
from nirb_core.files.tables.rows import data_rows
from nirb_core.files.text import read_text

MAX_TABLE_BYTES = 256 * 2**20  # as Python strings, its cells take ten times that


@attrs.frozen(eq=False, repr=False)
class Table:
    """The columns of a CSV file.

    Attributes:
        lines: The line of the file on which each row starts.
        numbers, texts: The columns asked for, under the caller's names.
        labels: The text of every other named column, under the file's names and in its order.
    """

    path: Path
    lines: list[int]
    numbers: dict[str, Floats]
    texts: dict[str, list[str]]
    labels: dict[str, list[str]]

    @property
    def others(self) -> list[str]:
        return list(self.labels)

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

    Args:
        numbers, texts: The names of the columns to read as numbers, and as text.
        optional: Those that may be absent. One that is empty throughout is absent too.
        gaps: The numbers that may have empty cells, which read as NaN.
    """
    path, wanted = Path(path), [*numbers, *texts]
    lines = read_text(path, limit=MAX_TABLE_BYTES).split("\n")
    header = find_header(path, lines, wanted)
    columns = find_columns(path, header, wanted, optional)
    places = ({columns[name] for name in names if name in columns} for names in (numbers, texts))
    rows = data_rows(path, lines, header, *places)
    if not rows:
        raise InputError(f"{path} has no rows under its header (line {header.start + 1})")
    row_lines = list(rows)
    cells = {name: [row[n] for row in rows.values()] for name, n in columns.items()}
    cells = {name: column for name, column in cells.items() if any(column) or name not in optional}
    for name, column in cells.items():
        if name not in gaps and not all(column):
            hint = ": fill it in every row, or in none" * (name in optional)
            line = row_lines[column.index("")]
            raise InputError(f"{path}, line {line}: column {name!r} is empty{hint}")
    labels: dict[str, list[str]] = {}
    for n, name in enumerate(header.names):
        if name and n not in columns.values():
            label = f"{name} (column {n + 1})" if name in labels else name
            labels[label] = [unescape(row[n]) for row in rows.values()]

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
        labels,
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


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    if value is None or isinstance(value, int | np.integer):
        return value
    # Before Python 3.13, csv leaves a lone CR unquoted, which would start a new row.
    text = re.sub("\r\n?", "\n", str(value))
    return f"'{text}" if re.match(r"'*\s*[-+=@]", text) else text
