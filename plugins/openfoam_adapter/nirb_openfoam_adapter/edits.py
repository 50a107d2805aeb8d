"""The keys `set` and `replace`: changes to nirb's copy of a case's files."""

import difflib
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nirb_core import InputError, NirbWarning
from nirb_openfoam_adapter.dictionary import Dictionary, Value
from nirb_openfoam_adapter.foam_file import Entry, FoamFile

# Entries of a controlDict that have defaults, so that a case may lack them.
_CONTROLS = {
    *("startFrom", "startTime", "stopAt", "writeControl", "purgeWrite", "writeFormat"),
    *("writePrecision", "writeCompression", "timeFormat", "timePrecision", "runTimeModifiable"),
    *("adjustTimeStep", "maxCo", "maxDeltaT", "functions", "libs"),
}
_PLAIN = re.compile(r"[-+.\d(][-+.\deE()\s]*")
_PAIRS = re.compile(r"\(\s*\(.*", re.DOTALL)
# What may stand round a number: a name, a form and dimensions before it, and a unit after it.
_ROUND = re.compile(
    r"(?P<before>(?:(?P<form>uniform|nonuniform|constant|table)\b\s*)?(?:(?:\w+\s*)?\[[^\]]*\]\s*(?=\S))?)"
    r"(?P<value>.*?)(?P<after>(?<=[\d.)])\s*\[[^\]]*\])?",
    re.DOTALL,
)
# Entries of a field's file that hold a value for each cell or face.
_FIELDS = ("internalField", "value", "inletValue", "outletValue", "refValue", "refGradient")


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


def with_entry(data: bytes, path: str, value: str, name: str, case: Path = Path()) -> bytes:
    """Give `value` to the entry at `path`, whose keys are joined by dots or slashes.

    `data` is the file `name` of `case`, in which its includes are sought.
    """
    file, value = FoamFile(data, name), value.strip().removesuffix(";")
    top = list(file.entries())

    def meaning(data: bytes, keys: tuple[str, ...]) -> Value | None:
        found = Dictionary(FoamFile(data, name), (case / name).parent, case).find(*keys)
        return found if isinstance(found, Value) else None

    if entries := sorted(_find(top, path), key=lambda found: -found[1].start):
        keys, last = entries[0]
        for _, entry in entries:
            old = Value(file, entry)
            if not old.listed and entry.children is None and "$" in old.text:
                old = meaning(file.data, keys) or old
            data = data[: entry.start] + _value(name, entry, old, value) + data[entry.end :]
        if re.search(rb"#(s?include|remove)|\$", file.data[last.end :]) and last.children is None:
            _check_in_force(meaning(data, keys), value, path, name)
        return data
    if name == "system/controlDict" and path in _CONTROLS:
        return data + os.fsencode(f"\n{path} {value}{'' if value.endswith('}') else ';'}\n")
    paths = _paths(top)
    near = [p for p in paths if p.endswith(f".{path}")] or difflib.get_close_matches(path, paths, 1)
    hint = f" Did you mean {' or '.join(map(repr, near[:3]))}?" if near else ""
    if any(entry.key.startswith("#") for entry in top):
        hint += " If it comes from an included file, name that file."
    raise InputError(f"set: {name} has no entry {path!r}.{hint} To add an entry, use replace.")


def _check_in_force(found: Value | None, value: str, path: str, name: str) -> None:
    own = re.search(rf"(?<![\w.]){re.escape(value)}(?![\w.])", found.text if found else value)
    if found and not own and not re.search("[$#]|/[/*]", value):
        place = "a later macro" if found.file.name == name else str(found.file.name)
        raise InputError(f"set: {path!r} in {name} is overridden by {place}: set it there")


def _find(entries: list[Entry], path: str) -> Iterator[tuple[tuple[str, ...], Entry]]:
    """Each entry at `path`, with its keys from the top."""
    for entry in entries:
        for key in {entry.key, entry.key.strip('"')}:
            if path == key:
                yield (entry.key,), entry
            elif path.startswith((f"{key}.", f"{key}/")):
                for keys, found in _find(entry.children or [], path[len(key) + 1 :]):
                    yield (entry.key, *keys), found


def _paths(entries: list[Entry]) -> list[str]:
    return [
        entry.key.strip('"') + rest
        for entry in entries
        for rest in ("", *(f".{path}" for path in _paths(entry.children or [])))
    ]


def _value(name: str, entry: Entry, old: Value, value: str) -> bytes:
    if (entry.children is not None) != value.startswith("{"):
        wanted = "is a dictionary: give one in braces, or name an entry inside it"
        raise InputError(
            f"set: {entry.key!r} in {name} "
            + (wanted if entry.children is not None else "is no dictionary")
        )
    if _PLAIN.fullmatch(value):
        value = _like(old, value, f"set: {entry.key!r} in {name}")
    return os.fsencode(value if entry.start < entry.end else f" {value}")


def _like(old: Value, value: str, place: str) -> str:
    """A plain number, vector or table keeps the form, dimensions and unit of the old value."""
    text = old.file.data[old.entry.start : old.entry.end] if old.listed else old.text
    if isinstance(text, bytes):
        unit = re.search(rb"\)(\s*\[[^\]\0]*\])\s*\Z", text[-100:])
        text = f"uniform 0{os.fsdecode(unit[1]) if unit else ''}"
    parts = _ROUND.fullmatch(text)
    assert parts  # every text fits
    before, form, after = parts["before"], parts["form"], parts["after"] or ""
    if not before and text.startswith(("$", "#")):
        field = old.entry.key in _FIELDS and "Field" in old.file.header.get("class", "Field")
        if field or "internalField" in text:
            return f"uniform {value}"
        if text.startswith("$"):
            message = (
                f"{place} was {text}, which nirb cannot follow. The new value goes without any "
                "dimensions or unit that this had"
            )
            warnings.warn(message, NirbWarning, stacklevel=2)
    pairs = _PAIRS.fullmatch(value)
    if pairs and form == "uniform":
        raise InputError(
            f"{place} is uniform, and cannot be a table. Set the whole condition, as in "
            '"{ type uniformFixedValue; uniformValue table {load}; }"'
        )
    if (form == "table") != bool(pairs) and "[" in text:
        raise InputError(f"{place} has a unit: give the whole value, with its form and its unit")
    if pairs and (form == "constant" or re.fullmatch(r"[-+.\deE]+", text)):
        return f"table {value}"
    return value if form == "table" and not pairs else before + value + after
