"""Cells between VTK's arrays and nirb's blocks."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from nirb_core.data.arrays import Indices, ranges
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, cell_order
from nirb_core.data.polytopes import (
    pack_polygons,
    pack_polyhedra,
    unpack_polygons,
    unpack_polyhedra,
)
from nirb_core.files.formats.cells import SHAPES, VTK_CODES
from nirb_core.files.steps.pieces import Array, Block, Grid, in_order

# Of all polyhedra in turn: each one's number of faces, each face's of corners, and the corners.
Faces: TypeAlias = tuple[Indices, Indices, Indices]

POLYHEDRON, _POLYGON, _LAGRANGE_HEXAHEDRON = 42, 7, 72
# code → (name, dimension, our type for each number of nodes)
_FAMILIES: dict[int, tuple[str, int, dict[int, str]]] = {
    **{code: (name, SHAPES[name][0], {SHAPES[name][1]: name}) for name, code in VTK_CODES.items()},
    0: ("empty", 0, {}),
    2: ("polyvertex", 0, {}),
    7: ("polygon", 2, {3: "triangle", 4: "quad"}),
    8: ("pixel", 2, {4: "quad"}),
    11: ("voxel", 3, {8: "hexahedron"}),
    30: ("quadratic-linear quad", 2, {}),
    34: ("biquadratic triangle", 2, {}),
    36: ("quadratic polygon", 2, {}),
    68: ("Lagrange curve", 1, {2: "line", 3: "line3"}),
    69: ("Lagrange triangle", 2, {3: "triangle", 6: "triangle6"}),
    70: ("Lagrange quadrilateral", 2, {4: "quad", 9: "quad9"}),
    71: ("Lagrange tetrahedron", 3, {4: "tetra", 10: "tetra10"}),
    72: ("Lagrange hexahedron", 3, {8: "hexahedron", 27: "hexahedron27"}),
    73: ("Lagrange wedge", 3, {6: "wedge", 18: "wedge18"}),
    # Beyond the first degree, a Bézier cell's values are not those at its nodes.
    75: ("Bézier curve", 1, {2: "line"}),
    76: ("Bézier triangle", 2, {3: "triangle"}),
    77: ("Bézier quadrilateral", 2, {4: "quad"}),
    78: ("Bézier tetrahedron", 3, {4: "tetra"}),
    79: ("Bézier hexahedron", 3, {8: "hexahedron"}),
    80: ("Bézier wedge", 3, {6: "wedge"}),
}
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_CHAINS = {4: ("line", 1), 6: ("triangle", 2)}  # polylines and triangle strips
_PRISMS = {15: 5, 16: 6}  # the corners of the base
_MISFIT = "the cells' types, offsets and connectivity do not fit together"


def vtk_grid(
    points: Array, connectivity: Array, ends: Array, types: Array, faces: Faces | None = None
) -> Grid:
    """A grid from VTK's arrays: cell k has the nodes `connectivity[ends[k - 1] : ends[k]]`.

    Without `faces`, a polyhedron lists its faces in place of its nodes, as in a legacy file.
    """
    connectivity, ends = connectivity.astype(np.int64), ends.astype(np.int64)
    sizes = _lengths(ends)
    if len(ends) != len(types) or sizes.sum() != len(connectivity) or (sizes < 0).any():
        raise InputError(_MISFIT)
    blocks = []
    for code in in_order(types):
        rows = np.flatnonzero(types == code)
        starts, own = ends[rows] - sizes[rows], sizes[rows]
        if code == POLYHEDRON:
            faces = faces or streamed_faces(connectivity, starts, ends[rows])
            if len(faces[0]) != len(rows):
                raise InputError(_MISFIT)
            blocks.append(Block("polyhedron", 3, pack_polyhedra(*faces), rows))
        elif code == _POLYGON and own.max() > 4:
            corners = connectivity[ranges(starts, own)]
            blocks.append(Block("polygon", 2, pack_polygons(own, corners), rows))
        elif code in _CHAINS:
            blocks += _links(code, connectivity, starts, own, rows)
        else:
            for size in in_order(own):
                nodes = connectivity[starts[own == size, None] + np.arange(size)]
                blocks.append(_block(code, points, nodes, rows[own == size]))
    return Grid(points, blocks, len(types))


def _block(code: int, points: Array, nodes: Indices, rows: Indices) -> Block:
    size = nodes.shape[1]
    if size == 2 * (n := _PRISMS.get(code, -1)):
        sides = [(k, (k + 1) % n, (k + 1) % n + n, k + n) for k in range(n)]
        corners = nodes[:, np.concatenate([np.arange(n)[::-1], np.arange(n, size), *sides])]
        sizes = np.tile([n, n, *[4] * n], len(rows))
        prisms = pack_polyhedra(np.full(len(rows), n + 2), sizes, corners.ravel())
        return Block("polyhedron", 3, prisms, rows)
    family, dim, names = _FAMILIES.get(code, (f"VTK type {code}", 3, {}))
    if size in names and code in _ORDERS:
        nodes = nodes[:, _ORDERS[code]]
    if (code, size) == (_LAGRANGE_HEXAHEDRON, 27):
        # Files before version 2.1 swap the last two edges, and not every writer gives a true one.
        x = points[nodes[0]]
        gaps = np.linalg.norm(x[18:20] - (x[2] + x[6]) / 2, axis=1)
        if gaps[1] < gaps[0]:
            nodes[:, [18, 19]] = nodes[:, [19, 18]]
    return Block(names.get(size, f"{size}-node {family}"), dim, nodes, rows)


def _links(
    code: int, connectivity: Indices, starts: Indices, sizes: Indices, rows: Indices
) -> Iterator[Block]:
    """The segments of polylines or the triangles of strips. Each has its chain's cell data."""
    name, dim = _CHAINS[code]
    counts = np.maximum(sizes - dim, 0)
    firsts = ranges(starts, counts)
    nodes = connectivity[firsts[:, None] + np.arange(dim + 1)]
    if dim == 1:
        yield Block(name, dim, nodes, rows.repeat(counts))
        return
    odd = (firsts - starts.repeat(counts)) % 2 == 1
    nodes[odd] = nodes[odd][:, [1, 0, 2]]
    real = (nodes != np.roll(nodes, 1, axis=1)).all(axis=1)  # a strip turns by repeating a point
    yield Block(name, dim, nodes[real], rows.repeat(counts)[real])


