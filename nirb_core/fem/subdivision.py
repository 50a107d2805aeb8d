"""A mesh as pieces that have shape functions: polygons and polyhedra are cut into simplices.

A polygon or a face is a fan of triangles round the mean of its corners, and a polyhedron a fan of
tetrahedra round the mean of its faces' centres. A field's value at such a new point is the same
mean of its values, so linear fields are exact, and neighbours agree on the face that they share.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix, ranges
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.polytopes import successors, unpack_polygons, unpack_polyhedra
from nirb_core.fem.elements import Element, element_of
from nirb_core.fem.mapping import (
    CHUNK,
    chunks,
    coordinates,
    cross,
    dot,
    norm,
    refuse_cells,
    show,
)

POLYTOPES = "polygon", "polyhedron"
_FLAT = 1e-9  # a piece with less than this share of its cell is round-off, and is left out


class Block(NamedTuple):
    """Pieces of one type: their nodes `(m, nodes)`, and the numbers of their cells `(m,)`."""

    element: Element
    nodes: Indices
    cells: Indices


class Cut(NamedTuple):
    """Polygons or polyhedra as simplices.

    Attributes:
        points: The mesh's, and then the new ones.
        means: The weights `(all points, mesh's points)` that give them, or a field's values there.
        simplices, rows: The nodes of each simplex, and the row of its cell, in rising order.
        volumes: Negative only in a polyhedron that is not star-shaped.
    """

    points: Floats
    means: Matrix
    simplices: Indices
    rows: Indices
    volumes: Floats


class Pieces:
    """The cells of a mesh, or their simplices, numbered through `blocks`.

    `points` and `means` are as in a `Cut`; `means` is None if no cell was cut.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.points, self.means, self.blocks = mesh.points, None, []
        for name, cells in mesh.cell_numbers.items():
            if name in POLYTOPES:
                self.points, self.means, nodes, rows, _ = cut(
                    mesh.points, mesh.cells[name], name, cells
                )
                simplex = element_of("triangle" if name == "polygon" else "tetra")
                self.blocks.append(Block(simplex, nodes, cells[rows]))
            else:
                self.blocks.append(Block(element_of(name), mesh.cells[name], cells))
        self.starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        self.cells = np.concatenate([block.cells for block in self.blocks])

    def chunks(self, size: int = CHUNK) -> Iterator[tuple[Element, slice, Indices]]:
        """Run through all pieces: the element, their numbers, their nodes `(m, nodes)`."""
        for (element, nodes, _), first in zip(self.blocks, self.starts, strict=False):
            for part in chunks(len(nodes), size):
                yield element, slice(first + part.start, first + part.stop), nodes[part]

    def by_block(self, pieces: Indices) -> Iterator[tuple[int, Any, Indices]]:
        """Group some pieces: the block, an index of them in `pieces`, their rows in the block."""
        if len(self.blocks) == 1:
            yield from ((0, part, pieces[part]) for part in chunks(len(pieces)))
            return
        for k, (first, end) in enumerate(zip(self.starts, self.starts[1:], strict=False)):
            where = np.flatnonzero((pieces >= first) & (pieces < end))
            yield from ((k, where[p], pieces[where[p]] - first) for p in chunks(len(where)))

    def by_type(self, pieces: Indices) -> Iterator[tuple[Element, Any, Indices]]:
        """Group some pieces: the element, an index of them in `pieces`, their nodes."""
        for k, where, rows in self.by_block(pieces):
            yield self.blocks[k].element, where, self.blocks[k].nodes.take(rows, axis=0)


def cut(points: Floats, block: Indices, name: str, cells: Indices) -> Cut:
    """Cut the rows `block` of polygons or polyhedra, which have the numbers `cells`."""
    if name == "polygon":
        whole = triangulate(points, *unpack_polygons(block))
    else:
        whole = _tetrahedralise(points, block, cells)
    totals = np.bincount(whole.rows, whole.volumes, len(block))
    if (empty := totals <= 0).any():
        refuse_cells(empty, coordinates(points, block), cells)
    real = np.abs(whole.volumes) > _FLAT * totals[whole.rows]
    return Cut(
        whole.points, whole.means, whole.simplices[real], whole.rows[real], whole.volumes[real]
    )


