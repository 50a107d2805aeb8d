"""VTK's XML grids. Unstructured ones, plain or in zlib, are decoded here; the rest goes to vtk.

meshio drops all pieces but one, swaps raw arrays and refuses dolfinx's files. vtk is too large to
require, and crashes on some damaged arrays.
"""

import re
import zlib
from binascii import a2b_base64
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import attrs
import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import Location
from nirb_core.files.formats import through_vtk
from nirb_core.files.formats.cells import VTK_CODES
from nirb_core.files.formats.vtk.cells import POLYHEDRON, listed_faces, streamed_faces, vtk_grid
from nirb_core.files.guards import MAX_INDEX_BYTES, check_memory
from nirb_core.files.publish import COMPONENTS, MOVING
from nirb_core.files.steps.pieces import (
    TIME_NAMES,
    Array,
    Grid,
    Grids,
    Key,
    Piece,
    Step,
    besides_time,
    numbers,
    saved_groups,
    time_in,
    with_c_exponents,
)

_SECTIONS: dict[Location, str] = {"point": "PointData", "cell": "CellData"}
_HEAD_BYTES = 4096  # the grid's own tag is the second in the file
_COMPRESSORS = ("", "vtkZLibDataCompressor")
_LISTED_FACES = ("face_connectivity", "face_offsets", "polyhedron_to_faces", "polyhedron_offsets")
_CELL_ARRAYS = ("connectivity", "offsets", "types", "faces", "faceoffsets", *_LISTED_FACES)


def inner_steps(path: Path) -> list[Step]:
    """The steps of a file that lists its own `TimeValues`; none for any other file."""
    if not (times := _time_values(path)):
        return []
    root, appended = _parse(path)
    # vtk's reader fills the arrays of such a file with whatever lay in memory.
    if root.get("type") != "UnstructuredGrid" or root.get("compressor", "") not in _COMPRESSORS:
        raise InputError(
            f"it holds {len(times)} steps, which nirb reads only from a .vtu file that is plain or "
            "compressed by zlib: save one file a step"
        )
    decoder = _Decoder(root, appended)
    return [Step(path, partial(_pieces, root, decoder, n), t) for n, t in enumerate(times)]


def _time_values(path: Path) -> list[float]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if not (start := re.search(rb"""\sTimeValues\s*=\s*["']""", head)):
            return []
        text = head[start.end() :] + file.read(min(path.stat().st_size, MAX_INDEX_BYTES))
    return list(numbers(re.split(rb"""["']""", text, maxsplit=1)[0]).tolist())


def read_vtk_xml(path: Path, grids: Grids) -> list[Piece]:
    root, appended = _parse(path)
    kind, compressor = root.get("type", ""), root.get("compressor", "")
    if root.tag != "VTKFile":
        raise InputError(f"it is not a VTK file: its root is <{root.tag}>")
    if any("TimeValues" in e.attrib for e in root):
        raise InputError("it lists its own steps, so an index cannot list it: name the file itself")
    if kind != "UnstructuredGrid":
        return _through_vtk(path, root, appended, kind)
    if compressor not in _COMPRESSORS:
        return _through_vtk(path, root, appended, f"compressed by {compressor}")
    return _pieces(root, _Decoder(root, appended), 0, grids)


def read_index(path: Path) -> tuple[Element, float | None]:
    """The XML of a file that lists others, and the time among its own arrays."""
    root, appended = _parse(path)
    arrays = [e for e in root.iterfind(".//FieldData/DataArray") if e.get("Name") in TIME_NAMES]
    if not arrays:
        return root, None
    if root.get("compressor", "") not in _COMPRESSORS:  # its pieces may tell the time
        arrays = list(filter(_is_text_of_numbers, arrays))
    return root, time_in(_Decoder(root, appended).arrays(arrays))


def read_patch(path: Path) -> list[Piece]:
    """The points and polygons of a .vtp file, and nothing else. It seldom needs vtk."""
    root, appended = _parse(path)
    if root.get("compressor", "") not in _COMPRESSORS:
        return read_vtk_xml(path, {})
    decoder, pieces = _Decoder(root, appended), []
    for piece in root.iterfind("PolyData/Piece"):
        if int(piece.get("NumberOfPolys", 0)):
            cells = decoder.arrays(piece.findall("Polys/DataArray"))
            nodes, ends = cells["connectivity"].ravel(), cells["offsets"].ravel()
            points = decoder.array(piece.findall("Points/DataArray")[0])
            types = np.full(len(ends), VTK_CODES["polygon"])
            pieces.append(Piece(vtk_grid(points, nodes, ends, types), {}))
    return pieces


