"""What the steps of `mesh` write, kept for every run whose parameters cannot change it."""

import hashlib
import os
import re
import shutil
import threading
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import attrs

from nirb_core import Command
from nirb_openfoam_adapter.case import OUTPUT, Case, Files, walk
from nirb_openfoam_adapter.folders import is_time

# The files that say how to solve. With the fields, they are all that a mesher does not heed.
_FOR_SOLVERS = re.compile(
    r"constant/(\w+Properties(\.\w+)?|g|fvOptions)"
    r"|system/(controlDict|fvSchemes|fvSolution|fvOptions)"
)
_OF_THE_MESH = re.compile(r"/(polyMesh/|(cell|point)Level$|thickness|nSurfaceLayers)")
_COMPUTED_NAME = re.compile(rb'#s?include\w*\s*(?:\$|"(?:[^"\n]*/)?[^"/\n]*\$[^"/\n]*")')
_KEPT = 4  # the two levels of two studies


@attrs.frozen
class _Made:
    """`everything` marks all the files, if the steps set fields too, as setFields does."""

    changes: dict[str, bytes | None]
    everything: str | None


_made: dict[str, _Made] = {}
_lock = threading.Lock()


def meshed(
    command: Command,
    mu: Mapping[str, float],
    case: Case,
    files: Files,
    check: Callable[[Path], None],
) -> Files:
    """`files` as `command` leaves them."""
    words = [word for step in command.run for word in step]
    filled = [command.fill(word, mu, "mesh") for word in [*words, *command.env.values()]]
    programs = (shutil.which(step[0], path=command.env.get("PATH")) for step in command.run)
    outside = [*(Path(path) for path in programs if path), *command.inputs(), *case.absolute]

    def mark(names: Collection[str]) -> str:
        stamps = [[name, _stamp(files[name])] for name in sorted(names)]
        state = [filled, list(command.env), stamps, list(map(_stamp, outside))]
        return hashlib.sha256(ascii(state).encode()).hexdigest()

    key, everything = mark(_heeded(files, case.texts, words)), mark(files)
    with _lock:
        made = _made.pop(key, None)
        if made is None or made.everything not in (None, everything):
            changes = changed(command, mu, files, check)
            sets_fields = any(_for_solvers(n) and not _OF_THE_MESH.search(n) for n in changes)
            made = _Made(changes, everything if sets_fields else None)
        _made[key] = made
        if len(_made) > _KEPT:
            del _made[next(iter(_made))]
    return applied(files, made.changes)


def changed(
    command: Command, mu: Mapping[str, float], files: Files, check: Callable[[Path], None]
) -> dict[str, bytes | None]:
    """Run `command` on `files`: the new content of each file that it writes, or None if removed."""

    def read(folder: Path) -> dict[str, bytes | None]:
        check(folder)
        tops = [path.name for path in folder.iterdir() if path.exists()]
        kept = (top for top in tops if top.startswith("processor") or not OUTPUT.fullmatch(top))
        changes: dict[str, bytes | None] = {n: None for n in files if not (folder / n).exists()}
        for name, path in walk(folder, kept).items():
            given = files.get(name)
            if not (isinstance(given, Path) and _stamp(given)[1:] == _stamp(path)[1:]):
                changes |= {name: data} if (data := path.read_bytes()) != given else {}
        return changes

    return command.run_with(mu, read, files=files, used=mu)


def applied(files: Files, changes: Mapping[str, bytes | None]) -> Files:
    return {name: held for name, held in {**files, **changes}.items() if held is not None}


def _heeded(files: Files, texts: Mapping[str, bytes], words: Collection[str]) -> set[str]:
    """The files that a mesher may read: all but the solver's, and those that any of these names."""
    held = {name: x for name, x in files.items() if isinstance(x, bytes) and name in texts}
    texts, left = {**texts, **held}, set(filter(_for_solvers, files))
    new, text = files.keys() - left, os.fsencode(" ".join(words))
    while text := text + b"\n".join(texts.get(name.removesuffix(".gz"), b"") for name in new):
        if _COMPUTED_NAME.search(text):
            return set(files)
        new = {name for name in left if _is_named(name.removesuffix(".gz"), text)}
        left, text = left - new, b""
    return files.keys() - left


def _is_named(name: str, text: bytes) -> bool:
    """A field's short name, such as T, counts only as the end of a path or in quotes."""
    base = re.escape(os.fsencode(name.rpartition("/")[2]))
    before = rb"(?<!\w)" if _FOR_SOLVERS.fullmatch(name) and len(base) > 1 else rb"""[/"']"""
    return bool(re.search(before + base + rb"(?!\w)", text))


def _for_solvers(name: str) -> bool:
    top = name.partition("/")[0].removesuffix(".orig")
    if top.startswith("processor") or is_time(top):
        return "/polyMesh/" not in name
    return bool(_FOR_SOLVERS.fullmatch(name.removesuffix(".gz")))


def _stamp(held: Path | bytes) -> tuple[object, ...]:
    if isinstance(held, bytes):
        return (hashlib.sha256(held).hexdigest(),)
    status = held.stat()
    return str(held), status.st_mtime_ns, status.st_size
