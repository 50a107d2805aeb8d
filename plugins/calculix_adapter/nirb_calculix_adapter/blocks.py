"""The records of a .frd file, as text or binary: nodes, elements, and blocks of nodal values.

The format is in the manual of CalculiX GraphiX, under "Result Format". Neither meshio nor VTK
reads it.
"""

import re
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core import InputError

Array: TypeAlias = NDArray[Any]
Analysis: TypeAlias = Literal["time", "sweep", "eigenmodes", "complex modes", "buckling modes"]

# The file's type → (meshio's name, dimension, where each of meshio's nodes stands in the file).
# The file has the nodes of the upright edges before those of the top face.
ELEMENTS: dict[int, tuple[str, int, Sequence[int]]] = {
    1: ("hexahedron", 3, range(8)),
    2: ("wedge", 3, range(6)),
    3: ("tetra", 3, range(4)),
    4: ("hexahedron20", 3, [*range(12), *range(16, 20), *range(12, 16)]),
    5: ("wedge15", 3, [*range(9), *range(12, 15), *range(9, 12)]),
    6: ("tetra10", 3, range(10)),
    7: ("triangle", 2, range(3)),
    8: ("triangle6", 2, range(6)),
    9: ("quad", 2, range(4)),
    10: ("quad8", 2, range(8)),
    11: ("line", 1, range(2)),
    12: ("line3", 1, range(3)),
}
_ID_WIDTHS = {0: 5, 1: 10}  # by a block's format: short or long text
_FLOATS = {2: "<f4", 3: "<f8"}  # or binary
_WIDTH = 12  # of a value in text; no blank need part two of them
_VALUE = re.compile(rb"[-+]?\d*\.\d+E[-+]\d{2,3}?(?=[-+\s]|\d\.|$)|NAN|INF", re.IGNORECASE)
# A binary block has no end mark, and its count can be wrong. The next record starts with a blank
# and three characters, which as an integer exceed every node's and element's number.
_TEXT = 0x20202020


@attrs.frozen
class Block:
    """One field at one time."""

    nodes: Array
    values: Array


@attrs.define
class Frame:
    """The fields at one `value`: a time, a frequency or a buckling factor.

    `step` counts the deck's steps. `mode` is 0 where the file gives no number.
    """

    value: float
    analysis: Analysis
    step: int
    mode: int
    blocks: dict[str, Block | None] = attrs.field(factory=dict)


