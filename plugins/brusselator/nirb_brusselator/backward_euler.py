"""The fine scheme: backward Euler, with Newton's method at each step."""

from typing import Any

import numpy as np

from nirb_brusselator.problem import Floats, Grid, Parameters, factorise
from nirb_core import SolverError, Trajectory

TOLERANCE = 1e-9  # on the last correction, relative to the largest value: far below the time error
ITERATIONS = 40  # at the slowest rate that is kept, nine reach the tolerance
SLOW = 0.1  # a correction above this share of the one before calls for a fresh Jacobian
WILD = 0.5  # a change in one step, for fields of order 1


def backward_euler(parameters: Parameters, grid: Grid) -> Trajectory:
    u = np.empty((2, len(grid.times), grid.mesh.n_points))
    u[:, 0] = grid.initial
    with np.errstate(over="ignore", invalid="ignore"):
        newton = _Newton(grid, parameters)
        for n, t in enumerate(grid.times[1:]):
            old = u[:, n]
            # The parabola through the last three levels; a wild one is not trusted.
            guess = old if n < 2 else 3 * (old - u[:, n - 1]) + u[:, n - 2]
            new = newton.step(old, guess if np.abs(guess - old).max() < WILD else old)
            if new is None:
                raise SolverError(
                    f"brusselator: Newton's method did not converge at t = {t:g} for "
                    f"{parameters}; lower dt (now {grid.dt:g})"
                )
            u[:, n + 1] = new
    return grid.trajectory(u)


class _Newton:
    """Solves (M + Δt α K) u = M (old + Δt r(u)) for `u`, `(2, n)`.

    One factorised Jacobian serves across iterations and steps, for as long as it converges fast.
    """

    def __init__(self, grid: Grid, parameters: Parameters) -> None:
        from scipy.sparse import block_diag

        self.a, self.b, alpha = parameters
        self.dt = grid.dt
        self.mass = block_diag([grid.mass] * 2, "csr")
        self.implicit = block_diag([grid.mass + self.dt * alpha * grid.stiffness] * 2, "csr")
        self.inverse: Any = None

    def step(self, old: Floats, guess: Floats) -> Floats | None:
        """The level after `old`, or None if the iteration fails."""
        u, previous = guess.copy(), np.inf
        for _ in range(ITERATIONS):
            if self.inverse is None:
                try:
                    self.inverse = factorise(self._linearise(u))
                except RuntimeError:  # singular
                    return None
            correction = self.inverse(self._residual(u, old)).reshape(u.shape)
            size = np.abs(correction).max()
            if not np.isfinite(size):
                return None
            u -= correction
            if size <= TOLERANCE * np.abs(u).max():
                return u
            if size > SLOW * previous:
                self.inverse = None
            previous = size
        return None

    def _residual(self, u: Floats, old: Floats) -> Any:
        u1, u2 = u
        exchange = u1 * (u1 * u2 - self.b)
        reaction = np.stack([self.a - u1 + exchange, -exchange])
        return self.implicit @ u.ravel() - self.mass @ (old + self.dt * reaction).ravel()

    def _linearise(self, u: Floats) -> Any:
        from scipy.sparse import diags_array

        u1, u2 = u
        by_u1, by_u2, n = 2 * u1 * u2 - self.b, u1 * u1, len(u1)
        reaction = diags_array(
            [-by_u1, np.concatenate([by_u1 - 1, -by_u2]), by_u2], offsets=[-n, 0, n]
        )
        return self.implicit - self.dt * (self.mass @ reaction)
