"""Runs in the coordinates of a basis."""

import numpy as np

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.errors import NirbError
from nirb_core.data.fitting import FineField, Projection
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method.blocks import blocks, gram
from nirb_core.method.norms import column_norms


def checked_basis(basis: object, products: InnerProducts, times: int, builder: object) -> Basis:
    """Refuse a basis with which every later step would be silently wrong."""
    if not isinstance(basis, Basis):
        raise NirbError(f"{builder!r} returned {type(basis).__name__}, not a nirb Basis")
    (N, n), expected = basis.modes.shape, products.mass.shape[0]
    if n != expected:
        raise NirbError(f"{builder!r} returned modes of {n} values, not {expected}")
    if basis.steps is not None and len(basis.steps) != times:
        raise NirbError(f"{builder!r} returned modes for {len(basis.steps)} steps, not {times}")
    defect = np.abs(gram(basis.modes, products.mass) - np.eye(N)).max(initial=0)
    if not defect < 1e-6:
        raise NirbError(
            f"the modes of {builder!r} are not L²-orthonormal: ΦᵀMΦ − I reaches {defect:.1e}"
        )
    return basis


def project(field: FineField, basis: Basis, times: int) -> Projection:
    """Read the runs one at a time."""
    Phi, shape = basis.modes, (len(field.runs), times)
    (B, cross), rest = np.zeros((2, *shape, len(Phi))), np.zeros((*shape, 2))
    for k in range(len(field.runs)):
        values = field.runs[k]
        for t in blocks(*values.shape):
            u = np.ascontiguousarray(values[t].T)
            B[k, t] = (field.products.mass @ u).T @ Phi.T
            r = u - Phi.T @ B[k, t].T
            rest[k, t], _, Kr = column_norms(r, field.products, field.components)
            cross[k, t] = Kr.T @ Phi.T
        del values  # otherwise two runs would be in memory while the next is read
    return Projection(basis, gram(Phi, field.products.stiffness), seal(B), rest, cross)


def projector(transfer: Matrix, mass: Matrix, basis: Basis) -> Floats:
    """The mesh transfer, the mass matrix and the modes in one matrix `(coarse values, N)`."""
    Phi = basis.modes
    P = np.empty((transfer.shape[1], len(Phi)))
    for rows in blocks(*Phi.shape):
        P[:, rows] = transfer.T @ (mass @ Phi[rows].T)
    return P


def on_steps(basis: Basis, alpha: Floats) -> Floats:
    """The coefficients `(..., times, N)`, projected on each step's own modes if it has such."""
    if (V := basis.steps) is None:
        return alpha
    return np.asarray((alpha[..., None, :] @ V.mT @ V)[..., 0, :])
