"""The `fields` option: which of a file's arrays become fields, and under what names."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

from nirb_core.data.errors import InputError, unknown
from nirb_core.files.guards import OptionError
from nirb_core.files.steps.pieces import Key

Fields: TypeAlias = Sequence[str] | Mapping[str, str] | None

# Bookkeeping that some programs store as floating point; compared without case or underscores.
_LABELS = {
    *("label", "labels", "ghost", "rank", "partition", "subdomain"),
    *("cellid", "pointid", "nodeid", "elementid", "globalnodeid", "globalelementid"),
    *("patchid", "procid", "processid", "blockid", "objectid", "regionid", "materialid"),
}


def check_fields(fields: object) -> None:
    if fields is None:
        return
    mapping = isinstance(fields, Mapping)
    names = [*fields, *fields.values()] if isinstance(fields, Mapping) else fields
    if not (
        isinstance(names, list | tuple)
        and names
        and all(isinstance(name, str) and _split(name)[1] for name in names)
    ):
        raise InputError(
            'fields must list names, as ["T", "point:U"], or map names in nirb to names in the '
            f'file, as {{ u = "T" }}; not {fields!r}'
        )
    if not mapping and (twice := [name for name in names if names.count(name) > 1]):
        raise InputError(f"fields lists {twice[0]!r} twice")


def is_label(name: str, integer: bool) -> bool:
    plain = name.lower().replace("_", "")
    return not name or integer or plain in _LABELS or name.startswith(("vtk", "gmsh:", "medit:"))


def choose(fields: Sequence[str] | Mapping[str, str], held: Collection[Key]) -> dict[Key, Key]:
    """For each field asked for, its place and name in nirb → its place and name in the file."""
    pairs = fields.items() if isinstance(fields, Mapping) else [(_split(f)[1], f) for f in fields]
    chosen: dict[Key, Key] = {}
    for ours, theirs in pairs:
        place, name = _split(theirs)
        stored = sorted(key for key in held if key[1] == name)  # cell data first
        if not stored:
            raise OptionError(unknown("field", name, [name for _, name in held]))
        key = next((key for key in stored if place in ("", key[0])), None)
        if key is None:
            raise OptionError(f"field {name!r} is stored as {stored[0][0]} data, not {place} data")
        chosen[key[0], ours] = key
    return chosen


def stored_names(fields: Sequence[str] | Mapping[str, str]) -> list[str]:
    """The names in the file of the fields asked for."""
    theirs = fields.values() if isinstance(fields, Mapping) else fields
    return list(dict.fromkeys(_split(name)[1] for name in theirs))


def _split(name: str) -> tuple[str, str]:
    place, colon, rest = name.partition(":")
    return (place, rest) if colon and place in ("point", "cell") else ("", name)