class File:
    """The file's blocks. `elements` maps a type to rows: place in the file, number, nodes."""

    def __init__(self, data: bytes, fields: Sequence[str] | None) -> None:
        self.nodes: Block | None = None
        self.elements: dict[int, Array] = {}
        self.frames: list[Frame] = []
        self.is_text = True
        self._data, self._at, self._fields, self._increment = data, 0, fields, b""
        self._headers: dict[bytes, list[bytes]] = {}  # of the next block
        try:
            while (line := self._line()).strip() != b"9999":
                self._read(line)
        except InputError:
            raise
        except (ValueError, KeyError, IndexError, OverflowError) as error:
            raise InputError(f"it is damaged before byte {self._at} ({error})") from error

    def _read(self, line: bytes) -> None:
        if line.startswith((b"    2C", b"    3C")):
            if self.elements:
                raise InputError("it holds several meshes, as after *REFINE MESH; one is read")
            # The writer for fluids gives the format, but no count.
            count, form = int(line[6:40].strip() or -1), int(line[40:].strip() or 0)
            if line.startswith(b"    2C"):
                self.nodes, self.is_text = self._values(count, 3, form), form not in _FLOATS
            else:
                self._elements(form)
        elif line.startswith(b"  100C"):
            self._result(line)
        elif line.startswith((b"    1PSTEP", b"    1PMODE")):
            self._headers[line[6:10]] = line[10:].split()
        elif line.strip() and not line.startswith(b"    1"):  # the job's headers
            raise ValueError(f"unknown record {line[:20]!r}")

    def _result(self, line: bytes) -> None:
        time, form = float(line[12:24]), int(line[73:75].strip() or 0)
        count, analysis = int(line[24:36].strip() or -1), int(line[56:58].strip() or 0)
        title = self._line()
        if not title.startswith(b" -4"):
            raise ValueError("a block of results has no name")
        name = title[5:13].decode("ascii").strip()
        if int(title[18:23]) != 1:
            raise InputError(f"{name} is given by material or by element, which is not read")
        components = 0
        for _ in range(int(title[13:18])):
            if not (entity := self._line()).startswith(b" -5"):
                raise ValueError(f"{name} lacks a component")
            components += entity[33:38].strip() != b"1"  # 1: for the viewer to compute, as ALL
        wanted = self._fields is None or name in self._fields
        block = self._values(count, components, form, wanted)
        increment = line[12:24] + line[58:63]
        if increment != self._increment or name in self.frames[-1].blocks:
            self.frames.append(self._frame(time, analysis))
        self._increment, self.frames[-1].blocks[name], self._headers = increment, block, {}

    def _frame(self, value: float, analysis: int) -> Frame:
        """The types are those of CalculiX's frdheader.c, where 3 stands for any other analysis."""
        _, increment, step, *_ = [*map(int, self._headers.get(b"STEP", [])), 1, 1, 1]
        mode = int(self._headers.get(b"MODE", [b"0"])[0])
        kinds: dict[int, Analysis] = {
            1: "time" if increment else "sweep",  # *STEADY STATE DYNAMICS counts no increments
            2: "eigenmodes",
            3: "complex modes" if mode else "time",
            4: "buckling modes",
        }
        return Frame(value, kinds.get(analysis, "time"), step, mode)

    def _values(self, count: int, components: int, form: int, wanted: bool = True) -> Block | None:
        if form in _FLOATS:
            record = np.dtype([("node", "<i4"), ("values", _FLOATS[form], (components,))])
            most = max(0, min(count, (len(self._data) - self._at - 4) // record.itemsize + 1))
            numbers = np.ndarray(most, "<i4", self._data, self._at, (record.itemsize,))
            rows = self._binary(record, int(np.r_[np.flatnonzero(numbers >= _TEXT), count][0]))
            with np.errstate(invalid="ignore"):  # a NaN is refused later, by its field's name
                return Block(rows["node"], rows["values"].astype(np.float64)) if wanted else None
        text, start = self._text(), 3 + _ID_WIDTHS[form]
        if not wanted:
            return None
        length = start + components * _WIDTH + 1
        if len(text) == count * length and text[length - 1 :: length] == b"\n" * count:
            columns = [("key", "S3"), ("node", f"S{start - 3}")]
            record = np.dtype([*columns, ("values", f"S{_WIDTH}", (components,)), ("end", "S1")])
            rows = np.frombuffer(text, record)
            return Block(rows["node"].astype(np.int64), rows["values"].astype(np.float64))
        # Continued lines, or exponents of three digits.
        lines = text.splitlines()
        nodes = np.array([line[3:start] for line in lines if line.startswith(b" -1")], np.int64)
        rest = b" ".join(line[start:] for line in lines)
        values = np.array(_VALUE.findall(rest), np.float64)
        # CalculiX counts the nodes of a set before it knows which of them have values.
        if len(nodes) > count >= 0 or _VALUE.sub(b"", rest).strip():
            raise ValueError("a block holds more than its numbers")
        return Block(nodes, values.reshape(len(nodes), components))

    def _elements(self, form: int) -> None:
        rows: dict[int, list[list[int]]] = {}
        if form in _FLOATS:
            # The block's count is of no use: it takes a composite shell's layers for one element.
            n = 0
            while int.from_bytes(self._data[self._at : self._at + 4], "little") < _TEXT:
                number, kind, _, _ = self._binary(np.dtype("<i4"), 4).tolist()
                nodes = self._binary(np.dtype("<i4"), len(_element(kind)[2]))
                rows.setdefault(kind, []).append([n := n + 1, number, *nodes.tolist()])
        else:
            width, row = _ID_WIDTHS[form], []
            for n, line in enumerate(self._text().splitlines()):
                if line.startswith(b" -1"):
                    row = [n, int(line[3 : 3 + width])]
                    rows.setdefault(int(line[3 + width : 8 + width]), []).append(row)
                else:
                    line = line.rstrip()
                    row += [int(line[at : at + width]) for at in range(3, len(line), width)]
        for kind, block in rows.items():
            shape = len(block), 2 + len(_element(kind)[2])
            self.elements[kind] = np.array(block, np.int64).reshape(shape)

    def _line(self) -> bytes:
        if (end := self._data.find(b"\n", self._at)) < 0:
            if self._data[self._at :].strip() == b"9999":
                return b"9999"
            raise InputError("it is cut short, or no CalculiX result: its last record is not 9999")
        line, self._at = self._data[self._at : end], end + 1
        return line.rstrip(b"\r")

    def _text(self) -> bytes:
        """The lines up to the end of the block."""
        if (end := self._data.find(b"\n -3", self._at - 1)) < 0:
            raise InputError("it is cut short inside a block")
        text, self._at = self._data[self._at : end + 1], end + 1
        self._line()
        return text.replace(b"\r", b"")

    def _binary(self, record: np.dtype[Any], count: int) -> Array:
        start, self._at = self._at, self._at + count * record.itemsize
        if not start <= self._at <= len(self._data):
            raise InputError("it is cut short inside a block")
        return np.frombuffer(self._data, record, count, start)


def _element(kind: int) -> tuple[str, int, Sequence[int]]:
    if kind not in ELEMENTS:
        raise InputError(f"it has an element of type {kind}; the format has types 1 to 12")
    return ELEMENTS[kind]


def rows_of(ids: Array, wanted: Array) -> Array:
    """Where each of `wanted` stands in `ids`."""
    order = np.argsort(ids, kind="stable")
    places = np.searchsorted(ids, wanted, sorter=order)
    if (places == len(ids)).any() or (ids[order[places]] != wanted).any():
        raise InputError("an element names a node that the file does not list")
    return np.asarray(order[places])
