"""The θ-scheme for M u′ + A u = F(t): backward Euler at θ = 1, Crank–Nicolson at θ = ½."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nirb_heat_p1.coefficient import Floats

THETA = {"backward-euler": 1.0, "crank-nicolson": 0.5}


def time_levels(window: tuple[float, float], dt: float) -> tuple[Floats, Floats]:
    """The levels from 0 that come before the window, and those in it, both of its ends included.

    Each stretch is cut into the whole number of equal steps that is nearest to its length / `dt`.
    """
    start, end = window
    before = max(1, round(start / dt)) if start else 0
    within = max(1, round((end - start) / dt))
    return np.linspace(0, start, before, endpoint=False), np.linspace(start, end, within + 1)


def theta_scheme(
    mass: Any,
    operator: Any,
    load: Callable[[float], Floats],
    u: Floats,
    times: Floats,
    theta: float,
) -> Iterator[Floats]:
    """Yield the solution at each of `times`, starting with `u`. The load is taken at t + θ Δt."""
    yield u
    dt = 0.0
    for t, step in zip(times[:-1].tolist(), np.diff(times).tolist(), strict=True):
        if not math.isclose(step, dt, rel_tol=1e-8):  # equal steps differ by round-off
            dt = step
            solve = factorise(mass + theta * dt * operator)
        # A backward Euler step to t + θ Δt, then the straight line onward.
        inner = solve(mass @ u + theta * dt * load(t + theta * dt))
        u = inner if theta == 1 else u + (inner - u) / theta
        yield u


def factorise(matrix: Any) -> Callable[[Floats], Floats]:
    """The solve with a sparse positive definite matrix, which needs no pivoting."""
    from scipy.sparse.linalg import splu

    # Small supernodes suit these matrices, whose factors have short columns.
    options = {"SymmetricMode": True}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, panel_size=4, options=options)
    # The matrix is symmetric, and SuperLU's transposed solve is its quicker one.
    return functools.partial(factors.solve, trans="T")
