"""An unstructured mesh, and its form as named arrays."""

import re
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from nirb_core.data.arrays import Floats, Indices, frozen, seal
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.polytopes import polygon_rows, polyhedron_rows
from nirb_core.data.regions import Region, checked_regions, parts_of, region_of

# meshio's name → (dimension, nodes); 0 nodes stands for any number
CELL_TYPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "line3": (1, 3),
    "triangle": (2, 3),
    "triangle6": (2, 6),
    "quad": (2, 4),
    "quad8": (2, 8),
    "quad9": (2, 9),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "tetra10": (3, 10),
    "hexahedron": (3, 8),
    "hexahedron20": (3, 20),
    "hexahedron27": (3, 27),
    "wedge": (3, 6),
    "wedge15": (3, 15),
    "wedge18": (3, 18),
    "pyramid": (3, 5),
    "pyramid13": (3, 13),
    "pyramid14": (3, 14),
    "polyhedron": (3, 0),
}
_TENSOR_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # from corners counted in binary to meshio's, and back
_ZERO = 1e-9  # of the largest coordinate: above the round-off of a rotation, below any real depth


@attrs.frozen(init=False, eq=False, repr=False)
class Mesh:
    """An unstructured mesh: of a domain, or of a curve or a surface in space.

    Cells of a lower dimension than the highest (boundary edges, faces) are dropped, and so are
    trailing coordinates that are zero everywhere, as in a planar mesh stored with z = 0.

    Args:
        points: Coordinates `(n, 1 to 3)`, or `(n,)`.
        cells: `{type: (count, nodes)}` with meshio's names and node order; or a list of
            `(type, array)` pairs or of meshio's blocks, in which a type may recur. A `"polygon"`
            is a list of corners, and a `"polyhedron"` a list of such faces, turned either way;
            arrays padded with −1 do too. Quads and hexahedra in tensor order are recognised.
        cell_numbers: `{type: (count,)}`, distinct integers that give the order of cell data, such
            as each cell's place in a file. By default, cells are numbered in the order given.
        regions: `{name: Region}`: patches, zones and sets, for outputs to name.

    Attributes:
        points: Shape `(n, dim)`.
        cells: `{type: (count, nodes)}`. A polygon's row repeats its last corner to fill the
            width. So does a polyhedron's, whose faces each end with their first corner again.
    """

    points: Floats
    cells: Mapping[str, Indices]
    _numbers: Mapping[str, Indices] | None  # None where the numbers run through the blocks
    regions: Mapping[str, Region]

    def __init__(
        self,
        points: ArrayLike,
        cells: Mapping[str, Any] | Sequence[Any],
        cell_numbers: Mapping[str, ArrayLike] | None = None,
        regions: Mapping[str, Region] | None = None,
    ) -> None:
        xyz = frozen(points, "the mesh's points")
        if xyz.ndim == 1:
            xyz = xyz[:, None]
        if xyz.ndim != 2 or not 1 <= xyz.shape[1] <= 3 or not len(xyz):
            raise InputError(f"the mesh's points must have shape (n, 1 to 3), not {xyz.shape}")
        if not np.isfinite(xyz).all():
            raise InputError("the mesh's points hold NaN or infinity")
        parts = list(_parts(cells, cell_numbers, len(xyz)))
        cell_dim = max((CELL_TYPES[name][0] for name, *_ in parts), default=0)
        if cell_dim == 0:
            raise InputError("the mesh has no cells")
        dim = xyz.shape[1]
        if dim < cell_dim:
            raise InputError(f"{cell_dim}-D cells need {cell_dim} coordinates a point, not {dim}")
        while dim > cell_dim and np.abs(xyz[:, dim - 1]).max() <= _ZERO * np.abs(xyz).max():
            dim -= 1
        blocks, numbers = _joined([part for part in parts if CELL_TYPES[part[0]][0] == cell_dim])
        for name in blocks.keys() & {"quad", "hexahedron"}:
            blocks[name] = _untwisted(xyz, blocks[name])
        object.__setattr__(self, "points", frozen(xyz[:, :dim]))
        object.__setattr__(self, "cells", _sealed(blocks))
        object.__setattr__(self, "_numbers", numbers and _sealed(numbers))
        object.__setattr__(self, "regions", checked_regions(regions, len(xyz), self.n_cells))

    @classmethod
    def grid(cls, x: ArrayLike, y: ArrayLike | None = None, z: ArrayLike | None = None) -> "Mesh":
        """The tensor grid of lines, quads or hexahedra, numbered as NumPy flattens `u[i, j, k]`.

        Point values are `u.reshape(len(times), -1)` for `u[t, i, j]` at `(x[i], y[j])`. So are
        cell values, for `u[t, i, j]` between `x[i]` and `x[i + 1]`, and `y[j]` and `y[j + 1]`.

        Args:
            x, y, z: The grid lines along each axis, `(2 or more,)`, rising or falling. For cell
                values they are the cells' edges, not their centres.
        """
        if y is None and z is not None:
            raise InputError("a grid with z needs y too")
        axes = []
        for name, given in zip("xyz", (x, y, z), strict=True):
            if given is not None or name == "x":
                axis = frozen(given, f"the grid's {name}")  # type: ignore[arg-type]
                if axis.ndim != 1 or len(axis) < 2:
                    raise InputError(
                        f"the grid's {name} must have shape (2 or more,), not {axis.shape}"
                    )
                if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
                    raise InputError(f"the grid's {name} must rise, or fall, at every step")
                axes.append(axis)
        dim, shape = len(axes), tuple(map(len, axes))
        index = np.arange(np.prod(shape)).reshape(shape)
        bits = np.array(_TENSOR_ORDER[: 2**dim]) >> np.arange(dim)[:, None] & 1
        bits ^= np.array([[axis[0] > axis[1]] for axis in axes])  # keeps the volumes positive
        block = index[(slice(-1),) * dim].reshape(-1, 1) + index[tuple(bits)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
        return cls(points, {("line", "quad", "hexahedron")[dim - 1]: block})

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return int(self.points.shape[1])

    @property
    def cell_dim(self) -> int:
        """The dimension of the cells: less than `dim` on a curve or a surface in space."""
        return CELL_TYPES[next(iter(self.cells))][0]

    @property
    def n_points(self) -> int:
        """The number of points, with any that no cell uses."""
        return len(self.points)

    @property
    def n_cells(self) -> int:
        """The number of cells of all types."""
        return sum(len(block) for block in self.cells.values())

    @property
    def cell_numbers(self) -> Mapping[str, Indices]:
        """`{type: (count,)}`: where each row of `cells[type]` has its value in cell data."""
        if self._numbers is not None:
            return self._numbers
        ends = np.cumsum([len(block) for block in self.cells.values()])
        return _sealed(dict(zip(self.cells, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)))

    def matches(self, other: "Mesh") -> bool:
        """Whether both have the same cells, in one order, and to single precision the same points.

        Regions are not compared.

        Args:
            other: The mesh to compare with.
        """
        if other is self:
            return True
        if not has_geometry(other):
            return False
        if self.points.shape != other.points.shape or not same_cells(self, other):
            return False
        # Far from the origin, rounding can exceed a cell: only float32 itself gets that slack.
        slack = 2e-7 * np.ptp(self.points, axis=0).max() + 1e-14 * np.abs(self.points).max()
        if any(np.array_equal(x, x.astype(np.float32)) for x in (self.points, other.points)):
            slack = slack + 2.0**-24 * np.abs(self.points)
        return bool((np.abs(self.points - other.points) <= slack).all())

    def __reduce__(self) -> tuple[Any, ...]:
        # The keys of stored runs hash this, so a plain mesh must keep its two arguments.
        numbers = None if self._numbers is None else dict(self._numbers)
        later = (numbers, dict(self.regions)) if self.regions else (numbers,) if numbers else ()
        return Mesh, (self.points, dict(self.cells), *later)

    def __repr__(self) -> str:
        blocks = ", ".join(f"{len(block)} {name}" for name, block in self.cells.items())
        return f"Mesh({self.dim}-D, {self.n_points} points, {blocks})"


def has_geometry(mesh: Mesh) -> bool:
    """False for `Vectors`, which refuse every question about points and cells."""
    return not isinstance(getattr(type(mesh), "points", None), property)


def extent(mesh: Mesh) -> float:
    """A length by which to compare a field's gradient with its values. `Vectors` have 1."""
    return float(np.ptp(mesh.points)) if has_geometry(mesh) else 1.0


def interleaved(mesh: Mesh) -> bool:
    """Whether the cells' numbers do not simply run through the blocks."""
    return mesh._numbers is not None


def cell_order(mesh: Mesh) -> Indices:
    """For each cell by number, its row in the blocks laid end to end."""
    order = np.empty(mesh.n_cells, dtype=np.int64)
    order[np.concatenate(list(mesh.cell_numbers.values()))] = np.arange(mesh.n_cells)
    return order


def with_points(mesh: Mesh, points: ArrayLike) -> Mesh:
    """The same cells, in the same order, on other points. The regions are kept."""
    return Mesh(points, mesh.cells, mesh._numbers, mesh.regions)


def with_regions(mesh: Mesh, regions: Mapping[str, Region]) -> Mesh:
    """The same mesh, sharing its arrays, with these regions in place of its own."""
    if not regions and not mesh.regions:
        return mesh
    other = object.__new__(Mesh)
    for name in "points", "cells", "_numbers":
        object.__setattr__(other, name, getattr(mesh, name))
    object.__setattr__(other, "regions", checked_regions(regions, mesh.n_points, mesh.n_cells))
    return other


def with_regions_of(mesh: Mesh, source: Mesh) -> Mesh:
    """`mesh` with the regions of `source` too, which matches it but for a `renumbering`."""
    missing = {name: each for name, each in source.regions.items() if name not in mesh.regions}
    if missing and not same_cells(mesh, source):
        rows = renumbering(source, mesh)
        assert rows is not None
        for name, region in missing.items():
            if region.cells is not None:
                missing[name] = region_of(parts_of(region) | {"cells": np.isin(rows, region.cells)})
    return with_regions(mesh, {**mesh.regions, **missing}) if missing else mesh


def same_cells(one: Mesh, other: Mesh) -> bool:
    """Whether both have the same cells in the same order, wherever their points are."""
    if not (has_geometry(one) and has_geometry(other)):
        return one.matches(other)
    pairs = (one.cells, other.cells), (one._numbers or {}, other._numbers or {})
    return all(
        list(a) == list(b) and all(np.array_equal(a[name], b[name]) for name in a) for a, b in pairs
    )


def renumbering(source: Mesh, target: Mesh) -> Indices | None:
    """The `rows` for which `u[..., rows]` takes cell data from `source` to `target`.

    None unless the two match but for the way in which their cell types are interleaved.
    """
    if not (has_geometry(source) and has_geometry(target)):
        return None
    if set(source.cells) != set(target.cells):
        return None
    regrouped = Mesh(source.points, {name: source.cells[name] for name in target.cells})
    if not regrouped.matches(Mesh(target.points, target.cells)):
        return None
    numbers = source.cell_numbers
    return np.concatenate([numbers[name] for name in target.cells])[cell_order(target)]


def mesh_arrays(mesh: Mesh) -> dict[str, NDArray[Any]]:
    """`points`, each `cells.<type>` and, if the types are interleaved, `cell_numbers.<type>`.

    A region is `regions.<points, cells or faces>.<name>`. `Vectors` have arrays of their own.
    """
    from nirb_core.data.vectors import Vectors, vectors_arrays

    if isinstance(mesh, Vectors):
        return vectors_arrays(mesh)
    cells = {f"cells.{name}": block for name, block in mesh.cells.items()}
    numbers = {f"cell_numbers.{name}": row for name, row in (mesh._numbers or {}).items()}
    regions = {
        f"regions.{part}.{name}": members
        for name, region in mesh.regions.items()
        for part, members in parts_of(region).items()
    }
    return {"points": mesh.points, **cells, **numbers, **regions}


def mesh_from_arrays(arrays: Mapping[str, Any]) -> Mesh:
    """The inverse of `mesh_arrays`. Blocks come in the order of the keys; others are not read."""
    from nirb_core.data.vectors import vectors_from_arrays

    if "vectors" in arrays:
        return vectors_from_arrays(arrays)
    if "points" not in arrays:
        raise InputError("the mesh has no array 'points'")
    cells, numbers = (
        {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
        for prefix in ("cells.", "cell_numbers.")
    )
    parts: dict[str, dict[str, Any]] = {}
    for key in arrays:
        if key.startswith("regions."):
            part, _, name = key.removeprefix("regions.").partition(".")
            parts.setdefault(name, {})[part] = arrays[key]
    regions = {name: region_of(each) for name, each in parts.items()}
    return Mesh(arrays["points"], cells, numbers or None, regions)


def _parts(
    cells: Any, numbers: Mapping[str, ArrayLike] | None, n_points: int
) -> Iterator[tuple[str, Indices, Indices]]:
    """The type, the checked rows and the numbers of each block given."""
    if isinstance(cells, Mapping):
        pairs = list(cells.items())
    else:
        listed: Sequence[Any] = cells if isinstance(cells, list | tuple) else [None]
        pairs = [(c.type, c.data) if hasattr(c, "type") else c for c in listed]
        if not all(
            isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[0], str) for p in pairs
        ):
            raise InputError(
                'cells must be a mapping such as {"triangle": array}, or a list of such pairs'
            )
    if numbers is not None and not (isinstance(numbers, Mapping) and isinstance(cells, Mapping)):
        raise InputError("with cell_numbers, both it and cells must be mappings by cell type")
    count = 0
    for key, given in pairs:
        if not (len(given) if isinstance(given, list | tuple) else np.size(given)):
            continue
        name = re.sub(r"^(polygon|polyhedron)\d+$", r"\1", str(key))  # meshio's, by their size
        block = _block(name, given, n_points)
        own = np.arange(count, count + len(block))
        if numbers is not None:
            own = np.asarray(numbers.get(key, ()))
            if own.shape != (len(block),) or own.dtype.kind not in "iu":
                raise InputError(f"cell_numbers needs {len(block)} integers for the {key} cells")
        count += len(block)
        yield name, block, own.astype(np.int64, copy=False)


def _block(name: str, cells: Any, n_points: int) -> Indices:
    if name not in CELL_TYPES:
        raise InputError(unknown("cell type", name, CELL_TYPES))
    if nodes := CELL_TYPES[name][1]:
        try:
            block = np.asarray(cells)
        except ValueError:
            raise InputError(f"each {name} cell must have {nodes} nodes") from None
        if block.dtype.kind not in "iu":
            raise InputError(f"{name} cells must hold integers, not {block.dtype}")
        if block.ndim != 2 or block.shape[1] != nodes:
            raise InputError(f"{name} cells must have shape (count, {nodes}), not {block.shape}")
    else:
        block = polygon_rows(cells) if name == "polygon" else polyhedron_rows(cells)
    if block.min() < 0 or block.max() >= n_points:
        raise InputError(
            f"{name} cells name points {block.min()} to {block.max()}, "
            f"but the points are numbered 0 to {n_points - 1}"
        )
    return np.array(block, dtype=np.int64, order="C")


def _joined(
    parts: list[tuple[str, Indices, Indices]],
) -> tuple[dict[str, Indices], dict[str, Indices] | None]:
    """One block a type, and the cells' ranks unless they run through the blocks.

    Types, and the cells of each, are sorted by number, so that equal meshes have equal arrays.
    """
    blocks, numbers = {}, {}
    for name in dict.fromkeys(name for name, *_ in sorted(parts, key=lambda part: part[2].min())):
        rows, own = zip(*(part[1:] for part in parts if part[0] == name), strict=True)
        blocks[name], numbers[name] = rows[0], np.concatenate(own)
        if len(rows) > 1:
            width = max(block.shape[1] for block in rows)
            blocks[name] = np.vstack([b.take(range(width), axis=1, mode="clip") for b in rows])
        if (np.diff(numbers[name]) < 0).any():
            order = numbers[name].argsort()
            blocks[name], numbers[name] = blocks[name][order], numbers[name][order]
    together = np.concatenate(list(numbers.values()))
    if (np.diff(together) > 0).all():
        return blocks, None
    together.sort()
    if (repeated := np.diff(together) == 0).any():
        raise InputError(f"cell_numbers gives {together[repeated.argmax()]} to two cells")
    return blocks, {name: together.searchsorted(own) for name, own in numbers.items()}


def _untwisted(points: Floats, block: Indices) -> Indices:
    """Quads or hexahedra in meshio's order, if all are in tensor order; else as they are.

    A few twisted cells among sound ones are a fault of the mesh, and are refused when it is used.
    So is a lone quad, which shows no convention.
    """
    if block.shape == (1, 4):
        return block
    if not _twisted(points[block[:1]]).all() or not _twisted(points[block]).all():
        return block
    turned = block[:, _TENSOR_ORDER[: block.shape[1]]]
    if _twisted(points[turned]).any():
        return block
    if block.shape[1] == 8:  # programs that draw the cells want positive volumes
        mirrored = np.linalg.det(points[turned[:, [1, 3, 4]]] - points[turned[:, :1]]) < 0
        turned[mirrored] = np.roll(turned[mirrored], 4, axis=1)
    return turned


def _twisted(x: Floats) -> Any:
    """Which loops of four of the corners `(m, 4 or 8, dim)` cross themselves.

    Either diagonal then parts the loop into two triangles that face opposite ways.
    """
    corners = x.reshape(-1, 4, x.shape[2]).swapaxes(0, 1)
    twisted = True
    for a, b, c, d in corners, corners[[1, 2, 3, 0]]:
        u, v, w = b - a, c - a, d - a
        facing = (u * v).sum(1) * (v * w).sum(1) - (u * w).sum(1) * (v * v).sum(1)  # (u×v)·(v×w)
        twisted &= facing < 0
    return twisted


def _sealed(arrays: dict[str, Indices]) -> Mapping[str, Indices]:
    return MappingProxyType({name: seal(np.ascontiguousarray(a)) for name, a in arrays.items()})
