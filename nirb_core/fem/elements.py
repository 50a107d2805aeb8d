"""Reference cells, with their Lagrange shape functions in meshio's node order.

Each cell is centred on the origin, and its shape functions are kept as sums of monomials: that is
the form in which a cell's map is quickly inverted. scikit-fem's elements do not offer it, and lack
pyramids and quadratic wedges.

Arrays here and in the modules that build on this one put the long axis last.
"""

import itertools
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats


class _Shape(NamedTuple):
    factors: tuple[int, ...]  # the cell is a product of simplices of these dimensions
    corners: str  # the reference coordinates of each
    faces: str  # the corners of each, in order round it
    edges: str  # the ends of each, in the order of their middle nodes


_LINE = _Shape((1,), "0 1", "0 1", "01")
_TRIANGLE = _Shape((2,), "00 10 01", "01 12 20", "01 12 20")
_QUAD = _Shape((1, 1), "00 10 11 01", "01 12 23 30", "01 12 23 30")
_TETRA = _Shape((3,), "000 100 010 001", "012 013 023 123", "01 12 20 03 13 23")
_WEDGE = _Shape(
    (2, 1), "000 100 010 001 101 011", "012 345 0143 1254 2035", "01 12 20 34 45 53 03 14 25"
)
_HEXAHEDRON = _Shape(
    (1, 1, 1),
    "000 100 110 010 001 101 111 011",
    "0123 4567 0154 1265 2376 3047",
    "01 12 23 30 45 56 67 74 04 15 26 37",
)
# A cube whose side z = 0 is then shrunk to the apex
_PYRAMID = _Shape(
    (1, 1, 1), "001 101 111 011 000", "0123 014 124 234 304", "01 12 23 30 04 14 24 34"
)

# Shape, degree, the corners round each node that is on no edge, and the order of the quadrature
# that integrates the mass matrix of a distorted or curved cell exactly. On a curved tetra10 it is
# one degree short, because the next rule has a negative weight.
_ELEMENTS = {
    "line": (_LINE, 1, "", 2),
    "line3": (_LINE, 2, "", 5),
    "triangle": (_TRIANGLE, 1, "", 2),
    "triangle6": (_TRIANGLE, 2, "", 6),
    "quad": (_QUAD, 1, "", 3),
    "quad8": (_QUAD, 2, "", 7),
    "quad9": (_QUAD, 2, "0123", 7),
    "tetra": (_TETRA, 1, "", 2),
    "tetra10": (_TETRA, 2, "", 7),
    "wedge": (_WEDGE, 1, "", 4),
    "wedge15": (_WEDGE, 2, "", 9),
    "wedge18": (_WEDGE, 2, "0143 1254 2035", 9),
    "hexahedron": (_HEXAHEDRON, 1, "", 4),
    "hexahedron20": (_HEXAHEDRON, 2, "", 9),
    "hexahedron27": (_HEXAHEDRON, 2, "0374 1265 0154 3267 0123 4567 01234567", 9),
    "pyramid": (_PYRAMID, 1, "", 5),
    "pyramid13": (_PYRAMID, 2, "", 9),
    "pyramid14": (_PYRAMID, 2, "0123", 9),
}
_APEX = -0.8  # the pyramid's z there, once the mean of its corners is the origin


