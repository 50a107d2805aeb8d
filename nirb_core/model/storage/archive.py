"""The container of a model: one HDF5 file of checksummed arrays and a JSON description."""

import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import seal
from nirb_core.data.errors import InputError
from nirb_core.files.guards import MAX_FILE_BYTES, check_memory
from nirb_core.files.text import check_file

FORMAT = "nirb-model"
FORMAT_VERSION = 3  # `migrations` opens the earlier ones
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK = 2**16  # values that are compressed together

Arrays = Mapping[str, NDArray[Any]]


def write_archive(
    path: Path, description: Mapping[str, Any], arrays: Arrays, compressed: bool = False
) -> None:
    """Arrays get a CRC-32 in the description: HDF5's own checksum doubles the time to read."""
    from nirb_core.files.atomic import replacing
    from nirb_core.files.hdf5 import new_hdf5

    shapes = {name: array.shape for name, array in arrays.items()}
    checksums = {name: _checksum(array) for name, array in arrays.items()}
    text = json.dumps({**description, "shapes": shapes, "checksums": checksums})
    # From version 1.10 on, HDF5 has checksums on its own structures too.
    with replacing(path) as temporary, new_hdf5(temporary, libver=("v110", "v110")) as file:
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(FORMAT), FORMAT_VERSION
        file.create_dataset(
            "description", data=np.frombuffer(text.encode(), np.uint8), fletcher32=True
        )
        for name, array in arrays.items():
            filters = {}
            if compressed and array.size > _CHUNK:
                chunk = (*[1] * (array.ndim - 1), min(array.shape[-1], _CHUNK))
                if array.shape[-1] < _CHUNK / 4:
                    rows = max(_CHUNK * len(array) // array.size, 1)
                    chunk = (rows, *array.shape[1:])
                filters = {"chunks": chunk, "shuffle": True, "compression": 1}  # quickest gzip
            file.create_dataset(name, data=np.atleast_1d(array), **filters)


def read_archive(path: Path) -> tuple[int, dict[str, Any], Arrays]:
    """The format version, the description and the arrays."""
    import h5py

    if not SIGNATURE.startswith(_start(path)):
        raise InputError(f"{path} is not a nirb model: `nirb train` writes one")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") not in (FORMAT, FORMAT.encode()):
                raise InputError(f"{path} is an HDF5 file, but not a nirb model")
            if (version := int(file.attrs["format_version"])) < 1:
                raise ValueError(f"its format version is {version}")
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer nirb; "
                    f"this one reads up to version {FORMAT_VERSION}. Upgrade nirb"
                )
            description = json.loads(_array(file, "description").tobytes())
            shapes = description.pop("shapes")
            arrays = {name: _array(file, name).reshape(shape) for name, shape in shapes.items()}
            for name, checksum in description.pop("checksums", {}).items():  # none in version 1
                if _checksum(arrays[name]) != checksum:
                    raise ValueError(f"{name} fails its checksum")
            return version, description, arrays
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise damaged(path, error) from error


def is_model(path: Path) -> bool:
    """Whether `path` is meant as a model, be it whole or not. Solvers write HDF5 files too."""
    if not path.is_file() or path.suffix == ".nirb":
        return path.is_file()
    if _start(path) != SIGNATURE:
        return False
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(np.array_equal(file.attrs.get("format"), FORMAT.encode()))
    except (OSError, RuntimeError, TypeError, ValueError):
        return False


def _checksum(array: NDArray[Any]) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data)


def _start(path: Path) -> bytes:
    check_file(path, MAX_FILE_BYTES)
    try:
        with path.open("rb") as file:
            return file.read(len(SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"the model {path} is truncated or damaged ({cause}): copy or train it again")


def _array(file: Any, name: str) -> NDArray[Any]:
    """A model is self-contained: HDF5's ways of pointing into other files are refused.

    h5py's low-level calls take a fifth of the time of its groups and datasets.
    """
    from h5py import h5d, h5l, h5s

    links, parts = file.id.links, name.encode().split(b"/")
    for end in range(len(parts)):
        link = b"/".join(parts[: end + 1])
        if not links.exists(link) or links.get_info(link).type != h5l.TYPE_HARD:
            raise ValueError(f"{name} is missing")
    dataset = h5d.open(file.id, link)
    dtype, shape, storage = dataset.dtype, dataset.shape, dataset.get_create_plist()
    if dtype.kind not in "fiubc":
        raise ValueError(f"{name} is not an array of numbers")
    if storage.get_layout() == h5d.VIRTUAL or storage.get_external_count():
        raise ValueError(f"{name} lies in another file")
    check_memory(math.prod(shape) * dtype.itemsize)
    if (array := np.zeros(shape, dtype)).size:
        dataset.read(h5s.ALL, h5s.ALL, array)
    return seal(array)