def _through_vtk(path: Path, root: Element, appended: bytes, reason: str) -> list[Piece]:
    """vtk gets one piece at a time, with its numbers checked and written as C writes them.

    It would take 0.5D-03 for 0.5, pass over surplus values, let one piece overwrite another,
    and look for the whole grid in a file that holds a part.
    """
    kind = root.get("type", "")
    grid = root.find(kind) if kind.isalpha() else None
    whole = "" if grid is None else grid.get("WholeExtent", "")
    extents = [piece.get("Extent", whole).split() for piece in root.iterfind("*/Piece")]
    if grid is None or not (_mend_exponents(grid) | (extents != [whole.split()])):
        return _counted(root, through_vtk.read_xml(path, kind, reason))
    pieces = []
    for data in root.iterfind("AppendedData"):
        data.text = "_"
    shared = [child for child in grid if child.tag != "Piece"]
    for piece in grid.findall("Piece"):
        grid[:] = [*shared, piece]
        if "Extent" in piece.attrib:
            grid.set("WholeExtent", piece.attrib["Extent"])
        head, tag, tail = ElementTree.tostring(root).partition(b"</AppendedData>")
        content = head + appended + tag + tail
        pieces += _counted(root, through_vtk.read_xml(path, kind, reason, content))
    return pieces


def _mend_exponents(grid: Element) -> bool:
    """Returns whether there was any of Fortran's."""
    changed = False
    for name in {"Origin", "Spacing", "Direction"} & grid.attrib.keys():
        numbers(text := grid.attrib[name])
        grid.set(name, with_c_exponents(text))
        changed |= grid.attrib[name] != text
    for array in filter(_is_text_of_numbers, grid.iter("DataArray")):
        for part in array, *array:  # the values may follow a child that describes them
            slot = "text" if part is array else "tail"
            numbers(text := getattr(part, slot) or "")
            setattr(part, slot, with_c_exponents(text))
            changed |= getattr(part, slot) != text
    return changed


def _counted(root: Element, pieces: list[Piece]) -> list[Piece]:
    """`pieces`, once they are seen to hold every value that `root` has as text."""
    for piece, (location, tag) in product(pieces, _SECTIONS.items()):
        for array in filter(_is_text_of_numbers, root.iterfind(f"*/Piece/{tag}/DataArray")):
            read = piece.data.get((location, name := array.get("Name", "")))
            if read is not None and (count := len(_text(array).split())) != read.size:
                raise InputError(f"{name!r} has {count} values where {read.size} belong")
    return pieces


def _is_text_of_numbers(array: Element) -> bool:
    return array.get("format", "ascii") == "ascii" and array.get("type") not in ("String", "Bit")


def _text(array: Element) -> str:
    return "".join([array.text or "", *(child.tail or "" for child in array)])


def _pieces(root: Element, decoder: "_Decoder", step: int, grids: Grids) -> list[Piece]:
    def held(parent: Element, tag: str) -> list[Element]:
        arrays = (array for array in parent.iterfind(f"{tag}/*") if array.tag.endswith("Array"))
        return [e for e in arrays if str(step) in e.get("TimeStep", str(step)).split()]

    own = decoder.arrays(held(root, "UnstructuredGrid/FieldData"))
    pieces = []
    for piece in root.iterfind("UnstructuredGrid/Piece"):
        if not int(piece.attrib["NumberOfCells"]):
            continue
        mesh = {name: e for e in held(piece, "Cells") if (name := e.get("Name")) in _CELL_ARRAYS}
        mesh["points"] = held(piece, "Points")[0]
        if (text := tuple(map(decoder.text, mesh.values()))) not in grids:
            arrays = {
                name: decoder.array(e).ravel() for name, e in mesh.items() if "face" not in name
            }
            if POLYHEDRON in arrays["types"]:  # else their arrays may hold anything
                arrays |= {name: decoder.array(mesh[name]).ravel() for name in mesh.keys() - arrays}
            grids[text] = _grid(arrays, int(piece.attrib["NumberOfPoints"]))
        if grids[text].n_cells != int(piece.attrib["NumberOfCells"]):
            raise InputError(f"it is damaged: it has {grids[text].n_cells} cells, not as it says")
        data: dict[Key, Array] = {}
        unread = besides_time(own)
        for location, tag in _SECTIONS.items():
            elements = held(piece, tag)
            data |= {(location, name): u for name, u in decoder.arrays(elements).items()}
            unread += [e.get("Name") or "an array with no name" for e in elements if _is_other(e)]
        grid = grids[text]
        if len(root.findall("*/Piece")) == 1 and (groups := saved_groups(own)):
            grid = attrs.evolve(grid, groups=groups)
        pieces.append(Piece(grid, data, time_in(own), tuple(unread), moving=MOVING in own))
    return pieces


def _is_raw(root: Element) -> bool:
    return root.find("AppendedData[@encoding='raw']") is not None


def _is_other(array: Element) -> bool:
    return array.get("type") in ("String", "Bit") or not array.get("Name")