class Element:
    """The shape functions of a cell type, which also map the reference cell onto each cell.

    Attributes:
        nodes: Reference coordinates `(nodes, dim)`, corners first.
        between: For each further node, the corners whose mean it is.
        faces, edges: The corners of each.
        order: That of the quadrature for the mass matrix.
        coefficients: `(nodes, monomials)`. The monomials are 1, the coordinates, and higher ones
            that vanish at the origin with their gradients.
    """

    def __init__(self, cell_type: str) -> None:
        shape, self.degree, inner, self.order = _ELEMENTS[cell_type]
        self._factors, self.rational = shape.factors, shape is _PYRAMID
        self.faces, self.edges = _digits(shape.faces), _digits(shape.edges)
        self.between = self.edges + _digits(inner) if self.degree == 2 else []
        unit = np.array(_digits(shape.corners), dtype=float)
        self.n_corners, self.dim = unit.shape
        self._shift = unit.mean(axis=0)[:, None]
        corners = self._from_unit(unit.T).T
        self.nodes = np.vstack([corners, *(corners[ends].mean(axis=0) for ends in self.between)])
        self.affine = len(self.nodes) == self.dim + 1
        self.centre = np.zeros((self.dim, 1))
        self._powers = self._space()[: len(self.nodes)]
        self.coefficients = np.linalg.inv(self.monomials(self.nodes.T))
        # Each face as n·ξ = 1, scaled so that n·ξ − 1 is −1 at the farthest corner
        normals = np.array([np.linalg.pinv(corners[face]).sum(axis=1) for face in self.faces])
        self._depths = 1 / (1 - (normals @ corners.T).min(axis=1, keepdims=True))
        self._normals = normals * self._depths

    def monomials(self, xi: Floats, first: int = 0) -> Floats:
        """The monomials `(k, m)` from the `first` on, at reference points `(dim, m)`."""
        return self._products(xi, self._powers[first:])

    def monomial_gradients(self, xi: Floats) -> Floats:
        """Shape `(monomials, dim, m)`."""
        powers, weights = self._derivatives
        return (weights @ self._products(xi, powers)).reshape(len(self.nodes), *xi.shape)

    def values(self, xi: Floats) -> Floats:
        """The shape functions `(nodes, m)`."""
        return np.asarray(self.coefficients @ self.monomials(xi))

    def basis(self, xi: Floats) -> tuple[Floats, Floats]:
        """Values `(nodes, m)` and gradients `(nodes, dim, m)` at reference points `(dim, m)`."""
        gradients = self.coefficients @ self.monomial_gradients(xi).reshape(len(self.nodes), -1)
        return self.values(xi), gradients.reshape(len(self.nodes), *xi.shape)

    def heights(self, xi: Floats) -> Floats:
        """How far the points `(dim, m)` lie beyond each face, `(faces, m)`; negative inside."""
        heights: Floats = self._normals @ xi
        heights -= self._depths
        return heights

    def excess(self, xi: Floats) -> Floats:
        """How far the points `(dim, m)` lie outside the reference cell; negative inside."""
        return np.asarray(self.heights(xi).max(axis=0))

    def clamp(self, xi: Floats) -> Floats:
        """Points of the reference cell close to `(dim, m)`: the same, if they are inside."""
        if self.rational:
            return np.asarray(xi / (1 + (self.heights(xi) / self._depths).max(axis=0).clip(min=0)))
        parts = np.split((xi + self._shift).clip(min=0), np.cumsum(self._factors)[:-1])
        return np.asarray(np.vstack([p / p.sum(axis=0).clip(min=1) for p in parts]) - self._shift)

    def quadrature(self, order: int) -> tuple[Floats, Floats]:
        """Points `(dim, q)` and weights `(q,)`: the product of the factors' rules.

        scikit-fem's own rule for wedges is of no use, as its points fill the whole cube.
        """
        points, weights = np.empty((0, 1)), np.ones(1)
        for dim in self._factors:
            x, w = _simplex_rule(dim, order)
            points = np.vstack([points.repeat(len(w), axis=1), np.tile(x, len(weights))])
            weights = np.outer(weights, w).ravel()
        return self._from_unit(points), weights * points[2] ** 2 if self.rational else weights

    @cached_property
    def bezier(self) -> Floats:
        """The weights `(k, nodes)` of a quadratic cell's Bézier points, whose hull holds it."""
        lattices, blossoms = [], []
        for dim in self._factors:
            ends = np.array(list(itertools.combinations_with_replacement(range(dim + 1), 2)))
            lattices.append(np.eye(dim + 1)[ends, 1:].mean(axis=1))
            at_corner = np.eye(len(ends))[ends[:, 0] == ends[:, 1]]
            blossoms.append(2 * np.eye(len(ends)) - at_corner[ends].mean(axis=1))
        unit = np.array([np.concatenate(point) for point in itertools.product(*lattices)])
        return np.asarray(reduce(np.kron, blossoms) @ self.values(self._from_unit(unit.T)).T)

    def _from_unit(self, x: Floats) -> Floats:
        if self.rational:
            return np.vstack([(x[:2] - 0.5) * x[2], x[2] + _APEX])
        return np.asarray(x - self._shift)

    def _space(self) -> list[tuple[int, ...]]:
        """The monomials, as lists of axes; axis 3 is 1 / (z − apex). Serendipity cells take the
        first of them: those that are quadratic in one factor at most."""
        if self.rational:  # Bedrosian's space
            rational = [(0, 1, 3), (0, 0, 1, 3), (0, 1, 1, 3), (0, 0, 1, 1, 3, 3)]
            return [*_up_to(range(3), self.degree), *rational]
        axes = np.split(np.arange(self.dim), np.cumsum(self._factors)[:-1])
        terms = list(
            itertools.product(*(_up_to(range(a[0], a[-1] + 1), self.degree) for a in axes))
        )
        terms.sort(key=lambda t: (sum(len(p) == 2 for p in t), sum(map(len, t)), sum(t, ())))
        return [sum(term, ()) for term in terms]

    @cached_property
    def _derivatives(self) -> tuple[list[tuple[int, ...]], Floats]:
        """Other monomials, and their weights `(monomials × dim, others)` in the gradients."""
        terms = [
            (k, 2, (*power, 3), -1) if axis == 3 else (k, axis, power[:i] + power[i + 1 :], 1)
            for k, power in enumerate(self._powers)
            for i, axis in enumerate(power)
        ]
        others = sorted({term[2] for term in terms}, key=len)
        weights = np.zeros((len(self._powers) * self.dim, len(others)))
        for k, axis, other, sign in terms:
            weights[k * self.dim + axis, others.index(other)] += sign
        return others, weights

    def _products(self, xi: Floats, powers: list[tuple[int, ...]]) -> Floats:
        axes = list(xi)
        if self.rational:  # 0 / 0 at the apex is 0, and so it is within round-off of it
            height = xi[2] - _APEX
            axes.append(1 / np.where(np.abs(height) < 1e-14, np.inf, height))
        products = np.empty((len(powers), xi.shape[1]))
        known: dict[tuple[int, ...], Floats] = {(axis,): row for axis, row in enumerate(axes)}
        for power, row in zip(powers, products, strict=True):
            if len(power) < 2:
                row[:] = known.get(power, 1)
                continue
            start = known.get(power[:-1])
            if start is None:
                start = reduce(np.multiply, (axes[axis] for axis in power[:-1]))
            known[power] = np.multiply(start, axes[power[-1]], out=row)
        return products


element_of = cache(Element)


@cache
def _simplex_rule(dim: int, order: int) -> tuple[Floats, Floats]:
    if dim == 1:
        x, w = np.polynomial.legendre.leggauss(order // 2 + 1)
        return (x[None] + 1) / 2, w / 2
    if order == 1:  # all that the centroids of a transfer need, which spares it a slow import
        return np.full((dim, 1), 1 / (dim + 1)), np.array([1 / 2 if dim == 2 else 1 / 6])
    from skfem import quadrature, refdom

    x, w = quadrature.get_quadrature(refdom.RefTri if dim == 2 else refdom.RefTet, order)
    return x, w


def _up_to(axes: range, degree: int) -> list[tuple[int, ...]]:
    return [p for k in range(degree + 1) for p in itertools.combinations_with_replacement(axes, k)]


def _digits(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]
