"""What the paper's two rectifiers share: δ, and ridge regression through an SVD."""

from typing import Literal

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import auto_or_number
from nirb_core.data.reduced import Coefficients
from nirb_core.method.metric import balanced

RELATIVE_DELTAS = 10.0 ** np.arange(-24, 0)  # tried in turn, times the largest σ²


@attrs.frozen(kw_only=True)
class Ridge:
    """`delta` is the paper's absolute δ, or "auto" to choose it by leaving runs out."""

    delta: float | Literal["auto"] = attrs.field(default="auto", validator=auto_or_number)

    def _scales(self, training: Coefficients) -> Floats:
        """Factors `(N,)` that even out the fields' units, unless an absolute δ refers to them."""
        if self.delta in ("auto", 0):
            return np.diag(balanced(training, order=0))
        return np.ones(len(training.stiffness))


def filtered(sigma: Floats, delta: Floats | float) -> Floats:
    """σ / (σ² + δ): (AᵀA + δI)⁻¹Aᵀ in A's singular vectors. A σ that is round-off counts as 0."""
    real = sigma > 1e-14 * sigma[..., :1]
    return np.asarray(np.divide(sigma, sigma**2 + delta, out=np.zeros_like(sigma), where=real))
