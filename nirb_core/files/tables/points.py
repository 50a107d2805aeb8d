"""A table with a row for each parameter point."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError
from nirb_core.data.kinds import Choice, SignalRange
from nirb_core.data.parameters import Point, checked_point, checked_value
from nirb_core.data.signal import Signal
from nirb_core.files.tables.loads import load_from_text, read_signal
from nirb_core.files.tables.table import Table, read_table


def read_point_table(
    path: Path, names: Collection[str], texts: Sequence[str] = ()
) -> tuple[Table, list[Point]]:
    """The table, with its columns `texts`, and its rows as checked points.

    `names` is a space's `ranges`, or else the names of real parameters. The kind `str` takes
    any text. A load's cell names its CSV file, relative to the table, or holds a number.
    """
    kinds: Mapping[str, Any] = names if isinstance(names, Mapping) else dict.fromkeys(names)
    words = [name for name, kind in kinds.items() if _is_text(kind) or _is_load(kind)]
    table = read_table(path, numbers=[n for n in kinds if n not in words], texts=[*words, *texts])
    columns = {n: table.texts[n] if n in words else table.numbers[n].tolist() for n in kinds}
    points: list[Point] = []
    for line, *row in zip(table.lines, *columns.values(), strict=True):
        try:
            cells = zip(kinds.items(), row, strict=True)
            mu = {name: _value(name, cell, kind, path) for (name, kind), cell in cells}
            constant = [n for n in mu if _is_load(kinds[n]) and not isinstance(mu[n], Signal)]
            points.append(checked_point(mu, kinds) if constant else mu)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return table, points


def _value(name: str, cell: Any, kind: object, table: Path) -> Any:
    if isinstance(kind, SignalRange):
        return load_from_text(name, cell, table.parent)
    if kind is Signal:
        return read_signal(table.parent / cell, name)
    return cell if kind is str else checked_value(name, cell, kind)


def _is_load(kind: object) -> bool:
    return kind is Signal or isinstance(kind, SignalRange)


def _is_text(kind: object) -> bool:
    return kind is str or (isinstance(kind, Choice) and isinstance(kind.choices[0], str))
