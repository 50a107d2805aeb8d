"""Evaluate a field at any points, or on another mesh of the same domain, by a sparse matrix."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Indices, Matrix, frozen
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location
from nirb_core.fem import domains
from nirb_core.fem.boundary import REACH, Boundary
from nirb_core.fem.elements import Element
from nirb_core.fem.finite_volumes import check_location, volumes_and_centroids
from nirb_core.fem.locate import Locator
from nirb_core.fem.mapping import (
    by_type,
    chunks,
    coordinates,
    inverse,
    linearised_inverse,
    refuse_cells,
    show,
)
from nirb_core.fem.reconstruction import LinearReconstruction


def transfer(
    source: Mesh, source_location: Location, target: Mesh, target_location: Location
) -> Matrix:
    """The `csr_array` `(target values, source values)` that carries a scalar field over.

    It evaluates the field at the target's points, or at its centroids for cell data. A point that
    no cell uses has an empty row. Meshes of different domains raise an InputError.
    """
    from scipy import sparse

    check_location(source_location)
    check_location(target_location)
    on_points = target_location == "point"
    n = target.n_points if on_points else target.n_cells
    rows = domains.used_points(target) if on_points else np.arange(n)
    same = source.matches(target) and np.array_equal(source.points, target.points)
    if same and source_location == target_location:
        return sparse.csr_array((np.ones(len(rows)), (rows, rows)), shape=(n, n))

    sampler = Sampler(source, source_location)
    boundary = sampler._boundary if same else Boundary(target)
    if not same:
        domains.check_same_domain(sampler._boundary, boundary)
    points = target.points[rows] if on_points else volumes_and_centroids(target)[1]
    cells, xi = sampler._locate(points)
    if (lost := cells < 0).any():  # a crude target cuts across the holes of a finer source
        cells[lost] = sampler._boundary.nearest(points[lost], REACH * boundary.sizes.max())
    if (lost := cells < 0).any():
        evidence = (
            f"{lost.sum()} of the target's {'points' if on_points else 'centroids'} lie outside "
            f"the source, such as {show(points[lost.argmax()])}"
        )
        domains.refuse_domains(source, target, evidence)
    matrix = sampler._weights(points, cells, xi)
    starts = matrix.indptr[rows.searchsorted(np.arange(n + 1))]
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape=(n, matrix.shape[1]))


class Sampler:
    """Evaluates the fields of one mesh anywhere in it. Build it once: after that, the work for a
    point grows only with the logarithm of the mesh's size.

    A point just outside takes the polynomial of the nearest cell, so linear fields stay exact.
    """

    def __init__(self, mesh: Mesh, location: Location = "point") -> None:
        check_location(location)
        self._mesh, self._locator, self._box = mesh, Locator(mesh), domains.bounds(mesh)
        self._reconstruction = LinearReconstruction(mesh) if location == "cell" else None

    def matrix(self, points: ArrayLike) -> Matrix:
        """The `csr_array` `(m, values)` that gives a scalar field at the points `(m, dim)`."""
        x = self._checked(points)
        cells, xi = self._locate(x)
        if (lost := cells < 0).any():
            others = f" (as are {lost.sum() - 1} more of the {len(x)})" if lost.sum() > 1 else ""
            point = x[lost.argmax()]
            boxed = ((self._box[0] < point) & (point < self._box[1])).all()
            place = f"whose cells lie within {domains.show_box(self._box)}"
            raise InputError(
                f"the point {show(point)} is outside the mesh{others}, "
                + ("in a hole or a bay of it" if boxed else place)
            )
        return self._weights(x, cells, xi)

    @cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self._mesh)

    def _checked(self, points: ArrayLike) -> Floats:
        x, dim = frozen(points, "the list of points"), self._mesh.dim
        if x.ndim != 2 or not dim <= x.shape[1] <= 3:
            raise InputError(f"points in a {dim}-D mesh must have shape (m, {dim}), not {x.shape}")
        if (bad := ~np.isfinite(x).all(axis=1)).any():
            raise InputError(f"the point {show(x[bad.argmax()])} is not finite")
        if (bad := (np.abs(x[:, dim:]) > 1e-9 * np.ptp(self._box, axis=0).max()).any(1)).any():
            raise InputError(
                f"the point {show(x[bad.argmax()])} is outside the mesh, which is {dim}-D: "
                f"its {'y and z' if dim == 1 else 'z'} must be 0"
            )
        return np.ascontiguousarray(x[:, :dim])

    def _locate(self, points: Floats) -> tuple[Indices, Floats]:
        """Each point's cell, −1 if none is near, and its reference coordinates, NaN outside."""
        cells, xi = self._locator.find(points)
        outside = np.flatnonzero(cells < 0)
        outside = outside[~domains.beyond(self._box, points[outside])]
        if len(outside):
            cells[outside] = self._boundary.nearest(points[outside])
        return cells, xi

    def _weights(self, points: Floats, cells: Indices, xi: Floats) -> Matrix:
        from scipy import sparse

        mesh = self._mesh
        if self._reconstruction is not None:
            return self._reconstruction.matrix(cells, points)
        width = max(block.shape[1] for block in mesh.cells.values())
        index = sparse.get_index_dtype(maxval=max(width * len(points), mesh.n_points))
        weights, columns = np.zeros((len(points), width)), np.zeros((len(points), width), index)
        for part in chunks(len(points)):
            for element, where, nodes in by_type(mesh, cells[part]):
                where = where + part.start
                values = element.basis(xi[:, where])[0]
                if (outside := np.isnan(xi[0, where])).any():
                    x = coordinates(mesh, nodes[outside])
                    values[:, outside] = _extrapolate(element, x, points[where[outside]].T)
                    refuse_cells(np.isnan(values[:, outside]).any(0), x, cells[where[outside]])
                weights[where, : len(values)], columns[where, : len(values)] = values.T, nodes
        layout = weights.ravel(), columns.ravel(), width * np.arange(len(points) + 1, dtype=index)
        matrix = sparse.csr_array(layout, shape=(len(points), mesh.n_points))
        matrix.eliminate_zeros()
        return matrix


def _extrapolate(element: Element, x: Floats, points: Floats) -> Floats:
    """The shape functions `(nodes, m)` of the cells `x`, each at a point `(dim, m)` outside it."""
    values = element.basis(inverse(element, x, points))[0]
    # Outside a distorted cell its map may fold and miss the point: then take the field's tangent.
    if (missed := np.isnan(values).any(axis=0)).any():
        at_centre, gradients = element.basis(element.centre)
        steps = linearised_inverse(element, x[:, :, missed], points[:, missed]) - element.centre
        steps[np.isinf(steps)] = np.nan
        values[:, missed] = at_centre + gradients[:, :, 0] @ steps
    return values
