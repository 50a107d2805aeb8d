"""CalculiX's result file, as text or binary: nodes, elements, and blocks of nodal values.

The format is in the manual of CalculiX GraphiX, under "Result Format". Neither meshio nor VTK
reads it.
"""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core import InputError, Mesh, NirbWarning, Trajectory

Array: TypeAlias = NDArray[Any]

# The file's type → (meshio's name, dimension, where each of meshio's nodes stands in the file).
# The file has the nodes of the upright edges before those of the top face.
_ELEMENTS: dict[int, tuple[str, int, Sequence[int]]] = {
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
_MODAL = (2, 4)  # the analysis types of eigenmodes and of buckling modes


@attrs.frozen
class _Block:
    """One field at one time."""

    nodes: Array
    values: Array


@attrs.define
class _Frame:
    time: float
    modal: bool
    blocks: dict[str, _Block | None] = attrs.field(factory=dict)


def read_frd(path: Path, fields: Sequence[str] | None = None) -> Trajectory:
    """Read the point data of `fields` at the times that hold them all, or those of all times."""
    file = _File(path.read_bytes(), fields)
    if file.nodes is None or not file.elements:
        raise InputError("it holds no mesh")
    frames = _in_time(file.frames, path)
    dim = max(_ELEMENTS[kind][1] for kind in file.elements)
    cells = {k: block for k, block in file.elements.items() if _ELEMENTS[k][1] == dim}
    if lower := [_ELEMENTS[kind][0] for kind in file.elements if kind not in cells]:
        _warn(f"{path.name}: left out the {', '.join(lower)} elements beside the {dim}-D ones")
    ids = np.unique(np.concatenate([block[:, 1:].ravel() for block in cells.values()]))
    ids = file.nodes.nodes[np.isin(file.nodes.nodes, ids)]  # in the file's order
    frames, names, ids = _chosen(frames, fields, ids, path)

    blocks, numbers = {}, {}
    for kind, block in cells.items():
        name, _, order = _ELEMENTS[kind]
        _rows(file.nodes.nodes, block[:, 1:])
        block = block[np.isin(block[:, 1:], ids).all(axis=1)]
        blocks[name], numbers[name] = _rows(ids, block[:, 1:][:, list(order)]), block[:, 0]
    if not any(map(len, blocks.values())):
        raise InputError(f"the nodes that hold {', '.join(names)} make up no element")
    points = file.nodes.values[_rows(file.nodes.nodes, ids)]
    data = {}
    for name in names:
        steps = [b.values[_rows(b.nodes, ids)] for frame in frames if (b := frame.blocks[name])]
        if len({step.shape for step in steps}) > 1:
            raise InputError(f"the number of components of {name} changes in time")
        data[name] = np.array(steps)
    mesh = Mesh(points, blocks, cell_numbers=numbers)
    return Trajectory(mesh, [frame.time for frame in frames], data)


def _in_time(frames: list[_Frame], path: Path) -> list[_Frame]:
    """The frames with increasing times. Modes are numbered instead: two may share a frequency."""
    frames = [frame for frame in frames if frame.blocks]
    if not frames:
        raise InputError("it holds no results: the deck asks for them with *NODE FILE or *EL FILE")
    if all(frame.modal for frame in frames):
        return [attrs.evolve(frame, time=n) for n, frame in enumerate(frames, 1)]
    if any(frame.modal for frame in frames):
        _warn(f"{path.name}: left out the modes, which have no time, beside the other steps")
    kept: list[_Frame] = []
    for frame in (frame for frame in frames if not frame.modal):
        if kept and frame.time == kept[-1].time:
            if frame.blocks.keys() & kept[-1].blocks.keys():
                _warn(f"{path.name}: of the steps at t = {frame.time:g}, only the last is read")
            kept[-1].blocks |= frame.blocks
        else:
            kept.append(frame)
    return kept


def _chosen(
    frames: list[_Frame], fields: Sequence[str] | None, ids: Array, path: Path
) -> tuple[list[_Frame], list[str], Array]:
    """The frames and the fields to read, and those of the nodes `ids` that hold them all."""
    written = list(dict.fromkeys(name for frame in frames for name in frame.blocks))

    def covered(name: str, frames: list[_Frame]) -> Array:
        held = np.ones(len(ids), bool)
        for block in (frame.blocks[name] for frame in frames):
            if block and not np.array_equal(block.nodes, ids):
                held &= np.isin(ids, block.nodes)
        return held

    if fields:
        names, wanted = list(fields), [f for f in frames if f.blocks.keys() & set(fields)]
        frames = [frame for frame in wanted if frame.blocks.keys() >= set(fields)]
        if not frames:
            raise InputError(f"no time holds all of {', '.join(fields)}")
        if len(frames) < len(wanted):
            _warn(f"{path.name}: left out the times that lack one of {', '.join(fields)}")
    else:
        names = [name for name in written if all(name in frame.blocks for frame in frames)]
        names = names or list(frames[-1].blocks)
        frames = [frame for frame in frames if frame.blocks.keys() >= set(names)]
        names = [name for name in names if covered(name, frames).all()] or names
        if lacking := [name for name in written if name not in names]:
            _warn(
                f"left out fields that some times or nodes lack: {', '.join(lacking)}. "
                "Name the wanted ones in `fields` to silence this."
            )
    held = np.all([covered(name, frames) for name in names], axis=0)
    if not held.all():
        _warn(f"{path.name}: the mesh is cut to the {held.sum()} of {len(ids)} nodes with values")
    return frames, names, ids[held]


def _rows(ids: Array, wanted: Array) -> Array:
    """Where each of `wanted` stands in `ids`."""
    order = np.argsort(ids, kind="stable")
    places = np.searchsorted(ids, wanted, sorter=order)
    if (places == len(ids)).any() or (ids[order[places]] != wanted).any():
        raise InputError("an element names a node that the file does not list")
    return np.asarray(order[places])


class _File:
    """The file's blocks. `elements` maps a type to rows: the place in the file, then the nodes."""

    def __init__(self, data: bytes, fields: Sequence[str] | None) -> None:
        self.nodes: _Block | None = None
        self.elements: dict[int, Array] = {}
        self.frames: list[_Frame] = []
        self._data, self._at, self._fields, self._step = data, 0, fields, b""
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
            words = line[6:].split()
            count, form = (int(words[0]), int(words[-1])) if len(words) > 1 else (-1, 0)
            if line.startswith(b"    2C"):
                self.nodes = self._values(count, 3, form)
            else:
                self._elements(count, form)
        elif line.startswith(b"  100C"):
            self._result(line)
        elif line.strip() and not line.startswith(b"    1"):  # headers of the job and of a step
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
        step = line[12:24] + line[58:63]
        if step != self._step or name in self.frames[-1].blocks:
            self.frames.append(_Frame(time, analysis in _MODAL))
        self._step, self.frames[-1].blocks[name] = step, block

    def _values(self, count: int, components: int, form: int, wanted: bool = True) -> _Block | None:
        if form in _FLOATS:
            record = np.dtype([("node", "<i4"), ("values", _FLOATS[form], (components,))])
            rows = self._binary(record, count)
            with np.errstate(invalid="ignore"):  # a NaN is refused later, by its field's name
                return _Block(rows["node"], rows["values"].astype(np.float64)) if wanted else None
        text, start = self._text(), 3 + _ID_WIDTHS[form]
        if not wanted:
            return None
        length = start + components * _WIDTH + 1
        if len(text) == count * length and text[length - 1 :: length] == b"\n" * count:
            columns = [("key", "S3"), ("node", f"S{start - 3}")]
            record = np.dtype([*columns, ("values", f"S{_WIDTH}", (components,)), ("end", "S1")])
            rows = np.frombuffer(text, record)
            return _Block(rows["node"].astype(np.int64), rows["values"].astype(np.float64))
        # Continued lines, or exponents of three digits.
        lines = text.splitlines()
        nodes = np.array([line[3:start] for line in lines if line.startswith(b" -1")], np.int64)
        rest = b" ".join(line[start:] for line in lines)
        values = np.array(_VALUE.findall(rest), np.float64)
        # CalculiX counts the nodes of a set before it knows which of them have values.
        if len(nodes) > count >= 0 or _VALUE.sub(b"", rest).strip():
            raise ValueError("a block holds more than its numbers")
        return _Block(nodes, values.reshape(len(nodes), components))

    def _elements(self, count: int, form: int) -> None:
        rows: dict[int, list[list[int]]] = {}
        if form in _FLOATS:
            for n in range(count):
                kind = int(self._binary(np.dtype("<i4"), 4)[1])
                nodes = self._binary(np.dtype("<i4"), len(_element(kind)[2]))
                rows.setdefault(kind, []).append([n, *nodes.tolist()])
        else:
            width, row = _ID_WIDTHS[form], []
            for n, line in enumerate(self._text().splitlines()):
                if line.startswith(b" -1"):
                    rows.setdefault(int(line[3 + width : 8 + width]), []).append(row := [n])
                else:
                    line = line.rstrip()
                    row += [int(line[at : at + width]) for at in range(3, len(line), width)]
        for kind, block in rows.items():
            shape = len(block), 1 + len(_element(kind)[2])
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
    if kind not in _ELEMENTS:
        raise InputError(f"it has an element of type {kind}; the format has types 1 to 12")
    return _ELEMENTS[kind]


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)
