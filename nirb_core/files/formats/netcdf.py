"""The variables of a netCDF file, classic or in HDF5.

SciPy's reader lacks CDF-5, the form of large meshes. The netCDF library reads zeros past the end
of a file that was cut.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.guards import check_memory
from nirb_core.files.hdf5 import check_whole, open_hdf5
from nirb_core.files.steps.pieces import Array

_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
_MISFIT = "it is truncated or damaged: its arrays do not fit its header"


class Variable(NamedTuple):
    """`data` stays on disk until it is read."""

    data: Any
    attributes: Any

    def read(self, index: Any = ()) -> Array:
        if index == ():
            check_memory(self.data.nbytes)
        return np.array(self.data[index], self.data.dtype.newbyteorder("="))


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Variable]]:
    with path.open("rb") as file:
        if (mark := file.read(4)) in (b"CDF\1", b"CDF\2", b"CDF\5"):
            yield _Header(file, mark[3]).variables()
            return
    check_whole(path)
    with open_hdf5(path) as group:
        yield {name: Variable(item, item.attrs) for name, item in group.items()}


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self.bytes, self.position = np.memmap(file, np.uint8, "r"), 4
        self.count_width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def take(self, size: int) -> bytes:
        start, self.position = self.position, self.position + size + -size % 4
        if self.position > len(self.bytes):
            raise InputError(_MISFIT)
        return self.bytes[start : start + size].tobytes()

    def integer(self, width: int = 0) -> int:
        return int.from_bytes(self.take(width or self.count_width))

    def names(self) -> Iterator[str]:
        """Of the entries of a list; the caller takes the rest of each."""
        self.take(4)
        for _ in range(self.integer()):
            yield self.take(self.integer()).decode(errors="replace")

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f">{_TYPES[self.integer(4)]}")

    def attributes(self) -> dict[str, bytes]:
        return {name: self.take(self.dtype().itemsize * self.integer()) for name in self.names()}

    def variables(self) -> dict[str, Variable]:
        records, sizes = self.integer(), [self.integer() for _ in self.names()]
        self.attributes()
        listed = {}
        for name in self.names():
            shape = [sizes[self.integer()] for _ in range(self.integer())]
            attributes, dtype, _ = self.attributes(), self.dtype(), self.integer()
            listed[name] = shape, dtype, self.integer(self.offset_width), attributes
        # A first size of 0 marks a variable with a row in each record.
        rows = [math.prod(s[1:]) * t.itemsize for s, t, *_ in listed.values() if s[:1] == [0]]
        record = rows[0] if len(rows) == 1 else sum(row + -row % 4 for row in rows)
        found = {}
        for name, (shape, dtype, start, attributes) in listed.items():
            strides = [math.prod(shape[k + 1 :]) * dtype.itemsize for k in range(len(shape))]
            if shape[:1] == [0]:
                shape[0], strides[0] = records, record
            try:
                data = np.ndarray(shape, dtype, self.bytes, start * all(shape), strides)
            except (TypeError, ValueError):
                raise InputError(_MISFIT) from None
            found[name] = Variable(data, attributes)
        return found
