"""Reference cells: scikit-fem's Lagrange elements and quadrature rules, in meshio's node order.

Arrays here and in the modules that build on this one put the long axis last, as scikit-fem does.
"""

from functools import cache
from typing import Any, NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats


class _Shape(NamedTuple):
    factors: tuple[int, ...]  # the cell is a product of simplices of these dimensions
    corners: str  # the reference coordinates of each
    faces: str  # the corners of each, in order round it


_LINE = _Shape((1,), "0 1", "0 1")
_TRIANGLE = _Shape((2,), "00 10 01", "01 12 20")
_QUAD = _Shape((1, 1), "00 10 11 01", "01 12 23 30")
_TETRA = _Shape((3,), "000 100 010 001", "012 013 023 123")
_WEDGE = _Shape((2, 1), "000 100 010 001 101 011", "012 345 0143 1254 2035")
_HEXAHEDRON = _Shape((1, 1, 1), "000 100 110 010 001 101 111 011", "0123 4567 0154 1265 2376 3047")

# Shape, scikit-fem's element, the corners between which each further node lies, and the order of
# the quadrature that integrates the mass matrix of a distorted or curved cell exactly. On a curved
# tetra10 it is one degree short, because the next rule has a negative weight.
_ELEMENTS = {
    "line": (_LINE, "ElementLineP1", "", 2),
    "line3": (_LINE, "ElementLineP2", "01", 5),
    "triangle": (_TRIANGLE, "ElementTriP1", "", 2),
    "triangle6": (_TRIANGLE, "ElementTriP2", "01 12 20", 6),
    "quad": (_QUAD, "ElementQuad1", "", 3),
    "quad9": (_QUAD, "ElementQuad2", "01 12 23 30 0123", 7),
    "tetra": (_TETRA, "ElementTetP1", "", 2),
    "tetra10": (_TETRA, "ElementTetP2", "01 12 20 03 13 23", 7),
    "wedge": (_WEDGE, "ElementWedge1", "", 4),
    "hexahedron": (_HEXAHEDRON, "ElementHex1", "", 4),
}


@attrs.frozen(eq=False, repr=False)
class Element:
    """The shape functions of a cell type, which also map the reference cell onto each cell."""

    nodes: Floats  # (nodes, dim), corners first
    between: list[list[int]]  # for each further node, the corners whose mean it is
    faces: list[list[int]]
    order: int
    _factors: tuple[int, ...]
    _lagrange: Any
    _numbering: list[int]  # scikit-fem's number of each node

    @property
    def affine(self) -> bool:
        return bool(len(self.nodes) == self.nodes.shape[1] + 1)

    @property
    def degree(self) -> int:
        return 2 if self.between else 1

    @property
    def n_corners(self) -> int:
        return len(self.nodes) - len(self.between)

    @property
    def centre(self) -> Floats:
        """Shape `(dim, 1)`."""
        return np.asarray(self.nodes.mean(axis=0)[:, None])

    def basis(self, xi: Floats) -> tuple[Floats, Floats]:
        """Values `(nodes, m)` and gradients `(nodes, dim, m)` at reference points `(dim, m)`."""
        values = np.empty((len(self.nodes), xi.shape[1]))
        gradients = np.empty((len(self.nodes), *xi.shape))
        for node, number in enumerate(self._numbering):
            values[node], gradients[node] = self._lagrange.lbasis(xi, number)
        return values, gradients

    def excess(self, xi: Floats) -> Floats:
        """How far the points `(dim, m)` lie outside the reference cell; negative inside."""
        excess: Floats = -xi.min(axis=0)
        for part in np.split(xi, np.cumsum(self._factors)[:-1]):
            np.maximum(excess, part.sum(axis=0) - 1, out=excess)
        return excess

    def quadrature(self, order: int) -> tuple[Floats, Floats]:
        """Points `(dim, q)` and weights `(q,)`: the product of the factors' rules.

        scikit-fem's own rule for wedges is of no use, as its points fill the whole cube.
        """
        from skfem import quadrature, refdom

        points, weights = np.empty((0, 1)), np.ones(1)
        for dim in self._factors:
            simplex = (refdom.RefLine, refdom.RefTri, refdom.RefTet)[dim - 1]
            x, w = quadrature.get_quadrature(simplex, order)
            points = np.vstack([points.repeat(len(w), axis=1), np.tile(x, len(weights))])
            weights = np.outer(weights, w).ravel()
        return points, weights


@cache
def element_of(cell_type: str) -> Element:
    import skfem

    shape, name, between, order = _ELEMENTS[cell_type]
    lagrange = getattr(skfem, name)()
    corners = np.array(_digits(shape.corners), dtype=float)
    nodes = np.vstack([corners, *(corners[ends].mean(axis=0) for ends in _digits(between))])
    numbering = [int(np.abs(lagrange.doflocs - node).sum(axis=1).argmin()) for node in nodes]
    faces = _digits(shape.faces)
    return Element(nodes, _digits(between), faces, order, shape.factors, lagrange, numbering)


def _digits(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]
