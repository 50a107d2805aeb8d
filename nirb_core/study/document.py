"""A study file as tables, and the wording of its faults."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.errors import InputError, unknown
from nirb_core.files.text import read_text
from nirb_core.model.storage.archive import is_model

MAX_STUDY_BYTES = 16 * 2**20
TABLES = (
    "parameters",
    "training",
    "fine",
    "coarse",
    "time",
    "geometry",
    "outputs",
    "physics",
    "method",
    "selection",
    "basis",
    "interpolator",
    "rectifier",
)
_HINTS = {
    r"\\": "Write paths with / or between single quotes.",
    "[“”‘’„]": "Use straight quotation marks.",
    r"=\s*\d+,\d": "Write decimals with a point.",
    r"(?<![\w.])\.\d|\d\.(?![\w.])": "Write a digit on both sides of a decimal point.",
    "[\xa0\u202f\u200b]": "It holds an invisible or non-breaking space.",
    "[−–]": "Write a minus sign as -.",
    r"=\s*(True|False)\b": "Write true and false in lower case.",
    r"=\s*[A-Za-z]": "Text needs quotation marks.",
}


@attrs.frozen
class Document:
    path: Path
    text: str
    tables: Mapping[str, dict[str, Any]]
    transfer: object = None  # the one key that stands above the tables

    @classmethod
    def read(cls, path: Path) -> "Document":
        if path.is_dir() and (path / "study.toml").exists():
            path = path / "study.toml"
        if is_model(path):
            raise InputError(f"{path} is a model: give the study file (.toml) that describes it")
        text = read_text(path, limit=MAX_STUDY_BYTES)
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid TOML: {error}{_faulty_line(text, error)}"
            ) from error
        transfer = tables.pop("transfer", None)
        for name, table in tables.items():
            if name not in TABLES:
                raise InputError(f"{path}: {unknown('table', name, [*TABLES, 'transfer'])}")
            if not isinstance(table, dict):
                raise InputError(f"{path}: {name} must be a table: write [{name}], then its keys")
        return cls(path, text, tables, transfer)

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent

    @contextmanager
    def table(self, name: str) -> Iterator[dict[str, Any]]:
        """Yield a copy of a table, and name it in whatever is wrong with it."""
        if name not in self.tables:
            raise InputError(f"{self.path}: the table [{name}] is missing")
        try:
            yield dict(self.tables[name])
        except InputError as error:
            raise InputError(f"{self.path}, [{name}]: {error}") from error


def check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise InputError(unknown("key", key, known))


def pop_use(table: dict[str, Any], default: str | None = None, example: str = "command") -> str:
    for key in table:
        if key != "use" and key.strip().lower() in ("use", "uses") and "use" not in table:
            raise InputError(unknown("key", key, ["use"]))
    if not isinstance(name := table.pop("use", default), str):
        raise InputError(f'the key use must name a component, as in use = "{default or example}"')
    return name


def _faulty_line(text: str, error: Exception) -> str:
    """The line that the parser names, and the usual cause."""
    found = re.search(r"at line (\d+)", str(error))
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f"\n  {line[:200]}\n{hint}".rstrip()
