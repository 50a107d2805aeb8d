"""EnSight cases, Gold or 6, as text or binary, through vtk's reader."""

from pathlib import Path

from nirb_core.files.formats import through_vtk
from nirb_core.files.steps.pieces import Step


def ensight_steps(path: Path) -> list[Step]:
    """Each part is a piece."""
    reader = through_vtk.new_reader("EnSight.vtkGenericEnSightReader", path, "EnSight")
    return through_vtk.reader_steps(path, reader)
