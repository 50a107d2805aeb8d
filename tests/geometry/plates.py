"""One solution in closed form, on a plate whose shape and mesh may change with the parameters."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy.spatial import Delaunay
from waves import square

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"a": (1, 2), "b": (0.1, 0.5)})
POINTS, UNSEEN = nirb.sobol(SPACE, 12), {"a": 1.37, "b": 0.33}
TIMES = np.linspace(0, 1, 4)


def exact(mu, points, lag=0.0):
    (x, y), t = np.transpose(points)[:2], TIMES[:, None]
    return (1 + lag) * np.exp(-mu["b"] * t) * np.sin(mu["a"] * x + t) + (1 + t) * x * y


def still(points, mu):
    return points


def stretch(points, mu):
    return points * [mu["a"], 1] + [0, mu["b"]]


def bulge(points, mu):
    x, y = points.T
    return np.column_stack([mu["a"] * x, y * (1 + mu["b"] * np.sin(np.pi * x))])


def flatten(points, mu):
    x, y = (points / [mu["a"], 1]).T
    return np.column_stack([x, y / (1 + mu["b"] * np.sin(np.pi * x))])


def same(n, mu):
    return square(n)


def shaken(n, mu):
    """The same cells, with their inner points anywhere."""
    mesh, rng = square(n), np.random.default_rng(round(1e6 * mu["a"]))
    inner = (mesh.points > 0) & (mesh.points < 1)
    return nirb.Mesh(mesh.points + inner * rng.uniform(-0.2, 0.2, inner.shape) / n, mesh.cells)


def fresh(n, mu):
    points = shaken(n + round(n * mu["b"] / 2), mu).points
    return nirb.Mesh(points, {"triangle": Delaunay(points).simplices})


@attrs.frozen
class Plate:
    """The `mesher`'s unit square, moved by `shape`. `lag` is a coarse solver's error."""

    mesher: Callable
    shape: Callable
    n: int = 20
    lag: float = 0.0
    on_cells: bool = False

    def solve(self, mu):
        unit = self.mesher(self.n, mu)
        mesh = nirb.Mesh(self.shape(unit.points, mu), unit.cells)
        if self.on_cells:
            centroids = mesh.points[mesh.cells["triangle"]].mean(axis=1)
            return nirb.Trajectory(mesh, TIMES, cell_data={"u": exact(mu, centroids, self.lag)})
        return nirb.Trajectory(mesh, TIMES, {"u": exact(mu, mesh.points, self.lag)})

    @property
    def coarse(self):
        return attrs.evolve(self, n=10, lag=0.2)


def integral(shape, mu):
    """Of the solution over the true domain, and that domain's area, by Gauss's rule."""
    s, w = np.polynomial.legendre.leggauss(20)
    x = np.stack(np.meshgrid(*[(s + 1) / 2] * 2), axis=-1).reshape(-1, 2)
    jacobian = np.stack([shape(x + 1e-30j * e, mu).imag * 1e30 for e in np.eye(2)], axis=-1)
    weights = np.outer(w, w).ravel() / 4 * np.linalg.det(jacobian)
    return exact(mu, shape(x, mu)) @ weights, weights.sum()
