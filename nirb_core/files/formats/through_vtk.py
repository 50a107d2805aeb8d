"""The bridge to the optional vtk package, and the forms of VTK's own files that it reads for us.

All that touches vtk runs in a child process. vtk invents the end of some files that are cut
short, so callers check first that the file is whole.
"""

import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from nirb_core.data.errors import InputError, NirbError, import_extra
from nirb_core.data.trajectory import Location
from nirb_core.files.formats import vtk_process
from nirb_core.files.formats.vtk.cells import (
    POLYHEDRON,
    Faces,
    listed_faces,
    streamed_faces,
    vtk_grid,
)
from nirb_core.files.steps.pieces import Array, Grid, Grids, Key, Piece, Step, as_typed, time_in

_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")


@attrs.define(eq=False, slots=False)
class Reader:
    """One of vtk's readers, as "HDF.vtkHDFReader" from vtkIOHDF, for `path`.

    Attributes:
        reason: What it is about the file that needs vtk.
        setup: The reader's methods to call before it reads.
        size: The bytes of the files that it reads besides `path`.
        by_index: Whether it has `SetStep`. If not, it finds a step by its time.
    """

    name: str
    path: Path
    reason: str
    setup: tuple[str, ...] = ()
    size: int = 0
    by_index: bool = False

    def __attrs_post_init__(self) -> None:
        self.purpose = f"reading {self.path} ({self.reason})"
        self.source = self.path.absolute()
        self.size += self.path.stat().st_size
        import_extra("vtkmodules", "vtk", self.purpose)

    def scratch_file(self) -> Path:
        """A name for a file that is read in place of `path`, and that lasts as long as this."""
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.source = Path(folder, self.path.name)
        return self.source

    def steps(self, times: Sequence[float | None] = ()) -> list[Step]:
        """A step for each time that vtk finds. `times` are the true ones, if it has a copy."""
        held: list[Any] = vtk_process.call(_times, self, size=self.size)
        if not self.by_index and not increase(held):
            raise InputError("its times do not increase, and vtk finds its steps by their times")
        if times and len(times) != len(held):
            raise InputError(f"it has {len(times)} times, but vtk finds {len(held)} steps")
        return [
            Step(self.path, partial(self.load, n, t), true and as_typed(true), appended=True)
            for n, (t, true) in enumerate(zip(held or [None], times or held or [None], strict=True))
        ]

    def load(self, step: int = 0, time: float | None = None, _: Grids | None = None) -> list[Piece]:
        return vtk_process.call(_read, self, step, time, size=self.size)


def increase(times: Sequence[float]) -> bool:
    """Whether vtk can tell the steps by these times. Some readers keep single precision."""
    with np.errstate(all="ignore"):
        return bool((np.diff(np.array(times).astype(np.float32)) > 0).all())


def read_xml(path: Path, kind: str, reason: str, content: bytes | None = None) -> list[Piece]:
    """The grid of an XML file; or that of `content`, which stands for the file."""
    if kind not in _KINDS:
        raise InputError(f"VTK files of type {kind!r} are not supported")
    return _pieces(f"XML.vtkXML{kind}Reader", path, reason, content)


def read_legacy(path: Path, kind: str, content: bytes) -> Grid:
    if not (pieces := _pieces("Legacy.vtkDataSetReader", path, kind, content)):
        raise InputError("it holds no cells")
    return pieces[0].grid


def _pieces(name: str, path: Path, reason: str, content: bytes | None) -> list[Piece]:
    reader = Reader(name, path, reason)
    if content is not None:
        reader.scratch_file().write_bytes(content)
    return reader.load()


# The rest runs in the child process.


def _open(given: Reader) -> Any:
    module, kind = given.name.split(".")
    home = import_extra(f"vtkmodules.vtkIO{module}", "vtk", given.purpose)
    if not hasattr(home, kind):
        raise NirbError(f"{given.purpose} needs a newer vtk: pip install --upgrade vtk")
    reader = getattr(home, kind)()
    with errors_raised():
        (reader.SetCaseFileName if module == "EnSight" else reader.SetFileName)(str(given.source))
        reader.UpdateInformation()
    return reader


def _times(given: Reader) -> list[float]:
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    reader = _open(given)
    return list(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ())


def _read(given: Reader, step: int, time: float | None) -> list[Piece]:
    reader = _open(given)
    with errors_raised():
        for method in given.setup:
            getattr(reader, method)()
        if given.by_index:
            reader.SetStep(step)
        reader.Update() if time is None or given.by_index else reader.UpdateTimeStep(time)
    return [_piece(*leaf) for leaf in _datasets(reader.GetOutputDataObject(0), "")]


def _datasets(output: Any, name: str) -> Iterator[tuple[Any, str]]:
    """The data sets with cells in a reader's output, which may be a tree of them, with names."""
    if output is None:
        return
    if output.IsA("vtkDataObjectTree"):
        children = output.NewTreeIterator()
        children.VisitOnlyLeavesOff()
        children.TraverseSubTreeOff()
        children.InitTraversal()
        while not children.IsDoneWithTraversal():
            own = children.HasCurrentMetaData() and children.GetCurrentMetaData().Get(output.NAME())
            own = own if isinstance(own, str) else ""
            yield from _datasets(children.GetCurrentDataObject(), own.strip() or name)
            children.GoToNextItem()
    elif not output.IsA("vtkDataSet"):
        raise InputError(f"it holds a {output.GetClassName()}, which is not supported")
    elif output.GetNumberOfCells():
        yield output, name


def _piece(dataset: Any, name: str) -> Piece:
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
    for location, section in sections.items():
        data |= {(location, key): values for key, values in _arrays(section).items()}
    try:
        types = vtk_to_numpy(grid.GetCellTypes())
    except TypeError:  # its name in older releases
        types = vtk_to_numpy(grid.GetCellTypesArray())
    points = vtk_to_numpy(grid.GetPoints().GetData()).copy()
    faces = _faces(grid) if POLYHEDRON in types else None
    mesh = vtk_grid(points, *_lists(grid.GetCells()), types, faces)
    return Piece(
        mesh, data, time_in(_arrays(dataset.GetFieldData())), unread, names=(name,) * bool(name)
    )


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
