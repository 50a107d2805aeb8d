"""Writing a result in the form that its suffix names."""

import os
import tempfile
from os import PathLike
from pathlib import Path

from nirb_core.data.errors import InputError
from nirb_core.files.atomic import replacing
from nirb_core.files.formats.npz import write_npz
from nirb_core.files.formats.pvd import write_pvd
from nirb_core.files.formats.xdmf import write_xdmf
from nirb_core.files.result import Result


def _replace_npz(path: Path, result: Result) -> None:
    with replacing(path) as temporary:
        write_npz(temporary, result)


_WRITERS = {".pvd": write_pvd, ".xdmf": write_xdmf, ".npz": _replace_npz}


def write_result(path: str | PathLike[str], result: Result) -> None:
    """Write `.pvd`, `.xdmf` or `.npz` a step at a time; an old output stays until it is whole."""
    check_result_path(path)
    _WRITERS[Path(path).suffix.lower()](Path(path), result)


def check_result_path(path: str | PathLike[str]) -> None:
    """Refuse, before any long work, a name that `write_result` could not write. Leaves nothing."""
    path = Path(path)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: the name must end in .pvd, .xdmf or .npz")
    # Data files take the name of their index and a little more; file systems allow 255 bytes.
    if len(os.fsencode(path.name)) > 200:
        raise InputError(f"cannot write {path}: the name is longer than 200 bytes")
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise InputError(f"cannot write {path}: {folder} is not a folder")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
