"""The L² and H¹ inner products of fields on a mesh."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.products import InnerProducts
from nirb_core.data.trajectory import Location
from nirb_core.data.vectors import Vectors, matrices_of
from nirb_core.fem.elements import Element
from nirb_core.fem.finite_volumes import check_location, two_point_products
from nirb_core.fem.mapping import CHUNK, chunks, coordinates, measures, refuse_cells
from nirb_core.fem.subdivision import Block, Pieces


def inner_products(mesh: Mesh, location: Location = "point", components: int = 1) -> InnerProducts:
    """The mass and stiffness matrices of a field on `mesh`, as `csr_array`s.

    Point data are isoparametric Lagrange elements; a point that no cell uses has empty rows.
    Cell data are finite volumes, with the two-point H¹ seminorm. On a curve or a surface in space,
    the gradient is the tangential one.

    Args:
        mesh: Where the field lives.
        location: `"point"`, the default, or `"cell"`.
        components: How many values each point or cell has; 1 by default.

    Returns:
        Two matrices `(n × components, n × components)`, with a point's components adjacent.
    """
    check_location(location)
    if components < 1:
        raise InputError(f"a field has at least one component, not {components}")
    matrices = _lagrange_products(mesh) if location == "point" else two_point_products(mesh)
    return _for_components(matrices, components)


def field_products(
    mesh: Mesh, name: str, location: Location, shape: Sequence[int]
) -> InnerProducts:
    """Those of the field `name`, whose steps have this `shape`, on a mesh or on `Vectors`."""
    from scipy import sparse

    if not isinstance(mesh, Vectors):
        return inner_products(mesh, location, math.prod(shape[1:]))
    mass, stiffness = matrices_of(mesh, name)
    mass = sparse.eye_array(shape[0], format="csr") if mass is None else mass
    return _for_components((mass, mass if stiffness is None else stiffness), math.prod(shape[1:]))


def _for_components(matrices: tuple[Matrix, Matrix], components: int) -> InnerProducts:
    from scipy import sparse

    if components == 1:
        return InnerProducts(*matrices)
    identity = sparse.eye_array(components)
    return InnerProducts(*(sparse.kron(matrix, identity, format="csr") for matrix in matrices))


def _lagrange_products(mesh: Mesh) -> tuple[Matrix, Matrix]:
    pieces = Pieces(mesh)
    parts = (half for block in pieces.blocks for half in _upper_halves(pieces.points, block))
    if pieces.means is not None:
        parts = (pieces.means.T.tocsr() @ (half @ pieces.means) for half in [_pairwise_sum(parts)])
    halves = _pairwise_sum(parts)
    mass, stiffness = halves.real.copy(), halves.imag.copy()
    del halves  # the peak of memory comes next
    stiffness = stiffness + stiffness.T
    return mass + mass.T, stiffness


def _upper_halves(points: Floats, block: Block) -> Iterator[Matrix]:
    """For each chunk of cells, the upper triangular U with U + Uᵀ = mass + i stiffness.

    As one complex matrix, the two share the sorting of their entries, which is most of the work.
    """
    from scipy import sparse

    gradients, mass, stiffness = _reference_integrals(block.element)
    for chunk in chunks(len(block.nodes), 2**19 // block.nodes.shape[1] ** 2):  # 4 MB of entries
        nodes, cells = block.nodes[chunk], block.cells[chunk]
        i, j = np.triu_indices(nodes.shape[1])
        entries = np.empty((len(cells), len(i)), dtype=complex)
        for part in chunks(len(cells), CHUNK // len(mass)):
            x = coordinates(points, nodes[part])
            adjugates, det = measures(x, gradients, cells[part])
            refuse_cells(det.min(axis=0) <= 0, x, cells[part])
            metric = np.einsum("akqm,bkqm->abqm", adjugates, adjugates / det)
            entries.real[part] = det.T @ mass
            entries.imag[part] = metric.reshape(len(stiffness), -1).T @ stiffness
        a, b = (nodes.astype(np.int32).take(k, axis=1).ravel() for k in (i, j))
        where = np.minimum(a, b), np.maximum(a, b)
        yield sparse.csr_array((entries.ravel(), where), shape=(len(points), len(points)))


@cache
def _reference_integrals(element: Element) -> tuple[Floats, Floats, Floats]:
    """Shape gradients at q points, w φᵢ φⱼ `(q, pairs)` and w ∂ₐφᵢ ∂ᵦφⱼ `(dim² q, pairs)`.

    The pairs are i ≤ j, those with i = j halved. An affine cell's Jacobian needs one point only.
    """
    points, weights = element.quadrature(element.order)
    values, gradients = element.basis(points)
    i, j = np.triu_indices(len(values))
    weighted = np.outer(weights, np.where(i == j, 0.5, 1))
    mass = weighted * (values[i] * values[j]).T
    stiffness = weighted * np.einsum("paq,pbq->abqp", gradients[i], gradients[j])
    if element.affine:
        gradients, mass, stiffness = gradients[..., :1], mass.sum(0)[None], stiffness.sum(2)
    return gradients, mass, stiffness.reshape(-1, len(i))


def _pairwise_sum(terms: Iterable[Matrix]) -> Matrix:
    """Add matrices of like size first, so that neither all are held nor the sum copied for each."""
    sums: list[Matrix] = []
    for term in terms:
        while sums and sums[-1].nnz <= 2 * term.nnz:
            term = term + sums.pop()
        sums.append(term)
    while len(sums) > 1:
        sums.append(sums.pop() + sums.pop())
    return sums[0]
