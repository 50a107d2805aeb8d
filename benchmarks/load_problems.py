"""Problems whose loads vary in time, and loads of shapes that no design makes.

Each is M u' + A u = f(u, loads) with P1 elements on a rectangle, from u = 0. A step is implicit in
A and explicit in f. A run lasts as long as its loads, and is saved once a second.
"""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import nirb_core as nirb


class Rectangle:
    """`box` and `loads` hold the ranges; `sizes` the cells and the step of the two levels."""

    width = 1.0

    def __init__(self, cells, dt):
        x, y = (
            np.linspace(0, self.width, round(cells * self.width) + 1),
            np.linspace(0, 1, cells + 1),
        )
        grid = skfem.MeshTri.init_tensor(x, y)
        self.basis, self.dt = skfem.Basis(grid, skfem.ElementTriP1()), dt
        self.mesh = nirb.Mesh(grid.p.T, {"triangle": grid.t.T})
        self.M = skfem.BilinearForm(lambda u, v, _: u * v).assemble(self.basis)
        self.K = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(self.basis)

    @classmethod
    def space(cls, duration=100):
        loads = {n: nirb.SignalRange(*ends, duration, shortest=2) for n, ends in cls.loads.items()}
        return nirb.ParameterSpace(cls.box | loads)

    def spot(self, a, b, radius, power=1):
        def form(v, w):
            return v * np.exp(-((((w.x[0] - a) ** 2 + (w.x[1] - b) ** 2) / radius**2) ** power))

        return skfem.LinearForm(form).assemble(self.basis)

    def side(self, where):
        """The lumped mass of the sides on which `where(x, y)` holds."""
        grid = self.basis.mesh
        facets = grid.facets_satisfying(lambda x: where(*x), boundaries_only=True)
        basis = skfem.FacetBasis(grid, self.basis.elem, facets=facets)
        return skfem.LinearForm(lambda v, _: v).assemble(basis)

    def transport(self, velocity):
        form = skfem.BilinearForm(lambda u, v, w: dot(np.array(velocity(*w.x)), grad(u)) * v)
        return form.assemble(self.basis)

    def scheme(self, mu):
        """The function that takes one step: (u, the loads' values) → u."""
        A, f = self.operators(mu)
        lu = splu(sparse.csc_array(self.M + self.dt * A), permc_spec="MMD_AT_PLUS_A")
        return lambda u, loads: lu.solve(self.M @ u + self.dt * f(u, *loads))

    def solve(self, mu):
        step, each = self.scheme(mu), round(1 / self.dt)
        seconds = int(min(mu[name].times[-1] for name in self.loads))
        t = self.dt * np.arange(1, seconds * each + 1).reshape(seconds, each)
        T = np.zeros((seconds + 1, self.basis.N))
        for k, second in enumerate(np.stack([mu[name](t) for name in self.loads], axis=2)):
            u = T[k]
            for loads in second:
                u = step(u, loads)
            T[k + 1] = u
        return nirb.Trajectory(self.mesh, np.arange(seconds + 1.0), point_data={"T": T})


class Chips(Rectangle):
    """Two heat sources on a cooled board. It is linear."""

    box, loads = {"cooling": (0.02, 0.06)}, {"cpu": (0, 40), "gpu": (0, 25)}
    sizes = (60, 0.25), (10, 1)

    def operators(self, mu):
        a, b = self.spot(0.3, 0.35, 0.1, 2), self.spot(0.72, 0.66, 0.13, 2)
        return 0.002 * self.K + mu["cooling"] * self.M, lambda _, cpu, gpu: cpu * a + gpu * b


class Furnace(Rectangle):
    """Radiation from a wall of varying temperature, and a conductivity that falls with heat."""

    box, loads = {"emissivity": (0.4, 0.9)}, {"wall": (0, 1)}
    sizes = (60, 0.125), (10, 0.5)

    def operators(self, mu):
        lit = 0.01 * mu["emissivity"] * self.side(lambda x, y: (x == 0) | (y == 1))
        hearth = sparse.diags_array(0.03 * self.side(lambda _, y: y == 0))

        def f(u, wall):
            return lit * ((wall + 0.3) ** 4 - (u + 0.3) ** 4) + 0.0012 * (self.K @ u**2)

        return 0.004 * self.K + hearth + 0.01 * self.M, f


