"""Problems whose features move with the time and the parameters, which global modes hold badly.

`PROBLEMS[name]()` gives the fine solver, the coarse solver and the parameter space.
"""

import functools

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

import nirb_core as nirb


class Triangles:
    """P1 elements on the unit square, for t ≤ 1. A rough mesh has jittered nodes."""

    def __init__(self, divisions, steps, rough=False):
        mesh = self.triangulate(divisions)
        if rough:
            jitter = np.random.default_rng(divisions).uniform(-0.2, 0.2, mesh.p.shape) / divisions
            points = np.where((mesh.p > 0) & (mesh.p < 1), mesh.p + jitter, mesh.p)
            mesh = skfem.MeshTri(points, Delaunay(points.T).simplices.T.copy())
        self.basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.mesh, self.boundary = (
            nirb.Mesh(mesh.p.T, {"triangle": mesh.t.T}),
            mesh.boundary_nodes(),
        )
        self.times = np.linspace(0, 1, steps + 1)
        self.mass = self.assemble(lambda u, v, _: u * v)
        self.stiffness = self.assemble(lambda u, v, _: dot(grad(u), grad(v)))

    def triangulate(self, divisions):
        axis = np.linspace(0, 1, divisions + 1)
        return skfem.MeshTri.init_tensor(axis, axis)

    def assemble(self, form):
        return skfem.BilinearForm(form).assemble(self.basis)

    def spot(self, x, y, width):
        xs, ys = self.basis.mesh.p
        return np.exp(-((xs - x) ** 2 + (ys - y) ** 2) / width**2)

    def integrate(self, operator, start=0.0, source=None, theta=0.5):
        """The θ scheme for M u′ + A u = M f(t, u), with f at the half step by extrapolation."""
        dt = self.times[1]
        implicit = splu((self.mass + theta * dt * operator).tocsc(), permc_spec="MMD_AT_PLUS_A")
        explicit = self.mass - (1 - theta) * dt * operator
        u = np.empty((len(self.times), self.mesh.n_points))
        u[0] = start
        for n, t in enumerate(self.times[:-1]):
            right = explicit @ u[n]
            if source:
                right += dt * (self.mass @ source(t + dt / 2, 1.5 * u[n] - 0.5 * u[max(n - 1, 0)]))
            u[n + 1] = implicit.solve(right)
        return nirb.Trajectory(self.mesh, self.times, point_data={"u": u})


class Torch(Triangles):
    """A welding torch follows a wavy seam across a plate that loses heat."""

    space = nirb.ParameterSpace(
        {"speed": (0.5, 0.8), "seam": (0.35, 0.65), "weave": (0.0, 0.15), "kappa": (0.005, 0.02)},
        log=["kappa"],
    )

    def solve(self, mu):
        def heat(t, _):
            y = mu["seam"] + mu["weave"] * np.sin(2 * np.pi * t)
            return self.spot(0.1 + mu["speed"] * t, y, 0.06)

        return self.integrate(mu["kappa"] * self.stiffness + self.mass, source=heat)


class Puff(Triangles):
    """A uniform wind carries a puff away from where it was released."""

    space = nirb.ParameterSpace(
        {
            "x0": (0.2, 0.35),
            "y0": (0.2, 0.35),
            "wind": (0.25, 0.45),
            "angle": (0.3, 1.2),
            "kappa": (0.001, 0.004),
        },
        log=["kappa"],
    )

    def solve(self, mu):
        wind = mu["wind"] * np.array([np.cos(mu["angle"]), np.sin(mu["angle"])])
        advection = self.assemble(lambda u, v, _: dot(wind[:, None, None], grad(u)) * v)
        start = self.spot(mu["x0"], mu["y0"], 0.08)
        return self.integrate(mu["kappa"] * self.stiffness + advection, start)


class Front(Triangles):
    """Logistic growth and diffusion spread a round front from a seed."""

    space = nirb.ParameterSpace(
        {"x0": (0.3, 0.7), "y0": (0.3, 0.7), "rate": (6.0, 10.0), "kappa": (0.004, 0.008)},
        log=["kappa"],
    )

    def solve(self, mu):
        seed = 0.5 * self.spot(mu["x0"], mu["y0"], 0.08)
        return self.integrate(
            mu["kappa"] * self.stiffness, seed, lambda _, u: mu["rate"] * u * (1 - np.abs(u))
        )


class Blocks(Triangles):
    """A plate of three by three conductivities is heated evenly, and held cold at its edge."""

    space = nirb.ParameterSpace(
        {f"k{i}": (0.02, 0.2) for i in range(9)}, log=[f"k{i}" for i in range(9)]
    )

    def solve(self, mu):
        k = np.array([mu[f"k{i}"] for i in range(9)]).reshape(3, 3)
        conduction = self.assemble(
            lambda u, v, w: k[tuple((3 * w.x[:]).astype(int))] * dot(grad(u), grad(v))
        )
        penalty = np.zeros(self.mesh.n_points)
        penalty[self.boundary] = 1e8
        operator = conduction + sparse.diags(penalty)
        return self.integrate(operator, source=lambda _, u: np.ones_like(u), theta=1)


