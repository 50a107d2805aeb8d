"""CGNS, structured or not, in HDF5 or ADF, through vtk's reader."""

from pathlib import Path

from nirb_core.files.formats import through_vtk
from nirb_core.files.hdf5 import check_whole
from nirb_core.files.steps.pieces import Step


def cgns_steps(path: Path) -> list[Step]:
    """Each zone is a piece."""
    with path.open("rb") as file:
        if b"ADF Database" not in file.read(32):
            check_whole(path)
    reader = through_vtk.new_reader("CGNSReader.vtkCGNSReader", path, "CGNS")
    reader.EnableAllBases()
    reader.EnableAllPointArrays()
    reader.EnableAllCellArrays()
    return through_vtk.reader_steps(path, reader)
