"""Cells of a degree that a mesh cannot hold, as the linear cells between their nodes.

Formats, and versions of one format, number such nodes differently. All list the corners first, so
the order of the others is found from where they lie in a straight cell.
"""

import re
from itertools import combinations, permutations, product

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.mesh import CELL_TYPES
from nirb_core.files.steps.pieces import Array, Block

# Each shape as a product of simplices of these dimensions, and its corners on the unit lattice.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_SHAPES: dict[str, tuple[list[int], list[tuple[int, ...]]]] = {
    "line": ([1], [(0,), (1,)]),
    "triangle": ([2], [(0, 0), (1, 0), (0, 1)]),
    "quad": ([1, 1], [*_SQUARE]),
    "tetra": ([3], [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]),
    "wedge": ([2, 1], [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]),
    "hexahedron": ([1, 1, 1], [(x, y, z) for z in (0, 1) for x, y in _SQUARE]),
}
_MAX_DEGREE = 10
_TRIED = 50  # cells, of which one must be nearly straight


def linearised(block: Block, points: Array) -> tuple[Block, bool]:
    """`block` on cells that a mesh can hold, if it has such; and whether that drops nodes.

    A cell that is no full Lagrange cell, as a Bézier cell is not, keeps only its corners.
    """
    found = re.search(
        r"curve|line|triangle|quad(?!ratic)|tetra|pyramid|wedge|hexahedron", block.name
    )
    if block.name in CELL_TYPES or not found or "Poly" in block.name:
        return block, False
    name = "line" if found[0] == "curve" else found[0]
    corners = CELL_TYPES[name][1]
    if block.nodes.shape[1] < corners:
        return block, False
    parts = None if "Bézier" in block.name else _parts(name, points, block.nodes)
    if parts is None:
        return Block(name, block.dim, block.nodes[:, :corners], block.rows), True
    nodes = block.nodes[:, parts].reshape(-1, corners)
    return Block(name, block.dim, nodes, block.rows.repeat(len(parts))), False


def _parts(name: str, points: Array, nodes: Indices) -> Indices | None:
    """The linear cells `(parts, corners)` in one cell, by the places of its nodes in its row."""
    from scipy.spatial import KDTree

    if name not in _SHAPES:
        return None
    dims, corners = _SHAPES[name]
    lattices = ((p, _lattice(dims, p)) for p in range(2, _MAX_DEGREE + 1))
    degree, lattice = next(((p, x) for p, x in lattices if len(x) >= nodes.shape[1]), (0, []))
    if len(lattice) != nodes.shape[1]:
        return None
    weights = _weights(dims, np.array(lattice) / degree) @ _weights(dims, np.array(corners)).T
    for x in points[nodes[:: -(-len(nodes) // _TRIED)]].astype(np.float64):
        # In the coordinates of the corners' best affine map, a stretched cell is as any other.
        frame = np.linalg.lstsq(np.c_[corners, np.ones(len(corners))], x[: len(corners)])[0][:-1]
        x = (x - x[0]) @ np.linalg.pinv(frame)
        gaps, places = KDTree(x).query(weights @ x[: len(corners)])
        if gaps.max() < 0.4 / degree and len(set(places)) == len(places):
            place = dict(zip(lattice, places, strict=True))
            return np.array([[place[node] for node in cell] for cell in _cells(name, degree)])
    return None


def _lattice(dims: list[int], degree: int) -> list[tuple[int, ...]]:
    factors = [[x for x in product(range(degree + 1), repeat=d) if sum(x) <= degree] for d in dims]
    return [sum(parts, ()) for parts in product(*factors)]


def _weights(dims: list[int], x: Array) -> Floats:
    """The linear shape functions at the points `(m, dim)`, in any one order."""
    weights = np.ones((len(x), 1))
    for own in np.split(x, np.cumsum(dims)[:-1], axis=1):
        barycentric = np.c_[1 - own.sum(axis=1), own]
        weights = (weights[:, :, None] * barycentric[:, None]).reshape(len(x), -1)
    return weights


def _cells(name: str, degree: int) -> list[list[tuple[int, ...]]]:
    """The small cells, by their corners on the lattice."""
    dims, corners = _SHAPES[name]
    # In each simplex, a corner is the number of the axis that it lies on, or 0 for the origin.
    spans = [(sum(dims[:k]), sum(dims[: k + 1])) for k in range(len(dims))]
    ranks = [[(1, *c[a:b]).index(1, any(c[a:b])) for a, b in spans] for c in corners]
    return [
        [sum((simplex[k] for simplex, k in zip(parts, own, strict=True)), ()) for own in ranks]
        for parts in product(*(_simplices(d, degree) for d in dims))
    ]


def _simplices(dim: int, degree: int) -> list[list[tuple[int, ...]]]:
    """Freudenthal's subdivision of a simplex, each part with the orientation of the whole."""
    found = []
    for start, order in product(product(range(degree), repeat=dim), permutations(range(dim))):
        path = np.cumsum([start, *np.eye(dim, dtype=int)[list(order)]], axis=0)
        x = -np.diff(path, axis=1, append=0)
        if x.min() >= 0:
            if sum(a > b for a, b in combinations(order, 2)) % 2:
                x[:2] = x[1::-1]
            found.append([tuple(corner) for corner in x.tolist()])
    return found
