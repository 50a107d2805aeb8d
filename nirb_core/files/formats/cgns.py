"""CGNS, structured or not, in HDF5 or ADF, through vtk's reader.

That reader finds a step by its time, and its solution by the zone's FlowSolutionPointers, which are
optional. Where either would fail, it gets a copy with increasing times and with pointers.
"""

import mmap
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.formats import through_vtk, vtk_process
from nirb_core.files.formats.cgns_boundary import boundary_of, children, text_of
from nirb_core.files.formats.views import warn
from nirb_core.files.hdf5 import check_whole, open_hdf5
from nirb_core.files.steps.pieces import Grids, Piece, Step

_SETUP = ("EnableAllBases", "EnableAllPointArrays", "EnableAllCellArrays")
_NAME_BYTES = 32


def cgns_steps(path: Path) -> list[Step]:
    """Each zone is a piece."""
    reader = through_vtk.Reader("CGNSReader.vtkCGNSReader", path, "CGNS", _SETUP)
    with path.open("rb") as file:
        if b"ADF Database" in file.read(32):
            _check_adf(path, file)
            return reader.steps()
    check_whole(path)
    return [attrs.evolve(step, load=partial(_load, step)) for step in _steps(path, reader)]


def _apart(function: Callable[..., Any], path: Path, *more: Any) -> Any:
    """In vtk's process, since altered bytes can crash the HDF5 library too."""
    return vtk_process.call(function, path.absolute(), *more, size=path.stat().st_size)


def _load(step: Step, grids: Grids) -> list[Piece]:
    pieces, boundary = step.load(grids), partial(_apart, _patches, step.source)
    return [attrs.evolve(first, boundary=boundary) for first in pieces[:1]] + pieces[1:]


def _patches(path: Path) -> list[Piece]:
    patches = []
    with open_hdf5(path) as file:
        for zone in (z for base in children(file, "CGNSBase_t") for z in children(base, "Zone_t")):
            with suppress(LookupError, ValueError):  # in a form that we do not know
                patches.append(boundary_of(zone))
    return patches


def _steps(path: Path, reader: through_vtk.Reader) -> list[Step]:
    lists, series, others = _apart(_survey, path)
    for name in dict.fromkeys(others):
        warn(path, f"left out the solution {name!r}: vtk reads one for each GridLocation")
    times = lists[0] if lists else []
    counts = {len(names) for own in series.values() for names in own.values()} - {1}
    if not counts and through_vtk.increase(times):
        return reader.steps()
    count = len(times) or max(counts)
    if counts - {count} or any(own != times for own in lists):
        raise InputError(
            f"its solutions cannot be matched with its {len(times)} times: give each zone "
            "FlowSolutionPointers and the times in increasing order, or save one file a step"
        )
    copy = reader.scratch_file()
    shutil.copyfile(path, copy)
    _apart(_number_steps, copy, count, series)
    return reader.steps(times or [None] * count)


def _survey(path: Path) -> tuple[list[list[float]], dict[str, dict[str, list[str]]], list[str]]:
    """Each base's times, each zone's `_series`, and the solutions that are in none."""
    others: list[str] = []
    with open_hdf5(path) as file:
        bases = children(file, "CGNSBase_t")
        listed = [node for base in bases for node in children(base, "BaseIterativeData_t")]
        lists = [node["TimeValues/ data"][()].ravel() for node in listed if "TimeValues" in node]
        zones = [zone for base in bases for zone in children(base, "Zone_t")]
        series = {zone.name: own for zone in zones if (own := _series(zone, others))}
    return [times.tolist() for times in lists], series, others


def _series(zone: Any, others: list[str]) -> dict[str, list[str]]:
    """For a zone without pointers: at "Vertex" and "CellCenter", the solutions of its steps."""
    iterative = children(zone, "ZoneIterativeData_t")
    if any(re.fullmatch(r"FlowSolution\w*Pointers", name) for node in iterative for name in node):
        return {}
    places: dict[str, list[Any]] = {}
    for node in children(zone, "FlowSolution_t"):
        places.setdefault(text_of(node, "GridLocation_t", "Vertex"), []).append(node)
    series: dict[str, list[str]] = {}
    for place in places.keys() & {"Vertex", "CellCenter"}:
        first = {array.attrs["name"] for array in children(places[place][0], "DataArray_t")}
        for node in places[place]:
            name = node.name.rpartition("/")[2]
            if first & {array.attrs["name"] for array in children(node, "DataArray_t")}:
                series.setdefault(place, []).append(name)
            else:
                others.append(name)
    return series


def _number_steps(path: Path, count: int, series: dict[str, dict[str, list[str]]]) -> None:
    """Give the steps the times 0, 1, 2 ..., and the zones their pointers."""
    import h5py

    with h5py.File(path, "r+") as file:
        for base in children(file, "CGNSBase_t"):
            for node in children(base, "BaseIterativeData_t"):
                del file[node.name]
            steps = _add(base, "NumberedSteps", "BaseIterativeData_t", np.array([count], "i4"))
            _add(steps, "TimeValues", "DataArray_t", np.arange(count, dtype="f8"))
        for zone, own in series.items():
            held = children(file[zone], "ZoneIterativeData_t")
            node = held[0] if held else _add(file[zone], "Pointers", "ZoneIterativeData_t", None)
            for kind, (_, names) in zip(("", "Vertex"), sorted(own.items()), strict=False):
                rows = [list(name.encode().ljust(_NAME_BYTES)) for name in names]
                table = np.broadcast_to(np.array(rows, "u1").view("i1"), (count, _NAME_BYTES))
                _add(node, f"FlowSolution{kind}Pointers", "DataArray_t", table)


def _add(parent: Any, name: str, label: str, data: Any) -> Any:
    node, kind = parent.create_group(name, track_order=True), "MT"
    if data is not None:
        node[" data"], kind = data, {"int8": "C1", "int32": "I4", "float64": "R8"}[data.dtype.name]
    for key, text, size in ("name", name, 33), ("label", label, 33), ("type", kind, 3):
        node.attrs.create(key, text.encode(), dtype=f"S{size}")
    node.attrs["flags"] = np.array([1], "i4")
    return node


def _check_adf(path: Path, file: Any) -> None:
    """Only vtk can open ADF, but the labels of its nodes are plain text that can be counted."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        zones, solutions, pointers, centred = (
            len(re.findall(text, data))
            for text in (
                rb"Zone_t ",
                rb"FlowSolution_t ",
                rb"FlowSolution\w*Pointers",
                b"CellCenter",
            )
        )
    if not pointers and solutions > zones * (1 + (0 < centred < solutions)):
        warn(
            path,
            "it has no FlowSolutionPointers, so only the first solution of each zone is read. "
            "Convert it to HDF5 with cgnsconvert to read them all",
        )
