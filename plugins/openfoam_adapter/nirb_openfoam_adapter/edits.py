"""The keys `set` and `replace`: changes to nirb's copy of a case's files."""

import difflib
import math
import os
import re
from collections.abc import Mapping
from typing import Any

from nirb_core import InputError
from nirb_openfoam_adapter.foam_file import Entry, FoamFile

# Entries of a controlDict that have defaults, so that a case may lack them.
_CONTROLS = {
    *("startFrom", "startTime", "stopAt", "writeControl", "purgeWrite", "writeFormat"),
    *("writePrecision", "writeCompression", "timeFormat", "timePrecision", "runTimeModifiable"),
    *("adjustTimeStep", "maxCo", "maxDeltaT", "functions", "libs"),
}


def settings(table: Any) -> dict[str, str]:
    """Check `set`, and write its values as OpenFOAM does."""
    example = '{ "constant/transportProperties:nu" = "{nu}" }'
    if not isinstance(table, Mapping):
        raise InputError(f"set must be a table such as {example}, not {table!r}")
    for key in table:
        if not isinstance(key, str) or not all(key.partition(":")):
            raise InputError(f'set: {key!r} must be "FILE:ENTRY", in quotes, as in {example}')
    return {key: _text(value, key) for key, value in table.items()}


def replacements(table: Any) -> dict[str, dict[str, str]]:
    """Check `replace`."""
    if not isinstance(table, Mapping) or not all(
        isinstance(name, str)
        and isinstance(pairs, Mapping)
        and all(old and isinstance(old, str) and isinstance(new, str) for old, new in pairs.items())
        for name, pairs in table.items()
    ):
        example = '{ "system/blockMeshDict" = { "(20 20 1)" = "(80 80 1)" } }'
        raise InputError(f"replace must be a table such as {example}, not {table!r}")
    return {name: dict(pairs) for name, pairs in table.items()}


def _text(value: Any, key: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"({' '.join(_text(item, key) for item in value)})"
    if isinstance(value, int | float) and math.isfinite(value):
        return str(value)
    if isinstance(value, str) and value.strip():
        return value
    raise InputError(f"set: {key} must be a number, text, true, false or a list, not {value!r}")


def with_entry(data: bytes, path: str, value: str, name: str) -> bytes:
    """Give `value` to the entry at `path`, whose keys are joined by dots or slashes."""
    file = FoamFile(data, name)
    top = list(file.entries())
    if entries := _find(top, path):
        for entry in sorted(entries, key=lambda entry: -entry.start):
            data = data[: entry.start] + _value(file, entry, value) + data[entry.end :]
        return data
    if name == "system/controlDict" and path in _CONTROLS:
        return data + os.fsencode(f"\n{path} {value}{'' if value.endswith('}') else ';'}\n")
    paths = _paths(top)
    near = [p for p in paths if p.endswith(f".{path}")] or difflib.get_close_matches(path, paths, 1)
    hint = f" Did you mean {' or '.join(map(repr, near[:3]))}?" if near else ""
    if any(entry.key.startswith("#") for entry in top):
        hint += " If it comes from an included file, name that file."
    raise InputError(f"set: {name} has no entry {path!r}.{hint} To add an entry, use replace.")


def _find(entries: list[Entry], path: str) -> list[Entry]:
    found = []
    for entry in entries:
        for key in {entry.key, entry.key.strip('"')}:
            if path == key:
                found.append(entry)
            elif path.startswith((f"{key}.", f"{key}/")):
                found += _find(entry.children or [], path[len(key) + 1 :])
    return found


def _paths(entries: list[Entry]) -> list[str]:
    return [
        entry.key.strip('"') + rest
        for entry in entries
        for rest in ("", *(f".{path}" for path in _paths(entry.children or [])))
    ]


def _value(file: FoamFile, entry: Entry, value: str) -> bytes:
    """A plain number or vector keeps the dimensions, or the word uniform, that stood before it."""
    value = value.strip().removesuffix(";")
    if (entry.children is not None) != value.startswith("{"):
        wanted = "is a dictionary: give one in braces, or name an entry inside it"
        raise InputError(
            f"set: {entry.key!r} in {file.name} "
            + (wanted if entry.children is not None else "is no dictionary")
        )
    old = file.data[entry.start : entry.end]
    before = re.match(rb"(?:\w+\s*)?\[[^\]]*\]\s*(?=\S)|(?:uniform|constant)\s+", old)
    if re.fullmatch(r"[-+.\d(][-+.\deE()\s]*", value):
        if before:
            return before[0] + value.encode()
        if old.startswith(b"nonuniform"):
            value = f"uniform {value}"
    return os.fsencode(value if old else f" {value}")
