"""The coefficients of all fields side by side: their norms, and each step's own basis."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.reduced import columns


@attrs.frozen(eq=False)
class Modes:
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

    def squares(self, alpha: Floats) -> Floats:
        """The squared L² and H¹ norms `(..., fields, 2)` of the coefficients `(..., N)`."""
        rotation, weights = self._diagonal
        squares = np.square(alpha if rotation is None else alpha @ rotation) @ weights
        return np.asarray(squares.reshape(*alpha.shape[:-1], -1, 2))

    @functools.cached_property
    def _diagonal(self) -> tuple[Floats | None, Floats]:
        """The rotation that makes both norms weighted sums, unless they are so; and the weights."""
        size = self.fields[-1].stop
        rotation, weights = np.eye(size), np.zeros((size, len(self.fields), 2))
        for f, (field, K) in enumerate(zip(self.fields, self.stiffnesses, strict=True)):
            lam = np.diag(K)
            if np.abs(np.triu(K, 1)).max(initial=0) > 1e-13 * np.abs(K).max(initial=0):
                lam, rotation[field, field] = np.linalg.eigh(K)
            weights[field, f, 0], weights[field, f, 1] = 1, np.maximum(lam, 0)
        rotated = not np.array_equal(rotation, np.eye(size))
        return rotation if rotated else None, weights.reshape(size, -1)
