"""Viscous Burgers: u_t + u u_x = nu u_xx on (0, 1), from u = amplitude sin(πx), 0 at the ends."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

import nirb_core as nirb


@dataclass(frozen=True)
class Burgers:
    """Central differences; backward Euler to t = 1, with the last step's u as the velocity."""

    cells: int = 1000
    steps: int = 400

    def __post_init__(self) -> None:
        if self.cells < 2 or self.steps < 1:
            raise nirb.InputError(f"{self} needs at least 2 cells and 1 step")

    def solve(self, mu: Mapping[str, float]) -> nirb.Trajectory:
        x, h = np.linspace(0, 1, self.cells + 1, retstep=True)
        times, dt = np.linspace(0, 1, self.steps + 1, retstep=True)
        u = np.zeros((len(times), len(x)))
        u[0, 1:-1] = mu["amplitude"] * np.sin(np.pi * x[1:-1])
        d = mu["nu"] * dt / h**2
        for n in range(self.steps):
            c = u[n, 1:-1] * dt / (2 * h)
            bands = [np.roll(c - d, 1), np.full_like(c, 1 + 2 * d), np.roll(-c - d, -1)]
            u[n + 1, 1:-1] = solve_banded((1, 1), bands, u[n, 1:-1])
        return nirb.Trajectory(nirb.Mesh.grid(x), times, point_data={"u": u})