def streamed_faces(stream: Array, starts: Array, ends: Array) -> Faces:
    """From runs of `stream`: a cell's number of faces, then each face's size and corners."""
    stream, position = stream.astype(np.int64), starts.astype(np.int64) + 1
    counts = stream[starts]
    if (counts < 1).any() or (counts > ends - starts).any() or counts.sum() > len(stream):
        raise InputError(_MISFIT)
    heads, first = np.empty(counts.sum(), np.int64), counts.cumsum() - counts
    cells = np.arange(len(counts))
    for k in range(counts.max()):
        cells = cells[counts[cells] > k]
        heads[first[cells] + k] = position[cells]
        position[cells] += stream[position[cells]] + 1
    if (position != ends).any() or (stream[heads] < 0).any():
        raise InputError(_MISFIT)
    return counts, stream[heads], stream[ranges(heads + 1, stream[heads])]


def listed_faces(corners: Array, face_ends: Array, faces: Array, cell_ends: Array) -> Faces:
    """From one list of faces, and each cell's numbers in it, as VTK has them since 9.4."""
    counts, sizes = (_lengths(ends) for ends in (cell_ends, face_ends))
    for lengths, listed in (counts, faces), (sizes, corners):
        if (lengths < 0).any() or lengths.sum() != len(listed):
            raise InputError(_MISFIT)
    starts = (sizes.cumsum() - sizes)[faces]
    return counts[counts > 0], sizes[faces], corners[ranges(starts, sizes[faces])].astype(np.int64)


def _lengths(ends: Array) -> Indices:
    return np.asarray(np.diff(ends.astype(np.int64), prepend=0), np.int64)


def vtk_arrays(mesh: Mesh) -> dict[str, Array]:
    """The arrays of a .vtu file's `Cells`, in the order of the mesh's cell data."""
    if "pyramid14" in mesh.cells:
        raise InputError("VTK has no 14-node pyramid: write the result as .npz")
    lists = [_node_lists(name, block) for name, block in mesh.cells.items()]
    sizes, nodes = map(np.concatenate, zip(*lists, strict=True))
    order, counts = cell_order(mesh), [len(block) for block in mesh.cells.values()]
    types = np.repeat([VTK_CODES[name] for name in mesh.cells], counts).astype("u1")[order]
    arrays = {
        "connectivity": nodes[ranges((sizes.cumsum() - sizes)[order], sizes[order])],
        "offsets": sizes[order].cumsum(),
        "types": types,
    }
    if "polyhedron" in mesh.cells:
        faces, sizes, corners = unpack_polyhedra(mesh.cells["polyhedron"])
        stream = np.insert(corners, sizes.cumsum() - sizes, sizes)
        ends = (sizes + 1).cumsum()[faces.cumsum() - 1]
        arrays["faces"] = np.insert(stream, np.r_[0, ends[:-1]], faces)
        arrays["faceoffsets"] = np.full(mesh.n_cells, -1)
        arrays["faceoffsets"][types == POLYHEDRON] = ends + np.arange(1, len(ends) + 1)
    return arrays


def _node_lists(name: str, block: Indices) -> tuple[Indices, Indices]:
    """Each cell's number of nodes, and the nodes end to end."""
    if name == "polygon":
        return unpack_polygons(block)
    if name == "polyhedron":
        nodes = np.sort(block, axis=1)
        distinct = np.diff(nodes, axis=1, prepend=-1) > 0
        return distinct.sum(axis=1), nodes[distinct]
    return np.full(len(block), block.shape[1]), block.ravel()
