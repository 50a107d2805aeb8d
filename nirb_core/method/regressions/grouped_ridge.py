"""Ridge regression on samples that come in groups, which cross-validation leaves out whole."""

from collections.abc import Iterable

import numpy as np

from nirb_core.data.arrays import Floats

# The penalty is 10^level times the largest diagonal entry of XᵀX. Below 1e-13 Cholesky's method
# meets round-off; at 1 nothing is learnt.
LEVELS = range(-13, 1)


class GroupedRidge:
    """Minimises |X W − Y|² + penalty |W|² over all groups, or all but one.

    Args:
        groups: `X` `(samples, p)` and `Y` `(samples, outputs)` of each group.
    """

    def __init__(self, groups: Iterable[tuple[Floats, Floats]]) -> None:
        self._parts = [(X.T @ X, X.T @ Y) for X, Y in groups]
        self._gram, self._right = (np.sum(each, axis=0) for each in zip(*self._parts, strict=True))
        self._unit = float(self._gram.diagonal().max()) or 1.0

    def weights(self, level: int, without: int | None = None) -> Floats:
        """`W` `(p, outputs)`."""
        from scipy.linalg import cho_solve

        right = self._right if without is None else self._right - self._parts[without][1]
        factor = self._factor(level, without)
        return np.asarray(cho_solve((factor, True), right, check_finite=False))

    def leverage(self, level: int, columns: int, without: int | None = None) -> Floats:
        """`S` `(p, columns)` such that |x S|² estimates the leverage x (XᵀX + penalty)⁻¹ xᵀ.

        It is a random projection, whose relative error is √(2 / columns).
        """
        from scipy.linalg import solve_triangular

        probes = np.random.default_rng(0).standard_normal((len(self._gram), columns))
        factor = self._factor(level, without)
        return np.asarray(solve_triangular(factor, probes / np.sqrt(columns), trans=1, lower=True))

    def _factor(self, level: int, without: int | None) -> Floats:
        from scipy.linalg import LinAlgError, cholesky

        G = self._gram.copy() if without is None else self._gram - self._parts[without][0]
        G.flat[:: len(G) + 1] += self._unit * 10.0**level
        try:
            return np.asarray(cholesky(G.T, lower=True, overwrite_a=True, check_finite=False))
        except LinAlgError:
            if level >= LEVELS[-1]:
                raise
            return self._factor(level + 1, without)
