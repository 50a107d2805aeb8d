"""One stored run: a .npz result with a JSON entry `meta`, verified whenever it is read."""

import json
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import attrs
import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.complex_values import parts
from nirb_core.data.errors import NirbError
from nirb_core.data.mesh import Mesh, mesh_from_arrays
from nirb_core.data.parameter_json import point_from_json, point_to_json
from nirb_core.data.parameters import Point
from nirb_core.data.run_arrays import extras_from_arrays
from nirb_core.data.signal import Signal
from nirb_core.data.trajectory import Location, Resampled, Trajectory
from nirb_core.files.atomic import replacing
from nirb_core.running.signals import uninterrupted
from nirb_core.running.store.migrations import entry_format, migrated

_CHUNK = 2**20  # bytes that stay in the cache between being read and being checked


class DamagedError(NirbError):
    """An entry that is missing, truncated, or fails a checksum."""


class StoredField(NamedTuple):
    """`shape` is that of one step, and `stored_as` the field's name in the entry.

    A complex field is read, and has its `shape`, as real `parts`.
    """

    location: Location
    name: str
    shape: tuple[int, ...]
    stored_as: str

    @property
    def key(self) -> str:
        return f"{self.location}_data.{self.stored_as}"


@attrs.frozen(eq=False)
class Summary:
    """An entry without its large arrays. Equal marks mean equal meshes, or equal values.

    `fields` are those that were asked for, under the names asked for: the entry may hold more.
    """

    path: Path
    meta: dict[str, Any]
    times: Floats
    fields: tuple[StoredField, ...]
    checksums: dict[str, tuple[int, int]]

    @property
    def seconds(self) -> float:
        return math.nan if self.meta["seconds"] is None else float(self.meta["seconds"])

    @property
    def shapes(self) -> dict[str, tuple[Location, tuple[int, ...]]]:
        return {field.name: (field.location, field.shape) for field in self.fields}

    @property
    def kinds(self) -> dict[str, tuple[Location, tuple[int, ...]]]:
        """Each field's location and components: what it keeps from one mesh to another.

        `Vectors` keep their lengths too.
        """
        if "vectors" in self.meta["mesh"]:
            return self.shapes
        return {field.name: (field.location, field.shape[1:]) for field in self.fields}

    @property
    def complex_fields(self) -> frozenset[str]:
        return frozenset(f.name for f in self.fields if f.stored_as in self.meta["complex"])

    @property
    def interleaved(self) -> bool:
        return any(key.startswith("cell_numbers.") for key in self.meta["mesh"])

    @property
    def mesh_mark(self) -> tuple[object, ...]:
        return tuple((key, self.checksums[key]) for key in self.meta["mesh"])

    @property
    def regions_mark(self) -> tuple[object, ...]:
        return tuple((key, self.checksums[key]) for key in self.meta["regions"])

    @property
    def mu(self) -> dict[str, Any]:
        return point_from_json(self.meta["mu"])

    @property
    def values_mark(self) -> tuple[object, ...]:
        sums = sorted((f.location, f.name, self.checksums[f.key]) for f in self.fields)
        whole = len(self.fields) == len(self.meta["fields"])
        sample = self.meta["sample"] if whole else None
        extras = [self.checksums[key] for key in self.meta["extras"]]
        return self.checksums["times"], self.mesh_mark, *sums, *extras, sample


def peak_of(u: Floats) -> float:
    """The largest magnitude, with no copy of `u`. Of complex values, that of a part."""
    u = parts(u)
    return float(max(u.max(), -u.min()))


def write_entry(
    path: Path,
    run: Trajectory,
    solver: str,
    mu: Point,
    seconds: float,
    selection: object = None,
    warnings: Sequence[str] = (),
) -> None:
    """Store `run`, atomically. `selection` is the solver's option `fields`.

    `warnings` are those that the solve gave.
    """
    from nirb_core.files.formats.npz import write_npz

    fields = [("point", name, parts(u)) for name, u in run.point_data.items()]
    fields += [("cell", name, parts(u)) for name, u in run.cell_data.items()]
    meta = {
        **entry_format(run, mu),
        "name": path.name,
        "solver": solver,
        "mu": point_to_json(mu),
        "seconds": None if math.isnan(seconds) else seconds,
        "fields": [(place, name, u.shape[1:]) for place, name, u in fields],
        "peaks": {f"{place}_data.{name}": peak_of(u) for place, name, u in fields},
        "selection": selection,
        # With the archive's checksums, which alone are too short, this tells runs apart.
        "sample": zlib.adler32(b"".join(u[-1].tobytes() for *_, u in fields)),
    }
    if warnings:
        meta["warnings"] = list(warnings)
    if isinstance(run, Resampled):
        meta["resampling"] = run.errors
    extra = {"meta": np.frombuffer(json.dumps(meta).encode(), np.uint8)}
    try:
        with uninterrupted(), replacing(path) as temporary:
            write_npz(temporary, run, extra)
    except NirbError as error:
        if not isinstance(error.__cause__, OSError):
            raise
        raise NirbError(
            f"cannot store a run in {path.parent}: {error.__cause__.strerror}. The runs stored so "
            "far are safe: make room or choose another store, and start again"
        ) from error.__cause__


