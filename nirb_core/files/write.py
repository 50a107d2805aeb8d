"""Writing a result in the form that its suffix names."""

import os
from os import PathLike
from pathlib import Path

import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError, NirbError
from nirb_core.data.trajectory import Trajectory
from nirb_core.files import suffixes
from nirb_core.files.atomic import check_writable
from nirb_core.files.guards import check_memory
from nirb_core.files.result import Field, Result, fields_of, motion_of
from nirb_core.protocols.registry import Registration

# Data files take the name of their index and a little more; file systems allow 255 bytes.
_MAX_NAME_BYTES = 200


def write_result(path: str | PathLike[str], result: Result) -> None:
    """Write a result in the format that the suffix of `path` names.

    `.pvd`, `.xdmf` and `.npz` are written a step at a time, and an old output stays until the new
    one is whole. Plugins add other suffixes.

    Args:
        path: The file to write. Missing folders are made.
        result: A `Trajectory`.
    """
    path = Path(path)
    writer = check_result_path(path)
    if suffixes.is_core(writer):
        writer.value(path, result)
        return
    run = _in_memory(result)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writer.value(path, run)
    except (NirbError, Warning):
        raise
    except OSError as error:
        raise NirbError(f"cannot write {path}: {error.strerror or error}") from error
    except Exception as error:
        cause = f"the plugin {writer.plugin} raised {type(error).__name__}: {error}"
        raise NirbError(f"cannot write {path}: {cause}") from error


def check_result_path(path: str | PathLike[str]) -> Registration:
    """The writer of `path`. Refuses, before any long work, a name that it could not write."""
    path = Path(path)
    if not (writer := suffixes.registered("writer", path)):
        raise InputError(f"cannot write {path}: the name must end in {suffixes.known('writer')}")
    if len(os.fsencode(path.name)) > _MAX_NAME_BYTES:
        raise InputError(f"cannot write {path}: the name is longer than {_MAX_NAME_BYTES} bytes")
    check_writable(path)
    return writer


def _in_memory(result: Result) -> Trajectory:
    if isinstance(result, Trajectory):
        return result
    fields, motion = list(fields_of(result, as_complex=True)), motion_of(result)
    check_memory(8 * sum(int(np.prod(field.series.shape)) for field in (*fields, motion) if field))
    point_data, cell_data = (
        {field.name: _whole(field) for field in fields if field.location == location}
        for location in ("point", "cell")
    )
    extras = getattr(result, "extras", {}) | {"motion": motion and _whole(motion)}
    return Trajectory(result.mesh, result.times, point_data, cell_data, **extras)


def _whole(field: Field) -> Floats:
    values = np.empty(field.series.shape, field.dtype)
    for n in range(len(values)):
        values[n] = field.step(n)
    return seal(values)
