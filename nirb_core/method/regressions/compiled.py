"""The loops of `FoldedMap`, compiled by Numba. They give NumPy's numbers to round-off."""

import math
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

if numba.config.DISABLE_JIT:
    raise ImportError("these loops are slower than NumPy unless they are compiled")

_TAYLOR = tuple(1 / math.factorial(j) for j in range(12, -1, -1))  # exact to 2e-16 on ±ln(2) / 2
_LN2_HEAD, _LN2_TAIL = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # Cody and Waite


def _compiled(*liberties: str) -> Any:
    """Loops are vectorised only if a division by zero need not raise."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=set(liberties))


@_compiled("contract")  # type: ignore[untyped-decorator]
def kernel(X: Any, axes: Any, centres: Any, matern: Any, k: Any) -> None:
    """Fill `k` `(rows, centres)`. `matern` has 11 coefficients. The library's exp is not
    vectorised, so exp(−r) is 2⁻ⁿ exp(n ln 2 − r), with 2⁻ⁿ written as bits.
    """
    m, p = centres.shape[1], to_fixed_tuple(matern, 11)
    squares, bits = np.empty(m), np.empty(m, np.int64)
    halvings = bits.view(np.float64)
    for i in range(len(X)):
        squares[:] = 0
        for a in range(len(axes)):
            x = math.log(max((X[i, a] - axes[a, 0]) / axes[a, 1], 1e-6))
            z = axes[a, 3] * math.expm1(axes[a, 2] * x) - axes[a, 4]
            for j in range(m):
                squares[j] += (z - centres[a, j]) ** 2
        for j in range(m):
            r = min(math.sqrt(squares[j]), 700.0)
            n = np.int32(r * (1 / _LN2_HEAD) + 0.5)
            rest, series, polynomial = n * _LN2_HEAD - r + n * _LN2_TAIL, 0.0, 0.0
            for c in _TAYLOR:
                series = series * rest + c
            for c in p:
                polynomial = polynomial * r + c
            squares[j], bits[j] = series * polynomial, (1023 - np.int64(n)) << 52
        for j in range(m):
            k[i, j] = squares[j] * halvings[j]


@_compiled("contract", "reassoc")  # type: ignore[untyped-decorator]
def _products(k: Any, weights: Any, V: Any, y: Any) -> None:
    """Four rows at a time, so that `k` and `y` are read a quarter as often."""
    m, y[:] = len(k), 0
    for q in range(0, len(weights), 4):
        a, b, c, d = weights[q, m], weights[q + 1, m], weights[q + 2, m], weights[q + 3, m]
        for j in range(m):
            a, b = a + weights[q, j] * k[j], b + weights[q + 1, j] * k[j]
            c, d = c + weights[q + 2, j] * k[j], d + weights[q + 3, j] * k[j]
        for t in range(len(y)):
            y[t] += a * V[q, t] + b * V[q + 1, t] + c * V[q + 2, t] + d * V[q + 3, t]


@_compiled()  # type: ignore[untyped-decorator]
def point(x: Any, axes: Any, centres: Any, matern: Any, weights: Any, V: Any, y: Any) -> None:
    """Fill `y` for the one row `x`. `weights` `(rank, centres + 1)` end with the offset, and
    their rank is a multiple of 4.
    """
    k = np.empty((1, centres.shape[1]))
    kernel(x.reshape(1, -1), axes, centres, matern, k)
    _products(k[0], weights, V, y)