class Slot(Triangles):
    """A source circles the end of a thin slot, in kelvin, on a mesh graded towards the slot."""

    space = nirb.ParameterSpace(
        {"radius": (0.12, 0.3), "turn": (3.0, 4.5), "kappa": (0.004, 0.015)}, log=["kappa"]
    )

    def triangulate(self, divisions):
        s = np.linspace(-1, 1, divisions + 1)
        half = 0.004 + 0.496 * (0.4 * s[s >= -1e-9] + 0.6 * s[s >= -1e-9] ** 2)
        mesh = skfem.MeshTri.init_tensor((s + 1) / 2, 0.5 + np.r_[-half[::-1], half])
        slot = mesh.elements_satisfying(lambda x: (x[0] < 0.5) & (abs(x[1] - 0.5) < 0.004))
        return mesh.remove_elements(slot)

    def solve(self, mu):
        def heat(t, _):
            angle, r = mu["turn"] * t - 2.2, mu["radius"]
            return 900 * self.spot(0.5 + r * np.cos(angle), 0.5 + r * np.sin(angle), 0.07)

        return self.integrate(mu["kappa"] * self.stiffness, 293.15, heat)


class Dam:
    """Shallow water after a dam breaks: two fields on cells, with a shock. Rusanov's flux."""

    space = nirb.ParameterSpace({"depth": (1.5, 3.0), "place": (0.4, 0.6), "drag": (0.0, 1.0)})

    def __init__(self, cells):
        self.faces = np.linspace(0, 1, cells + 1)
        self.mesh = nirb.Mesh.grid(self.faces)

    def solve(self, mu):
        cells = len(self.faces) - 1
        behind = np.clip((mu["place"] - self.faces[:-1]) * cells, 0, 1)
        states = [np.stack([1 + (mu["depth"] - 1) * behind, np.zeros(cells)])]
        substeps = cells // 40 + 1
        dt = 0.01 / substeps
        for _ in range(20):
            u = states[-1]
            for _ in range(substeps):
                h, q = padded = np.hstack([u[:, :1], u, u[:, -1:]])
                flux, speed = np.stack([q, q * q / h + h * h / 2]), np.abs(q / h) + np.sqrt(h)
                jump = np.maximum(speed[1:], speed[:-1]) * np.diff(padded)
                u = u - dt * cells * np.diff(flux[:, 1:] + flux[:, :-1] - jump) / 2
                u[1] /= 1 + dt * mu["drag"]
            states.append(u)
        h, q = np.swapaxes(states, 0, 1)
        return nirb.Trajectory(self.mesh, np.linspace(0, 0.2, 21), cell_data={"h": h, "q": q})


