"""Runs made elsewhere, listed in a table, in a solver's place."""

import glob
import os
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.read import check_options, read_results, split_pattern
from nirb_core.files.tables.points import read_point_table
from nirb_core.files.tables.table import Table
from nirb_core.running.external.command_options import absolute
from nirb_core.running.store.keys import stamp

TOLERANCE = 1e-9


def _path(table: Any) -> str:
    if not isinstance(table, str | os.PathLike) or not table or "\0" in os.fspath(table):
        raise InputError(f"table must be the path of a CSV file, not {table!r}")
    return os.fspath(table)


@attrs.frozen
class Recorded:
    """Reads the results that `table` lists: a column for each parameter, and `path`.

    A path is a file, an index or a glob, relative to the table. The table is read on first use,
    so a model that names it loads without it.

    Args:
        table: The CSV file, relative to `study_dir`.
        fields: The fields to keep, as for `read_result`. Default: all.
        times: For files that hold no times, as for `read_result`.
        study_dir: Default: the current folder.
    """

    precomputed: ClassVar[bool] = True

    table: str = attrs.field(converter=_path)
    fields: Sequence[str] | Mapping[str, str] | None = None
    times: Sequence[float] | Mapping[str, float] | None = None
    study_dir: Path = attrs.field(factory=Path.cwd, converter=absolute, repr=False)
    _tables: dict[object, tuple[Table, list[Point]]] = attrs.field(
        factory=dict, init=False, eq=False, repr=False
    )

    def __attrs_post_init__(self) -> None:
        check_options(self.fields, self.times)

    def points(self, names: Collection[str]) -> list[Point]:
        """The table's rows, as a design. A row whose result is missing is refused.

        `names` is a space's `ranges`, or else the names of real parameters.
        """
        table, rows = self._read(names if isinstance(names, Mapping) else dict.fromkeys(names))
        lost = [n for n in range(len(table)) if not _exists(*self._where(table, n))]
        if lost:
            lines = [f"line {table.lines[n]}: {table.texts['path'][n]}" for n in lost[:10]]
            more = f"; and {len(lost) - 10} more" if len(lost) > 10 else ""
            raise InputError(
                f"{table.path} lists results that do not exist ({'; '.join(lines)}{more}). "
                "Paths are relative to the table"
            )
        return [dict(row) for row in rows]

    def solve(self, mu: Point) -> Trajectory:
        table, rows = self._read({n: None if is_number(x) else type(x) for n, x in mu.items()})
        numbers = [name for name, x in mu.items() if is_number(x)]
        values = np.array([[row[name] for name in numbers] for row in rows], dtype=float)
        wanted = np.array([mu[name] for name in numbers], dtype=float)
        alike = np.array([all(row[n] == mu[n] for n in mu if n not in numbers) for row in rows])
        gaps = np.abs(values - wanted) / np.maximum(np.ptp(values, axis=0), 1e-300)
        distance = gaps.max(axis=1, initial=0)
        found = np.flatnonzero(_close(values, wanted) & alike)
        if not len(found):
            n = int(np.lexsort([distance, ~alike])[0])
            cells = {name: f"{x:.12g}" if name in numbers else x for name, x in rows[n].items()}
            nearest = ", ".join(f"{name}={x}" for name, x in cells.items())
            raise InputError(
                f"{table.path} has no row for {show(mu)}, and runs made elsewhere cannot be solved "
                f"anew. The nearest is on line {table.lines[n]}: {nearest}"
            )
        n = int(found[distance[found].argmin()])
        try:
            return read_results(*self._where(table, n), fields=self.fields, times=self.times)
        except InputError as error:
            raise InputError(f"{table.path}, line {table.lines[n]}: {error}") from error

    def _read(self, kinds: Mapping[str, object]) -> tuple[Table, list[Point]]:
        if "path" in (name.lower() for name in kinds):
            raise InputError("a parameter cannot be named 'path', which is the column of results")
        path = self.study_dir / self.table
        if (key := (*kinds.items(), stamp(path))) not in self._tables:
            table, rows = read_point_table(path, kinds, texts=["path"])
            _refuse_repeats(table, rows)
            self._tables[key] = table, rows
        return self._tables[key]

    def _where(self, table: Table, n: int) -> tuple[Path, str]:
        text, folder = table.texts["path"][n], table.path.parent
        # Windows has other separators, and macOS other bytes for the same accents.
        others = (unicodedata.normalize(form, text.replace("\\", "/")) for form in ("NFC", "NFD"))
        places = (split_pattern(folder / spelling) for spelling in (text, *others))
        return next((place for place in places if _exists(*place)), split_pattern(folder / text))


def _close(rows: Floats, row: Floats) -> Any:
    return (np.abs(rows - row) <= TOLERANCE * np.abs(row)).all(axis=1)


def _exists(folder: Path, pattern: str) -> bool:
    found = glob.iglob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    return os.path.lexists(folder / pattern) or any(found)


def _refuse_repeats(table: Table, rows: list[Point]) -> None:
    first: dict[object, int] = {}
    for line, row, path in zip(table.lines, rows, table.texts["path"], strict=True):
        rounded = tuple(float(f"{x:.9e}") if is_number(x) else x for x in row.values())
        for key, what in (rounded, "parameters"), (os.path.normpath(path), f"path, {path}"):
            if first.setdefault(key, line) != line:
                raise InputError(
                    f"{table.path}: lines {first[key]} and {line} have the same {what}"
                )
