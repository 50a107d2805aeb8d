"""The faces of a mesh: which cells meet at each, and which belong to one cell only.

Faces are matched by a 64-bit key, the sum of random keys of their corners: sorting one integer a
face is what keeps a large mesh affordable.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats, Indices, ranges
from nirb_core.data.mesh import Mesh
from nirb_core.data.polytopes import successors, unpack_polygons, unpack_polyhedra
from nirb_core.fem.elements import element_of
from nirb_core.fem.mapping import chunks, cross, norm
from nirb_core.fem.subdivision import point_keys, triangulate

# The linear simplices that draw a cell through all its nodes
_SIMPLICES = {
    "line": [[0, 1]],
    "line3": [[0, 2], [2, 1]],
    "triangle": [[0, 1, 2]],
    "triangle6": [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "quad8": [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6], [4, 6, 7]],
    "quad9": [[a, b, 8] for k in range(4) for a, b in ((k, k + 4), (k + 4, (k + 1) % 4))],
}
_MANY = 50_000  # faces; fewer are sorted as quickly as the boundary's points are found
# Every sixth bit. NumPy scatters sums six times as fast as XORs, so each gets room for a count.
_COUNTERS = np.uint64(sum(1 << bit for bit in range(3, 64, 6)))


class Group(NamedTuple):
    """For each row of `nodes`, owned by one of `cells`, a face on each list of columns."""

    faces: list[list[int]]
    nodes: Indices
    cells: Indices


class Faces:
    """Faces numbered through groups. In a group of m rows, face f of row r comes at f m + r."""

    def __init__(self, n_points: int, groups: Iterable[Group]) -> None:
        self._keys, self._groups = point_keys(n_points), list(groups)
        self.starts = np.cumsum([0, *(len(g.faces) * len(g.nodes) for g in self._groups)])
        self._mask = np.uint64(2 ** int(self.starts[-1]).bit_length() - 1)

    def lone(self) -> Indices:
        """The faces that belong to one cell only, in rising order."""
        if self.starts[-1] > _MANY and (faces := self._lone_at_the_rim()) is not None:
            return faces
        return self._lone_by_sorting()

    def pairs(self) -> tuple[Indices, Indices, Indices, Indices]:
        """Each two faces that coincide, how many do there (over 2 at a junction), and `lone`."""
        whole = self._all_keys()
        opens_pair, paired = self._sort_and_pair(keys := whole.copy())
        at = np.flatnonzero(opens_pair)
        first, second = self._numbers(keys.take(at)), self._numbers(keys.take(at + 1))
        true = whole.take(first) == whole.take(second)
        rest = np.concatenate([self._numbers(keys[~paired]), first[~true], second[~true]])
        *others, lone = self._match(rest, whole[rest])
        usual = first[true], second[true], np.full(true.sum(), 2)
        first, second, counts = map(np.concatenate, zip(usual, others, strict=True))
        return first, second, counts, lone

    def cells(self) -> Indices:
        """The cell of every face."""
        return np.concatenate([np.tile(g.cells, len(g.faces)) for g in self._groups])

    def corners(self, faces: Indices) -> tuple[Indices, Indices]:
        """The faces' points `(m, most)`, where a short row repeats its last; and their cells."""
        parts = list(self._by_group(faces))
        width = max((len(face) for group, *_ in parts for face in group.faces), default=1)
        corners, cells = np.empty((len(faces), width), np.int64), np.empty(len(faces), np.int64)
        for (columns, nodes, owners), where, face, row in parts:
            local = np.array([(each + each[-1:] * width)[:width] for each in columns])
            corners[where] = nodes.take(local.take(face, axis=0) + nodes.shape[1] * row[:, None])
            cells[where] = owners.take(row)
        return corners, cells

    def among(self, faces: Indices, rows: Iterable[Indices]) -> Any:
        """Which `faces` have the corners of a row of `rows`, whose short rows repeat their last."""
        keys = [_sum_once(self._keys.take(each.T)) for each in rows]
        return np.isin(self._keys_of(faces), np.concatenate(keys))

    def _lone_by_sorting(self) -> Indices:
        keys = self._all_keys()
        rest = self._numbers(keys[~self._sort_and_pair(keys)[1]])
        return self._match(rest, self._keys_of(rest))[3]

    def _lone_at_the_rim(self) -> Indices | None:
        """`lone`, from the cells round the points that seem to be on the boundary; or None.

        At an inner point each face comes twice, so any bit of their keys is set an even number of
        times. A boundary point may pass that test by chance; the XOR of all keys then shows it.
        """
        counts, checksum = np.zeros(len(self._keys), np.uint64), np.uint64(0)
        for group in self._groups:
            for _, nodes, keys in self._chunks(group):
                checksum ^= np.bitwise_xor.reduce(keys, axis=None)
                for corner, points in enumerate(nodes):
                    own = (
                        key for face, key in zip(group.faces, keys, strict=True) if corner in face
                    )
                    np.add.at(counts, points, reduce(np.bitwise_xor, own) & _COUNTERS)
        odd, near = (counts & _COUNTERS).astype(bool), []
        for faces, nodes, _ in self._groups:
            rows = np.flatnonzero(odd.take(nodes)) // nodes.shape[1]
            rows = rows[np.diff(rows, prepend=-1) > 0]
            near.append(Group(faces, nodes.take(rows, axis=0), rows))
        rim = Faces(len(odd), near)
        if not 0 < rim.starts[-1] < self.starts[-1] / 2:
            return None
        found = rim._lone_by_sorting()
        found = found[odd.take(rim.corners(found)[0]).any(axis=1)]  # the rest face the inner cells
        if np.bitwise_xor.reduce(rim._keys_of(found)) != checksum:
            return None
        numbers = [
            first + len(group.nodes) * np.arange(len(group.faces))[:, None] + own.cells
            for group, own, first in zip(self._groups, near, self.starts, strict=False)
        ]
        return np.concatenate(numbers, axis=None)[found]

    def _by_group(self, faces: Indices) -> Iterator[tuple[Group, Any, Indices, Indices]]:
        for group, first, end in zip(self._groups, self.starts, self.starts[1:], strict=False):
            where = slice(None) if len(self._groups) == 1 else (faces >= first) & (faces < end)
            if len(own := faces[where] - first):
                face = own // len(group.nodes)
                yield group, where, face, own - face * len(group.nodes)

    def _all_keys(self) -> Any:
        keys = np.empty(self.starts[-1], dtype=np.uint64)
        for group, first, end in zip(self._groups, self.starts, self.starts[1:], strict=False):
            own = keys[first:end].reshape(len(group.faces), len(group.nodes))
            for part, _, chunk in self._chunks(group):
                own[:, part] = chunk
        return keys

    def _chunks(self, group: Group) -> Iterator[tuple[slice, Indices, Any]]:
        """Some rows, their corners `(corners, m)`, and their faces' keys `(faces, m)`."""
        faces = group.faces
        edges = {frozenset((f[k - 1], f[k])) for f in faces if len(f) == 4 for k in range(4)}
        for part in chunks(len(group.nodes)):
            nodes = np.ascontiguousarray(group.nodes[part, : 1 + max(map(max, faces))].T)
            corner, keys = self._keys.take(nodes), np.empty((len(faces), nodes.shape[1]), np.uint64)
            collapsed = any((corner[a] == corner[b]).any() for a, b in edges)
            for face, key in zip(faces, keys, strict=True):
                if collapsed or len(face) == 1:
                    key[:] = _sum_once(corner[face])
                    continue
                np.add(corner[face[0]], corner[face[1]], out=key)
                for k in face[2:]:
                    key += corner[k]
            yield part, nodes, keys

    def _keys_of(self, faces: Indices) -> Any:
        return _sum_once(self._keys.take(self.corners(faces)[0].T))

    def _sort_and_pair(self, keys: Any) -> tuple[Any, Any]:
        """Sort the keys, with each face's number in its last bits: thrice as quick as `argsort`.

        Returns which keys start a run of exactly two, and which are in one.
        """
        for part in chunks(len(keys), 2**15):
            keys[part] &= ~self._mask
            keys[part] |= np.arange(part.start, part.stop, dtype=np.uint64)
        keys.sort()
        same = np.zeros(len(keys) + 2, dtype=bool)
        for part in chunks(len(keys) - 1, 2**15):
            np.less_equal(keys[:-1][part] ^ keys[1:][part], self._mask, out=same[1:][part])
        opens_pair = same[1:-1] & ~(same[:-2] | same[2:])
        paired = opens_pair.copy()
        paired[1:] |= opens_pair[:-1]
        return opens_pair, paired

    def _numbers(self, keys: Any) -> Indices:
        return np.asarray((keys & self._mask).view(np.int64))

    @staticmethod
    def _match(faces: Indices, keys: Any) -> tuple[Indices, Indices, Indices, Indices]:
        """`pairs` among a few faces, by their whole keys."""
        order = keys.argsort()
        faces, keys = faces[order], keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        lengths = np.diff(starts, append=len(keys))
        counts, places = lengths.repeat(lengths), np.arange(len(keys))
        later = (starts + lengths).repeat(lengths) - places - 1
        pairs = faces.repeat(later), faces[ranges(places + 1, later)], counts.repeat(later)
        return *pairs, np.sort(faces[counts == 1])


