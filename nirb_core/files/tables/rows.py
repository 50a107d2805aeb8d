"""Telling a table's rows from the comments, notes and units between them."""

import csv
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.files.tables.decimals import is_number
from nirb_core.files.tables.header import Header, split_rows

_LAST_LINE = "\x01"  # read_text lets no such character through
# What programs and spreadsheets write in place of a number: a fault in a row, never a note.
_NO_VALUE = re.compile(r"(?i:[-+]?(?:nan|inf|infinity)|n/a|na|null|none|#n/a|#nv)|#[A-Z/0]+[!?]|\?")
_MISTYPED_NUMBER = re.compile(r"(?!\d+(?:st|nd|rd|th)\b)[-+−~<>=$€(]?[.,]?\d\S*(?: \S+)?")
_TOTAL = re.compile(r"(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt|somme|σ) ?:?", re.IGNORECASE)
_UNIT = re.compile(r"\[.*\]|\((?![\d., ]*\)).*\)")  # (5) is an accountant's −5


def data_rows(
    path: Path, lines: list[str], header: Header, numeric: Collection[int], texts: Collection[int]
) -> dict[int, list[str]]:
    """The cells of each row, under its line number.

    `numeric` and `texts` are the columns asked for. A line that may have been meant as a row is
    never left out without a warning.
    """
    width = max((n + 1 for n, name in enumerate(header.names) if name), default=0)
    rows: dict[int, list[str]] = {}
    notes: list[int] = []
    for count, (line, row) in enumerate(_filled_rows(path, lines, header)):
        if row[0].startswith("#") and not _NO_VALUE.fullmatch(row[0]):
            labelled = 0 not in numeric and any(map(is_number, row[1:width]))
            if not labelled:
                continue
            if not row[0][1:2].isdigit():  # "#3" is a label
                notes.append(line)
                continue
        elif not count and {bool(_UNIT.fullmatch(c)) for c in row if c.strip("-")} == {True}:
            continue
        elif _is_note(row, header, numeric, texts, under_header=not count):
            notes.append(line)
            continue
        rows[line] = row
    # People leave out the empty cells of a last column of remarks. Among numbers, a cell too few
    # may be missing anywhere, and would shift the rest.
    needed = max(
        (n + 1 for n in range(width) if any(n < len(r) and is_number(r[n]) for r in rows.values())),
        default=0,
    )
    for line, row in rows.items():
        if len(row) < needed or any(row[width:]):
            commas = header.delimiter == "," and len(row) > width
            raise InputError(
                f"{path}, line {line}: {len(row)} cells in {lines[line - 1][:80]!r}, "
                f"but the header has {width}.{' Do numbers have decimal commas?' * commas}"
            )
        row += [""] * (width - len(row))
    if notes:
        shown = "; ".join(f"line {line}, {lines[line - 1][:40]!r}" for line in notes[:5])
        more = f"; and {len(notes) - 5} more" * (len(notes) > 5)
        warnings.warn(f"{path}: skipped as notes: {shown}{more}", NirbWarning, stacklevel=4)
    return rows


def _is_note(
    row: list[str],
    header: Header,
    numeric: Collection[int],
    texts: Collection[int],
    under_header: bool,
) -> bool:
    """Whether the row is a total; or words or units, with nothing that was meant for a number."""
    filled = [cell for cell in row if cell]
    if _TOTAL.fullmatch(filled[0]) and row.index(filled[0]) not in texts:
        return True
    for n in numeric:
        cell = row[n] if n < len(row) else ""
        meant = is_number(cell) or _MISTYPED_NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell)
        if meant and not (under_header and re.fullmatch(r"1/[^\d\s]\S*", cell)):
            return False
    if not any(cell.strip("-") for cell in filled):
        return under_header  # a rule, or the units of pure numbers
    if not numeric or any(map(is_number, filled)) or filled == [*filter(None, header.names)]:
        return False
    if under_header and len(filled) > 1:
        return True
    if row.index(filled[0]) in {*texts} - {0}:  # a path or a field without its numbers
        return False
    alone = len(filled) == 1 and len(header.names) > 1
    return alone or len(row) != len(header.names) or " " in filled[0]


def _filled_rows(path: Path, lines: list[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row under the header that is not empty."""
    line = header.start + 1
    try:
        for before, row in split_rows([*lines[header.start :], _LAST_LINE], header.delimiter):
            line = header.start + before + 1
            if row == [_LAST_LINE]:
                return
            if row and row[-1].endswith(_LAST_LINE):
                raise InputError(f"{path}, line {line}: a quotation mark is never closed")
            if before and any(row):
                yield line, row
    except csv.Error as error:
        raise InputError(f"{path}, after line {line}: {error}; is a quotation open?") from error
