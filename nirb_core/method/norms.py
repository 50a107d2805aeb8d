"""Norms of coefficients, and the true errors that follow from them."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.reduced import columns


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


@attrs.frozen(eq=False)
class ModalNorms:
    """For each field, the H¹ products of its modes, and its `Basis.steps`."""

    stiffnesses: Sequence[Floats]
    steps: Sequence[Floats | None]

    @functools.cached_property
    def fields(self) -> list[slice]:
        return columns(map(len, self.stiffnesses))

    def confine(self, alpha: Floats) -> Floats:
        """Project `(runs, times, N)` on each step's own basis, where a field has such."""
        if all(V is None for V in self.steps):
            return alpha
        alpha = alpha.copy()
        for field, V in zip(self.fields, self.steps, strict=True):
            if V is not None:
                by_time = alpha[:, :, field].swapaxes(0, 1)
                by_time[...] = by_time @ V.mT @ V
        return alpha

    def times_stiffness(self, alpha: Floats) -> Floats:
        pairs = zip(self.fields, self.stiffnesses, strict=True)
        return np.concatenate([alpha[..., field] @ K for field, K in pairs], axis=-1)

    def squares(self, alpha: Floats) -> Floats:
        """The squared norms `(..., columns)` of `(..., N)`: see `with_total`."""
        if self._weights is not None:
            return np.asarray(np.square(alpha) @ self._weights)
        return np.maximum(self.by_field(alpha**2, alpha * self.times_stiffness(alpha)), 0)

    def by_field(self, l2: Floats, h1: Floats) -> Floats:
        """Sum the modes' shares `(..., N)` of both norms into `(..., columns)`."""
        sums = [[Z[..., field].sum(axis=-1) for Z in (l2, h1)] for field in self.fields]
        return with_total(np.moveaxis(np.array(sums), (0, 1), (-2, -1)))

    @functools.cached_property
    def _weights(self) -> Floats | None:
        """Rotated modes are orthogonal in H¹, and both norms are then weighted sums."""
        for K in self.stiffnesses:
            if np.abs(np.triu(K, 1)).max(initial=0) > 1e-13 * np.abs(K).max(initial=0):
                return None
        lam = np.maximum(np.concatenate([np.diag(K) for K in self.stiffnesses]), 0)
        return self.by_field(np.eye(len(lam)), np.diag(lam))


@attrs.frozen(eq=False)
class ProjectedRuns:
    """Each fine run is `fine` in the modes, plus a rest r that is L²-orthogonal to them.

    `coarse`, `fine` and `cross` (the H¹ products of r with the modes) are `(runs, times, N)`.
    `rest`, `coarse_error` and `size` `(runs, times, columns)` hold squared norms: of
    r, of the fine run minus the coarse one, and of the fine run.
    """

    parameters: Floats
    coarse: Floats
    fine: Floats
    cross: Floats
    rest: Floats
    coarse_error: Floats
    size: Floats

    def errors(self, alpha: Floats, norms: ModalNorms) -> Floats:
        """The squared errors `(runs, times, columns)` of the predictions `alpha`."""
        miss = self.fine - alpha
        cross = norms.by_field(0 * miss, 2 * miss * self.cross)
        return np.maximum(norms.squares(miss) + self.rest + cross, 0)

    def relative(self, squares: Floats) -> Floats:
        """Squared errors as shares of each run's largest norm. A zero run takes the others'."""
        peaks = self.size.max(axis=1, keepdims=True)
        peaks = np.where(peaks > 0, peaks, peaks.max(axis=0))
        return np.asarray(np.sqrt(squares / np.where(peaks > 0, peaks, 1)))

    def take(self, runs: Any) -> "ProjectedRuns":
        return ProjectedRuns(*(seal(array[runs]) for array in attrs.astuple(self, recurse=False)))

    def within(self, V: Floats, norms: ModalNorms) -> "ProjectedRuns":
        """The same runs, seen from the modes whose coordinates in `norms` are the rows of `V`."""
        fine = self.fine @ V.T
        cross = (self.cross + norms.times_stiffness(self.fine - fine @ V)) @ V.T
        rest = self.errors(fine @ V, norms)
        return attrs.evolve(self, coarse=self.coarse @ V.T, fine=fine, cross=cross, rest=rest)


def floored_seminorm(l2: Floats, h1: Floats, width: float) -> Floats:
    """A field's squared H¹ seminorm `h1` as the size that its errors are relative to.

    A uniform field has no gradient to compare with. Below a floor, which follows from its squared
    norm `l2` and the domain's `width`, its seminorm is round-off.
    """
    return np.asarray(np.maximum(h1, 1e-14 * l2 / width**2))
