"""Array types, read-only arrays for frozen values, and two small operations that NumPy lacks."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nirb_core.data.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
State: TypeAlias = Mapping[str, NDArray[Any]]  # named arrays of numbers, as a model file holds
Matrix: TypeAlias = Any  # a dense array or a scipy.sparse array; only `@`, `.T` and `.shape` count


def seal(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array that nobody else holds read-only, so that `frozen` need not copy it."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner.flags.writeable = False
        owner = owner.base
    return array


def frozen(values: ArrayLike, what: str = "an array", *, or_complex: bool = False) -> Floats:
    """Return `values` as read-only float64, copied unless nobody can write to them.

    With `or_complex`, complex values become complex128.
    """
    if isinstance(values, np.ndarray) and hasattr(values, "mask") and np.any(values.mask):
        raise InputError(f"{what} has masked values, which would be read as data: fill them")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} is not a regular array: {error}") from error
    if array.dtype.kind not in ("fiubc" if or_complex else "fiub"):
        raise InputError(f"{what} must hold real numbers, not {array.dtype}")
    owner = array.base if isinstance(array.base, np.ndarray) else array
    shared = array.flags.writeable or owner.flags.writeable
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    return seal(np.array(array, dtype=dtype, order="C", copy=True if shared else None))


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges of these starts and lengths, end to end."""
    return np.asarray(np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts))


def in_space(vectors: Floats) -> Floats:
    """Pad `(n, 1 to 3)` with zeros to `(n, 3)`."""
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])
