"""One mesh from a step's pieces: no boundary or ghost cells, no unused or doubled points."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, in_space
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES, Mesh
from nirb_core.data.trajectory import Location
from nirb_core.files.steps import ghosts
from nirb_core.files.steps.higher_order import linearised
from nirb_core.files.steps.pieces import Array, Grid, Key, Piece

_MIRRORED_WEDGE = np.array([0, 2, 1, 3, 5, 4, 8, 7, 6, 11, 10, 9, 12, 14, 13, 17, 16, 15])
ROUNDING = 1e-5  # of a field's largest value: many programs write six digits


@attrs.frozen(eq=False, repr=False)
class Layout:
    """A mesh, and for its points and cells the `rows` in the pieces' arrays laid end to end.

    Attributes:
        copies: `(2, m)`: the rows that were merged away, and those that were kept for them.
        numbers: The mesh's point for each row of point data, or −1.
        partial: Whether only some of the cells were asked for.
        notes: What the user must be warned of.
    """

    grids: list[Grid]
    mesh: Mesh
    rows: dict[Location, Indices]
    copies: dict[Location, Indices]
    numbers: Indices
    partial: bool
    notes: list[str]

    def points_of(self, pieces: Sequence[Piece]) -> Floats | None:
        """Where the mesh's points are in another step; None if that has other cells."""
        pairs = list(zip(self.grids, (piece.grid for piece in pieces), strict=False))
        if len(pieces) != len(self.grids) or not all(a.same_cells(b) for a, b in pairs):
            return None
        if all(a is b or np.array_equal(a.points, b.points) for a, b in pairs):
            return self.mesh.points
        points = _points(pieces)
        dropped, kept = points[self.copies["point"]]
        if np.abs(dropped - kept).max(initial=0) > ROUNDING * np.abs(points).max():
            return None  # the pieces have come apart
        return points[self.rows["point"]]

    def point_numbers(self, k: int) -> Indices:
        """A copy of the part of `numbers` that is piece k's."""
        start = sum(len(grid.points) for grid in self.grids[:k])
        return self.numbers[start : start + len(self.grids[k].points)].copy()

    def among(self, chosen: Mapping[int, Array]) -> Array:
        """Which cells of the mesh are among those `chosen` in some pieces, each by a mask."""
        starts = np.cumsum([0, *(grid.n_cells for grid in self.grids)])
        whole = np.zeros(starts[-1], bool)
        for k, mask in chosen.items():
            whole[starts[k] : starts[k + 1]] = mask
        dropped, kept = self.copies["cell"]
        whole[kept[whole[dropped]]] = True
        return whole[self.rows["cell"]]

    def gather(self, pieces: Sequence[Piece], key: Key) -> tuple[Array, str]:
        """A field's values `(n, components)` on the mesh, and where its pieces disagree, if so.

        It is NaN where no piece gives it.
        """
        given = {p: p.data[key].reshape(len(p.data[key]), -1) for p in pieces if key in p.data}
        width = next(iter(given.values())).shape[1]
        arrays = [
            given[p] if p in given else np.full((p.grid.size(key[0]), width), np.nan)
            for p in pieces
        ]
        if len({array.shape[1] for array in arrays}) > 1:
            raise InputError(f"the pieces disagree on the number of components of {key[1]!r}")
        whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        if len(given) < len(pieces):
            dropped, kept = (copies := self.copies[key[0]])[:, ~np.isnan(whole[copies[0], 0])]
            whole[kept] = np.where(np.isnan(whole[kept]), whole[dropped], whole[kept])
        values, dispute = whole.take(self.rows[key[0]], axis=0), ""
        if (copies := self.copies[key[0]]).size and np.isfinite(values).all():
            dropped, kept = whole[copies].astype(np.float64)
            gaps = np.nan_to_num(np.abs(dropped - kept))
            if gaps.max() > ROUNDING * np.abs(values).max():
                n, k = np.unravel_index(gaps.argmax(), gaps.shape)
                index = self.rows[key[0]].searchsorted(copies[1, n])
                place = f"in cell {index}"
                if key[0] == "point":
                    place = f"at ({', '.join(f'{x:.6g}' for x in self.mesh.points[index])})"
                dispute = f"{key[1]!r} is both {kept[n, k]:.6g} and {dropped[n, k]:.6g} {place}"
        return values, dispute


