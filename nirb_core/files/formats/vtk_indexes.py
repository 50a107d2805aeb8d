"""VTK's files that list other files: steps in .pvd and .series, pieces in .vtm and .pvtu."""

import json
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import attrs

from nirb_core.data.errors import InputError
from nirb_core.files.formats.legacy_vtk import read_legacy_vtk
from nirb_core.files.formats.vtu import read_vtk_xml
from nirb_core.files.guards import MAX_INDEX_BYTES, reading
from nirb_core.files.steps.pieces import Grids, Piece, Step
from nirb_core.files.text import read_text

_GRIDS = (".vtu", ".vtp", ".vti", ".vtr", ".vts")
_COMPOSITES = (".vtm", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts")
DATASETS = (".vtk", *_GRIDS, *_COMPOSITES)


def dataset_steps(path: Path) -> list[Step]:
    return [Step(path, partial(_load, [path]))]


def pvd_steps(path: Path) -> list[Step]:
    """Entries of one time are the parts of one step."""
    with reading(path, MAX_INDEX_BYTES):
        steps: list[tuple[float | None, dict[object, Path]]] = []
        by_time: dict[float | None, dict[object, Path]] = {}
        for entry in ElementTree.parse(path).iterfind("Collection/DataSet"):
            time = float(entry.attrib["timestep"]) if entry.get("timestep") else None
            part = entry.get("part") or "0", entry.get("group"), entry.get("name")
            file = _listed(path, entry.attrib["file"])
            if time not in by_time or (time is None and part in by_time[time]):
                by_time[time] = {}
                steps.append((time, by_time[time]))
            if part in by_time[time]:
                raise InputError(
                    f"it lists t = {time:g} twice, as {by_time[time][part].name} and {file.name}: "
                    "keep one, or give each its own `part`"
                )
            by_time[time][part] = file
    files = [(time, list(parts.values())) for time, parts in steps]
    return [Step(parts[0], partial(_load, parts), time) for time, parts in files]


def series_steps(path: Path) -> list[Step]:
    with reading(path):
        steps = []
        for entry in json.loads(read_text(path, limit=MAX_INDEX_BYTES))["files"]:
            file = _listed(path, entry["name"])
            time = float(entry["time"]) if "time" in entry else None
            steps.append(Step(file, partial(_load, [file]), time))
        return steps


def _listed(index: Path, name: str) -> Path:
    for spelling in (name, name.replace("\\", "/")):  # an index written on Windows
        if (file := index.parent / spelling).is_file():
            return file
    raise InputError(f"it lists {name}, which is missing")


def _load(files: list[Path], grids: Grids, within: tuple[Path, ...] = ()) -> list[Piece]:
    pieces: list[Piece] = []
    for file in sorted(files, key=_is_surface):
        # Beside a volume, a surface is a boundary patch: not worth reading, nor needing vtk for.
        if not (_is_surface(file) and any(piece.grid.dim == 3 for piece in pieces)):
            pieces += _pieces(file, grids, within)
    return pieces


def _is_surface(path: Path) -> bool:
    return path.suffix.lower() in (".vtp", ".pvtp")


def _pieces(path: Path, grids: Grids, within: tuple[Path, ...]) -> list[Piece]:
    suffix = path.suffix.lower()
    if suffix not in _COMPOSITES:
        with reading(path):
            if suffix not in DATASETS:
                raise InputError(f"an index can list only {', '.join(DATASETS)} files")
            return (read_legacy_vtk if suffix == ".vtk" else read_vtk_xml)(path, grids)
    with reading(path, MAX_INDEX_BYTES):
        if path.resolve() in within:
            raise InputError("it lists itself")
        root = ElementTree.parse(path).getroot()
        names = [name for e in root.iter() if (name := e.get("file") or e.get("Source"))]
        pieces = _load([_listed(path, name) for name in names], grids, (*within, path.resolve()))
        own = root.find(".//FieldData/DataArray[@Name='TimeValue'][@format='ascii']")
        if own is None:
            return pieces
        return [attrs.evolve(piece, time=float(own.text or "")) for piece in pieces]