def _grid(arrays: dict[str, Array], n_points: int) -> Grid:
    faces = None
    if len(arrays.get("faces", ())):
        ends = arrays["faceoffsets"].astype(np.int64)
        ends = np.unique(ends[ends > 0])  # other cells have −1, or repeat the offset before
        faces = streamed_faces(arrays["faces"], np.r_[0, ends[:-1]], ends)
    elif len(arrays.get(_LISTED_FACES[0], ())):
        faces = listed_faces(*(arrays[name] for name in _LISTED_FACES))
    points = arrays["points"].reshape(n_points, -1)
    return vtk_grid(points, arrays["connectivity"], arrays["offsets"], arrays["types"], faces)


def _parse(path: Path) -> tuple[Element, bytes]:
    """The XML tree, which parses only if the file is whole, and any appended data."""
    parser = ElementTree.XMLParser()
    with path.open("rb") as file:
        # Appended data need not be XML, so the parser stops before it.
        while chunk := file.read(2**20) + file.readline(2**20):
            if (start := chunk.find(b"<AppendedData")) < 0:
                parser.feed(chunk)
                continue
            chunk += file.read(4096)
            end = chunk.index(b">", start) + 1
            parser.feed(chunk[:end] + b"</AppendedData></VTKFile>")
            root = parser.close()
            first = file.tell() - len(chunk) + chunk.index(b"_", end) + 1
            size = file.seek(0, 2)
            file.seek(max(first, size - 4096))
            if not file.read().rstrip().endswith(b"</VTKFile>"):
                raise InputError("it is truncated: its appended data have no end")
            if any(not 0 <= int(e.get("offset", 0)) < size - first for e in root.iter()):
                raise InputError("it is damaged: an array lies outside its appended data")
            file.seek(first)
            return root, file.read().rpartition(b"</AppendedData")[0]
    return parser.close(), b""


class _Decoder:
    def __init__(self, root: Element, appended: bytes) -> None:
        self.big_endian = root.get("byte_order") == "BigEndian"
        self.header = self.dtype(root.get("header_type", "UInt32"))
        self.compressed = bool(root.get("compressor"))
        starts = sorted({int(e.attrib["offset"]) for e in root.iter() if "offset" in e.attrib})
        self.appended = {
            start: appended[start:end] if _is_raw(root) else appended[start:end].decode("ascii")
            for start, end in zip(starts, [*starts[1:], None], strict=False)
        }
        # Home-made writers count a raw array's header in its length, which ParaView forgives.
        self.surplus = 0
        if _is_raw(root) and not self.compressed and len(starts) > 1:
            stated = int(np.frombuffer(appended, self.header, 1, starts[0])[0])
            self.surplus = self.header.itemsize * (stated == starts[1] - starts[0])

    def dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(name.lower()).newbyteorder(">" if self.big_endian else "<")

    def text(self, element: Element) -> str | bytes:
        if element.get("format") == "appended":
            return self.appended[int(element.attrib["offset"])]
        return _text(element)

    def arrays(self, elements: list[Element]) -> dict[str, Array]:
        numeric = [e for e in elements if not _is_other(e)]
        arrays = {element.attrib["Name"]: self.array(element) for element in numeric}
        if len(arrays) < len(numeric):
            raise InputError("two of its arrays have the same name")
        return arrays

    def array(self, element: Element) -> Array:
        """The values, as `(n, components)`."""
        dtype, text = self.dtype(element.attrib["type"]), self.text(element)
        if element.get("format", "ascii") == "ascii":
            # Text can hold more digits than its declared type.
            values = numbers(text, np.float64 if dtype.kind == "f" else np.int64)
        else:
            values = np.frombuffer(self.payload(text), dtype)
        components = int(element.get("NumberOfComponents") or 1) or 1
        return values.reshape(-1, components)[:, : int(element.get(COMPONENTS, components))]

    def payload(self, text: str | bytes) -> bytes:
        # Header and data are encoded together or apart; padding shows where a part ends.
        raw = (
            text
            if isinstance(text, bytes)
            else b"".join(a2b_base64(f"{part}==") for part in text.split("=") if part)
        )
        if not raw:
            return b""
        width = self.header.itemsize
        first = int(np.frombuffer(raw, self.header, 1)[0])
        if not self.compressed:
            return raw[width : width + first - self.surplus]
        _, block, _, *sizes = np.frombuffer(raw, self.header, 3 + first).tolist()
        check_memory((first - 1) * block)
        ends = np.cumsum([(3 + first) * width, *sizes]).tolist()
        return b"".join(_inflated(raw[a:b], block) for a, b in pairwise(ends))


def _inflated(data: bytes, limit: int) -> bytes:
    stream = zlib.decompressobj()
    try:
        block = stream.decompress(data, limit + 1)
    except zlib.error as error:
        raise InputError(f"it is damaged (zlib: {error})") from error
    if not stream.eof:
        raise InputError("it is damaged: a compressed block does not end where it should")
    return block
