"""Linear outputs of a Gaussian process, arranged for speed: y(μ) = (k(μ) @ W + w) @ V.

For one row the cost is in NumPy's calls, so there are few. Many rows go in blocks that stay in the
cache. If Numba is installed, a process of many centres uses the loops of `compiled`.
"""

import functools
import math
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.regressions.gaussian_process import GaussianProcess

_ROUND_OFF = 1e-14  # of the largest singular value
_BLOCK = 2**13  # kernel values whose ten temporaries stay in the cache
_FEW_CENTRES = 128  # up to so many, compiled loops do not repay the half second to load them
_FEW_OUTPUTS = 64
_TERMS = 11  # of the Matérn polynomial of the highest order


class FoldedMap:
    """y(μ) = (k(μ) @ `dual` + `offset`) @ `G`, with G cut to its rank where that is quicker."""

    def __init__(self, p: GaussianProcess, dual: Floats, offset: Floats, G: Floats) -> None:
        _, sigma, Vt = np.linalg.svd(G, full_matrices=False)
        V, m, self.width = Vt[sigma > _ROUND_OFF * sigma[:1]], len(dual), G.shape[1]
        self._two = bool(len(V)) and len(V) * (m + self.width) < m * self.width
        W = np.vstack([dual, offset]) @ (G @ V.T if self._two else G)
        self._W, self._w, self._V = W[:-1], W[-1], V

        middle = p.centres.mean(axis=0)  # distances from there lose the fewest digits
        self._axes = np.column_stack([p.shift, p.unit, p.power, p.stretch / p.power, middle])
        self._listed, c = self._axes.tolist(), np.ascontiguousarray((p.centres - middle).T)
        # A little above its round-off, so that no square comes out negative at a centre.
        squares = np.square(c).sum(axis=0) * (1 + 1e-15 * (len(c) + 2))
        self._centres = np.array([*-2 * c, squares, np.ones(m)])
        roots = np.roots(p.matern)
        pairs = [[1, -2 * x.real, abs(x) ** 2] if x.imag else [0, 1, -x.real] for x in roots]
        factors = [row for row, x in zip(pairs, roots, strict=True) if x.imag >= 0]
        self._factors = np.array([[0, -1, 0], *factors], dtype=float)
        self._factors[1] *= p.matern[0]
        self._compiles = m > _FEW_CENTRES and len(p.matern) <= _TERMS
        self._process = self._axes, c, np.pad(p.matern, (max(_TERMS - len(p.matern), 0), 0))
        self._all: tuple[Floats, ...] = ()  # a wide single product is left to BLAS
        if self._compiles and (self._two or self.width <= _FEW_OUTPUTS):
            pair = W.T, V if self._two else np.eye(self.width)
            padded = (np.pad(each, [(0, -len(each) % 4), (0, 0)]).copy(order="C") for each in pair)
            self._all = *self._process, *padded

    def one(self, row: list[float], shape: tuple[int, ...]) -> Floats:
        """y at one point, in this `shape`."""
        if self._all and (loops := _loops()):
            y: Floats = np.empty(self.width)
            loops.point(np.array(row), *self._all, y)
            return y.reshape(shape)
        z = [
            size * math.expm1(power * math.log(max((x - shift) / unit, 1e-6))) - middle
            for x, (shift, unit, power, size, middle) in zip(row, self._listed, strict=True)
        ]
        y = self._kernel(np.array([[*z, 1.0, math.hypot(*z) ** 2]])).dot(self._W)
        y += self._w
        return np.asarray(y.dot(self._V) if self._two else y).reshape(shape)

    def many(self, rows: Floats) -> Floats:
        """y `(rows, width)`."""
        y = np.empty((len(rows), self.width))
        for start in range(0, len(rows), 128):  # BLAS copies its factors anew for each product
            part = slice(start, start + 128)
            scores = np.dot(self.kernel(rows[part]), self._W, None if self._two else y[part])
            scores += self._w
            if self._two:
                np.dot(scores, self._V, y[part])
        return y

    def changes(self, dk: Floats) -> Floats:
        """The changes of y for these changes `(count, centres)` of the kernel."""
        return dk @ self._W @ self._V if self._two else dk @ self._W

    def kernel(self, rows: Floats) -> Floats:
        """`GaussianProcess.kernel`."""
        k = np.empty((len(rows), len(self._W)))
        if self._compiles and (loops := _loops()):
            loops.kernel(np.array(rows, order="C"), *self._process, k)
            return k
        shift, unit, power, size, middle = self._axes.T
        z = size * np.expm1(power * np.log(np.maximum((rows - shift) / unit, 1e-6))) - middle
        lifted, step = np.column_stack([z, np.ones(len(z)), np.vecdot(z, z)]), _BLOCK // k.shape[1]
        for start in range(0, len(k), step + 1):
            part = slice(start, start + step + 1)
            k[part] = self._kernel(lifted[part]).reshape(-1, k.shape[1])
        return k

    def _kernel(self, lifted: Floats) -> Floats:
        """Flat, for the rows (z, 1, |z|²). One product gives all squared distances. Another gives
        −r, and the real factors of the polynomial, which are each linear in r², r and 1.
        """
        powers = np.empty((3, len(lifted), len(self._W)))
        np.sqrt(lifted.dot(self._centres, powers[0]), powers[1])
        powers[2] = 1
        factors = self._factors.dot(powers.reshape(3, -1))
        np.exp(first := factors[0], first)
        k: Floats = np.multiply.reduce(factors)
        return k


@functools.cache
def _loops() -> Any:
    try:
        from nirb_core.method.regressions import compiled
    except (ImportError, RuntimeError):  # the second, where Numba has no folder for its cache
        return None
    return compiled
