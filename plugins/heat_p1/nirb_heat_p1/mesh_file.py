"""Reading the mesh alone from a file."""

import contextlib
import io
import logging
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import nirb_core
from nirb_core import InputError, Mesh, NirbError

# meshio.read prints and exits on a bad file; the readers of these modules raise.
FORMATS = {".msh": "gmsh", ".mesh": "medit", ".vtk": "vtk", ".vtu": "vtu", ".xdmf": "xdmf"}

log = logging.getLogger(__name__)


def read_mesh(path: Path) -> Mesh:
    if not path.is_file():
        raise InputError(f"heat_p1: the mesh file {path} does not exist")
    if mesh := _freefem_mesh(path):
        return mesh
    # nirb's reader knows more dialects than meshio, but wants a field in the file.
    with contextlib.suppress(NirbError):
        return nirb_core.read_result(path).mesh

    import meshio

    kind, remarks = FORMATS[path.suffix.lower()], io.StringIO()
    try:
        if kind == "vtu" and path.read_bytes().count(b"<Piece") > 1:
            raise InputError("it has several pieces; merge them")  # meshio would keep one
        with contextlib.redirect_stderr(remarks):
            data = getattr(meshio, kind).read(str(path))
        if "not closed" in remarks.getvalue():
            raise InputError("it is cut short")
        log.debug("meshio read %s. %s", path, remarks.getvalue())
        return Mesh(data.points, {name: np.asarray(c) for name, c in data.cells_dict.items()})
    except Exception as error:  # the readers raise whatever their parsing trips on
        reason = str(error) or "it is damaged, or in another format"
        raise InputError(f"heat_p1: cannot read {path} as a {kind} mesh: {reason}") from error


def _freefem_mesh(path: Path) -> Mesh | None:
    """The two forms of FreeFem++'s `savemesh` that meshio does not read, or None for any other."""
    if path.suffix.lower() not in (".msh", ".mesh"):
        return None
    try:
        data = path.read_bytes()
        # The counts of vertices, cells and boundary faces; then a row for each, ending in a label.
        if head := re.match(rb"\s*+(\d+) +(\d+) +(\d+)\s*\n(.*)", data):
            n, m, faces = map(int, head.groups()[:3])
            dim, words = len(head[4].split()) - 1, data.split()[3:]
            vertices, cells = words[: n * (dim + 1)], words[n * (dim + 1) :][: m * (dim + 2)]
            if len(words) != (n + faces) * (dim + 1) + m * (dim + 2):
                raise InputError("its rows do not fit the counts in its first line")
        elif b"SubDomainFromGeom" in data:  # Medit's form, with the sections of a 2-D geometry
            dim, words = 2, re.sub(rb'"[^"\n]*"', b"", data).split()
            if words[-1] != b"End":
                raise InputError("it is cut short")
            vertices, cells = _section(words, b"Vertices", 3), _section(words, b"Triangles", 4)
        else:
            return None
        if dim not in (2, 3) or b"Quadrilaterals" in words:
            raise InputError("it must hold triangles or tetrahedra alone")
        points = np.array(vertices, dtype=np.float64).reshape(-1, dim + 1)[:, :dim]
        corners = np.array(cells, dtype=np.int64).reshape(-1, dim + 2)[:, :-1] - 1
        return Mesh(points, {"triangle" if dim == 2 else "tetra": corners})
    except (OSError, ValueError, IndexError, OverflowError) as error:
        raise InputError(f"heat_p1: cannot read {path} as a FreeFem++ mesh: {error}") from error


def _section(words: list[bytes], name: bytes, width: int) -> list[bytes]:
    start = words.index(name) + 2
    end = start + width * int(words[start - 1])
    if not words[end].isalpha():
        raise InputError(f"its {name.decode()} do not fit their count")
    return words[start:end]


def companions(path: Path) -> list[Path]:
    """The files in which an XDMF file keeps its arrays."""
    if path.suffix.lower() != ".xdmf":
        return []
    try:
        items = ElementTree.parse(path).iter("DataItem")
    except (OSError, ElementTree.ParseError) as error:
        raise InputError(f"heat_p1: cannot read the mesh file {path}: {error}") from error
    names = {
        text.rpartition(":")[0] if item.get("Format") == "HDF" else text
        for item in items
        if item.get("Format") in ("HDF", "Binary") and (text := (item.text or "").strip())
    }
    return [path.parent / name for name in sorted(names)]