def faces_of(mesh: Mesh) -> Faces:
    groups = []
    for name, cells in mesh.cell_numbers.items():
        block = mesh.cells[name]
        if name == "polygon":
            sizes, corners = unpack_polygons(block)
            edges = np.column_stack([corners, corners[successors(sizes)]])
            groups.append(Group([[0, 1]], edges, cells.repeat(sizes)))
        elif name == "polyhedron":
            counts, sizes, corners = unpack_polyhedra(block)
            for size in np.unique(sizes):
                nodes = corners[(sizes == size).repeat(sizes)].reshape(-1, size)
                groups.append(Group([[*range(size)]], nodes, cells.repeat(counts)[sizes == size]))
        else:
            groups.append(Group(element_of(name).faces, block, cells))
    return Faces(mesh.n_points, groups)


def area_vectors(x: Floats) -> Floats:
    """Area times normal `(3, m)` of flat or warped polygons with corners `(3, corners, m)`."""
    spokes = x[:, 1:] - x[:, :1]
    return np.asarray(cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1) / 2)


def areas(x: Floats) -> Floats:
    """The measures of faces `(dim, corners, m)`: polygons, edges, or points, which count 1."""
    if x.shape[1] == 1:
        return np.ones(x.shape[2])
    return norm(x[:, 1] - x[:, 0] if x.shape[1] == 2 else area_vectors(x))