def triangulate(points: Floats, sizes: Indices, corners: Indices, centres: bool = True) -> Cut:
    """Cut polygons, keeping their sense of turning. Without `centres`, no point is added.

    One that crosses itself gets no triangle.
    """
    from scipy import sparse

    n, starts, loops = len(points), sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
    following, hubs = corners[successors(sizes)], corners[starts]
    means = sparse.eye_array(n, format="csr")
    if centres:  # two cells that share a face share its centre
        fans = np.flatnonzero(sizes > 3)
        keys = np.add.reduceat(point_keys(n)[corners], starts)[fans]
        _, first, rank = np.unique(keys, return_index=True, return_inverse=True)
        hubs[fans] = n + rank
        layout = (1 / sizes)[loops], corners, np.append(starts, len(corners))
        new = sparse.csr_array(layout, shape=(len(sizes), n))[fans[first]]
        points, means = np.vstack([points, new @ points]), sparse.vstack([means, new], format="csr")
    real = (corners != hubs[loops]) & (following != hubs[loops])
    triangles, loops = np.column_stack([hubs[loops], corners, following])[real], loops[real]
    areas = _area_vectors(points, triangles)
    totals = np.array([np.bincount(loops, row, len(sizes)) for row in areas], float)
    shares = dot(areas, totals[:, loops])
    hidden = np.unique(loops[shares <= -_FLAT * dot(totals, totals)[loops]])
    if len(hidden):  # the hub does not see all of these polygons
        ears = [_ears(points, corners[starts[k] : starts[k] + sizes[k]]) for k in hidden]
        seen = ~np.isin(loops, hidden)
        loops = np.concatenate([loops[seen], hidden.repeat([len(each) for each in ears])])
        order = loops.argsort(kind="stable")
        triangles, loops = np.vstack([triangles[seen], *ears])[order], loops[order]
        areas = _area_vectors(points, triangles)
    return Cut(points, means, triangles, loops, norm(areas))


def point_keys(count: int) -> Any:
    """Random 64-bit keys. The sum of those of a face's corners tells it from every other face."""
    return _few_keys()[:count] if count <= CHUNK else np.random.PCG64(0).random_raw(count)


@cache
def _few_keys() -> Any:
    return np.random.PCG64(0).random_raw(CHUNK)


def _area_vectors(points: Floats, triangles: Indices) -> Floats:
    a, b, c = coordinates(points, triangles).swapaxes(0, 1)
    return cross(b - a, c - a) / 2


def _ears(points: Floats, loop: Indices) -> Indices:
    """The triangles `(k, 3)` of a polygon of any shape, cut off one by one."""
    x = (points[loop] - points[loop[0]]).T
    normal = cross(x, np.roll(x, -1, axis=1)).sum(axis=1, keepdims=True)
    noise, left, triangles = _FLAT * dot(normal, normal)[0], list(range(len(loop))), []
    k = failures = 0
    while len(left) > 2 and failures < len(left):
        ear = [left[(k + step) % len(left)] for step in range(3)]
        sides = (np.roll(x[:, ear], -1, axis=1) - x[:, ear])[:, :, None]
        turns = dot(cross(sides, x[:, None, left] - x[:, ear, None]), normal[:, :, None])
        others = ~np.isin(loop[left], loop[ear])
        if turns[0, left.index(ear[2])] > noise and not (turns[:, others] >= -noise).all(0).any():
            triangles.append(ear)
            left.remove(ear[1])
            failures = 0
        else:
            k, failures = k + 1, failures + 1
    rest = dot(cross(x[:, left], np.roll(x[:, left], -1, axis=1)), normal).sum()
    whole = abs(rest) <= len(loop) * noise
    return loop.take(np.array(triangles if whole else [], int).reshape(-1, 3))


