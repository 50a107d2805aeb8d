"""Legacy .vtk files. They have no end mark, so every array is counted against its heading.

meshio reads a truncated file without a word and fails on FreeFem's; vtk is too large to require.
"""

import math
import re
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.formats import through_vtk
from nirb_core.files.formats.vtk.cells import vtk_grid
from nirb_core.files.steps.pieces import (
    Array,
    Grid,
    Grids,
    Key,
    Piece,
    besides_time,
    numbers,
    time_in,
    with_c_exponents,
)

_TYPES = {
    "float": "f4",
    "double": "f8",
    "char": "i1",
    "signed_char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "vtkidtype": "i4",
    "vtktypeint32": "i4",
    "vtktypeint64": "i8",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    "vtktypeuint32": "u4",
    "vtktypeuint64": "u8",
    "vtktypeint16": "i2",
    "vtktypeuint16": "u2",
    "vtktypeint8": "i1",
    "vtktypeuint8": "u1",
    "vtktypefloat32": "f4",
    "vtktypefloat64": "f8",
    "bit": "u1",
}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


class _Scanner:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        self.unread: list[str] = []
        first = re.search(rb"# vtk DataFile Version (\d+)", file.readline(1024), re.IGNORECASE)
        if not first:
            raise InputError("it is not a legacy VTK file, or is truncated in its first line")
        self.version = int(first[1])
        file.readline(4096)  # the title
        self.binary = {"BINARY": True, "ASCII": False}[self.heading()[0].upper()]
        start = file.tell()
        file.seek(-1, 2)
        if not self.binary and not file.read(1).isspace():
            raise InputError("its last line has no end: it is truncated (if not, add a line break)")
        file.seek(start)

    def heading(self) -> list[str]:
        """The words of the next line that has any; none at the end of the file."""
        while line := self.file.readline(4096):
            words = line.decode(errors="replace").split()
            if words == ["METADATA"]:
                while self.file.readline(4096).strip():
                    pass
            elif words:
                if not line.endswith(b"\n"):
                    raise InputError(f"it is truncated or damaged at {' '.join(words)[:60]!r}")
                return words
        return []

    def peek(self) -> list[str]:
        start, words = self.file.tell(), self.heading()
        self.file.seek(start)
        return words

    def array(self, rows: int, components: int, kind: str) -> Array:
        if kind.lower() not in _TYPES:
            raise InputError(f"arrays of type {kind!r} are not supported in a .vtk file")
        dtype, count = np.dtype(f">{_TYPES[kind.lower()]}"), rows * components
        values = np.empty(0, dtype)
        if self.binary and kind.lower() == "bit" and 0 < count <= 8 * self.size:
            values = np.unpackbits(np.frombuffer(self.file.read(-(-count // 8)), dtype))[:count]
        elif 0 < count <= self.size and self.binary:
            raw = self.file.read(count * dtype.itemsize)
            values = np.frombuffer(raw, dtype, len(raw) // dtype.itemsize)
        elif 0 < count <= self.size:
            values = numbers(self.words(count), np.float64 if dtype.kind == "f" else np.int64)
        if len(values) != count:
            raise InputError(f"it is truncated: an array ends before its {count} values")
        return values.reshape(rows, components)

    def words(self, count: int) -> bytes:
        """The text of the next `count` words, or of as many as there are."""
        parts = []
        while count and (text := self.file.read(min(16 * count, 2**22)) + self.file.readline()):
            blank = np.frombuffer(text + b" ", np.uint8) <= ord(" ")
            ends = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1
            if len(ends) >= count:
                self.file.seek(int(ends[count - 1]) - len(text), 1)
                text = text[: ends[count - 1]]
            parts.append(text)
            count -= min(count, len(ends))
        return b"".join(parts)

    def named(self, name: str, rows: int, components: int, kind: str) -> dict[str, Array]:
        if not kind.lower().endswith("string"):
            return {name: self.array(rows, components, kind)}
        self.skip_strings(rows * components)
        self.unread.append(name)
        return {}

    def attribute(self, size: int) -> dict[str, Array]:
        """The arrays under the next heading, in a section of `size` points or cells."""
        key, name, *rest = self.heading()
        key, name = key.upper(), unquote(name)
        colour = "unsigned_char" if self.binary else "float"
        if key == "FIELD":
            arrays: dict[str, Array] = {}
            for _ in range(int(rest[0])):
                if (words := self.heading()) != ["NULL_ARRAY"]:
                    name, components, rows, kind = words
                    arrays |= self.named(unquote(name), int(rows), int(components), kind)
            return arrays
        if key == "SCALARS":
            start = self.file.tell()
            if not self.file.readline(4096).strip().upper().startswith(b"LOOKUP_TABLE"):
                self.file.seek(start)
            return {name: self.array(size, int(rest[1]) if rest[1:] else 1, rest[0])}
        if key in _COMPONENTS:
            return self.named(name, size, _COMPONENTS[key], rest[0])
        if key == "LOOKUP_TABLE":
            self.array(int(rest[0]), 4, colour)
        elif key in ("COLOR_SCALARS", "TEXTURE_COORDINATES"):
            self.array(size, int(rest[0]), rest[1] if rest[1:] else colour)
            self.unread.append(name)
        else:
            raise InputError(f"it is damaged: unexpected heading {key[:60]!r}")
        return {}

    def skip_strings(self, count: int) -> None:
        for _ in range(min(count, self.size)):
            if not self.binary:
                self.file.readline()
                continue
            # The top two bits of a string's length tell how many bytes that length takes.
            first = self.file.read(1)[0]
            rest = self.file.read((7, 3, 1, 0)[first >> 6])
            self.file.seek(int.from_bytes(bytes([first & 63]) + rest), 1)


_CELL_LISTS = ("CELLS", "VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")


def read_legacy_vtk(path: Path, grids: Grids) -> list[Piece]:
    with path.open("rb") as file:
        scanner = _Scanner(file, path.stat().st_size)
        kind = scanner.heading()[1].upper()
        own: dict[str, Array] = {}
        while (words := scanner.peek()) and words[0].upper() == "FIELD":
            own |= scanner.attribute(0)
        grid = _grid(scanner, path, kind, grids, own)
        data: dict[Key, Array] = {}
        while words := scanner.heading():
            section, size = words[0].upper(), int(words[1])
            if not scanner.peek() and not data:
                raise InputError(f"it is truncated: nothing follows {section}")
            while (words := scanner.peek()) and not _starts_data(words):
                for name, values in scanner.attribute(size).items():
                    key: Key = "point" if section == "POINT_DATA" else "cell", name
                    if data.setdefault(key, values).tobytes() != values.tobytes():
                        raise InputError(f"two of its arrays have the same name, {name!r}")
    return [Piece(grid, data, time_in(own), (*scanner.unread, *besides_time(own)))]


def _starts_data(words: list[str]) -> bool:
    return words[0].upper() in ("POINT_DATA", "CELL_DATA")


def _grid(scanner: _Scanner, path: Path, kind: str, grids: Grids, own: dict[str, Array]) -> Grid:
    """Read the geometry; `own` takes any FIELD in it."""
    file, start = scanner.file, scanner.file.tell()
    for text, grid in grids.items():
        if isinstance(text, bytes) and file.read(len(text)) == text:
            return grid
        file.seek(start)
    parts: dict[str, list[Array]] = {}
    while (words := scanner.peek()) and not _starts_data(words):
        if (key := words[0].upper()) == "FIELD":
            own |= scanner.attribute(0)
            parts[key] = []
            continue
        scanner.heading()
        if key == "DIMENSIONS":  # vtk would allocate whatever they say
            if not 0 < math.prod(map(int, words[1:])) <= 8 * scanner.size:
                raise InputError("it is truncated or damaged: it is too short for its DIMENSIONS")
        elif key == "POINTS" or key.endswith("_COORDINATES"):
            parts[key] = [scanner.array(int(words[1]), 3 if key == "POINTS" else 1, words[2])]
        elif key in _CELL_LISTS and scanner.version >= 5:
            parts[key] = [scanner.array(int(n), 1, scanner.heading()[1]) for n in words[1:3]]
        elif key in _CELL_LISTS or key == "CELL_TYPES":
            parts[key] = [scanner.array(int(words[-1]), 1, "int")]
        elif key not in ("ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            raise InputError(f"it is damaged: unexpected line {' '.join(words)[:60]!r}")
    if not words:
        raise InputError("it holds no fields, or is truncated")
    size = file.tell() - start
    file.seek(0)
    head, geometry = file.read(start), file.read(size)
    if kind == "UNSTRUCTURED_GRID":
        types, cells = parts["CELL_TYPES"][0].ravel(), [part.ravel() for part in parts["CELLS"]]
        nodes, ends = (cells[1], cells[0][1:]) if len(cells) == 2 else _unpack(cells[0], types)
        grid = vtk_grid(parts["POINTS"][0], nodes, ends, types)
    else:
        content = head + geometry + b"\n"
        if not scanner.binary:
            content = with_c_exponents(content.decode("latin-1")).encode("latin-1")
        grid = through_vtk.read_legacy(path, kind, content)
    if "FIELD" not in parts:
        grids[geometry] = grid
    return grid


def _unpack(cells: Array, types: Array) -> tuple[Array, Array]:
    """Connectivity and cell ends, from a list in which each cell's size precedes its nodes."""
    flat, heads, position = cells.astype(np.int64).data, np.empty(len(types), int), 0
    for n in range(len(types)):
        heads[n] = position
        position += flat[position] + 1
    return np.delete(cells, heads), np.cumsum(cells[heads])