def read_summary(path: Path, *, verify: bool) -> Summary:
    """With `verify`, every byte of every array is checked."""
    with _opened(path) as (file, infos):
        meta = migrated(json.loads(_array(file, infos["meta"]).tobytes()))
        if meta["name"] != path.name:
            raise ValueError(f"it holds {meta['name']}")
        fields = tuple(
            StoredField(place, name, tuple(shape), name) for place, name, shape in meta["fields"]
        )
        keys = [*meta["mesh"], "times", *(field.key for field in fields)]
        keys += meta["regions"] + meta["extras"]
        for key in keys if verify else ():
            _verify(file, infos[key])
        checksums = {key: (infos[key].CRC, infos[key].file_size) for key in keys}
        entry = Summary(path, meta, _array(file, infos["times"]), fields, checksums)
        _check_meta(entry, file, infos)
        return entry


def _check_meta(entry: Summary, file: IO[bytes], infos: dict[str, zipfile.ZipInfo]) -> None:
    """A checksum shows only that the description is as it was written."""
    meta = entry.meta
    numbers = [entry.seconds, meta["sample"], *meta["peaks"].values()]
    others = (str, Signal) if meta["format"] >= 3 else ()
    numbers += [value for value in entry.mu.values() if not isinstance(value, others)]
    described = {"meta", *entry.checksums} == infos.keys() and isinstance(meta["solver"], str)
    if not (described and all(isinstance(number, int | float) for number in numbers)):
        raise ValueError("its description is malformed")
    for texts in meta.get("warnings", []), meta["complex"]:
        if not (isinstance(texts, list) and all(isinstance(text, str) for text in texts)):
            raise ValueError("its description is malformed")
    for field in entry.fields:
        shape, dtype, _ = _header(file, infos[field.key])
        if dtype.kind == "c":
            shape = *shape[:2], 2 * math.prod(shape[2:])
        if shape != (len(entry.times), *field.shape):
            raise ValueError(f"{field.name!r} does not fit its description")


def read_mesh(entry: Summary) -> Mesh:
    with _opened(entry.path) as (file, infos):
        keys = entry.meta["mesh"] + entry.meta["regions"]
        return mesh_from_arrays({key: _array(file, infos[key]) for key in keys})


def read_extras(entry: Summary, group: str = "") -> dict[str, Any]:
    """A run's extras, or one `group` of them, for its `fields` and under their names."""
    arrays = {}
    if keys := [key for key in entry.meta["extras"] if key.startswith(group)]:
        with _opened(entry.path) as (file, infos):
            arrays = {key: _array(file, infos[key]) for key in keys}
    extras = extras_from_arrays(arrays, [name for _, name, _ in entry.meta["fields"]])
    cell_fields = [field for field in entry.fields if field.location == "cell"]
    owners = {"boundary_data": cell_fields, "steps": entry.fields, "support": entry.fields}
    for key, fields in owners.items():
        held = extras[key]
        extras[key] = {f.name: held[f.stored_as] for f in fields if f.stored_as in held}
    return extras


def read_field(path: Path, location: Location, name: str) -> Floats:
    """The values `(times, n[, components])` that the entry holds under this name."""
    with _opened(path) as (file, infos):
        return parts(_array(file, infos[f"{location}_data.{name}"]))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], dict[str, zipfile.ZipInfo]]]:
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            yield file, {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    except MemoryError:
        raise
    except PermissionError as error:
        raise NirbError(f"cannot read the stored run {path}: {error.strerror}") from error
    except Exception as error:  # zipfile, json and numpy each have their own types
        raise DamagedError(f"the stored run {path} is damaged ({error})") from error


def _seek(file: IO[bytes], info: zipfile.ZipInfo) -> int:
    """Go to a member's bytes, to read them in place: zipfile would copy each twice."""
    file.seek(info.header_offset + 26)
    return file.seek(sum(struct.unpack("<HH", file.read(4))), 1)


def _verify(file: IO[bytes], info: zipfile.ZipInfo) -> None:
    _seek(file, info)
    crc, left = 0, info.file_size
    while chunk := file.read(min(left, _CHUNK)):
        crc, left = zlib.crc32(chunk, crc), left - len(chunk)
    if left or crc != info.CRC:
        raise ValueError(f"{info.filename} fails its checksum")


def _header(file: IO[bytes], info: zipfile.ZipInfo) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    """A member's shape and type, and the bytes that precede its values."""
    start = _seek(file, info)
    npy.read_magic(file)
    shape, fortran, dtype = npy.read_array_header_1_0(file)
    header = file.tell() - start
    if fortran or dtype.hasobject or header + math.prod(shape) * dtype.itemsize != info.file_size:
        raise ValueError(f"{info.filename} does not fit its header")
    return shape, dtype, header


def _array(file: Any, info: zipfile.ZipInfo) -> NDArray[Any]:
    shape, dtype, header = _header(file, info)
    _seek(file, info)
    crc, array = zlib.crc32(file.read(header)), np.empty(shape, dtype)
    flat = array.reshape(-1).view(np.uint8).data
    for n in range(0, len(flat), _CHUNK):
        crc = zlib.crc32(flat[n : n + file.readinto(flat[n : n + _CHUNK])], crc)
    if crc != info.CRC:
        raise ValueError(f"{info.filename} fails its checksum")
    return seal(array)
