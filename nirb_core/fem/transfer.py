"""Evaluate a field at any points, or on another mesh of the same domain, by a sparse matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Indices, Matrix, frozen
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, same_cells
from nirb_core.data.trajectory import Location
from nirb_core.fem import domains
from nirb_core.fem.boundary import REACH, Boundary, bounds, used_points
from nirb_core.fem.elements import Element
from nirb_core.fem.finite_volumes import check_location, volumes_and_centroids
from nirb_core.fem.locate import Locator
from nirb_core.fem.mapping import coordinates, inverse, linearised_inverse, refuse_cells, show
from nirb_core.fem.reconstruction import LinearReconstruction

# A warped face is bilinear in a hexahedron, and four triangles in the polyhedron next to it. The
# crack between them is 1/16 of the warp, so below this share of a cell's size.
_CRACK = 0.02


def transfer_matrix(source: Mesh, target: Mesh, location: Location = "point") -> Matrix:
    """The sparse matrix `(target values, source values)` by which nirb carries a field over.

    Args:
        source: The mesh that the field is on, such as the coarse one.
        target: A mesh of the same domain.
        location: "point", the default, or "cell".
    """
    if not (isinstance(source, Mesh) and isinstance(target, Mesh)):
        raise InputError("transfer_matrix takes two meshes, such as coarse_run.mesh and model.mesh")
    return transfer(source, location, target, location)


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
    same = np.array_equal(source.points, target.points) and same_cells(source, target)
    if same and source_location == target_location:
        rows = used_points(target) if on_points else np.arange(n)
        return sparse.csr_array((np.ones(len(rows)), (rows, rows)), shape=(n, n))

    sampler = Sampler(source, source_location, expected=n)
    boundary = sampler.boundary if same else Boundary(target)
    if not same:
        domains.check_same_domain(sampler.boundary, boundary)
    points = target.points if on_points else volumes_and_centroids(target)[1]
    if on_points and len(boundary.used) < n:
        points = points[boundary.used]
    pieces, xi = sampler.locate(points)
    if (lost := pieces < 0).any():  # a crude target cuts across the holes of a finer source
        slack = REACH * _largest_cell(boundary)
        pieces[lost], xi[:, lost] = sampler.locate_outside(points[lost], slack)
    if (lost := pieces < 0).any():
        evidence = (
            f"{lost.sum()} of the target's {'points' if on_points else 'centroids'} lie outside "
            f"the source, such as {show(points[lost.argmax()])}"
        )
        domains.refuse_domains(source, target, evidence)
    matrix = sampler.weights(points, pieces, xi)
    if len(points) == n:
        return matrix
    starts = matrix.indptr[boundary.used.searchsorted(np.arange(n + 1))]
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape=(n, matrix.shape[1]))


class Sampler:
    """Evaluates the fields of one mesh anywhere in it. Build it once: after its first uses, the
    work for a point grows only with the logarithm of the mesh's size.

    A point just outside takes the polynomial of the nearest cell, so linear fields stay exact. A
    point just off a curve or a surface takes the value at its projection.
    """

    def __init__(self, mesh: Mesh, location: Location = "point", expected: int = 0) -> None:
        check_location(location)
        self._expected = expected  # points; many are worth a walk, which finds the boundary too
        self._mesh, self._locator, self._box = mesh, Locator(mesh), bounds(mesh)
        self._reconstruction = LinearReconstruction(mesh) if location == "cell" else None

    def matrix(self, points: ArrayLike) -> Matrix:
        """The `csr_array` `(m, values)` that gives a scalar field at the points `(m, dim)`."""
        return self.weights(*self._located(points))

    def stencils(self, points: ArrayLike) -> tuple[Floats, Indices]:
        """The weights and the columns `(m, width)` of `matrix`'s rows, padded with zeros.

        Point data on cells with shape functions need no SciPy, which would double the time of a
        command that probes.
        """
        x, pieces, xi = self._located(points)
        if self._reconstruction is None and self._locator.pieces.means is None:
            return self._shape_functions(x, pieces, xi)
        matrix = self.weights(x, pieces, xi)
        at = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max(initial=0))
        real = at < matrix.indptr[1:, None]
        return matrix.data[at * real] * real, matrix.indices[at * real]

    def _located(self, points: ArrayLike) -> tuple[Floats, Indices, Floats]:
        x = self._checked(points)
        pieces, xi = self.locate(x)
        if (lost := pieces < 0).any():
            others = f" (as are {lost.sum() - 1} more of the {len(x)})" if lost.sum() > 1 else ""
            point = x[lost.argmax()]
            place = f"whose cells lie within {domains.show_box(self._box)}"
            if self._mesh.cell_dim < self._mesh.dim:
                place = f"a {('curve', 'surface')[self._mesh.cell_dim - 1]} {place}"
            elif ((self._box[0] < point) & (point < self._box[1])).all():
                place = "in a hole or a concave part of it"
            raise InputError(f"the point {show(point)} is outside the mesh{others}, {place}")
        return x, pieces, xi

    @cached_property
    def boundary(self) -> Boundary:
        return Boundary(self._mesh, self._locator.rim(self._expected))

    def locate(self, points: Floats) -> tuple[Indices, Floats]:
        """Each point's piece, −1 if none is near, and its reference coordinates, or NaN."""
        mesh, locator = self._mesh, self._locator
        if mesh.cell_dim < mesh.dim and locator.plane is None:
            return locator.nearest(points)
        # Cell data jump at a face, so there the side matters.
        pieces, xi = locator.find(points, repeatable=self._reconstruction is not None)
        outside = np.flatnonzero(pieces < 0)
        outside = outside[~domains.beyond(mesh, self._box, points[outside])]
        if len(outside):
            pieces[outside], xi[:, outside] = self.locate_outside(points[outside])
        if locator.plane is not None:
            pieces[domains.off_plane(locator, points)] = -1
        return pieces, xi

    def locate_outside(self, points: Floats, slack: float = 0) -> tuple[Indices, Floats]:
        """As `locate`, for points in no cell, which may be out of reach by `slack`."""
        mesh, locator = self._mesh, self._locator
        if mesh.cell_dim < mesh.dim:
            return locator.nearest(points, slack=slack)
        pieces, xi = self.boundary.nearest(points, slack), np.full(points.shape[::-1], np.nan)
        near = pieces >= 0
        pieces[near] = locator.piece_of(pieces[near], points[near])
        if "polyhedron" in mesh.cells and not near.all():
            pieces[~near] = locator.nearest(points[~near], _CRACK)[0]
        return pieces, xi

    def weights(self, points: Floats, pieces: Indices, xi: Floats) -> Matrix:
        """`matrix` for points that have been located."""
        from scipy import sparse

        parts = self._locator.pieces
        if self._reconstruction is not None:
            return self._reconstruction.matrix(parts.cells[pieces], points)
        weights, columns = self._shape_functions(points, pieces, xi)
        width, index = columns.shape[1], columns.dtype
        layout = weights.ravel(), columns.ravel(), width * np.arange(len(points) + 1, dtype=index)
        matrix = sparse.csr_array(layout, shape=(len(points), len(parts.points)))
        if len(parts.blocks) > 1:
            matrix.eliminate_zeros()
        return matrix if parts.means is None else matrix @ parts.means

    def _shape_functions(self, points: Floats, pieces: Indices, xi: Floats) -> tuple[Floats, Any]:
        """Their values at the points, and their nodes, both `(m, width)`."""
        parts = self._locator.pieces
        width = max(block.nodes.shape[1] for block in parts.blocks)
        index = np.int32 if max(width * len(points), len(parts.points)) < 2**31 else np.int64
        weights, columns = np.zeros((len(points), width)), np.zeros((len(points), width), index)
        for element, where, nodes in parts.by_type(pieces):
            values = element.monomials(own := xi[:, where]).T @ element.coefficients.T
            if (outside := np.isnan(own[0])).any():
                x = coordinates(parts.points, nodes[outside])
                values[outside] = _extrapolate(element, x, points[where][outside].T).T
                refuse_cells(
                    np.isnan(values[outside]).any(1), x, parts.cells[pieces[where][outside]]
                )
            weights[where, : nodes.shape[1]], columns[where, : nodes.shape[1]] = values, nodes
        return weights, columns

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


def _largest_cell(boundary: Boundary) -> float:
    """The size of the largest cell or face that may cut across a curve of the domain."""
    mesh = boundary.mesh
    if mesh.cell_dim == mesh.dim:
        return float(boundary.shapes.sizes.max())
    sides = (np.ptp(mesh.points[block], axis=1) for block in mesh.cells.values())
    return max(float(np.linalg.norm(each, axis=1).max()) for each in sides)


def _extrapolate(element: Element, x: Floats, points: Floats) -> Floats:
    """The shape functions `(nodes, m)` of the cells `x`, each at a point `(dim, m)` outside it."""
    values = element.values(inverse(element, x, points))
    # Outside a distorted cell its map may fold and miss the point: then take the field's tangent.
    missed = np.isnan(values).any(axis=0)
    if element.rational:  # level with the apex, they have a pole; 10 is far above any sound sum
        missed |= np.abs(values).sum(axis=0) > 10
    if missed.any():
        steps = linearised_inverse(element, x[:, :, missed], points[:, missed])
        steps[np.isinf(steps)] = np.nan
        tangent = element.coefficients[:, : element.dim + 1]
        values[:, missed] = tangent[:, :1] + tangent[:, 1:] @ steps
    return values
