"""A user's matrix in one sparse form, and that form as named arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Matrix
from nirb_core.data.errors import InputError


def sparse_matrix(given: Any, what: str) -> Matrix:
    """A copy as a real `csr_array`, of a sparse or dense matrix, or of the vector of a diagonal."""
    from scipy import sparse

    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:
        matrix = np.asarray(None)
    if matrix.dtype.kind not in "fiubc" or matrix.ndim not in (1, 2) or not min(matrix.shape):
        raise InputError(
            f"{what} must be a SciPy sparse matrix or a NumPy array, not {given!r:.60}"
        )
    A = sparse.csr_array(sparse.diags_array(matrix + 0.0) if matrix.ndim == 1 else matrix)
    if not np.isfinite(A.data).all():
        raise InputError(f"{what} holds NaN or infinity")
    # A complex build of a library gives real matrices a complex type.
    if np.abs(A.data.imag).max(initial=0) > 1e-12 * np.abs(A.data.real).max(initial=0):
        raise InputError(f"{what} must be real, even where the values are complex")
    A = sparse.csr_array(A.real, dtype=np.float64, copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    return A


def matrix_arrays(A: Matrix) -> dict[str, NDArray[Any]]:
    return {"data": A.data, "indices": A.indices, "indptr": A.indptr, "shape": np.array(A.shape)}


def matrix_from_arrays(arrays: Mapping[str, Any]) -> Matrix:
    """The inverse of `matrix_arrays`. Indices are checked, since SciPy would read past an array."""
    from scipy import sparse

    try:
        parts = arrays["data"], arrays["indices"], arrays["indptr"]
        A = sparse.csr_array(parts, shape=tuple(arrays["shape"]), copy=True)
        A.check_format(full_check=True)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"a stored matrix is damaged ({error})") from None
    return A
