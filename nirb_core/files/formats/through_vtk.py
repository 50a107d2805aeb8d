"""The VTK forms that the optional vtk package reads for us.

It can crash on a file that is cut short: callers check first that the file is whole.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.data.errors import InputError, import_extra
from nirb_core.data.trajectory import Location
from nirb_core.files.steps.pieces import Array, Key, Piece, time_in, vtk_grid

_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_LOCK = threading.Lock()  # vtk's messages go to one place for the whole process


def read_xml(path: Path, kind: str, reason: str) -> Piece:
    if kind not in _KINDS:
        raise InputError(f"VTK files of type {kind!r} are not supported")
    module = import_extra("vtkmodules.vtkIOXML", "vtk", f"reading {path} ({reason})")
    return _read(getattr(module, f"vtkXML{kind}Reader")(), path)


def read_legacy(path: Path, kind: str) -> Piece:
    module = import_extra("vtkmodules.vtkIOLegacy", "vtk", f"reading {path} ({kind})")
    return _read(module.vtkDataSetReader(), path)


def _read(reader: Any, path: Path) -> Piece:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    def arrays(section: Any) -> dict[str, Array]:
        held = (section.GetArray(n) for n in range(section.GetNumberOfArrays()))
        return {
            array.GetName(): vtk_to_numpy(array).copy()
            for array in held
            if array is not None and array.GetName() and not array.IsA("vtkBitArray")
        }

    with _errors_raised():
        reader.SetFileName(str(path))
        reader.Update()
    source = grid = reader.GetOutput()
    if not source.IsA("vtkUnstructuredGrid"):
        with _errors_raised():
            unstructured = vtkAppendFilter()
            unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
            unstructured.AddInputData(source)
            unstructured.Update()
        grid = unstructured.GetOutput()
    if not grid.GetNumberOfCells():
        return Piece(vtk_grid(np.empty((0, 3)), *np.empty((3, 0), dtype=int)), {})
    sections: dict[Location, Any] = {"point": grid.GetPointData(), "cell": grid.GetCellData()}
    data: dict[Key, Array] = {
        (location, name): values
        for location, section in sections.items()
        for name, values in arrays(section).items()
    }
    cells = grid.GetCells()
    try:
        types = grid.GetCellTypes()
    except TypeError:  # its name in older releases
        types = grid.GetCellTypesArray()
    mesh = vtk_grid(
        vtk_to_numpy(grid.GetPoints().GetData()).copy(),
        vtk_to_numpy(cells.GetConnectivityArray()),
        vtk_to_numpy(cells.GetOffsetsArray())[1:],
        vtk_to_numpy(types),
    )
    return Piece(mesh, data, time_in(arrays(source.GetFieldData())))


@contextmanager
def _errors_raised() -> Iterator[None]:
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
