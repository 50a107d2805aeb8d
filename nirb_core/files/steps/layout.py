"""One mesh from a step's pieces: no boundary or ghost cells, no unused or doubled points."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES, Mesh
from nirb_core.data.trajectory import Location
from nirb_core.files.result import in_space
from nirb_core.files.steps.pieces import Array, Grid, Key, Piece

# The bits of vtkGhostType for a duplicate, a refined and a hidden cell.
_GHOST_BITS = 1 | 8 | 32


@attrs.frozen(eq=False, repr=False)
class Layout:
    """A mesh, and for its points and cells the `rows` in the pieces' arrays laid end to end."""

    grids: list[Grid]
    mesh: Mesh
    rows: dict[Location, Indices]

    def fits(self, pieces: Sequence[Piece]) -> bool:
        return len(pieces) == len(self.grids) and all(
            piece.grid.equals(grid) for piece, grid in zip(pieces, self.grids, strict=True)
        )

    def gather(self, pieces: Sequence[Piece], key: Key) -> Array:
        """A field's values on the mesh, as `(n, components)`."""
        arrays = [piece.data[key].reshape(len(piece.data[key]), -1) for piece in pieces]
        if len({array.shape[1] for array in arrays}) > 1:
            raise InputError(f"the pieces disagree on the number of components of {key[1]!r}")
        whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        return whole.take(self.rows[key[0]], axis=0)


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
                    f"{block.name} cells are not supported, only {', '.join(list(CELL_TYPES)[1:])}"
                )
            if block.nodes.min() < 0 or block.nodes.max() >= len(grid.points):
                raise InputError(f"its {block.name} cells name points that it does not hold")
            nodes.setdefault(block.name, []).append(block.nodes[keep] + n_points)
            rows.setdefault(block.name, []).append(block.rows[keep] + n_cells)
        n_points, n_cells = n_points + len(grid.points), n_cells + grid.n_cells
    points = np.concatenate([in_space(piece.grid.points.astype(np.float64)) for piece in pieces])
    cells = {name: np.concatenate(blocks) for name, blocks in nodes.items()}
    if len(pieces) > 1:
        merged = _merged_points(points, pieces)
        cells = {name: merged[block] for name, block in cells.items()}
    if "wedge" in cells:
        cells["wedge"] = _upright(points, cells["wedge"])
    used = used_points(len(points), list(cells.values()))
    renumbered = np.cumsum(used) - 1
    mesh = Mesh(points[used], {name: renumbered[block] for name, block in cells.items()})
    cell_rows = np.concatenate([part for parts in rows.values() for part in parts])
    return Layout(
        [piece.grid for piece in pieces], mesh, {"point": np.flatnonzero(used), "cell": cell_rows}
    )


def used_points(n_points: int, blocks: Sequence[Indices]) -> Array:
    used = np.zeros(n_points, dtype=bool)
    for block in blocks:
        used[block] = True
    return used


def _ghosts(piece: Piece, location: Location, bits: int) -> Array:
    size = len(piece.grid.points) if location == "point" else piece.grid.n_cells
    ghosts = np.zeros(size, dtype=bool)
    for name, mask in (("vtkGhostType", bits), ("vtkGhostLevels", -1)):
        if (location, name) in piece.data:
            ghosts |= (piece.data[location, name].ravel().astype(np.int64) & mask) != 0
    return ghosts


def _merged_points(points: Floats, pieces: Sequence[Piece]) -> Indices:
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
    rank = np.arange(n) + n * np.concatenate([_ghosts(piece, "point", 1) for piece in pieces])
    best = rank.copy()
    np.minimum.at(best, first, rank[second])
    np.minimum.at(best, second, rank[first])
    return np.asarray(best % n, dtype=np.int64)


def _upright(points: Floats, wedges: Indices) -> Indices:
    """Turn each base to face its top. VTK's rule for wedges has changed, so files differ."""
    a, b, c, top = (points[wedges[:, k]] for k in range(4))
    inverted = np.einsum("ij,ij->i", np.cross(b - a, c - a), top - a) < 0
    return np.where(inverted[:, None], wedges[:, [0, 2, 1, 3, 5, 4]], wedges)
