"""A table with a row for each parameter point."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError
from nirb_core.data.kinds import Choice
from nirb_core.data.parameters import Point, checked_value
from nirb_core.files.tables.table import Table, read_table


def read_point_table(
    path: Path, names: Collection[str], texts: Sequence[str] = ()
) -> tuple[Table, list[Point]]:
    """The table, with its columns `texts`, and its rows as checked points.

    `names` is a space's `ranges`, or else the names of real parameters. The kind `str` takes
    any text.
    """
    kinds: Mapping[str, Any] = names if isinstance(names, Mapping) else dict.fromkeys(names)
    words = [name for name, kind in kinds.items() if _is_text(kind)]
    table = read_table(path, numbers=[n for n in kinds if n not in words], texts=[*words, *texts])
    columns = {n: table.texts[n] if n in words else table.numbers[n].tolist() for n in kinds}
    points: list[Point] = []
    for line, *row in zip(table.lines, *columns.values(), strict=True):
        try:
            cells = zip(kinds.items(), row, strict=True)
            points.append({n: x if k is str else checked_value(n, x, k) for (n, k), x in cells})
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return table, points


def _is_text(kind: object) -> bool:
    return kind is str or (isinstance(kind, Choice) and isinstance(kind.choices[0], str))
