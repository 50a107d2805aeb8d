"""Exodus II, as MOOSE, Sierra and Albany write it, through vtk's reader."""

import glob
import warnings
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.errors import InputError
from nirb_core.files.formats import through_vtk
from nirb_core.files.hdf5 import check_whole
from nirb_core.files.steps.pieces import Piece, Step


def exodus_steps(path: Path) -> list[Step]:
    """A solver that adapts its mesh goes on from `out.e` in `out.e-s002`, `out.e-s003` ..."""
    sequels = sorted(path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*[0-9]"))
    return [step for file in (path, *sequels) for step in _steps(file)]


def _steps(path: Path) -> list[Step]:
    _check_whole(path)
    reader = through_vtk.new_reader("Exodus.vtkExodusIIReader", path, "Exodus")
    reader.SetApplyDisplacements(False)
    reader.SetGenerateObjectIdCellArray(False)
    reader.SetSqueezePoints(False)  # every block then has all the points, in the file's order
    for kind in reader.NODAL, reader.ELEM_BLOCK:
        reader.SetAllArrayStatus(kind, 1)
    return through_vtk.reader_steps(path, reader, _blocks)


def _blocks(output: Any) -> list[Piece]:
    pieces: list[Piece] = []
    for block in through_vtk.datasets(output):
        pieces.append(through_vtk.piece_of(block, pieces[0] if pieces else None))
    # vtk joins disp_x and disp_y under the name "disp_".
    names = {name for piece in pieces for _, name in piece.data}
    plain = {name: name[:-1] for name in names if name.endswith("_") and name[:-1] not in names}
    return [
        attrs.evolve(p, data={(at, plain.get(name) or name): u for (at, name), u in p.data.items()})
        for p in pieces
    ]


def _check_whole(path: Path) -> None:
    """The netCDF library reads zeros past the end of a classic file; SciPy's reader notices."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        mark = file.read(4)
        if not mark.startswith(b"CDF"):
            check_whole(path)
        elif mark[3:] != b"\x05":  # CDF-5, for huge meshes, which SciPy does not know
            file.seek(0)
            with warnings.catch_warnings(action="ignore"):  # of maps that a failure leaves open
                try:
                    netcdf_file(file, mmap=True).close()
                    return
                except (ValueError, TypeError, IndexError, KeyError):
                    pass
            raise InputError(f"{path} is truncated or damaged: its arrays do not fit its header")
