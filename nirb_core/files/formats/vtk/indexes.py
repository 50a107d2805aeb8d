"""VTK's files that list other files: steps in .pvd and .series, pieces in .vtm and .pvtu."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import attrs
import numpy as np

from nirb_core.data.errors import InputError, NirbError
from nirb_core.files.formats.vtk.legacy import read_legacy_vtk
from nirb_core.files.formats.vtk.vtu import inner_steps, read_index, read_patch, read_vtk_xml
from nirb_core.files.guards import MAX_INDEX_BYTES, reading
from nirb_core.files.steps.pieces import Grid, Grids, Piece, Step, number
from nirb_core.files.text import read_text

_GRIDS = (".vtu", ".vtp", ".vti", ".vtr", ".vts")
_COMPOSITES = (".vtm", ".vtpc", ".vtpd", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts")
DATASETS = (".vtk", *_GRIDS, *_COMPOSITES)
_Files: TypeAlias = dict[Path, tuple[str, ...]]  # each with the names of the blocks that hold it


def dataset_steps(path: Path) -> list[Step]:
    steps = inner_steps(path) if path.suffix.lower() in _GRIDS else []
    return steps or [Step(path, partial(_load, {path: ()}))]


def pvd_steps(path: Path) -> list[Step]:
    """Entries of one time are the parts of one step, until a part comes again."""
    with reading(path, MAX_INDEX_BYTES):
        steps: list[tuple[float | None, dict[tuple[str | None, ...], Path]]] = []
        by_time: dict[float | None, dict[tuple[str | None, ...], Path]] = {}
        repeats: dict[float, str] = {}
        entries = ElementTree.parse(path).findall("Collection/DataSet")
        times = [_time(entry.get("timestep") or None) for entry in entries]
        for entry, time, implied in zip(entries, times, _implied_parts(times), strict=True):
            part = entry.get("part") or str(implied), entry.get("group"), entry.get("name")
            file = _listed(path, entry.attrib["file"])
            if (other := by_time.get(time, {}).get(part)) and time is not None:
                if other == file:  # a restart has written over it
                    continue
                repeats.setdefault(time, f"t = {time:g} twice, as {other.name} and {file.name}")
            if other or time not in by_time:
                by_time[time] = {}
                steps.append((time, by_time[time]))
            by_time[time][part] = file
        if repeats and len(repeats) == len(by_time):  # a restart repeats only some times
            raise InputError(
                f"it lists {next(iter(repeats.values()))}: keep one, or give each its own `part`"
            )
    files = [
        (time, {file: tuple(filter(None, part[1:])) for part, file in parts.items()})
        for time, parts in steps
    ]
    return [Step(next(iter(parts)), partial(_load, parts), time) for time, parts in files]


def _implied_parts(times: list[float | None]) -> list[int]:
    """The part of each entry that gives none. A restart repeats only some times; parts, all."""
    totals = Counter(times)
    count = 1 if None in totals else min(totals.values(), default=1)
    seen: Counter[float | None] = Counter()
    parts = []
    for time in times:
        # A time that a restart repeats has all its parts again; any other has just more parts.
        parts.append(seen[time] if totals[time] % count else seen[time] % count)
        seen[time] += 1
    return parts


def series_steps(path: Path) -> list[Step]:
    with reading(path):
        steps = []
        for entry in json.loads(read_text(path, limit=MAX_INDEX_BYTES))["files"]:
            file = _listed(path, entry["name"])
            time = _time(entry.get("time"))
            steps.append(Step(file, partial(_load, {file: ()}), time))
        return steps


def _time(text: object) -> float | None:
    return None if text is None else number(str(text))


def _listed(index: Path, name: str) -> Path:
    stem = Path(index.stem)
    # An index written on Windows; and foamToVTK -legacy, which lists case_40.vtk as "_40".
    for spelling in (name, name.replace("\\", "/"), f"{stem.stem}{name}{stem.suffix}"):
        if (file := index.parent / spelling).is_file():
            return file
    raise InputError(f"it lists {name}, which is missing")


def _load(files: _Files, grids: Grids, seen: set[Path] | None = None) -> list[Piece]:
    pieces: list[Piece] = []
    for file in sorted(files, key=_is_surface):
        # Beside a volume, a surface is a boundary patch, whose values are not read.
        if _is_surface(file) and any(piece.grid.dim == 3 for piece in pieces):
            empty, later = Grid(np.empty((0, 3)), [], 0), partial(_patch, file)
            own = [Piece(empty, {}, unread=(file.name,), boundary=later)]
        else:
            own = _pieces(file, grids, set() if seen is None else seen)
        pieces += [attrs.evolve(piece, names=(*files[file], *piece.names)) for piece in own]
    return pieces


def _patch(path: Path) -> list[Piece]:
    with suppress(NirbError), reading(path):  # a patch that nobody needs must not block the result
        if path.suffix.lower() == ".vtp":
            return read_patch(path)
        return [
            p for name, _ in _blocks(read_index(path)[0]) for p in read_patch(_listed(path, name))
        ]
    return []


def _blocks(parent: Element, names: tuple[str, ...] = ()) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each file that an index lists, with the names of the blocks that hold it."""
    for child in parent:
        own = (*names, child.attrib["name"]) if child.get("name") else names
        if file := child.get("file") or child.get("Source"):
            yield file, own
        yield from _blocks(child, own)


def _is_surface(path: Path) -> bool:
    return path.suffix.lower() in (".vtp", ".pvtp")


def _pieces(path: Path, grids: Grids, seen: set[Path]) -> list[Piece]:
    suffix = path.suffix.lower()
    if suffix not in _COMPOSITES:
        with reading(path):
            if suffix not in DATASETS:
                raise InputError(f"an index can list only {', '.join(DATASETS)} files")
            return (read_legacy_vtk if suffix == ".vtk" else read_vtk_xml)(path, grids)
    with reading(path, MAX_INDEX_BYTES):
        if path.resolve() in seen:
            raise InputError("it lists itself, or is listed twice")
        seen.add(path.resolve())
        root, time = read_index(path)
        pieces = _load({_listed(path, file): names for file, names in _blocks(root)}, grids, seen)
        return pieces if time is None else [attrs.evolve(piece, time=time) for piece in pieces]