def main_pieces(pieces: Sequence[Piece]) -> list[Piece]:
    """Leave out boundary patches, and join pieces that are other fields on one grid."""
    dim = max((piece.grid.dim for piece in pieces), default=0)
    if dim == 0:
        raise InputError("it holds no cells")
    kept: list[Piece] = []
    for piece in (piece for piece in pieces if piece.grid.dim == dim):
        n = next((n for n, other in enumerate(kept) if other.grid.equals(piece.grid)), None)
        if n is None:
            kept.append(piece)
            continue
        for key in piece.data.keys() & kept[n].data.keys():
            if not np.array_equal(piece.data[key], kept[n].data[key], equal_nan=True):
                raise InputError(f"it holds two different fields {key[1]!r} for one time")
        kept[n] = attrs.evolve(
            kept[n], data=kept[n].data | piece.data, known=kept[n].known | piece.known
        )
    return kept


def lay_out(pieces: Sequence[Piece], keep: Sequence[Array] | None = None) -> Layout:
    """Points and cells keep the order of the pieces, and within each that of its file.

    `keep` has a mask for each piece, if only some cells are wanted.
    """
    points = _points(pieces)
    cells, rows, notes = _main_cells(pieces, keep)
    merged, none = np.arange(len(points)), np.empty((2, 0), np.int64)
    copies: dict[Location, Indices] = {"point": none, "cell": none}
    marked = np.concatenate([ghosts.duplicates(piece, "cell") for piece in pieces])
    unwanted = [marked[own] for own in rows.values()]
    if len(pieces) > 1:
        stale = np.concatenate([ghosts.duplicates(piece, "point") for piece in pieces])
        merged = _merged_points(points, pieces, stale)
        unwanted, missing = ghosts.unwanted(cells, unwanted, merged)
        if missing:
            notes.append(f"left out {missing} cells that every piece marks as ghost cells")
    for name, mask in zip(list(cells), unwanted, strict=True):
        if mask.all():
            del cells[name], rows[name]
        elif mask.any():
            cells[name], rows[name] = cells[name][~mask], rows[name][~mask]
    if not cells:
        raise InputError("it holds no cells but ghost cells")
    used = np.zeros(len(points), dtype=bool)
    for block in cells.values():
        used[block] = True
    if len(pieces) > 1:
        dropped = np.flatnonzero(used & ~stale & (merged != np.arange(len(points))))
        copies["point"] = np.stack([dropped, merged[dropped]])
        copies["cell"] = _drop_overlap(cells, rows, merged)
        used = np.bincount(merged[used], minlength=len(points)) > 0
    renumbered = np.where(used, np.cumsum(used) - 1, -1)[merged]
    for name, block in cells.items():
        cells[name] = renumbered[_upright(points, block) if name.startswith("wedge") else block]
    # The triangles of a strip share a row, so rows alone do not number the cells.
    cell_rows = np.concatenate(list(rows.values()))
    order = cell_rows.argsort(kind="stable")
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    parts = np.split(numbers, np.cumsum([len(own) for own in rows.values()])[:-1])
    mesh = Mesh(points[used], cells, dict(zip(cells, parts, strict=True)))
    grids = [piece.grid for piece in pieces]
    sources: dict[Location, Indices] = {"point": np.flatnonzero(used), "cell": cell_rows[order]}
    return Layout(grids, mesh, sources, copies, renumbered, keep is not None, notes)


def _points(pieces: Sequence[Piece]) -> Floats:
    return np.concatenate([in_space(piece.grid.points.astype(np.float64)) for piece in pieces])


def _main_cells(
    pieces: Sequence[Piece], keep: Sequence[Array] | None
) -> tuple[dict[str, Indices], dict[str, Indices], list[str]]:
    """By type: the cells that are no boundary or blanked cells, and their rows in cell data."""
    nodes: dict[str, list[Indices]] = {}
    rows: dict[str, list[Indices]] = {}
    notes: set[str] = set()
    n_points = n_cells = 0
    for k, piece in enumerate(pieces):
        grid, real = piece.grid, ~ghosts.blanked(piece) & (True if keep is None else keep[k])
        for given in grid.blocks:
            if given.dim < grid.dim or not real[given.rows].any():
                continue
            if given.nodes.min() < 0 or given.nodes.max() >= len(grid.points):
                raise InputError(f"its {given.name} cells name points that it does not hold")
            block, lossy = linearised(given, grid.points)
            if block.name not in CELL_TYPES:
                raise InputError(
                    f"{block.name} cells are not supported: save the result on linear or quadratic "
                    f"cells. nirb knows {', '.join(list(CELL_TYPES)[1:])}"
                )
            if lossy:
                notes.add(f"its {given.name} cells are read at their corners only")
            nodes.setdefault(block.name, []).append(block.nodes[real[block.rows]] + n_points)
            rows.setdefault(block.name, []).append(block.rows[real[block.rows]] + n_cells)
        n_points, n_cells = n_points + len(grid.points), n_cells + grid.n_cells
    cells = {name: stacked(blocks) for name, blocks in nodes.items()}
    return cells, {name: np.concatenate(parts) for name, parts in rows.items()}, sorted(notes)


