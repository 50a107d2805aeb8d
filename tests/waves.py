"""A family of solutions in closed form, and solvers that return it with a known error."""

import attrs
import numpy as np

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"a": (1, 2), "b": (0.1, 1)}, log=["b"])
POINTS = nirb.sobol(SPACE, 12)
UNSEEN = {"a": 1.37, "b": 0.43}


def square(n):
    x, y = np.meshgrid(np.linspace(0, 1, n + 1), np.linspace(0, 1, n + 1), indexing="ij")
    k = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    a, b, c, d = (corner.ravel() for corner in (k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]))
    cells = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d])])
    return nirb.Mesh(np.column_stack([x.ravel(), y.ravel()]), {"triangle": cells})


def exact(mu, times, points, lag=0.0):
    (x, y), t = np.transpose(points), np.asarray(times)[:, None]
    rate = mu["b"] * (1 + lag)
    return np.exp(-rate * t) * np.sin(2 * mu["a"] * x + t) + rate * (1 + t) * np.cos(3 * y)


@attrs.frozen
class Waves:
    """`lag` spoils the decay rate, as a coarse discretisation would."""

    cells: int = 16
    steps: int = 12
    lag: float = 0.0
    end: float = 1.0

    def solve(self, mu):
        mesh, times = square(self.cells), np.linspace(0, self.end, self.steps + 1)
        return nirb.Trajectory(mesh, times, {"u": exact(mu, times, mesh.points, self.lag)})


FINE, COARSE = Waves(), Waves(5, 6, 0.1)


def changed(solver, change):
    """The solver whose runs are `change(run, mu)`."""
    return lambda mu: change(solver.solve(mu), mu)


def counting(calls):
    return changed(FINE, lambda run, mu: calls.append(dict(mu)) or run)


def with_fields(solver, **fields):
    """The solver whose point data are these functions of u and mu."""

    def change(run, mu):
        data = {name: field(run["u"], mu) for name, field in fields.items()}
        return nirb.Trajectory(run.mesh, run.times, data)

    return changed(solver, change)


def errors(u, reference, mesh):
    """The relative `l2` and `h1` errors, from scikit-fem's matrices."""
    import skfem
    from skfem.models.poisson import laplace, mass

    grid = skfem.MeshTri(mesh.points.T.copy(), mesh.cells["triangle"].T.copy())
    matrices = [form.assemble(skfem.Basis(grid, skfem.ElementTriP1())) for form in (mass, laplace)]

    def norm(v, matrix):
        return np.sqrt(max(row @ matrix @ row for row in v))

    return [norm(u - reference, matrix) / norm(reference, matrix) for matrix in matrices]
