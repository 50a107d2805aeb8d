"""A solver's input files, packed to travel in a model file or to a distant worker."""

import atexit
import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from nirb_core.data.errors import InputError
from nirb_core.protocols.recipes import Component, Recipe, create
from nirb_core.running.external.process import remove_if_killed
from nirb_core.running.trust import guard

MAX_DEPTH = 32  # folders that a name may climb, each of which is made on unpacking
_EXECUTABLE = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


def named_inputs(solver: Component) -> dict[str, Path]:
    """The solver's files, by name relative to the study, or by absolute name if it uses that."""
    listed = _listed(solver, "inputs")
    root = _root(solver)
    paths = sorted({Path(os.path.normpath(root / path)) for path in listed})
    inside = [path for path in paths if path.is_relative_to(root)]
    fixed = _absolute(solver, [path for path in paths if not path.is_relative_to(root)], inside)
    return {
        path.as_posix() if path in fixed else Path(os.path.relpath(path, root)).as_posix(): path
        for path in paths
    }


def fixed_inputs(solver: Component) -> list[Path]:
    """The files that no copy can stand for, even beside the study: their absolute path is used."""
    named, root = named_inputs(solver), _root(solver)
    inside = [path for path in named.values() if path.is_relative_to(root)]
    outside = {path for name, path in named.items() if name == path.as_posix()}
    return sorted(outside | _absolute(solver, inside, inside, stem=r"[^/\"'\s]*"))


def _listed(solver: Component, optional_method: str) -> list[Path]:
    with guard(solver):
        method = getattr(solver.value, optional_method, None)
        return list(method()) if callable(method) else []


def _root(solver: Component) -> Path:
    base = solver.recipe.study_dir if solver.recipe else getattr(solver.value, "study_dir", ".")
    return Path(os.path.normpath(Path(base).absolute()))


def input_digests(solver: Component) -> dict[str, str]:
    return {name: digest(path) for name, path in named_inputs(solver).items()}


def digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read the solver's input {path}: {error.strerror}") from error


def gather(solver: Component) -> dict[str, bytes]:
    """The contents of the solver's inputs, without those that it names by absolute path.

    A name that ends in a slash is one of its `folders` that no file would bring along.
    """
    named = named_inputs(solver)
    try:
        files = {name: path.read_bytes() for name, path in named.items() if name != path.as_posix()}
    except OSError as error:
        message = f"cannot read the solver's input {error.filename}: {error.strerror}"
        raise InputError(message) from error
    listed = _listed(solver, "folders")
    root = _root(solver)
    for name in (Path(os.path.relpath(root / path, root)) for path in listed):
        folder = f"{name.as_posix()}/"
        if name.name not in ("", "..") and not any(other.startswith(folder) for other in files):
            files[folder] = b""
    return files


def rebuild(recipe: Recipe, files: Mapping[str, bytes], near: Sequence[Path] = ()) -> Component:
    """Create the solver in the first folder that holds `files`, or else in a copy of them."""
    folder = folder_with(files, [*near, Path(recipe.study_dir)])
    return create(recipe.kind, recipe.name, recipe.options, folder, recipe.package)


def folder_with(files: Mapping[str, bytes], near: Sequence[Path]) -> Path:
    """The first of the folders `near` that holds `files`, or else a temporary copy of them."""
    depth = max(map(_depth, files), default=0)
    places = (place for place in near if _holds(place, files))
    return (next(places, None) or _extract(files, depth)).absolute()


def _absolute(
    solver: Component, paths: Sequence[Path], scripts: Sequence[Path], stem: str = '[^/"]*'
) -> set[Path]:
    """Those of `paths` whose absolute path, or folder, stands in the options or in a script.

    `stem` is what may precede a glob's wildcard. Its default is loose, but decides stored keys.
    """
    if not paths or not solver.recipe:
        return set(paths)
    text = json.dumps(solver.recipe.options, ensure_ascii=False)
    for script in scripts:
        if script.is_file() and script.stat().st_size < 2**20:
            text += "\n" + script.read_text("utf-8", "replace")

    def written(path: Path) -> bool:
        ends = [re.escape(path.as_posix())]
        ends += [
            re.escape(folder.as_posix()) + f'/?("|{stem}[*?[])' for folder in path.parents[:-1]
        ]
        return bool(re.search(rf"(?<![\w.}}])({'|'.join(ends)})", text))

    return {path for path in paths if written(path)}


def _depth(name: str) -> int:
    """How many folders `name` climbs. Only a plain relative name passes."""
    parts = name.removesuffix("/").split("/")
    depth = next((n for n, part in enumerate(parts) if part != ".."), len(parts))
    odd = re.search(r"[\0\\:]" if os.name == "nt" else r"\0", name)
    if odd or depth > MAX_DEPTH or not parts[depth:] or {"", ".", ".."} & set(parts[depth:]):
        raise InputError(f"{name!r} cannot be the name of a solver's input file")
    return depth


def _holds(folder: Path, files: Mapping[str, bytes]) -> bool:
    def same(name: str, content: bytes) -> bool:
        path = folder / name
        if name.endswith("/"):
            return path.is_dir()
        sized = path.is_file() and path.stat().st_size == len(content)
        return sized and path.read_bytes() == content

    try:
        return folder.is_dir() and all(same(*item) for item in files.items())
    except (OSError, ValueError):
        return False


def _extract(files: Mapping[str, bytes], depth: int) -> Path:
    root = Path(tempfile.mkdtemp(prefix="nirb-inputs-"))
    atexit.register(_remove, root, os.getpid())
    remove_if_killed(root)
    folder = root.joinpath(*["nirb-study"] * depth)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        target = folder / PurePosixPath(name)
        try:
            if name.endswith("/"):
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as file:
                file.write(content)
            target.chmod(0o700 if content.startswith(_EXECUTABLE) else 0o600)
        except OSError as error:
            raise InputError(f"cannot unpack the input {name!r}: {error.strerror}") from error
    return folder


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)
