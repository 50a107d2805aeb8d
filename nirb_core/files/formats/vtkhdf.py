"""VTKHDF, through vtk's reader."""

from pathlib import Path

from nirb_core.data.errors import InputError
from nirb_core.files.formats import through_vtk
from nirb_core.files.hdf5 import check_whole, open_hdf5
from nirb_core.files.steps.pieces import Step


def vtkhdf_steps(path: Path) -> list[Step]:
    check_whole(path)
    with open_hdf5(path) as file:
        if "VTKHDF" not in file:
            raise InputError("it is HDF5, but not VTKHDF: if an .xdmf file describes it, name that")
    return through_vtk.Reader("HDF.vtkHDFReader", path, "VTKHDF", by_index=True).steps()
