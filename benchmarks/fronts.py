"""Shocks, interfaces and waves that no method was tuned on. `make(name)` gives a problem."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

import nirb_core as nirb


def minmod(a, b):
    return np.where(a * b > 0, np.where(abs(a) < abs(b), a, b), 0)


def march(step, u, steps, frames):
    states = [u]
    for n in range(1, steps + 1):
        u = step(u)
        if n % (steps // frames) == 0:
            states.append(u)
    return np.array(states)


def triangles(cells):
    """A Delaunay mesh of the unit square, whose inner points are moved at random."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2), axis=-1).reshape(-1, 2)
    x += (x % 1 != 0) * np.random.default_rng(cells).uniform(-0.3, 0.3, x.shape) / cells
    return nirb.Mesh(x, {"triangle": Delaunay(x).simplices})


class ShallowWater:
    """A column of water collapses between walls: minmod, Rusanov's flux and Heun's method."""

    def __init__(self, dim, cells, steps, frames):
        self.dim, self.cells, self.steps, self.frames = dim, cells, steps, frames
        self.mesh = nirb.Mesh.grid(*[np.linspace(0, 1, cells + 1)] * dim)

    def rate(self, q):
        total = np.zeros_like(q)
        for axis in range(1, self.dim + 1):
            p = np.moveaxis(q, axis, -1)
            wall = np.where(np.arange(len(q)) == axis, -1, 1).reshape(-1, *[1] * self.dim)
            p = np.concatenate([wall * p[..., 1::-1], p, wall * p[..., :-3:-1]], axis=-1)
            jumps = np.diff(p)
            half = minmod(jumps[..., 1:], jumps[..., :-1]) / 2
            left, right = (p[..., 1:-1] + half)[..., :-1], (p[..., 1:-1] - half)[..., 1:]
            speed = np.maximum(*(abs(s[axis] / s[0]) + np.sqrt(s[0]) for s in (left, right)))
            flux = left * (left[axis] / left[0] + speed) + right * (right[axis] / right[0] - speed)
            flux[axis] += (left[0] ** 2 + right[0] ** 2) / 2
            total -= np.moveaxis(np.diff(flux), -1, axis) * (self.cells / 2)
        return total

    def solve(self, mu):
        x = (np.indices([self.cells] * self.dim) + 0.5) / self.cells
        r = np.sqrt((x[0] - mu["centre"]) ** 2 + ((x[1:] - 0.45) ** 2).sum(axis=0))
        column = np.clip(0.5 + (mu["radius"] - r) * self.cells, 0, 1)
        q, dt = np.stack([mu["bed"] + (1 - mu["bed"]) * column, *0 * x]), 0.5 / self.steps

        def heun(q):
            first = q + dt * self.rate(q)
            return (q + first + dt * self.rate(first)) / 2

        q = march(heun, q, self.steps, self.frames).reshape(self.frames + 1, self.dim + 1, -1)
        fields = {"depth": q[:, 0], "discharge": q[:, 1:].mT if self.dim > 1 else q[:, 1]}
        return nirb.Trajectory(self.mesh, np.linspace(0, 0.5, len(q)), cell_data=fields)


class Stirred:
    """A square of dye in two eddies, on triangles: upwind finite volumes."""

    def __init__(self, cells, steps):
        self.mesh, self.cells, self.steps = triangles(cells), cells, steps
        corners = self.mesh.cells["triangle"]
        x = self.mesh.points[corners]
        self.areas, self.centres = np.linalg.det(x[:, 1:] - x[:, :1]) / 2, x.mean(axis=1)
        self.edges = np.stack([corners, np.roll(corners, -1, axis=1)]).reshape(2, -1)
        self.owners = np.arange(len(corners)).repeat(3)
        across = sparse.csr_array((self.owners + 1, tuple(self.edges)))
        self.neighbours = across[tuple(self.edges[::-1])] - 1

    def solve(self, mu):
        x, y = np.pi * self.mesh.points.T
        psi = mu["speed"] / np.pi * np.sin(y) * (np.sin(x) + 0.3 * np.sin(2 * x))
        out = np.maximum(np.diff(psi[self.edges], axis=0)[0], 0) / self.steps
        inner, n = self.neighbours >= 0, len(self.areas)
        A = sparse.csr_array((out[inner], (self.neighbours[inner], self.owners[inner])), (n, n))
        A = sparse.diags_array(1 / self.areas) @ (A - sparse.diags_array(A.sum(axis=0)))
        distance = abs(self.centres - [mu["x"], mu["y"]]).max(axis=1)
        dye = np.clip(0.5 + (0.14 - distance) * self.cells, 0, 1)
        dye = march(lambda u: u + A @ u, dye, self.steps, 24)
        return nirb.Trajectory(self.mesh, np.linspace(0, 1, 25), cell_data={"dye": dye})


class Membrane:
    """A struck membrane with a free rim, on triangles: linear elements and leapfrog."""

    def __init__(self, cells, steps):
        self.mesh, self.steps = triangles(cells), steps
        products = nirb.inner_products(self.mesh)
        self.A = sparse.diags_array(1 / products.mass.sum(axis=1)) @ products.stiffness

    def solve(self, mu):
        A = (0.6 * mu["speed"] / self.steps) ** 2 * self.A
        u = np.exp(-((self.mesh.points - [mu["x"], mu["y"]]) ** 2).sum(axis=1) / 0.08**2)
        u = march(lambda s: (2 * s[0] - s[1] - A @ s[0], s[0]), (u, u - A @ u / 2), self.steps, 30)
        return nirb.Trajectory(self.mesh, np.linspace(0, 0.6, 31), {"u": u[:, 0]})


_WATER = {"centre": (0.3, 0.5), "radius": (0.12, 0.2), "bed": (0.2, 0.5)}
_DEPTH = {"depth": {"bounds": (0, np.inf), "conserve": True}}
_START = {"x": (0.3, 0.5), "y": (0.22, 0.36), "speed": (0.7, 1.0)}
_DYE = {"dye": {"bounds": (0, 1), "conserve": True}}
# The solver, its fine and coarse arguments, the ranges and the physics. The dam's fine runs save
# three steps for each of the coarse ones.
PROBLEMS = {
    "dam": (ShallowWater, (1, 360, 540, 90), (1, 72, 120, 30), _WATER, _DEPTH),
    "basin": (ShallowWater, (2, 72, 120, 24), (2, 24, 48, 24), _WATER, _DEPTH),
    "dye": (Stirred, (64, 960), (18, 288), _START, _DYE),
    "membrane": (Membrane, (90, 210), (28, 60), _START, {}),
}


def make(name):
    """The fine solver, the coarse one, the parameter space and the physics."""
    kind, fine, coarse, box, physics = PROBLEMS[name]
    return kind(*fine), kind(*coarse), nirb.ParameterSpace(box), physics
