"""Finding a table's header line, its delimiter and the columns asked for."""

import csv
import difflib
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nirb_core.data.errors import InputError, NirbWarning

MAX_TITLE_LINES = 200  # each is tried as the header, with each delimiter
_SEARCHED = 2000  # further lines, in which a header that comes too late is recognised
# As in "mu [m2/s]", "power (W)" and "t / s".
_UNIT = re.compile(
    r"(?<=.)(?:\[[^]]{0,40}\]|\((?:[^()]|\([^()]*\)){0,40}\)|\{[^}]{0,40}\}| / [^,;|\t]{1,40})$"
)
_BRACKETS = str.maketrans("（）［］", "()[]")
_FACTOR = re.compile(r"[%‰×]|\b(?:x ?10|10+\b|1e[-+]?\d|log|ln\b)", re.IGNORECASE)
_BLANKS = " \t\n\xa0\u202f\u2009\u3000\u200b\ufeff"


class Header(NamedTuple):
    start: int  # index of its first line
    delimiter: str
    names: list[str]


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's trimmed cells, after the number of lines that precede the row."""
    before = 0

    def ended() -> Iterator[str]:
        for n, line in enumerate(lines):
            # A lone quotation mark in a comment opens nothing.
            comment = n == before and line.startswith("#") and line.count('"') % 2
            yield (line.replace('"', "") if comment else line) + "\n"

    reader = csv.reader(ended(), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield before, [cell.strip(_BLANKS) for cell in cells]
        before = reader.line_num


def find_header(path: Path, lines: Sequence[str], wanted: Sequence[str]) -> Header:
    """The line and the delimiter that show most of the `wanted` names."""
    filled = (n for n, line in enumerate(lines) if line.strip(_BLANKS + ',;"'))
    starts = list(islice(filled, MAX_TITLE_LINES + 1))
    # The comma comes late, so that a single column may hold decimal commas.
    delimiters = ";\t,| "
    if starts and (declared := re.match(r'"?sep=(.)', lines[starts[0]], re.IGNORECASE)):
        delimiters, starts = declared[1], starts[1:]
    if not starts:
        raise InputError(f"{path} is empty: expected a header with {', '.join(wanted)}, then rows")
    keys = {_key(name) for name in wanted}

    def found(header: Header) -> int:
        return len(keys & {key for name in header.names for key in _keys(name)})

    headers = {(n, mark): _header(lines, n, mark) for n in starts for mark in delimiters}
    best = max(
        headers.values(), key=lambda h: (found(h), h.delimiter != " ", -h.start, len(h.names))
    )
    if found(best) < len(keys):  # only to word the error
        worded = (n for n in islice(filled, _SEARCHED) if any(k in _key(lines[n]) for k in keys))
        later = (_header(lines, n, mark) for n in worded for mark in delimiters)
        if late := next((header for header in later if found(header) > found(best)), None):
            raise InputError(
                f"{path}: its header seems to be on line {late.start + 1}, but a table may have "
                f"at most {MAX_TITLE_LINES} lines of text above its header: remove some"
            )
    if not found(best):
        plausible = (h for h in headers.values() if h.delimiter != " " or len(delimiters) == 1)
        return max(plausible, key=lambda h: (_resemblance(h, keys), -h.start, len(h.names)))
    # A title can list the names too; the header is then the line under it.
    for n in starts[starts.index(best.start) + 1 :]:
        readings = (headers[n, mark] for mark in delimiters)
        below = max(readings, key=lambda h: (found(h), h.delimiter != " ", len(h.names)))
        if found(below) < found(best):
            break
        best = below
    return best


def find_columns(
    path: Path, header: Header, wanted: Sequence[str], optional: Collection[str]
) -> dict[str, int]:
    """The position of each wanted name: spelt exactly, or else up to case, spaces and a unit."""
    where = f"{path}, line {header.start + 1}"
    spare = {n: name for n, name in enumerate(header.names) if name and name not in wanted}
    exact = {
        name: [n for n, cell in enumerate(header.names) if cell == name]
        or [n for n, cell in spare.items() if _without_unit(cell) == name]
        for name in wanted
    }
    spare = {n: cell for n, cell in spare.items() if not any(n in ns for ns in exact.values())}
    inexact = [name for name in wanted if not exact[name]]
    columns = {}
    for name in wanted:
        if not (matches := exact[name]):
            matches = [n for n, cell in spare.items() if _key(name) in _keys(cell)]
            rivals = [other for other in inexact if _key(other) == _key(name)]
            if matches and len(rivals) > 1:
                raise InputError(
                    f"{where}: column {spare[matches[0]]!r} could be "
                    f"{' or '.join(map(repr, rivals))}: spell it exactly"
                )
        if len(matches) > 1:
            raise InputError(
                f"{where}: columns {matches[0] + 1} and {matches[1] + 1} "
                f"are both named {name!r}: keep one"
            )
        if matches:
            columns[name], cell = matches[0], header.names[matches[0]]
            if _key(cell) != _key(name) and _FACTOR.search(cell[len(_without_unit(cell)) :]):
                message = (
                    f"{where}: {cell!r} is read as {name!r} just as it stands, with no scaling"
                )
                warnings.warn(message, NirbWarning, stacklevel=4)
    for name in wanted:
        if name not in columns and name not in optional:
            unused = {_key(cell): cell for n, cell in spare.items() if n not in columns.values()}
            nearest = difflib.get_close_matches(_key(name), unused, n=1, cutoff=0.5)
            hint = f" Is it {unused[nearest[0]]!r}?" if nearest else ""
            held = ", ".join(repr(cell[:40]) for cell in header.names[:30] if cell)
            raise InputError(f"{where}: no column {name!r}.{hint} The header holds {held}.")
    return columns


def unescape(cell: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return cell[1:] if re.match(r"'+\s*[-+=@]", cell) else cell


def _header(lines: Sequence[str], start: int, delimiter: str) -> Header:
    try:
        # A quoted name can hold line breaks.
        _, names = next(split_rows(lines[start : start + 20], delimiter))
    except csv.Error:
        names = []
    if names:
        names[0] = names[0].removeprefix("#").strip()  # as numpy.savetxt writes it
    if delimiter == " ":
        words, names = filter(None, names), []
        for word in words:
            if names and (word[0] in "[({" or re.search(r"[\[({][^])}]*$", names[-1][-40:])):
                names[-1] += f" {word}"  # a unit
            else:
                names.append(word)
    return Header(start, delimiter, [unescape(name) for name in names])


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name.translate(_BRACKETS)).rstrip(_BLANKS + "_/")


def _keys(name: str) -> tuple[str, str]:
    return _key(name), _key(_without_unit(name))


def _resemblance(header: Header, keys: set[str]) -> int:
    names = [_key(name[:80]) for name in header.names[:50]]
    return sum(bool(difflib.get_close_matches(key, names, n=1)) for key in keys)
