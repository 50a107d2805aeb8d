"""VTK's files that list other files: steps in .pvd and .series, pieces in .vtm and .pvtu."""

import json
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import attrs
import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.formats.vtk.legacy import read_legacy_vtk
from nirb_core.files.formats.vtk.vtu import inner_steps, read_vtk_xml
from nirb_core.files.guards import MAX_INDEX_BYTES, reading
from nirb_core.files.steps.pieces import Grid, Grids, Piece, Step, number
from nirb_core.files.text import read_text

_GRIDS = (".vtu", ".vtp", ".vti", ".vtr", ".vts")
_COMPOSITES = (".vtm", ".vtpc", ".vtpd", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts")
DATASETS = (".vtk", *_GRIDS, *_COMPOSITES)


def dataset_steps(path: Path) -> list[Step]:
    steps = inner_steps(path) if path.suffix.lower() in _GRIDS else []
    return steps or [Step(path, partial(_load, [path]))]


def pvd_steps(path: Path) -> list[Step]:
    """Entries of one time are the parts of one step, until a part comes again."""
    with reading(path, MAX_INDEX_BYTES):
        steps: list[tuple[float | None, dict[object, Path]]] = []
        by_time: dict[float | None, dict[object, Path]] = {}
        repeats: dict[float, str] = {}
        for entry in ElementTree.parse(path).iterfind("Collection/DataSet"):
            time = _time(entry.get("timestep") or None)
            part = entry.get("part") or "0", entry.get("group"), entry.get("name")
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
    files = [(time, list(parts.values())) for time, parts in steps]
    return [Step(parts[0], partial(_load, parts), time) for time, parts in files]


def series_steps(path: Path) -> list[Step]:
    with reading(path):
        steps = []
        for entry in json.loads(read_text(path, limit=MAX_INDEX_BYTES))["files"]:
            file = _listed(path, entry["name"])
            time = _time(entry.get("time"))
            steps.append(Step(file, partial(_load, [file]), time))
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


def _load(files: list[Path], grids: Grids, seen: set[Path] | None = None) -> list[Piece]:
    pieces: list[Piece] = []
    for file in sorted(dict.fromkeys(files), key=_is_surface):
        # Beside a volume, a surface is a boundary patch: not worth reading, nor needing vtk for.
        if _is_surface(file) and any(piece.grid.dim == 3 for piece in pieces):
            pieces.append(Piece(Grid(np.empty((0, 3)), [], 0), {}, unread=(file.name,)))
        else:
            pieces += _pieces(file, grids, set() if seen is None else seen)
    return pieces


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
        root = ElementTree.parse(path).getroot()
        names = [name for e in root.iter() if (name := e.get("file") or e.get("Source"))]
        pieces = _load([_listed(path, name) for name in names], grids, seen)
        own = root.find(".//FieldData/DataArray[@Name='TimeValue'][@format='ascii']")
        if own is None:
            return pieces
        return [attrs.evolve(piece, time=_time(own.text)) for piece in pieces]
