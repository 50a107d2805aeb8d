"""An extended Kalman filter whose covariance is P = S Sᵀ, with few columns in S.

This is the reduced-rank square-root filter of Verlaan and Heemink (1997). Derivatives are finite
differences along the columns of S, so no Jacobian is formed.
"""

from collections.abc import Callable

import numpy as np

from nirb_core.data.arrays import Floats

_RANK = 24  # noise enters through a few loads, and the responses to those decay
_DIFFERENCE = 1e-6


def propagated(f: Callable[[Floats], Floats], x: Floats, S: Floats, noise: Floats) -> Floats:
    """The root of F (P + N Nᵀ) Fᵀ, where F is the derivative of `f` at `x` and N is `noise`."""
    S = _derivative(f, x, np.hstack([S, noise]))
    if S.shape[1] <= _RANK:
        return S
    return np.asarray(S @ np.linalg.eigh(S.T @ S)[1][:, -_RANK:])


def updated(misfit: Callable[[Floats], Floats], x: Floats, S: Floats) -> tuple[Floats, Floats]:
    """The state and the root after some readings.

    Args:
        misfit: For a state, its outputs less the readings, each over its standard deviation.
    """
    HS = _derivative(misfit, x, S)
    values, vectors = np.linalg.eigh(HS.T @ HS)
    T = vectors / np.sqrt(1 + np.maximum(values, 0))
    return x - S @ (T @ (T.T @ (HS.T @ misfit(x)))), S @ T


def _derivative(f: Callable[[Floats], Floats], x: Floats, S: Floats) -> Floats:
    here = f(x)
    steps = _DIFFERENCE / np.maximum(np.linalg.norm(S, axis=0), 1e-300)
    return np.transpose([(f(x + h * s) - here) / h for s, h in zip(S.T, steps, strict=True)])
