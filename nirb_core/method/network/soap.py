"""The optimiser SOAP: Adam in the eigenbasis of Shampoo's preconditioner.

Vyas and others, arXiv:2409.11321.
"""

import numpy as np

from nirb_core.method.neighbourhoods.singles import Singles

_MOMENTUM, _MEMORY = 0.95, 0.99  # Adam's β₁ and β₂
_SAMPLE, _REFRESH = 4, 60  # the steps between updates of the covariances, and of their eigenvectors


class Soap:
    """The directions of descent for one matrix of weights."""

    def __init__(self, rows: int, columns: int) -> None:
        self._count = 0
        self._covariances = [np.zeros((n, n), np.float32) for n in (rows, columns)]
        self._bases = [np.eye(n, dtype=np.float32) for n in (rows, columns)]
        self._mean, self._square = np.zeros((2, rows, columns), np.float32)

    def direction(self, gradient: Singles) -> Singles:
        """What to subtract from the weights, at a learning rate of one."""
        if self._count % _SAMPLE == 0:
            for C, G in zip(self._covariances, (gradient, gradient.T), strict=True):
                C += (1 - _MEMORY**_SAMPLE) * (G @ G.T - C)
        if self._count % _REFRESH == 0 or self._count in (8, 24):
            self._turn()
        self._count += 1
        left, right = self._bases
        G = left.T @ gradient @ right
        self._mean += (1 - _MOMENTUM) * (G - self._mean)
        self._square += (1 - _MEMORY) * (G * G - self._square)
        step = self._mean / np.sqrt(self._square + 1e-16)
        step *= (1 - _MEMORY**self._count) ** 0.5 / (1 - _MOMENTUM**self._count)
        return np.asarray(left @ step @ right.T)

    def _turn(self) -> None:
        """Take the covariances' eigenvectors, and carry Adam's moments over to them."""
        bases = [np.linalg.eigh(C)[1] for C in self._covariances]
        left, right = (new.T @ old for new, old in zip(bases, self._bases, strict=True))
        self._mean = left @ self._mean @ right.T
        self._square = left**2 @ self._square @ right.T**2
        self._bases = bases
