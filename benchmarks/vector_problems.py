"""Solvers that give nirb their own degrees of freedom and matrices, and no mesh."""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import nirb_core as nirb


def square(cells, width=1.0, rows=None):
    x, y = np.linspace(0, width, cells + 1), np.linspace(0, 1, (rows or cells) + 1)
    return skfem.MeshTri.init_tensor(x, y)


def bump(x, centre, radius):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2)


def load(basis, f):
    return skfem.LinearForm(lambda v, w: f(w.x) * v).assemble(basis)


def prolongation(coarse, fine):
    """The matrix that evaluates a function of one scalar basis at the nodes of another."""
    return coarse.probes(np.clip(fine.doflocs, 1e-13, coarse.mesh.p.max(axis=1)[:, None] - 1e-13))


class Stokes:
    """Unsteady flow in a stirred box, in Taylor-Hood elements, by backward Euler."""

    space = nirb.ParameterSpace({"nu": (0.02, 0.2), "omega": (3, 8), "x": (0.3, 0.7)}, log="nu")

    def __init__(self, cells, steps):
        self.u = skfem.Basis(square(cells), skfem.ElementTriP2())
        self.p, self.steps = self.u.with_element(skfem.ElementTriP1()), steps
        self.M, self.K = mass.assemble(self.u), laplace.assemble(self.u)
        forms = (skfem.BilinearForm(lambda u, q, w, i=i: u.grad[i] * q) for i in (0, 1))
        self.B = sparse.hstack([form.assemble(self.u, self.p) for form in forms])
        self.Mp = mass.assemble(self.p)
        self.dofs = nirb.Vectors({"u": self.M, "p": self.Mp}, {"u": self.K})

    def transfer(self, coarse):
        return {"u": prolongation(coarse.u, self.u), "p": prolongation(coarse.p, self.p)}

    def forces(self, mu):
        return np.array([load(self.u, lambda x: bump(x, (mu["x"], 0.4), 0.2))] * 2)

    def solve(self, mu):
        n, dt, wall = self.u.N, 1 / self.steps, self.u.get_dofs().all()
        A = sparse.block_diag([self.M / dt + mu["nu"] * self.K] * 2)
        # The small mass term fixes the pressure's mean at zero.
        whole = sparse.bmat([[A, -self.B.T], [-self.B, -1e-9 * self.Mp]], "csc")
        free = np.setdiff1d(np.arange(whole.shape[0]), [wall, wall + n])
        lu, f = splu(whole[free][:, free]), self.forces(mu)
        t, x = dt * np.arange(self.steps + 1), np.zeros((self.steps + 1, whole.shape[0]))
        for k in range(1, len(t)):
            force = f * [[np.sin(mu["omega"] * t[k])], [1 - np.cos(mu["omega"] * t[k])]]
            inertia = (self.M @ x[k - 1, : 2 * n].reshape(2, n).T).T / dt
            x[k, free] = lu.solve(np.r_[(force + inertia).ravel(), np.zeros(self.p.N)][free])
        u = x[:, : 2 * n].reshape(-1, 2, n).swapaxes(1, 2)
        return nirb.Trajectory(self.dofs, t, {"u": u, "p": x[:, 2 * n :]})


class SmoothStokes(Stokes):
    """The same box under smooth forces, whose ratio is a parameter. No setting was chosen on it."""

    space = nirb.ParameterSpace({"nu": (0.02, 0.2), "omega": (3, 8), "a": (0.5, 2)}, log="nu")

    def forces(self, mu):
        shear = load(self.u, lambda x: np.sin(2 * np.pi * x[1]))
        return np.array([shear, mu["a"] * load(self.u, lambda x: x[0] ** 2 * x[1])])


class Scalar:
    def __init__(self, cells, element):
        self.basis = skfem.Basis(square(cells), element)
        self.M, self.K = mass.assemble(self.basis), laplace.assemble(self.basis)
        self.dofs = nirb.Vectors(self.M, self.K)

    def transfer(self, coarse):
        return prolongation(coarse.basis, self.basis)


class Cubic(Scalar):
    """Diffusion through an inclusion, with a source that moves, in P3 elements."""

    space = nirb.ParameterSpace({"k": (0.2, 5), "x": (0.35, 0.65), "c": (0, 30)}, log="k")

    def __init__(self, cells):
        super().__init__(cells, skfem.ElementTriP3())

    def solve(self, mu):
        @skfem.BilinearForm
        def a(u, v, w):
            k = 1 + (mu["k"] - 1) * bump(w.x, (0.6, 0.6), 0.15)
            return k * dot(grad(u), grad(v)) + mu["c"] * u * v

        f = load(self.basis, lambda x: bump(x, (mu["x"], 0.35), 0.15))
        u = skfem.solve(*skfem.condense(a.assemble(self.basis), f, D=self.basis.get_dofs()))
        return nirb.Trajectory(self.dofs, [0], {"u": [u]})


class Helmholtz(Scalar):
    """A wave through a lens, with an absorbing boundary. `apart` gives two real fields."""

    space = nirb.ParameterSpace({"k": (8, 14), "index": (1, 1.4)})

    def __init__(self, cells, apart=False):
        super().__init__(cells, skfem.ElementTriP2())
        lens = skfem.BilinearForm(lambda u, v, w: bump(w.x, (0.6, 0.5), 0.2) * u * v)
        self.lens, self.edge = lens.assemble(self.basis), mass.assemble(self.basis.boundary())
        self.f, self.apart = load(self.basis, lambda x: bump(x, (0.2, 0.4), 0.08)), apart

    def solve(self, mu):
        k, medium = mu["k"], self.M + (mu["index"] ** 2 - 1) * self.lens
        u = splu((self.K - k**2 * medium - 1j * k * self.edge).tocsc()).solve(self.f + 0j)[None]
        fields = {"re": u.real, "im": u.imag} if self.apart else {"u": u}
        return nirb.Trajectory(self.dofs, [0], fields)


class Fin:
    """A thick fin, 4 long and 1 high, cooled on its sides and heated in pulses at its root.

    With `flat`, it is the textbook's one-dimensional fin, which has no gradient across it.
    """

    space = nirb.ParameterSpace(
        {"k": (0.3, 3), "h": (0.1, 1), "omega": (2, 8), "capacity": (0.5, 2)}, log=["k", "h"]
    )

    def __init__(self, cells, steps, flat=False):
        line = skfem.MeshLine(np.linspace(0, 4, cells + 1))
        mesh = line if flat else square(cells, 4, cells // 4)
        basis = skfem.Basis(mesh, skfem.ElementLineP1() if flat else skfem.ElementTriP1())
        self.M, self.K, self.steps = mass.assemble(basis), laplace.assemble(basis), steps
        sides = None if flat else basis.boundary(lambda x: x[1] % 1 == 0)
        self.sides = 2 * self.M if flat else mass.assemble(sides)
        root = basis.boundary(lambda x: x[0] == 0)
        self.root = load(root, lambda x: 1 + 0 * x[0] if flat else 2 * x[1])
        self.mesh = nirb.Mesh(mesh.p.T, {"line" if flat else "triangle": mesh.t.T})

    def solve(self, mu):
        t = np.linspace(0, 3, self.steps + 1)
        M = mu["capacity"] * self.M / t[1]
        lu = splu((M + mu["k"] * self.K + mu["h"] * self.sides).tocsc())
        T = [np.zeros(len(self.root))]
        for now in t[1:]:
            T.append(lu.solve(M @ T[-1] + (1 - np.cos(mu["omega"] * now)) * self.root))
        return nirb.Trajectory(self.mesh, t, {"T": T})
