"""The norms in which errors are measured, and the columns in which they are kept."""

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.products import InnerProducts


def with_total(squares: Floats) -> Floats:
    """Each field's squared norms `(..., fields, 2)` as the columns in which all errors are kept.

    Columns 0 and 1 are the L² norm and the H¹ seminorm of all fields together. Each field's own
    two follow.
    """
    total = squares.sum(axis=-2)
    return np.concatenate(
        [total, squares.reshape(*total.shape[:-1], 2 * squares.shape[-2])], axis=-1
    )


def of_fields(columns: Floats) -> Floats:
    """The inverse of `with_total`."""
    return columns[..., 2:].reshape(*columns.shape[:-1], -1, 2)


def column_norms(
    u: Floats, products: InnerProducts, components: int
) -> tuple[Floats, Floats, Floats]:
    """The squared norms `(times, 2)` of the columns of `u`, then Mu and Ku."""
    level = u
    if products.ignores_constants:  # taking one off keeps the digits of a field with a large offset
        level = (u.reshape(-1, components, u.shape[1]) - u[:components]).reshape(u.shape)
    Mu, Ku = products.mass @ u, products.stiffness @ level
    squares = np.column_stack([np.einsum("it,it->t", u, Mu), np.einsum("it,it->t", level, Ku)])
    return np.maximum(squares, 0), Mu, Ku


def peaks_of(sizes: Floats) -> Floats:
    """Each run's largest of `sizes` `(runs, times, ...)`, as `(runs, 1, ...)`. Errors are relative
    to it, so a run that is zero takes the largest of the other runs.
    """
    peaks = sizes.max(axis=1, keepdims=True)
    peaks = np.where(peaks > 0, peaks, peaks.max(axis=0))
    return np.where(peaks > 0, peaks, 1)


def floored_seminorm(l2: Floats, h1: Floats, width: float) -> Floats:
    """A field's squared H¹ seminorm `h1` as the size that its errors are relative to.

    A uniform field has no gradient to compare with. Below a floor, which follows from its squared
    norm `l2` and the domain's `width`, its seminorm is round-off.
    """
    return np.asarray(np.maximum(h1, 1e-14 * l2 / width**2))
