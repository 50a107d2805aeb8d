"""What the page draws of a mesh: its cells, or a solid's surface and slices, as simplices."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.boundary import bounds
from nirb_core.fem.faces import faces_of, visible_simplices
from nirb_core.fem.transfer import Sampler

_AXES = ("x", "y", "z")


@attrs.frozen(eq=False)
class View:
    """Segments or triangles `simplices`, each in one of the mesh's `cells`.

    The sparse `weights` `(vertices, points)` give the vertices, or a field's values there. A flat
    view has the `axes` that it is drawn along; one that turns in space has none. The view is
    `linear` if point data are so on each simplex, and the vertices thus give them everywhere.
    """

    name: str
    axes: tuple[int, ...]
    simplices: Indices
    cells: Indices
    weights: Matrix
    linear: bool = False

    def thinned(self, points: Floats, most: int) -> "View":
        """With at most so many vertices, by clustering them on a grid (Rossignac and Borrel).

        Each cluster keeps its outermost vertex, so values stay exact and the outline in place.
        """
        x = self.weights @ points
        if len(x) <= most:
            return self
        x = (x - x.min(axis=0)) / np.maximum(np.ptp(x, axis=0), 1e-6 * np.ptp(x, axis=0).max())
        order = np.argsort(-np.abs(x - 0.5).sum(axis=1))
        dim = self.simplices.shape[1] - 1
        side = 2 * most ** (1 / dim)
        while True:
            boxes = np.ravel_multi_index(
                (x[order] * (side - 1e-6)).astype(int).T, [2**20] * len(x.T)
            )
            _, first, cluster = np.unique(boxes, return_index=True, return_inverse=True)
            if len(first) <= most:
                break
            side *= min(max((most / len(first)) ** (1 / dim), 0.5), 0.95)
        kept = np.empty(len(x), np.int64)
        kept[order] = order[first][cluster]
        corners = np.sort(kept[self.simplices], axis=1)
        whole = np.flatnonzero(np.diff(corners, axis=1).all(axis=1))
        whole = whole[np.unique(corners[whole], axis=0, return_index=True)[1]]
        used, simplices = _renumbered(corners[whole])
        return View(self.name, self.axes, simplices, self.cells[whole], self.weights[used])


def views_of(mesh: Mesh, slices: Sequence[tuple[int, float]]) -> list[View]:
    """The first is shown first. A solid gets its `slices`, or else one across each axis."""
    from scipy import sparse

    simplices, cells = visible_simplices(mesh)
    used, simplices = _renumbered(simplices)
    nodes = sparse.eye_array(mesh.n_points, format="csr")[used]
    axes = () if mesh.dim == 3 else tuple(range(mesh.dim))
    name = "surface" if mesh.cell_dim == 3 else "mesh"
    whole = View(name, axes, simplices, cells, nodes, _is_linear(mesh))
    if mesh.cell_dim < 3:
        return [whole]
    low, high = bounds(mesh)
    middle = list(enumerate(((low + high) / 2).tolist()))
    # One layer of cells is how finite-volume programs hold a plane problem.
    at_ends = np.abs(np.abs(mesh.points - (low + high) / 2) / (high - low) - 0.5) < 1e-6
    layers = [middle[axis] for axis in np.flatnonzero(at_ends.all(axis=0))[-1:]]
    cuts = list(_slices(mesh, slices or layers or middle))
    if slices and len(cuts) < len(slices):
        raise InputError("a slice passes between the mesh's cells, and cuts none of them")
    return [*cuts, whole] if slices or layers else [whole, *cuts]


def checked_slices(mesh: Mesh, slices: Any) -> list[tuple[int, float]]:
    """Each slice's axis by its number, and its place."""
    planes, (low, high) = [], bounds(mesh)
    for plane in slices.items() if hasattr(slices, "items") else slices:
        if mesh.cell_dim < 3:
            raise InputError(
                f"only a solid has slices, and this mesh's cells are {mesh.cell_dim}-D"
            )
        axis, place = plane if isinstance(plane, tuple | list) and len(plane) == 2 else ("", 0)
        if axis not in _AXES or not is_number(place):
            raise InputError(f"a slice is x, y or z with a number, not {plane!r}")
        if not low[i := _AXES.index(axis)] <= place <= high[i]:
            raise InputError(
                f"the slice {axis}={place:g} misses the mesh, where {axis} is in "
                f"[{low[i]:g}, {high[i]:g}]"
            )
        planes.append((i, float(place)))
    return planes


def _slices(mesh: Mesh, planes: Iterable[tuple[int, float]]) -> Iterable[View]:
    """A plane crosses a cell's faces in segments, and a fan of triangles fills them."""
    faces, sampler, (low, high) = faces_of(mesh), Sampler(mesh), bounds(mesh)
    owners = faces.cells()
    for axis, place in planes:
        height = mesh.points[:, axis] - place
        # Nodes in the plane count for one side: the far one, from the plane's own.
        slack = 1e-7 * (high - low)[axis]
        above = height > (slack if 2 * place <= (low + high)[axis] else -slack)
        crossed = np.zeros(mesh.n_cells, bool)
        for name, block in mesh.cells.items():
            crossed[mesh.cell_numbers[name]] = above[block].any(axis=1) & ~above[block].all(axis=1)
        if not crossed.any():
            continue
        start, cells = faces.corners(np.flatnonzero(crossed[owners]))
        end = np.roll(start, -1, axis=1)
        face, side = np.nonzero(above[start] != above[end])
        if not len(face):
            continue
        a, b = np.sort([start[face, side], end[face, side]], axis=0)
        # Edges that meet in a node of the plane share its vertex.
        a, b = (np.where(np.abs(height[q]) <= slack, q, p) for p, q in ((a, b), (b, a)))
        (a, b), vertex = np.unique([a, b], axis=1, return_inverse=True)
        share = height[a] / np.where(a == b, np.inf, height[a] - height[b])
        x = mesh.points[a] + share[:, None] * (mesh.points[b] - mesh.points[a])
        segments, cells = vertex.reshape(-1, 2), cells[face[::2]]
        hubs = np.empty(mesh.n_cells, np.int64)
        hubs[cells] = segments[:, 0]
        fans = np.column_stack([hubs[cells], segments])
        real = np.diff(np.sort(fans, axis=1), axis=1).all(axis=1)
        if real.any():
            used, fans = _renumbered(fans[real])
            others = tuple(i for i in range(3) if i != axis)
            name = f"slice {_AXES[axis]} = {place:.4g}"
            yield View(name, others, fans, cells[real], sampler.matrix(x[used]), _is_linear(mesh))


def _is_linear(mesh: Mesh) -> bool:
    return set(mesh.cells) <= {"line", "triangle", "tetra"}


def _renumbered(simplices: Indices) -> tuple[Indices, Indices]:
    used, inverse = np.unique(simplices, return_inverse=True)
    return used, inverse.reshape(simplices.shape)
