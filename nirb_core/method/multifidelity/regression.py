"""A linear map from features to coefficients, which varies smoothly with the parameters.

The model is B(t; μ) = X(t; μ) L(μ), with a Gaussian process for each entry of L. That is kernel
ridge regression with the kernel (x · x') exp(−|μ − μ'|² / 2ℓ²), in which every step of every run
is a sample. A run's steps span few directions, so its singular vectors can stand for them.
"""

import numpy as np

from nirb_core.data.arrays import Floats

_MOST_SAMPLES = 600  # the cost grows with their cube


class Regression:
    """`X` `(runs, times, r)` are the features, and `likeness` `(runs, runs)` the second factor.

    The features may be complex. Each run is scaled to size 1, since its error is relative.
    """

    def __init__(self, X: Floats, likeness: Floats) -> None:
        runs = len(X)
        sizes = np.linalg.norm(X, axis=2).max(axis=1)
        sizes = np.maximum(sizes, 1e-6 * sizes.max() or 1)[:, None, None]
        Q, sigma, Vt = np.linalg.svd(X / sizes, full_matrices=False)
        m = min(sigma.shape[1], max(_MOST_SAMPLES // runs, 2))
        R = sigma[:, :m, None] * Vt[:, :m]
        unit = np.linalg.norm(R) / np.sqrt(runs) or 1  # so that δ is relative
        self._X, self._Q, self._R = X / unit, Q[:, :, :m] / sizes, R / unit
        self._likeness, self._unit = likeness, unit
        rows = self._R.reshape(runs * m, -1)
        energy, U = np.linalg.eigh(rows @ _adjoint(rows) * np.kron(likeness, np.ones((m, m))))
        self._energy, self._U = np.maximum(energy, 0), U.reshape(runs, m, -1)
        self._H = np.tensordot(
            likeness, _adjoint(self._R) @ self._U, 1
        )  # the kernel, in the eigenbasis

    def maps(self, B: Floats, delta: float) -> Floats:
        """Each run's term `(runs, r, N)` of L(μ), which is their sum weighted by likeness."""
        return np.asarray(_adjoint(self._R) @ (self._U @ self._dual(B, delta)) / self._unit)

    def held_out(self, B: Floats, delta: float) -> Floats:
        """Each run of `B` `(runs, times, N)`, as a regression on the others predicts it."""
        if len(B) == 1:
            return np.zeros(B.shape, np.result_type(B, self._X))
        # With P = (G + δI)⁻¹ and the dual solution a, that without run k is a − P·ₖ Pₖₖ⁻¹ aₖ.
        dual, UP = self._dual(B, delta), self._U / (self._energy + delta)
        own = np.linalg.pinv(UP @ _adjoint(self._U), 1e-17, hermitian=True) @ (self._U @ dual)
        return np.asarray(self._X @ (self._H @ dual - (self._H @ _adjoint(UP)) @ own))

    def _dual(self, B: Floats, delta: float) -> Floats:
        Y = np.concatenate(_adjoint(self._Q) @ B)
        return np.asarray(_adjoint(np.concatenate(self._U)) @ Y / (self._energy + delta)[:, None])


def _adjoint(A: Floats) -> Floats:
    return A.conj().mT if np.iscomplexobj(A) else A.mT
