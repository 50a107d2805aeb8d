"""Lagrange elements on triangles or tetrahedra, zero on the boundary."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core import InputError, Mesh, NirbWarning
from nirb_heat_p1.coefficient import Coefficient, Floats

CELLS = {2: ("triangle", "triangle6"), 3: ("tetra", "tetra10")}  # by dimension, then degree


@attrs.frozen(eq=False, repr=False)
class Space:
    """The matrices act on the `free` nodes of `mesh`, those off the boundary.

    `values`, `(q, free)`, takes a field to the quadrature `points`, `(dim, q)`; `load`,
    `(free, q)`, takes a function there to its integrals against the basis.
    """

    mesh: Mesh
    free: NDArray[np.int64]
    points: Floats
    values: Any
    load: Any
    mass: Any
    stiffness: Any

    def weighted_mass(self, c: Floats) -> Any:
        """The matrix of ∫ c u v, for `c` at the quadrature points."""
        if c.min() == c.max():
            return c[0] * self.mass
        return self.load @ self.values.multiply(c[:, None])

    def load_over_time(self, f: Coefficient, mu: Mapping[str, float]) -> Callable[[float], Floats]:
        """t ↦ the integrals of f(t) against the basis. An f affine in t is evaluated only twice."""

        def at(t: float) -> Any:
            return self.load @ f(self.points, t, mu)

        if f.degree_in_time > 1:
            return at
        start = at(0.0)
        slope = at(1.0) - start if f.degree_in_time else 0.0
        return functools.partial(_line, start, slope)


def _line(start: Floats, slope: Floats | float, t: float) -> Floats:
    return start + t * slope


def unit_box(dim: int, cells: int) -> Mesh:
    """Squares cut into two triangles each, or cubes into six tetrahedra."""
    import skfem

    kind = skfem.MeshTri if dim == 2 else skfem.MeshTet
    box = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dim)
    return Mesh(box.p.T, {CELLS[dim][0]: box.t.T})


def lagrange(mesh: Mesh, degree: int) -> Space:
    import skfem
    from scipy.sparse import csr_array
    from skfem.models.poisson import laplace
    from skfem.quadrature import get_quadrature

    kind, *elements = {
        2: (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
        3: (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
    }[max(mesh.dim, 2)]
    element = elements[degree - 1]()
    vertices, simplices = _simplices(mesh)
    basis = skfem.Basis(
        kind(vertices.T.copy(), simplices.T.copy(), sort_t=False), element, intorder=2 * degree - 1
    )
    free = basis.complement_dofs(basis.get_dofs())
    if not len(free):
        raise InputError(f"heat_p1: every node of {mesh!r} is on the boundary; refine it")

    # Two orders above the mass matrix, so that the load's quadrature is not what limits the error.
    reference, weights = get_quadrature(element, 2 * degree + 2)
    shapes = np.stack([element.lbasis(reference, i)[0] for i in range(basis.Nbfun)], axis=1)
    # scikit-fem numbers the nodes of a quadratic cell as meshio does.
    nodes = basis.element_dofs.T
    values = csr_array(
        (
            np.tile(shapes.ravel(), len(nodes)),
            np.repeat(nodes, len(weights), axis=0).ravel(),
            np.arange(len(nodes) * len(weights) + 1) * basis.Nbfun,
        )
    )[:, free]
    dx = np.abs(basis.mapping.detDF(reference)) * weights
    load = values.multiply(dx.reshape(-1, 1)).T.tocsr()
    points = basis.mapping.F(reference).reshape(mesh.dim, -1)
    points.flags.writeable = False  # a user's function sees them
    return Space(
        Mesh(basis.doflocs.T, {CELLS[mesh.dim][degree - 1]: nodes}),
        free,
        points,
        values,
        load,
        load @ values,
        csr_array(laplace.assemble(basis))[free][:, free],
    )


def _simplices(mesh: Mesh) -> tuple[Floats, NDArray[np.int64]]:
    """The corners that cells use, `(n, dim)`, and the cells, positively oriented."""
    if others := set(mesh.cells) - set(CELLS.get(mesh.dim, ())):
        raise InputError(
            f"heat_p1: mesh must hold triangles or tetrahedra, not {', '.join(sorted(others))}"
        )
    corners = np.concatenate([block[:, : mesh.dim + 1] for block in mesh.cells.values()])
    # Gmsh repeats a cell for each physical group that it is in.
    corners = corners[np.sort(np.unique(np.sort(corners), axis=0, return_index=True)[1])]
    used, cells = np.unique(corners, return_inverse=True)
    points, cells = mesh.points[used], cells.reshape(corners.shape)
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes = np.linalg.det(edges)
    # Flat to round-off, whatever the cell's size.
    if (flat := np.abs(volumes) <= 1e-13 * np.linalg.norm(edges, axis=2).prod(axis=1)).any():
        at = points[cells[flat.argmax(), 0]].tolist()
        raise InputError(f"heat_p1: mesh has {flat.sum()} flat cell(s), the first at {at}")
    cells[volumes < 0, -2:] = cells[volumes < 0, :-3:-1]
    if doubles := len(points) - len(np.unique(points, axis=0)):
        warnings.warn(
            f"heat_p1: {doubles} points of the mesh lie on others. The cells are not joined there, "
            "so u = 0 holds along the seam; merge the points unless it is a slit.",
            NirbWarning,
            stacklevel=2,
        )
    return points, cells
