"""The file of one field at one time: its values, and the same file with other values."""

import re
from pathlib import Path

import numpy as np

from nirb_core import InputError
from nirb_openfoam_adapter.foam_file import (
    COMPONENTS,
    MAX_DEPTH,
    Array,
    Entry,
    FoamFile,
    content,
    included,
    stored,
)

_CLASS = re.compile(r"(vol|point)(Scalar|Vector|(?:Spherical|Symm)?Tensor)Field")
_HEAD = 2**14  # bytes that hold any banner and header
_OVERRIDE = re.compile(rb"internalField|#")
_MACRO = re.compile(r"\$\{?[:/]?([\w./]+)\}?")
_MAX_EXPANDED = 1000  # characters of a uniform value; nine numbers take 250


class NotPlainError(InputError):
    """Values that OpenFOAM computes as it reads the file."""


def field_class(path: Path) -> tuple[str, str] | None:
    """Where a file's field lives ("cell" or "point") and its kind, if it holds such a field."""
    if found := _CLASS.fullmatch(FoamFile(content(path, _HEAD), path).header.get("class", "")):
        kind = found[2]
        return "cell" if found[1] == "vol" else "point", kind[0].lower() + kind[1:]
    return None


def read_field(path: Path, kind: str, count: int) -> Array:
    """The internal values `(count, components)`."""
    file = FoamFile.read(path)
    known: dict[str, tuple[FoamFile, Entry]] = {}
    _collect(file, path.parent, path.parents[1], known, [])
    if "internalField" not in known:
        raise InputError(f"{path} has no internalField")
    file, entry = known["internalField"]
    listed = re.compile(rb"nonuniform\s+(?:List<\w+>)?").match(file.data, entry.start)
    if listed:
        if not count:  # a rank without cells, whose list may have no brackets
            return np.empty((0, COMPONENTS[kind]))
        values = file.list_at(listed.end(), kind, count)[0]
        if len(values) != count:
            raise InputError(f"{path} has {len(values)} values, but the mesh needs {count}")
        return values
    text = file.text(entry)
    for _ in range(MAX_DEPTH):
        if "$" not in text or len(text) > _MAX_EXPANDED:
            break
        text = _MACRO.sub(lambda macro: _expanded(macro, known), text)
    if "#" in text or "$" in text:
        raise NotPlainError(f"the values in {path} are computed by OpenFOAM ({text[:40]!r})")
    value = text.removeprefix("uniform").encode()
    return np.repeat(FoamFile(value, path).numbers(0, len(value), kind, 1), count, axis=0)


def with_values(file: FoamFile, values: Array, kind: str, shared: bool) -> bytes:
    """The file with other internal values, and the boundary conditions that it had.

    Those often say `$internalField`, which must keep its old meaning. If a file that is `shared`
    between fields says it, the old entry stays and a later one overrides it.
    """
    rows = values.reshape(len(values), -1)
    if rows.shape[1] != COMPONENTS[kind]:
        raise InputError(f"{file.name} holds a {kind}, not {rows.shape[1]} components")
    if file.binary:
        items = rows.astype(file.dtype("scalar")).tobytes()
    else:
        form = "{}\n" if kind == "scalar" else "({})\n"
        items = (
            "\n" + "".join(form.format(" ".join(map(repr, r))) for r in rows.tolist())
        ).encode()
    new = b"nonuniform List<%s>\n%d\n(%s)\n" % (kind.encode(), len(rows), items)
    entries = [entry for entry in file.entries() if entry.key == "internalField"]
    if shared or len(entries) != 1:
        return file.data + b"\ninternalField %s;\n" % new
    start, end = entries[0].start, entries[0].end
    old = file.data[start:end]
    macro = rb"\$(?:[:/!]?internalField\b|\{[:/!]?internalField\})"
    return file.data[:start] + new + re.sub(macro, lambda _: old, file.data[end:])


def _collect(
    file: FoamFile,
    folder: Path,
    case: Path,
    known: dict[str, tuple[FoamFile, Entry]],
    seen: list[Path],
) -> None:
    """Note each entry under its dotted path, with those of included files."""

    def note(entry: Entry, prefix: str) -> None:
        known[prefix + entry.key] = file, entry
        for child in entry.children or ():
            note(child, f"{prefix}{entry.key}.")

    for entry in file.entries():
        if entry.key not in ("#include", "#sinclude", "#includeIfPresent"):
            note(entry, "")
            if entry.key == "internalField" and not _OVERRIDE.search(file.data, entry.end):
                return  # the boundary conditions would take most of the time
            continue
        path = included(file.text(entry), folder, case)
        if len(seen) < MAX_DEPTH and "\0" not in str(path) and stored(path):
            seen.append(path)
            _collect(FoamFile.read(path), path.parent, case, known, seen)


def _expanded(macro: re.Match[str], known: dict[str, tuple[FoamFile, Entry]]) -> str:
    found = known.get(macro[1].replace("/", "."))
    return found[0].text(found[1])[:_MAX_EXPANDED] if found else macro[0]
