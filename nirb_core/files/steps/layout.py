"""One mesh from a step's pieces: no boundary or ghost cells, no unused or doubled points."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, in_space
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES, Mesh
from nirb_core.data.trajectory import Location
from nirb_core.files.steps.pieces import Array, Grid, Key, Piece

# The bits of vtkGhostType for a duplicate, a refined and a hidden cell.
_GHOST_BITS = 1 | 8 | 32
_MIRRORED_WEDGE = np.array([0, 2, 1, 3, 5, 4, 8, 7, 6, 11, 10, 9, 12, 14, 13, 17, 16, 15])
ROUNDING = 1e-5  # of a field's largest value: many programs write six digits


@attrs.frozen(eq=False, repr=False)
class Layout:
    """A mesh, and for its points and cells the `rows` in the pieces' arrays laid end to end.

    `copies` are `(2, m)`: the rows that were merged away, and those that were kept for them.
    """

    grids: list[Grid]
    mesh: Mesh
    rows: dict[Location, Indices]
    copies: dict[Location, Indices]

    def fits(self, pieces: Sequence[Piece]) -> bool:
        return len(pieces) == len(self.grids) and all(
            piece.grid.equals(grid) for piece, grid in zip(pieces, self.grids, strict=True)
        )

    def gather(self, pieces: Sequence[Piece], key: Key) -> tuple[Array, str]:
        """A field's values `(n, components)` on the mesh, and where its pieces disagree, if so."""
        holders = _point_holders(pieces) if key[0] == "point" else pieces
        arrays = [piece.data[key].reshape(len(piece.data[key]), -1) for piece in holders]
        if len({array.shape[1] for array in arrays}) > 1:
            raise InputError(f"the pieces disagree on the number of components of {key[1]!r}")
        whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        values, dispute = whole.take(self.rows[key[0]], axis=0), ""
        if (copies := self.copies[key[0]]).size and np.isfinite(values).all():
            dropped, kept = whole[copies].astype(np.float64)
            gaps = np.abs(dropped - kept)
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
        kept[n] = attrs.evolve(kept[n], data=kept[n].data | piece.data)
    return kept


def lay_out(pieces: Sequence[Piece]) -> Layout:
    """Points and cells keep the order of the pieces, and within each that of its file."""
    holders = _point_holders(pieces)
    points = np.concatenate([in_space(piece.grid.points.astype(np.float64)) for piece in holders])
    cells, rows = _real_cells(pieces, own_points=len(holders) > 1)
    used = np.zeros(len(points), dtype=bool)
    for block in cells.values():
        used[block] = True
    merged, none = np.arange(len(points)), np.empty((2, 0), np.int64)
    copies: dict[Location, Indices] = {"point": none, "cell": none}
    if len(holders) > 1:
        ghosts = np.concatenate([_ghosts(piece, "point", 1) for piece in pieces])
        merged = _merged_points(points, pieces, ghosts)
        dropped = np.flatnonzero(used & ~ghosts & (merged != np.arange(len(points))))
        copies["point"] = np.stack([dropped, merged[dropped]])
        copies["cell"] = _drop_overlap(cells, rows, merged)
        used = np.bincount(merged[used], minlength=len(points)) > 0
    renumbered = (np.cumsum(used) - 1)[merged]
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
    return Layout(grids, mesh, {"point": np.flatnonzero(used), "cell": cell_rows[order]}, copies)


def _point_holders(pieces: Sequence[Piece]) -> Sequence[Piece]:
    """The first alone, if all have the very same points and point data, as Exodus blocks do."""
    first = pieces[0]
    shared = all(
        piece.grid.points is first.grid.points
        and all(u is first.data.get(key) for key, u in piece.data.items() if key[0] == "point")
        for piece in pieces
    )
    return pieces[:1] if shared else pieces


def _real_cells(
    pieces: Sequence[Piece], own_points: bool
) -> tuple[dict[str, Indices], dict[str, Indices]]:
    """By type: the cells that are no boundary or ghost cells, and their rows in cell data."""
    nodes: dict[str, list[Indices]] = {}
    rows: dict[str, list[Indices]] = {}
    n_points = n_cells = 0
    for piece in pieces:
        grid, real = piece.grid, ~_ghosts(piece, "cell", _GHOST_BITS)
        for block in grid.blocks:
            if block.dim < grid.dim or not (keep := real[block.rows]).any():
                continue
            if block.name not in CELL_TYPES:
                raise InputError(
                    f"{block.name} cells are not supported: save the result on linear or quadratic "
                    f"cells. nirb knows {', '.join(list(CELL_TYPES)[1:])}"
                )
            if block.nodes.min() < 0 or block.nodes.max() >= len(grid.points):
                raise InputError(f"its {block.name} cells name points that it does not hold")
            nodes.setdefault(block.name, []).append(block.nodes[keep] + n_points)
            rows.setdefault(block.name, []).append(block.rows[keep] + n_cells)
        n_points, n_cells = n_points + own_points * len(grid.points), n_cells + grid.n_cells
    if not nodes:
        raise InputError("it holds no cells but ghost cells")
    cells = {name: _stacked(blocks) for name, blocks in nodes.items()}
    return cells, {name: np.concatenate(parts) for name, parts in rows.items()}


def _stacked(blocks: list[Indices]) -> Indices:
    """Rows of polygons and polyhedra differ in width; they are filled with their last entry."""
    width = max(block.shape[1] for block in blocks)
    filled = (b if b.shape[1] == width else b.take(range(width), 1, mode="clip") for b in blocks)
    return np.concatenate(list(filled))


def _ghosts(piece: Piece, location: Location, bits: int) -> Array:
    size = len(piece.grid.points) if location == "point" else piece.grid.n_cells
    ghosts = np.zeros(size, dtype=bool)
    for name, mask in (("vtkGhostType", bits), ("vtkGhostLevels", -1), ("avtGhostZones", -1)):
        if (location, name) in piece.data:
            ghosts |= (piece.data[location, name].ravel().astype(np.int64) & mask) != 0
    return ghosts


def _merged_points(points: Floats, pieces: Sequence[Piece], ghosts: Array) -> Indices:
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
    rank = np.arange(n) + n * ghosts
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
