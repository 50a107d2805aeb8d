"""The bridge to the optional vtk package, and the forms of VTK's own files that it reads for us.

It can crash on a file that is cut short: callers check first that the file is whole.
"""

import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.data.errors import InputError, NirbError, import_extra
from nirb_core.data.trajectory import Location
from nirb_core.files.formats.vtk.cells import (
    POLYHEDRON,
    Faces,
    listed_faces,
    streamed_faces,
    vtk_grid,
)
from nirb_core.files.steps.pieces import Array, Grid, Grids, Key, Piece, Step, time_in

_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_LOCK = threading.RLock()  # vtk's messages go to one place for the whole process


def read_xml(path: Path, kind: str, reason: str, content: bytes | None = None) -> list[Piece]:
    """The grid of an XML file; or that of `content`, which stands for the file."""
    if kind not in _KINDS:
        raise InputError(f"VTK files of type {kind!r} are not supported")
    return _read(f"XML.vtkXML{kind}Reader", path, reason, content)


def read_legacy(path: Path, kind: str, content: bytes) -> Grid:
    if not (pieces := _read("Legacy.vtkDataSetReader", path, kind, content)):
        raise InputError("it holds no cells")
    return pieces[0].grid


def _read(name: str, path: Path, reason: str, content: bytes | None) -> list[Piece]:
    with ExitStack() as stack:
        source = path
        if content is not None:
            source = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
            source.write_bytes(content)
        return _load(new_reader(name, path, reason, source), pieces_of, None, {})


def new_reader(name: str, path: Path, reason: str, copy: Path | None = None) -> Any:
    """The reader `name`, as "HDF.vtkHDFReader" from vtkIOHDF, once it has looked into `path`."""
    module, kind = name.split(".")
    home = import_extra(f"vtkmodules.vtkIO{module}", "vtk", f"reading {path} ({reason})")
    if not hasattr(home, kind):
        raise NirbError(f"reading {path} ({reason}) needs a newer vtk: pip install --upgrade vtk")
    reader = getattr(home, kind)()
    with errors_raised():
        (reader.SetCaseFileName if module == "EnSight" else reader.SetFileName)(str(copy or path))
        reader.UpdateInformation()
    return reader


def pieces_of(output: Any) -> list[Piece]:
    return [piece_of(dataset) for dataset in datasets(output)]


def reader_steps(
    path: Path, reader: Any, convert: Callable[[Any], list[Piece]] = pieces_of
) -> list[Step]:
    """A step for each time that `reader` knows of; `convert` takes its output."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    with errors_raised():
        reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or [None]
    return [Step(path, partial(_load, reader, convert, t), t and _as_typed(t)) for t in times]


def _as_typed(time: float) -> float:
    """0.1, where single precision has made it 0.10000000149."""
    short = float(f"{time:.6g}")
    return short if float(np.float32(short)) == time else time


def _load(
    reader: Any, convert: Callable[[Any], list[Piece]], time: float | None, _: Grids
) -> list[Piece]:
    with errors_raised():
        reader.Update() if time is None else reader.UpdateTimeStep(time)
    return convert(reader.GetOutputDataObject(0))


def datasets(output: Any) -> Iterator[Any]:
    """The data sets with cells in a reader's output, which may be a tree of them."""
    if output is None:
        return
    if output.IsA("vtkCompositeDataSet"):
        leaves = output.NewIterator()
        leaves.InitTraversal()
        while not leaves.IsDoneWithTraversal():
            yield from datasets(leaves.GetCurrentDataObject())
            leaves.GoToNextItem()
    elif not output.IsA("vtkDataSet") or output.IsA("vtkUniformGridAMR"):
        raise InputError(f"it holds a {output.GetClassName()}, which is not supported")
    elif output.GetNumberOfCells():
        yield output


def piece_of(dataset: Any, shared: Piece | None = None) -> Piece:
    """A copy of `dataset`, but with the points and the point data of `shared`, if given."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    grid = dataset
    if not dataset.IsA("vtkUnstructuredGrid"):
        with errors_raised():
            unstructured = vtkAppendFilter()
            unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
            unstructured.AddInputData(dataset)
            unstructured.Update()
        grid = unstructured.GetOutput()
    sections: dict[Location, Any] = {"point": grid.GetPointData(), "cell": grid.GetCellData()}
    unread = tuple(
        array.GetName() or "an array with no name"
        for section in sections.values()
        for array in map(section.GetAbstractArray, range(section.GetNumberOfArrays()))
        if not _is_readable(array)
    )
    data: dict[Key, Array] = {}
    if shared:
        del sections["point"]
        data = {key: values for key, values in shared.data.items() if key[0] == "point"}
    for location, section in sections.items():
        data |= {(location, name): values for name, values in _arrays(section).items()}
    try:
        types = vtk_to_numpy(grid.GetCellTypes())
    except TypeError:  # its name in older releases
        types = vtk_to_numpy(grid.GetCellTypesArray())
    points = shared.grid.points if shared else vtk_to_numpy(grid.GetPoints().GetData()).copy()
    faces = _faces(grid) if POLYHEDRON in types else None
    mesh = vtk_grid(points, *_lists(grid.GetCells()), types, faces)
    return Piece(mesh, data, time_in(_arrays(dataset.GetFieldData())), unread)


def _is_readable(array: Any) -> bool:
    return bool(array.IsA("vtkDataArray") and array.GetName() and not array.IsA("vtkBitArray"))


def _arrays(section: Any) -> dict[str, Array]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    held = map(section.GetAbstractArray, range(section.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array).copy() for array in held if _is_readable(array)}


def _lists(cells: Any) -> tuple[Array, Array]:
    """The entries of a vtkCellArray, and where each cell's end."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(cells.GetConnectivityArray()), vtk_to_numpy(cells.GetOffsetsArray())[1:]


def _faces(grid: Any) -> Faces:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if hasattr(grid, "GetPolyhedronFaces"):
        faces, cells = grid.GetPolyhedronFaces(), grid.GetPolyhedronFaceLocations()
        return listed_faces(*_lists(faces), *_lists(cells))
    stream, starts = vtk_to_numpy(grid.GetFaces()), vtk_to_numpy(grid.GetFaceLocations())
    starts = starts[starts >= 0]
    return streamed_faces(stream, starts, np.r_[starts[1:], len(stream)])


@contextmanager
def errors_raised() -> Iterator[None]:
    """vtk prints its errors and carries on; collect them, and raise the first."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    with _LOCK:
        window, verbosity = vtkOutputWindow.GetInstance(), vtkLogger.GetCurrentVerbosityCutoff()
        messages = vtkStringOutputWindow()
        vtkOutputWindow.SetInstance(messages)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        try:
            yield
        finally:
            vtkOutputWindow.SetInstance(window)
            vtkLogger.SetStderrVerbosity(verbosity)
    if error := re.search(r"ERROR.*\n(?:.*\): )?(.*)", str(messages.GetOutput())):
        raise InputError(f"it is damaged (vtk: {error[1][:200]})")
