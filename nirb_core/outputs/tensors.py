"""Invariants of vectors and tensors, whose components are on the last axis.

Six components are xx, yy, zz, xy, yz, xz. Nine go row by row, and so do the four of a plane tensor.
"""

import numpy as np

from nirb_core.data.arrays import Floats

_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]


def as_matrices(u: Floats) -> Floats:
    """Shape `(..., 3, 3)`. A plane tensor gets zeros."""
    if u.shape[-1] == 4:
        return np.pad(u.reshape(*u.shape[:-1], 2, 2), [(0, 0)] * (u.ndim - 1) + [(0, 1)] * 2)
    return (u[..., _SYMMETRIC] if u.shape[-1] == 6 else u).reshape(*u.shape[:-1], 3, 3)


def norm(u: Floats) -> Floats:
    """The length of a vector, or the Frobenius norm of a tensor, in which shear counts twice."""
    u = u[..., _SYMMETRIC] if u.shape[-1] == 6 else u
    return np.asarray(np.sqrt(np.vecdot(u, u).real)[..., None])


def mises(u: Floats) -> Floats:
    """√(3/2 s : s), where s is the deviator of the symmetric part."""
    if u.shape[-1] != 6:
        u = _symmetric(u)[..., [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    differences, shear = np.abs(u[..., :3] - u[..., [1, 2, 0]]), np.abs(u[..., 3:])
    return np.asarray(np.sqrt((differences**2 / 2 + 3 * shear**2).sum(axis=-1, keepdims=True)))


def principal(u: Floats) -> Floats:
    """The three eigenvalues of the symmetric part, the largest first."""
    finite = np.isfinite(u).all(axis=-1, keepdims=True)
    values = np.linalg.eigvalsh(_symmetric(np.where(finite, u, 0)))[..., ::-1]
    return np.where(finite, values, np.nan)


def _symmetric(u: Floats) -> Floats:
    matrices = as_matrices(u)
    return np.asarray((matrices + matrices.mT.conj()) / 2)
