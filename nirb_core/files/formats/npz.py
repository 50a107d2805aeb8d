"""The .npz form: `times`, `points`, `cells.<type>`, `point_data.<name>`, `cell_data.<name>`.

`mesh_arrays` and `extra_arrays` name the others, which are optional.
"""

import math
import zipfile
from collections.abc import Mapping
from itertools import product
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from nirb_core.data.arrays import seal
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.extras import EXTRAS
from nirb_core.data.mesh import mesh_arrays, mesh_from_arrays
from nirb_core.data.run_arrays import extra_arrays, extras_from_arrays, is_extra
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.atomic import replacing
from nirb_core.files.guards import check_memory, reading
from nirb_core.files.result import Result, fields_of, motion_of

_GROUPS = ("cells", "cell_numbers", "point_data", "cell_data")


def replace_npz(path: Path, result: Result) -> None:
    with replacing(path) as temporary:
        write_npz(temporary, result)


def write_npz(
    file: str | PathLike[str] | IO[bytes], result: Result, extra: Mapping[str, NDArray[Any]] = {}
) -> None:
    """Write an uncompressed archive, a step at a time, with the `extra` arrays. Not atomic."""
    arrays = {"times": result.times, **mesh_arrays(result.mesh), **extra}
    held: Any = result
    if not isinstance(result, Trajectory):
        given: dict[str, Any] = {name: {} for name in EXTRAS} | getattr(result, "extras", {})
        held = SimpleNamespace(**given | {"motion": None})
    arrays |= extra_arrays(held)
    fields = fields_of(result, as_complex=True)
    streamed = {f"{field.location}_data.{field.name}": field for field in fields}
    if "motion" not in arrays and (motion := motion_of(result)):
        streamed["motion"] = motion
    with zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, np.asarray(array), allow_pickle=False)
        for key, field in streamed.items():
            shape = tuple(map(int, field.series.shape))
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                header = {"descr": field.dtype, "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(entry, header)
                for n in range(shape[0]):
                    entry.write(field.step(n).view(np.uint8).data.cast("B"))


def read_npz(path: str | PathLike[str], fields: list[str] | None = None) -> Trajectory:
    """Read an archive as it stands, checksums verified. An entry named `meta` is ignored.

    With `fields`, the other fields are not read.
    """
    with reading(Path(path)), zipfile.ZipFile(path) as archive:
        # No checksum covers the directory, where one wrong length hides the entries after it.
        if any(b"PK\x01\x02" in info.comment + info.extra for info in archive.infolist()):
            raise InputError("it is damaged: its list of arrays is broken")
        entries = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        entries.pop("meta", None)
        _check_keys(list(entries))
        every = [key.partition(".")[2] for key in entries if key.startswith(_GROUPS[2:])]
        others = set(every) - set(fields or every)
        for name, group in product(others, _GROUPS[2:]):
            entries.pop(f"{group}.{name}", None)
        check_memory(sum(info.file_size for info in entries.values()))
        arrays = {key: _array(archive, key, info) for key, info in entries.items()}
        cells, numbers, point_data, cell_data = (
            {key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{group}.")}
            for group in _GROUPS
        )
        mesh = mesh_from_arrays(arrays)
        # The mesh has dropped any boundary cells; their values go with them.
        types = [name.rstrip("0123456789") if name.startswith("poly") else name for name in cells]
        kept = np.repeat([name in mesh.cells for name in types], [len(b) for b in cells.values()])
        if numbers:
            kept = kept[np.concatenate([numbers.get(name, []) for name in cells]).argsort()]
        for name, values in cell_data.items():
            if not kept.all() and values.shape[1:2] == kept.shape:
                cell_data[name] = seal(np.compress(kept, values, axis=1))
        extras = extras_from_arrays(arrays, every)
        for name, group in product(others, ("boundary_data", "steps", "support")):
            extras[group].pop(name, None)
        return Trajectory(mesh, arrays["times"], point_data, cell_data, **extras)


def _check_keys(keys: list[str]) -> None:
    for key in keys:
        group, _, name = key.partition(".")
        named = (group in (*_GROUPS, "regions") and name) or group == "vectors"
        if not (named or key in ("times", "points") or is_extra(key)):
            name = name or ("<name>" if group in _GROUPS else key)
            known = ["times", "points", "cells.<type>", f"point_data.{name}", f"cell_data.{name}"]
            raise InputError(unknown("key", key, known))
    for key in ["times"] if "vectors" in keys else ["times", "points", "cells.<type>"]:
        if not any(held.partition(".")[0] == key.partition(".")[0] for held in keys):
            raise InputError(f"the key {key!r} is missing; the file holds {', '.join(keys)}")


def _array(archive: zipfile.ZipFile, key: str, info: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(info) as entry:
        old = npy.read_magic(entry) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(entry)
        if dtype.hasobject:
            raise InputError(f"{key!r} holds pickled objects: save it as an array of numbers")
        # zipfile checks the CRC on reaching an entry's end, so the array must reach it.
        if entry.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
            raise InputError(f"{key!r} is damaged: its size does not fit its shape {shape}")
        entry.seek(0)
        return seal(npy.read_array(entry, allow_pickle=False))
