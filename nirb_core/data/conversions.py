"""Meshes and fields as the objects of PyVista and xarray."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import import_extra
from nirb_core.data.mesh import Mesh, cell_order, has_geometry
from nirb_core.data.polytopes import unpack_polygons, unpack_polyhedra

# Where VTK's name is not meshio's in capitals.
_VTK_NAMES = {
    "line3": "QUADRATIC_EDGE",
    "triangle6": "QUADRATIC_TRIANGLE",
    "quad8": "QUADRATIC_QUAD",
    "quad9": "BIQUADRATIC_QUAD",
    "tetra10": "QUADRATIC_TETRA",
    "hexahedron20": "QUADRATIC_HEXAHEDRON",
    "hexahedron27": "TRIQUADRATIC_HEXAHEDRON",
    "wedge15": "QUADRATIC_WEDGE",
    "wedge18": "BIQUADRATIC_QUADRATIC_WEDGE",
    "pyramid13": "QUADRATIC_PYRAMID",
    "pyramid14": "QUADRATIC_PYRAMID",  # VTK has none with a node amid the base, so that one is left
}


def pyvista_grid(mesh: Mesh) -> Any:
    """The mesh, with its cells in their order. PyVista's `from_meshio` would group them by type."""
    pyvista = import_extra("pyvista", "pyvista", "to_pyvista")
    codes = [pyvista.CellType[_VTK_NAMES.get(name, name.upper())] for name in mesh.cells]
    types = np.repeat(codes, [len(block) for block in mesh.cells.values()])
    parts = [_entries(name, block) for name, block in mesh.cells.items()]
    sizes, entries = map(np.concatenate, zip(*parts, strict=True))
    order = cell_order(mesh)
    sources, sizes = (sizes.cumsum() - sizes)[order], sizes[order]
    starts = sizes.cumsum() - sizes
    entries = entries[(sources - starts).repeat(sizes) + np.arange(len(entries))]
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)])
    return pyvista.UnstructuredGrid(np.insert(entries, starts, sizes), types[order], points)


def _entries(name: str, block: Indices) -> tuple[Indices, Indices]:
    """How many numbers describe each cell to VTK, and all these numbers."""
    if name == "polygon":
        return unpack_polygons(block)
    if name == "polyhedron":
        counts, sizes, corners = unpack_polyhedra(block)
        faces = np.insert(corners, sizes.cumsum() - sizes, sizes)
        lengths = np.add.reduceat(sizes + 1, counts.cumsum() - counts)
        return lengths + 1, np.insert(faces, lengths.cumsum() - lengths, counts)
    block = block[:, :13] if name == "pyramid14" else block
    return np.full(len(block), block.shape[1]), block.ravel()


def xarray_dataset(
    mesh: Mesh, times: Floats, point_data: Mapping[str, Floats], cell_data: Mapping[str, Floats]
) -> Any:
    xarray, taken = import_extra("xarray", "xarray", "to_xarray"), {*point_data, *cell_data}

    def free(name: str) -> str:
        return free(f"{name}_") if name in taken else name

    variables, coordinates = {}, {free("time"): (free("time"), times.copy())}
    for location, data in ("point", point_data), ("cell", cell_data):
        for name, u in data.items():
            key = free(f"{name}_point") if location == "point" and name in cell_data else name
            place = location if has_geometry(mesh) else f"{key}_unknown"
            dimensions = [free(word) for word in ("time", place, f"{key}_component")]
            variables[key] = dimensions[: u.ndim], u.copy()
        if data and has_geometry(mesh):
            x, prefix = (mesh.points, "") if location == "point" else (_centres(mesh), "cell_")
            for axis, column in zip("xyz", x.T, strict=False):
                coordinates[free(prefix + axis)] = free(location), column.copy()
    return xarray.Dataset(variables, coordinates)


def _centres(mesh: Mesh) -> Floats:
    """The mean of each cell's nodes. The rows of polygons and polyhedra repeat some."""
    centres = np.empty((mesh.n_cells, mesh.dim))
    for name, block in mesh.cells.items():
        nodes = np.sort(block)
        first = np.diff(nodes, prepend=-1) != 0
        sums = np.einsum("cn,cnx->cx", first, mesh.points[nodes])
        centres[mesh.cell_numbers[name]] = sums / first.sum(axis=1, keepdims=True)
    return centres
