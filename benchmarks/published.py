"""Two published benchmarks, each with its paper's data budget and error measure.

With `burgers` or `heat` as an argument, prints that table alone and leaves the manual as it is.
"""

import sys

import attrs
import numpy as np
from pages import fill, table
from scipy.stats import qmc

import nirb_core as nirb


@attrs.frozen
class Burgers:
    """u_t + u u_x = 0 on [−3, 3], periodic: n cells, backward differences, n backward Euler steps."""

    n: int

    def solve(self, mu):
        x, c = np.linspace(-3, 3, self.n + 1), 1 / 6  # c = dt / dx
        u = np.empty((self.n + 1, self.n + 1))
        u[0] = mu["a"] * np.exp(-(x**2) / (2 * mu["w"] ** 2))
        for k in range(self.n):
            new, change = 2 * u[k] - u[max(k - 1, 0)], 1
            while change > 1e-11:  # a contraction, as 2 c u < 1
                better = u[k, 1:] / (1 + c * (new[1:] - new[:-1]))
                change = np.abs(better - new[1:]).max()
                new[1:], new[0] = better, better[-1]
            u[k + 1] = new
        return nirb.Trajectory(nirb.Mesh.grid(x), np.linspace(0, 1, self.n + 1), {"u": u})


@attrs.frozen
class Heat:
    """u_t = α u_xx on [0, 1] with given end slopes: n points, n backward Euler steps of 1/(n − 1)."""

    n: int

    def solve(self, mu):
        x, h = np.linspace(0, 1, self.n, retstep=True)
        second = np.eye(self.n, k=1) + np.eye(self.n, k=-1) - 2 * np.eye(self.n)
        second[0, 1] = second[-1, -2] = 2  # mirror points carry the slopes
        step = np.linalg.inv(np.eye(self.n) - mu["alpha"] / h * second)
        flux = np.zeros(self.n)
        flux[[0, -1]] = -2 * mu["alpha"] * mu["left"], 2 * mu["alpha"] * mu["right"]
        u = [((x >= 0.25) & (x <= 0.75)).astype(float)]
        for _ in range(self.n):
            u.append(step @ (u[-1] + flux))
        return nirb.Trajectory(nirb.Mesh.grid(x), h * np.arange(self.n + 1), {"u": u})