def visible_simplices(mesh: Mesh) -> tuple[Indices, Indices]:
    """What draws a mesh: segments or triangles `(m, 2 or 3)`, and the cell `(m,)` of each.

    They cover the cells of a curve or a surface, and the boundary of a solid.
    """
    if mesh.cell_dim == 3:
        faces = faces_of(mesh)
        corners, cells = faces.corners(faces.lone())
        blocks = [("polygon", corners, cells)]
    else:
        blocks = [(name, mesh.cells[name], cells) for name, cells in mesh.cell_numbers.items()]
    parts = []
    for name, block, cells in blocks:
        if name == "polygon":
            sizes, corners = unpack_polygons(block)
            real = sizes > 2
            fans = triangulate(mesh.points, sizes[real], corners[real.repeat(sizes)], centres=False)
            parts.append((fans.simplices, cells[real][fans.rows]))
        else:
            local = np.array(_SIMPLICES[name])
            parts.append((block[:, local].reshape(-1, local.shape[1]), cells.repeat(len(local))))
    simplices, owners = map(np.concatenate, zip(*parts, strict=True))
    return simplices, owners


def _sum_once(keys: Any) -> Any:
    """Sum keys `(corners, m)`. A repeated corner counts once, so a quad can match a triangle."""
    if len(keys) > 2:
        keys = keys * (keys != np.roll(keys, 1, axis=0))
    return keys.sum(axis=0)
