"""VTK's XML grids. Arrays stored as text or base64 are decoded here; the rest goes to vtk."""

import zlib
from binascii import a2b_base64
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import Location
from nirb_core.files.formats import through_vtk
from nirb_core.files.publish import COMPONENTS
from nirb_core.files.steps.pieces import Array, Grids, Key, Piece, numbers, time_in, vtk_grid

_SECTIONS: dict[Location, str] = {"point": "PointData", "cell": "CellData"}


def read_vtk_xml(path: Path, grids: Grids) -> list[Piece]:
    root, appended = _parse(path)
    kind, compressor = root.get("type", ""), root.get("compressor", "")
    if root.tag != "VTKFile":
        raise InputError(f"it is not a VTK file: its root is <{root.tag}>")
    if kind != "UnstructuredGrid":
        return [through_vtk.read_xml(path, kind, kind)]
    if root.find("AppendedData[@encoding='raw']") is not None:
        return [through_vtk.read_xml(path, kind, "raw appended data")]
    if compressor not in ("", "vtkZLibDataCompressor"):
        return [through_vtk.read_xml(path, kind, f"compressed by {compressor}")]

    decoder = _Decoder(root, appended)
    time = time_in(decoder.arrays(root.findall("UnstructuredGrid/FieldData/DataArray")))
    pieces = []
    for piece in root.iterfind("UnstructuredGrid/Piece"):
        if not int(piece.attrib["NumberOfCells"]):
            continue
        cells = {array.get("Name"): array for array in piece.iterfind("Cells/DataArray")}
        mesh = [
            piece.findall("Points/DataArray")[0],
            *(cells[name] for name in ("connectivity", "offsets", "types")),
        ]
        if (text := tuple(map(decoder.text, mesh))) not in grids:
            points, *rest = map(decoder.array, mesh)
            points = points.reshape(int(piece.attrib["NumberOfPoints"]), -1)
            grids[text] = vtk_grid(points, *(array.ravel() for array in rest))
        data: dict[Key, Array] = {
            (location, name): values
            for location, tag in _SECTIONS.items()
            for name, values in decoder.arrays(piece.findall(f"{tag}/DataArray")).items()
        }
        pieces.append(Piece(grids[text], data, time))
    return pieces


def _parse(path: Path) -> tuple[Element, bytes]:
    """The XML tree, which parses only if the file is whole, and any appended base64 text."""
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
            raw = root.find("AppendedData[@encoding='raw']") is not None
            return root, b"" if raw else file.read().rpartition(b"</AppendedData")[0]
    return parser.close(), b""


class _Decoder:
    def __init__(self, root: Element, appended: bytes) -> None:
        self.big_endian = root.get("byte_order") == "BigEndian"
        self.header = self.dtype(root.get("header_type", "UInt32"))
        self.compressed = bool(root.get("compressor"))
        starts = sorted({int(e.attrib["offset"]) for e in root.iter() if "offset" in e.attrib})
        self.appended = {
            start: appended[start:end].decode("ascii")
            for start, end in zip(starts, [*starts[1:], None], strict=False)
        }

    def dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(name.lower()).newbyteorder(">" if self.big_endian else "<")

    def text(self, element: Element) -> str:
        if element.get("format") == "appended":
            return self.appended[int(element.attrib["offset"])]
        return "".join([element.text or "", *(child.tail or "" for child in element)])

    def arrays(self, elements: list[Element]) -> dict[str, Array]:
        numeric = [e for e in elements if e.get("type") not in ("String", "Bit") and e.get("Name")]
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

    def payload(self, text: str) -> bytes:
        # Header and data are encoded together or apart; padding shows where a part ends.
        raw = b"".join(a2b_base64(f"{part}==") for part in text.split("=") if part)
        width = self.header.itemsize
        first = int(np.frombuffer(raw, self.header, 1)[0])
        if not self.compressed:
            return raw[width : width + first]
        sizes = np.frombuffer(raw, self.header, first, 3 * width).tolist()
        ends = np.cumsum([(3 + first) * width, *sizes]).tolist()
        return b"".join(zlib.decompress(raw[a:b]) for a, b in pairwise(ends))
