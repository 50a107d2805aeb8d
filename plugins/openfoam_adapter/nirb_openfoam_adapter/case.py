"""Which files make up a case before it is run, and nirb's edited copy of them."""

import difflib
import os
import posixpath
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from nirb_core import Command, InputError, NirbWarning
from nirb_openfoam_adapter.dictionary import Dictionary
from nirb_openfoam_adapter.foam_file import content, included, stored, uncommented
from nirb_openfoam_adapter.folders import is_time, region_groups, time_folders

Files: TypeAlias = dict[str, Path | bytes]  # name in the case → a file to copy, or its bytes

CONTROL = "system/controlDict"
# What a run by hand, a viewer or nirb leaves in a case.
OUTPUT = re.compile(
    r"processors?\d.*|postProcessing|VTK|EnSight|dynamicCode|log|log\..*|core|\..*"
    r"|.*\.(log|foam|OpenFOAM|nirb)"
)
_INCLUDE = re.compile(rb'#(?:include|sinclude|includeIfPresent)\s*("[^"\n\0]+")')
_MAX_DICTIONARY = 2**18  # larger files are meshes and fields that a program wrote


def walk(folder: Path, names: Iterable[str]) -> dict[str, Path]:
    """The files that `names` in `folder` are or hold, by their names from there."""
    paths = Command(["none"], "none", depends=list(names), study_dir=folder).inputs()
    return {os.path.relpath(path, folder): path for path in paths}


class Case:
    """A case's `sources`: system, constant, the `start` folder, and what they or `words` name.

    A `remeshed` case does without its polyMesh. `texts` holds the dictionaries and the scripts.
    """

    def __init__(
        self,
        folder: Path,
        control: Dictionary,
        edited: Collection[str],
        words: Collection[str],
        depends: Iterable[Path],
        remeshed: bool,
    ) -> None:
        self.folder, self._words = folder, words
        self._edited = {_plain(name) for name in edited}
        self.start = _start(folder, control)
        tops = ["system", "constant", self.start, f"{self.start}.orig"]
        found = walk(folder, (top for top in tops if (folder / top).is_dir()))
        if remeshed:
            stale = re.compile(self._of_the_old_mesh())
            found = {name: path for name, path in found.items() if not stale.match(name)}
        # An empty folder counts, but not one whose files went with the old mesh.
        self._started = (folder / self.start).is_dir() and not (
            remeshed and stale.match(f"{self.start}/")
        )
        found |= {os.path.relpath(path, folder): path for path in depends}
        self.sources: dict[str, Path] = {}
        self.texts: dict[str, bytes] = {}
        self.absolute: set[Path] = set()
        names = (path.name for path in folder.iterdir())
        unnamed = {n for n in names if n not in tops and not (OUTPUT.fullmatch(n) or is_time(n))}
        found |= self._named(os.fsencode(" ".join([*words, *edited])), folder, unnamed)
        while found:
            name, path = found.popitem()
            if name not in self.sources:
                self.sources[name] = path
                if path.stat().st_size < _MAX_DICTIONARY and "polyMesh/" not in name:
                    text = self.texts[_plain(name)] = content(path, _MAX_DICTIONARY)
                    found |= self._named(text, path.parent, unnamed)

    def inputs(self) -> list[Path]:
        return sorted({*self.sources.values(), *self.absolute})

    def copy(self, edits: Mapping[str, Callable[[bytes], bytes]]) -> Files:
        """The files, with `edits` made.

        An original (0.orig, 0/T.orig) stands in for the absent file, as an Allrun script has it.
        """
        files: Files = dict(sorted(self.sources.items()))
        originals = self._originals()
        for name, edit in edits.items():
            plain = _plain(name)
            source = originals.get(plain, plain)
            held = files.pop(f"{source}.gz", None)
            if (held := files.get(source, held)) is None:
                near = [known for known in files if _plain(known).endswith(f"/{plain}")]
                near = near or difflib.get_close_matches(plain, files, 1)
                raise InputError(
                    f"{self.folder} has no file {name} among those that a run reads."
                    + "".join(f" Did you mean {known!r}?" for known in near[:1])
                )
            files[source] = edit(held if isinstance(held, bytes) else content(held))
        for name, source in originals.items():
            ending = "" if source in files else ".gz"
            files.pop(name, None)
            files[name + ending] = files[source + ending]
        # Debian compresses its examples' meshes, which the converters do not read so.
        for name in map(posixpath.normpath, self._words):
            if name not in files and f"{name}.gz" in files:
                files[name] = content(self.sources[f"{name}.gz"])
        return files

    def _of_the_old_mesh(self) -> str:
        """A pattern for the files that a run by hand has made from the mesh."""
        regions = [name for names in region_groups(self.folder).values() for name in names]
        if not regions or "splitMeshRegions" not in self._words:
            return r"constant/polyMesh/(?!blockMeshDict)"
        start = re.escape(self.start)
        restored = f"|{start}/" * (self.folder / f"{self.start}.orig").is_dir()
        return rf"constant/([^/]+/)?polyMesh/(?!blockMeshDict)|.*/cellToRegion{restored}"

    def _originals(self) -> dict[str, str]:
        """Name → the original that takes its place."""
        names, top = {_plain(name) for name in self.sources}, f"{self.start}.orig/"
        restored = not self._started or any(name.startswith(top) for name in self._edited)
        originals = {}
        for name in sorted(names, key=len):
            target = name.replace(top, f"{self.start}/", 1) if restored else name
            if target != name:
                originals[target] = name
            plain = target.removesuffix(".orig")
            absent = plain not in names and plain not in originals
            if target.startswith(f"{self.start}/") and plain != target:
                originals |= {plain: name} if absent or name in self._edited else {}
        return originals

    def _named(self, text: bytes, beside: Path, unnamed: set[str]) -> dict[str, Path]:
        """The files that `text` includes, and those of `unnamed` that it names (and removes)."""
        named = [
            name
            for name in sorted(unnamed)
            if re.search(rb"(?<![\w.])%s(?!\w)" % re.escape(os.fsencode(_plain(name))), text)
            and (self.folder / name).exists()
        ]
        unnamed.difference_update(named)
        found = walk(self.folder, named) if named else {}
        for name in map(os.fsdecode, _INCLUDE.findall(uncommented(text)) if b"#" in text else ()):
            if path := stored(included(name, beside, self.folder)):
                if name.startswith('"/'):
                    self.absolute.add(path)
                else:
                    found[os.path.relpath(path, self.folder)] = path
        return found