def stacked(blocks: list[Indices]) -> Indices:
    """Rows of polygons and polyhedra differ in width; they are filled with their last entry."""
    width = max(block.shape[1] for block in blocks)
    filled = (b if b.shape[1] == width else b.take(range(width), 1, mode="clip") for b in blocks)
    return np.concatenate(list(filled))


def _merged_points(points: Floats, pieces: Sequence[Piece], stale: Array) -> Indices:
    """For each point, the one that stands for it and its copies in other pieces."""
    from scipy.spatial import KDTree

    n = len(points)
    owner = np.repeat(np.arange(len(pieces)), [len(piece.grid.points) for piece in pieces])
    pairs = KDTree(points).query_pairs(1e-12 * np.abs(points).max(), output_type="ndarray")
    # Points doubled inside a piece are a crack or a discontinuous field, and stay apart.
    doubled = np.zeros(n, dtype=bool)
    doubled[pairs[owner[pairs[:, 0]] == owner[pairs[:, 1]]]] = True
    first, second = pairs[~doubled[pairs].any(axis=1)].T
    # A ghost point can hold a stale value, so it ranks after all others.
    rank = np.arange(n) + n * stale
    best = rank.copy()
    np.minimum.at(best, first, rank[second])
    np.minimum.at(best, second, rank[first])
    return np.asarray(best % n, dtype=np.int64)


def _drop_overlap(cells: dict[str, Indices], rows: dict[str, Indices], merged: Indices) -> Indices:
    """Keep once each cell that several pieces hold, as in a halo that nothing marks as such.

    Returns `(2, m)`: the rows of the cells dropped, and of those kept for them.
    """
    shared, copies = np.bincount(merged)[merged] > 1, []
    for name, block in cells.items():
        among = np.flatnonzero(shared[block].all(axis=1))
        corners = np.sort(merged[block[among]], axis=1)
        _, first, group = np.unique(corners, axis=0, return_index=True, return_inverse=True)
        kept = among[first[group.ravel()]]
        dropped = among[kept != among]
        copies.append(rows[name][[dropped, kept[kept != among]]])
        cells[name], rows[name] = np.delete(block, dropped, axis=0), np.delete(rows[name], dropped)
    return np.hstack(copies)


def stray_cells(pieces: Sequence[Piece], mesh: Mesh) -> list[str]:
    """The types of the cells of a lower dimension that reach beyond `mesh`, as beams on a solid."""
    beyond: list[tuple[str, Floats]] = []
    for grid in (piece.grid for piece in pieces):
        if lower := [block for block in grid.blocks if 0 < block.dim < mesh.cell_dim]:
            free = np.ones(len(grid.points), dtype=bool)
            for block in grid.blocks:
                if block.dim == mesh.cell_dim:
                    free[block.nodes] = False
            for block in lower:
                if len(nodes := block.nodes[free[block.nodes]]):
                    beyond.append((block.name, in_space(grid.points[nodes])))
    if not beyond:
        return []
    from scipy.spatial import KDTree

    tree, reach = KDTree(in_space(mesh.points)), ROUNDING * np.abs(mesh.points).max()
    return sorted({name for name, points in beyond if tree.query(points)[0].max() > reach})


def _upright(points: Floats, wedges: Indices) -> Indices:
    """Turn each base to face its top. VTK's rule for wedges has changed, so files differ."""
    a, b, c, top = (points[wedges[:, k]] for k in range(4))
    inverted = np.einsum("ij,ij->i", np.cross(b - a, c - a), top - a) < 0
    return np.where(inverted[:, None], wedges[:, _MIRRORED_WEDGE[: wedges.shape[1]]], wedges)
