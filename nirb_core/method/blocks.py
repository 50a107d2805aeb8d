"""Products and norms of many long vectors, a block at a time, so that temporaries stay small."""

from collections.abc import Iterator

import numpy as np

from nirb_core.data.arrays import Floats, Matrix

_BLOCK_VALUES = 4_000_000


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows of `width` values into slices of about 32 MB."""
    rows = max(8, _BLOCK_VALUES // max(width, 1))
    return (slice(start, min(start + rows, count)) for start in range(0, count, rows))


def combined(rows: Floats, functions: Matrix) -> Floats:
    """`rows @ functions`, for sparse `functions` in columns."""
    values = np.empty((functions.shape[1], len(rows)))
    for columns, part in _columns(functions):
        values[columns] = part.T @ rows.T
    return values.T


def applied(functions: Matrix, vectors: Floats) -> Floats:
    """`functions @ vectors`, for sparse `functions` in columns."""
    return np.asarray(sum(part @ vectors[columns] for columns, part in _columns(functions)))


def _columns(functions: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """SciPy copies a matrix of single precision before it multiplies doubles by it."""
    if functions.nnz <= 4 * _BLOCK_VALUES:  # slices cost time
        yield slice(None), functions
        return
    for columns in blocks(functions.shape[1], functions.nnz // functions.shape[1]):
        yield columns, functions[:, columns]


def gram(vectors: Floats, product: Matrix) -> Floats:
    """The symmetric matrix `(r, r)` of the products of `vectors` `(r, n)`."""
    G = np.empty((len(vectors), len(vectors)))
    for rows in blocks(*vectors.shape):
        G[:, rows] = vectors @ (product @ vectors[rows].T)
    return (G + G.T) / 2


def squared_norms(vectors: Floats, product: Matrix) -> Floats:
    """uᵀ `product` u for each row u of `vectors`."""
    columns = np.ascontiguousarray(vectors.T)
    return np.asarray(np.maximum(np.einsum("it,it->t", columns, product @ columns), 0))


def triangular(rows: Floats) -> Floats:
    """Short rows with the same products as `rows`, and none of their digits lost."""
    return np.asarray(np.linalg.qr(rows.T, mode="r")).T
