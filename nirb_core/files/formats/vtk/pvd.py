"""ParaView's own series: `u.pvd` lists `u_vtu/u_0000.vtu`, `u_vtu/u_0001.vtu` ..."""

import os
import re
import zlib
from base64 import b64encode
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import in_space
from nirb_core.data.mesh import Mesh
from nirb_core.data.regions import parts_of
from nirb_core.files.formats.vtk.cells import vtk_arrays
from nirb_core.files.publish import COMPONENTS, MOVING, REGION, SIGNATURE, publish
from nirb_core.files.result import Field, Result, fields_of, motion_of

_HEAD = f'<?xml version="1.0"?>\n<!-- {SIGNATURE} -->\n'.encode()
_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}
_BLOCK_BYTES = 2**20


def write_pvd(path: Path, result: Result) -> None:
    fields = list(fields_of(result))
    folder, old_steps = _data_folder(path)
    names = [f"{folder}/{path.stem}_{n:04d}.vtu" for n in range(len(result.times))]

    def write_steps(stage: Path) -> None:
        (stage / folder).mkdir()
        cells, motion = b"".join(_cells(result.mesh)), motion_of(result)
        for n, name in enumerate(names):
            if motion or not n:
                points = in_space(motion.step(n) if motion else result.mesh.points)
                mesh = b"".join(
                    [b"<Points>\n", *_array("Points", points, level=1), b"</Points>\n", cells]
                )
            with (stage / name).open("wb") as file:
                file.writelines(_step(result, fields, n, mesh))

    def index_text(prefix: str) -> str:
        if (prefix + folder)[1] == ":":  # ParaView would take it for a drive, on any system
            prefix = f"./{prefix}"
        entries = "".join(
            f'<DataSet timestep="{float(t)!r}" part="0" file={quoteattr(prefix + name)}/>\n'
            for t, name in zip(result.times, names, strict=True)
        )
        return (
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
        )

    publish(path, write_steps, index_text, old_steps)


def _data_folder(index: Path) -> tuple[str, list[Path]]:
    """The first folder name that holds no steps but our own, and those steps."""
    step_name = re.compile(rf"{re.escape(index.stem)}_\d{{4,}}\.vtu")
    for n in count():
        folder = index.with_name(f"{index.stem}_vtu{n or ''}")
        if not os.path.lexists(folder):
            break
        if folder.is_dir() and os.access(folder, os.R_OK | os.W_OK):
            steps = [file for file in folder.iterdir() if step_name.fullmatch(file.name)]
            if all(map(_is_ours, steps)):
                return folder.name, steps
    return folder.name, []


def _is_ours(step: Path) -> bool:
    try:
        with step.open("rb") as file:
            return file.read(len(_HEAD)) == _HEAD
    except OSError:
        return False


def _step(result: Result, fields: list[Field], n: int, mesh: bytes) -> Iterator[bytes]:
    yield _HEAD
    yield (
        b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        b'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
    )
    yield b"<FieldData>\n"
    yield from _array("TimeValue", np.array([result.times[n]], "<f8"), ' NumberOfTuples="1"')
    if motion_of(result):
        yield from _array(MOVING, np.ones(1, "u1"), ' NumberOfTuples="1"')
    for name, region in result.mesh.regions.items() if n == 0 else ():
        for part, rows in parts_of(region).items():
            if len(rows):
                yield from _array(
                    f"{REGION}.{part}.{name}", rows, f' NumberOfTuples="{len(rows)}"', 1
                )
    yield b"</FieldData>\n"
    sizes = result.mesh.n_points, result.mesh.n_cells
    yield b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % sizes
    yield mesh
    for location, tag in (("point", b"PointData"), ("cell", b"CellData")):
        yield b"<%s>\n" % tag
        for field in fields:
            if field.location == location:
                padded = f' {COMPONENTS}="2"' if field.components == 2 else ""
                yield from _array(field.name, field.padded_step(n), padded)
        yield b"</%s>\n" % tag
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _cells(mesh: Mesh) -> Iterator[bytes]:
    """Only the mesh, which every step repeats, is worth compressing."""
    yield b"<Cells>\n"
    for name, array in vtk_arrays(mesh).items():
        yield from _array(name, array, level=1)
    yield b"</Cells>\n"


def _array(name: str, values: NDArray[Any], more: str = "", level: int = 0) -> Iterator[bytes]:
    raw = np.ascontiguousarray(values).data.cast("B")
    starts = range(0, len(raw), _BLOCK_BYTES)
    blocks = [zlib.compress(raw[start : start + _BLOCK_BYTES], level) for start in starts]
    header = [len(blocks), _BLOCK_BYTES, len(raw) % _BLOCK_BYTES, *map(len, blocks)]
    yield (
        f'<DataArray type="{_TYPES[values.dtype.str]}" Name={quoteattr(name)} '
        f'NumberOfComponents="{values[0].size}"{more} format="binary">'
    ).encode()
    yield b64encode(np.array(header, "<u8").tobytes())
    yield b64encode(b"".join(blocks))
    yield b"</DataArray>\n"
