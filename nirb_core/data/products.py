"""The two inner products of a field's space."""

import functools

import attrs
import numpy as np

from nirb_core.data.arrays import Matrix


@attrs.frozen(eq=False, repr=False)
class InnerProducts:
    """Symmetric `(n, n)` matrices: (u, v) = uᵀ `mass` v in L², and uᵀ `stiffness` v in H¹.

    On a mesh the second is a seminorm: it vanishes on constants. A vector field is flattened with
    its components adjacent, as `u.reshape(-1)` does to `(points, components)`.
    """

    mass: Matrix
    stiffness: Matrix

    @functools.cached_property
    def ignores_constants(self) -> bool:
        """Whether `stiffness` vanishes on a vector of ones. In a hierarchical basis it does not."""
        ones = np.ones(self.stiffness.shape[0])
        return bool(np.abs(self.stiffness @ ones).max() <= 1e-10 * self.stiffness.diagonal().max())

    def __repr__(self) -> str:
        return f"InnerProducts({self.mass.shape[0]} values)"
