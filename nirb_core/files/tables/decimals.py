"""Numbers in table cells, written with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ ']\d{3})+(?:[.,]\d*)?")
_SPELLINGS = str.maketrans("−–‐‑\xa0\u202f\u2009’EDd", "----   'eee")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell clearly uses for decimals, as in 0,125 or 2.5 but not 1,125."""
    marks: set[str] = set()
    for cell in cells:
        for mark in ".,":
            if mark in cell and mark not in marks:
                plain = _plain(cell)
                if _NUMBER.fullmatch(plain) and not _MAYBE_THOUSANDS.fullmatch(plain):
                    marks.add(mark)
    return marks


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def parse_number(cell: str, marks: set[str]) -> float:
    """The value of `cell` in a table whose decimal marks are `marks`; a ValueError says why not."""
    plain = _plain(cell)
    if not _NUMBER.fullmatch(plain):
        if _NUMBER.fullmatch(re.sub("[.,]", "", plain)):
            raise ValueError("is ambiguous: write it without thousands separators")
        raise ValueError("is not a finite number")
    mark = "," if "," in plain else "."
    if marks != {mark} and _MAYBE_THOUSANDS.fullmatch(plain):
        raise ValueError(
            f"is ambiguous: write {plain.replace(mark, '')} or, for a decimal, {plain}0"
        )
    if not math.isfinite(value := float(plain.replace(",", "."))):
        raise ValueError("is not a finite number")
    return value


def _plain(cell: str) -> str:
    plain = cell.translate(_SPELLINGS)
    if (" " in plain or "'" in plain) and _SPACED_THOUSANDS.fullmatch(plain):
        return re.sub("[ ']", "", plain)
    return plain