class Channel(Rectangle):
    """A heater in a channel. The flow rate is a load, which multiplies the state."""

    box, loads = {"diffusivity": (0.002, 0.005)}, {"flow": (0.2, 1), "heat": (0, 1)}
    width, sizes = 2.0, ((30, 0.125), (8, 0.25))

    def operators(self, mu):
        C, heater = (
            self.transport(lambda _, y: (0.4 * y * (1 - y), 0 * y)),
            self.spot(0.5, 0.35, 0.15),
        )
        inlet = sparse.diags_array(100 * self.side(lambda x, _: x == 0))
        A = mu["diffusivity"] * self.K + inlet + 0.005 * self.M
        return A, lambda u, flow, heat: heat * heater - flow * (C @ u)


class Fan(Rectangle):
    """A heat sink whose film coefficient follows the fan's speed to the power 0.8."""

    box, sizes = {"conductivity": (0.004, 0.012), "leak": (0.002, 0.01)}, ((40, 0.25), (8, 0.5))
    loads, width = {"power": (0, 10), "fan": (0.1, 1)}, 1.0

    def operators(self, mu):
        chip, fins = self.spot(0.5, 0.1, 0.12, 2), self.side(lambda x, y: (y == 1) | (x == 1))
        A = mu["conductivity"] * self.K + mu["leak"] * self.M
        return A, lambda u, power, fan: power * chip - 0.04 * fan**0.8 * fins * u


# The problems below took no part in choosing the methods' options and constants.


class Stirrer(Rectangle):
    """A reactant of second order in a vortex that may turn either way."""

    box, loads = {"rate": (0.02, 0.1)}, {"spin": (-1, 1), "feed": (0, 1)}
    sizes = (40, 0.125), (10, 0.25)

    def operators(self, mu):
        def vortex(x, y):
            x, y = np.pi * x, np.pi * y
            return 0.05 * np.sin(x) * np.cos(y), -0.05 * np.cos(x) * np.sin(y)

        C, inlet = self.transport(vortex), self.spot(0.25, 0.5, 0.12)

        def f(u, spin, feed):
            return 0.4 * feed * inlet - spin * (C @ u) - mu["rate"] * (self.M @ u**2)

        return 0.002 * self.K + 0.02 * self.M, f


class Busbar(Rectangle):
    """Joule heating, with a resistance that rises with heat. It has no constant parameter."""

    box, loads = {}, {"current": (-1, 1)}
    width, sizes = 2.0, ((30, 0.25), (6, 1))

    def operators(self, _):
        neck, clamps = self.spot(1.2, 0.5, 0.2, 2), self.side(lambda x, _: (x == 0) | (x == 2))
        A = 0.005 * self.K + sparse.diags_array(0.05 * clamps) + 0.015 * self.M
        return A, lambda u, current: 0.15 * current**2 * neck * (1 + 0.4 * u)


PROBLEMS = {kind.__name__.lower(): kind for kind in (Chips, Furnace, Channel, Fan, Stirrer, Busbar)}
SHAPES = ("stairs", "chirp", "zigzag", "pulses")


def shaped(shape, low, high, rng, duration=500):
    """A load of one of the `SHAPES`, given once a second."""
    t = np.arange(duration + 1.0)
    corners = np.r_[0, rng.uniform(5, 60, duration).cumsum()]
    levels = rng.random(len(corners))
    if shape == "stairs":
        x = levels[np.digitize(t, corners) - 1]
    elif shape == "chirp":
        x = np.sin(np.pi * t * (1 / rng.uniform(150, 300) + 0.04 * t / duration)) ** 2
    elif shape == "zigzag":
        x = np.interp(t, corners, levels)
    else:
        x = 0.1 + 0.85 * (t % rng.uniform(15, 90) < 12)
    return nirb.Signal(t, low + (high - low) * x)


def new_points(kind, count=8, duration=500, seed=11):
    """Points whose loads last five training runs."""
    rng = np.random.default_rng(seed)
    return [
        {name: rng.uniform(*ends) for name, ends in kind.box.items()}
        | {name: shaped(SHAPES[k % 4], *ends, rng, duration) for name, ends in kind.loads.items()}
        for k in range(count)
    ]