def _tetrahedralise(points: Floats, block: Indices, cells: Indices) -> Cut:
    from scipy import sparse

    counts, sizes, corners = unpack_polyhedra(block)
    n, owners = len(block), np.arange(len(block)).repeat(counts)
    extended, means, triangles, faces, _ = triangulate(points, sizes, corners)
    rows, starts, firsts = owners[faces], sizes.cumsum() - sizes, counts.cumsum() - counts
    layout = (1 / (sizes * counts[owners])).repeat(sizes), corners, [*starts[firsts], len(corners)]
    weights = sparse.csr_array(layout, shape=(n, len(points)))
    apexes, areas = (weights @ points).T, _area_vectors(extended, triangles)
    offsets = extended[triangles[:, 0]].T - apexes[:, rows]
    volumes = dot(areas, offsets) / 3

    # Faces look away from the apex. They are then turned alike if each edge is passed both ways.
    signs = np.where(np.bincount(faces, volumes, len(sizes)) < 0, -1, 1)
    a, b = point_keys(len(points))[np.array([corners, corners[successors(sizes)]])]
    passes = np.add.reduceat((a * b * (a - b)).view(np.int64), starts) * signs
    for k in np.flatnonzero(np.add.reduceat(passes, firsts)):
        own = slice(firsts[k], firsts[k] + counts[k])
        loops = np.split(corners[ranges(starts[own], sizes[own])], sizes[own].cumsum()[:-1])
        signs[own] = _turned_alike([loop.tolist() for loop in loops], signs[own])
    turns = signs[faces] * np.sign(np.bincount(rows, volumes * signs[faces], n))[rows]
    areas, volumes = areas * turns, volumes * turns
    # 1e-4 of the surface allows for hanging nodes that were written with few digits.
    gaps = norm(np.array([np.bincount(rows, row, n) for row in areas]))
    if (holed := gaps > 1e-4 * np.bincount(rows, norm(areas), n)).any():
        k = holed.argmax()
        raise InputError(
            f"cell {cells[k]} of the mesh, near {show(apexes[:, k])}, is a polyhedron whose faces "
            "do not enclose it: one is missing, or its corners are not in order round it"
        )

    moves = []
    for k in np.unique(rows[volumes < -_FLAT * np.bincount(rows, volumes, n)[rows]]):
        own, nodes = slice(*rows.searchsorted([k, k + 1])), np.unique(block[k])
        step = _into_kernel(areas[:, own], offsets[:, own])
        volumes[own] -= step @ areas[:, own] / 3
        spread = np.vstack([(points[nodes] - apexes[:, k]).T, np.ones(len(nodes))])
        moves.append((np.linalg.lstsq(spread, [*step, 0])[0], np.full(len(nodes), k), nodes))
    if moves:
        changes, *where = map(np.concatenate, zip(*moves, strict=True))
        weights = weights + sparse.csr_array((changes, tuple(where)), shape=weights.shape)
    tetrahedra = np.column_stack([len(extended) + rows, triangles])
    tetrahedra[turns < 0] = tetrahedra[turns < 0][:, [0, 1, 3, 2]]
    means = sparse.vstack([means, weights], format="csr")
    return Cut(np.vstack([extended, weights @ points]), means, tetrahedra, rows, volumes)


def _turned_alike(loops: list[list[int]], guess: Indices) -> list[int]:
    """Signs for the faces of one cell, with which neighbours pass their edge in opposite ways."""
    edges = [set(zip(loop, loop[1:] + loop[:1], strict=True)) for loop in loops]
    reverse = [{(b, a) for a, b in each} for each in edges]
    signs: dict[int, int] = {}
    for seed in range(len(loops)):
        stack = [] if seed in signs else [seed]
        signs.setdefault(seed, guess[seed])
        while stack:
            face = stack.pop()
            for other in set(range(len(loops))) - signs.keys():
                if (alike := edges[face] & reverse[other]) or edges[face] & edges[other]:
                    signs[other] = signs[face] if alike else -signs[face]
                    stack.append(other)
    return [signs[face] for face in range(len(loops))]


def _into_kernel(areas: Floats, offsets: Floats) -> Floats:
    """The step from the apex to the point that lies farthest behind all of a cell's faces."""
    from scipy.optimize import linprog

    real = norm(areas) > 0
    normals, scale = areas[:, real] / norm(areas[:, real]), np.abs(offsets).max()
    limits = dot(normals, offsets[:, real]) / scale
    sides = np.column_stack([normals.T, np.ones(len(limits))])
    best = linprog([0, 0, 0, -1], sides, limits, bounds=(-2, 2))  # 2 scales span the cell
    return np.asarray(scale * best.x[:3] if best.success else np.zeros(3))