class Laser:
    """A laser scans the top of a block: finite volumes in 3-D, and explicit steps."""

    space = nirb.ParameterSpace({"y0": (0.3, 0.7), "y1": (0.3, 0.7), "kappa": (0.01, 0.02)})

    def __init__(self, cells, steps):
        faces = [np.linspace(0, size, round(size * cells) + 1) for size in (1, 1, 0.5)]
        self.mesh, self.steps, self.cells = nirb.Mesh.grid(*faces), steps, cells
        self.centres = np.meshgrid(
            *((f[1:] + f[:-1]) / 2 for f in faces), indexing="ij", sparse=True
        )

    def solve(self, mu):
        (x, y, z), dt = self.centres, 1 / self.steps
        u = np.zeros((x.size, y.size, z.size))
        states = [u]
        for n in range(self.steps):
            t = (n + 0.5) * dt
            r2 = (x - 0.2 - 0.6 * t) ** 2 + (y - mu["y0"] - (mu["y1"] - mu["y0"]) * t) ** 2
            change = np.exp(-r2 / 0.12**2) * np.exp(-((z / 0.12) ** 2))
            for axis in range(3):
                flux = mu["kappa"] * self.cells**2 * np.diff(u, axis=axis)
                change += np.diff(flux, axis=axis, prepend=0, append=0)
            u = u + dt * change
            states += [u] * ((n + 1) % (self.steps // 10) == 0)
        values = np.reshape(states, (11, -1))
        return nirb.Trajectory(self.mesh, np.linspace(0, 1, 11), cell_data={"T": values})


class Punch(Triangles):
    """A steady vector field: a membrane on springs, pulled at a place and in a direction."""

    space = nirb.ParameterSpace({"x0": (0.25, 0.75), "y0": (0.25, 0.75), "angle": (0.0, 1.5)})

    def solve(self, mu):
        direction = [np.cos(mu["angle"]), np.sin(mu["angle"])]
        force = np.outer(self.mass @ self.spot(mu["x0"], mu["y0"], 0.07), direction)
        u = 1e-6 * spsolve((self.stiffness + 100 * self.mass).tocsc(), force)
        return nirb.Trajectory(self.mesh, [0.0], point_data={"u": u[None]})


class Cone:
    """A blob on a turntable: upwind finite volumes in 2-D, whose coarse run smears it."""

    space = nirb.ParameterSpace({"radius": (0.15, 0.28), "turn": (1.5, 2.5), "size": (0.1, 0.14)})

    def __init__(self, cells):
        faces = np.linspace(-0.5, 0.5, cells + 1)
        self.mesh, self.centres = nirb.Mesh.grid(faces, faces), (faces[1:] + faces[:-1]) / 2

    def solve(self, mu):
        x, y, cells = self.centres[:, None], self.centres, len(self.centres)
        states = [np.exp(-((x - mu["radius"]) ** 2 + y**2) / mu["size"] ** 2)]
        substeps = cells // 6
        courant = mu["turn"] * cells / (20 * substeps)
        for _ in range(20):
            u = states[-1]
            for _ in range(substeps):
                for axis, v in enumerate((-y, x)):
                    behind, ahead = np.diff(u, 1, axis, prepend=0), np.diff(u, 1, axis, append=0)
                    u = u - courant * v * np.where(v > 0, behind, ahead)
            states.append(u)
        values = np.reshape(states, (21, -1))
        return nirb.Trajectory(self.mesh, np.linspace(0, 1, 21), cell_data={"c": values})


class Nerve:
    """FitzHugh and Nagumo's pulse runs along a fibre: two fields in 1-D."""

    space = nirb.ParameterSpace({"threshold": (0.05, 0.15), "recovery": (0.004, 0.01)})

    def __init__(self, cells, substeps):
        self.x, self.substeps = np.linspace(0, 100, cells + 1), substeps
        self.mesh = nirb.Mesh.grid(self.x)
        steps = sparse.diags([-1.0, 1], [0, 1], (cells, cells + 1)) * cells / 100
        self.implicit = splu((sparse.eye(cells + 1) + 3 / substeps * steps.T @ steps).tocsc())

    def solve(self, mu):
        v, w, dt = np.exp(-((self.x / 8) ** 2)), 0 * self.x, 3 / self.substeps
        states = [(v, w)]
        for _ in range(50):
            for _ in range(self.substeps):
                v = self.implicit.solve(v + dt * (v * (v - mu["threshold"]) * (1 - v) - w))
                w = w + dt * mu["recovery"] * (v - 2 * w)
            states.append((v, w))
        v, w = np.swapaxes(states, 0, 1)
        return nirb.Trajectory(self.mesh, np.linspace(0, 150, 51), {"v": v, "w": w})


class Seepage(Triangles):
    """Water soaks in from a moving drip, through a soil that conducts better when wet."""

    space = nirb.ParameterSpace({"x0": (0.25, 0.5), "drift": (0.0, 0.3), "flow": (2.0, 6.0)})

    def solve(self, mu):
        inverse = 1 / np.asarray(self.mass.sum(axis=1)).ravel()

        def source(t, u):
            drip = mu["flow"] * self.spot(mu["x0"] + mu["drift"] * t, 0.8, 0.08)
            return drip + 0.002 * inverse * (self.stiffness @ np.tanh(u))

        return self.integrate(0.01 * self.stiffness, source=source, theta=1)


def _pair(kind, fine, coarse, **options):
    return kind(*fine, **options), kind(*coarse, **options), kind.space


PROBLEMS = {
    "torch": functools.partial(_pair, Torch, (100, 60), (24, 20)),
    "torch-rough": functools.partial(_pair, Torch, (100, 60), (24, 20), rough=True),
    "puff-rough": functools.partial(_pair, Puff, (100, 60), (24, 20), rough=True),
    "front-rough": functools.partial(_pair, Front, (100, 100), (24, 25), rough=True),
    "blocks": functools.partial(_pair, Blocks, (72, 60), (9, 10)),
    "slot": functools.partial(_pair, Slot, (72, 40), (18, 12)),
    "dam": functools.partial(_pair, Dam, (400,), (80,)),
    "laser": functools.partial(_pair, Laser, (30, 120), (10, 20)),
    "punch": functools.partial(_pair, Punch, (80, 1), (20, 1), rough=True),
    "cone": functools.partial(_pair, Cone, (72,), (18,)),
    "nerve": functools.partial(_pair, Nerve, (600, 30), (75, 6)),
    "seepage": functools.partial(_pair, Seepage, (60, 80), (15, 16), rough=True),
}