def with_includes(folder: Path, names: Iterable[str]) -> set[str]:
    """The files `names` of a case, and all that they include."""
    found, left = set(), [folder / name for name in names]
    while left:
        if (name := os.path.relpath(path := left.pop(), folder)) not in found and stored(path):
            found.add(name)
            texts = _INCLUDE.findall(uncommented(content(path, _MAX_DICTIONARY)))
            left += [included(os.fsdecode(text), path.parent, folder) for text in texts]
    return found


def _plain(name: str) -> str:
    return posixpath.normpath(name).removesuffix(".gz")


def _start(case: Path, control: Dictionary) -> str:
    """The name of the time folder that a run starts from."""
    folders = time_folders(case)
    if (case / "0.orig").is_dir():
        folders = dict(sorted({0.0: case / "0", **folders}.items()))
    if not folders:
        return "0"
    start, end = (control.word(key) for key in ("startTime", "endTime"))
    rule, first, last = control.word("startFrom"), min(folders), max(folders)
    if rule == "startTime" and is_time(start):
        return folders[float(start)].name if float(start) in folders else start
    # Later folders are taken for results, or each run by hand would change the problem.
    if rule in ("latestTime", "") and first < last and is_time(end) and last < float(end):
        message = (
            f"{case} starts from latestTime, but nirb starts it from t = {first:g}, not {last:g}. "
            f'To choose, set "{CONTROL}:startFrom" = "startTime", and startTime'
        )
        warnings.warn(message, NirbWarning, stacklevel=2)
    return folders[first].name
