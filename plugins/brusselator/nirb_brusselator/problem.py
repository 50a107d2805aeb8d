"""The Brusselator in P1 elements on the unit square, with no flux through the boundary.

    ∂u₁/∂t = a + u₁²u₂ − (b + 1) u₁ + α Δu₁,    u₁(0) = 2 + y/4,
    ∂u₂/∂t = b u₁ − u₁²u₂ + α Δu₂,              u₂(0) = 1 + 4x/5.

The reaction r is taken at the nodes, so that each field obeys M u′ = M r(u) − α K u.
"""

import functools
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core import InputError, Mesh, Trajectory

Floats: TypeAlias = NDArray[np.float64]


class Parameters(NamedTuple):
    a: float
    b: float
    alpha: float

    def __str__(self) -> str:
        return f"a={self.a:g}, b={self.b:g}, alpha={self.alpha:g}"


def read_parameters(mu: Mapping[str, float]) -> Parameters:
    names = Parameters._fields
    if not isinstance(mu, Mapping):
        raise InputError(f"brusselator takes a mapping with a, b and alpha, not {mu!r}")
    faults = [f"{name!r} is missing" for name in names if name not in mu]
    faults += [f"{name!r} is unknown" for name in mu if name not in names]
    faults += [
        f"{name!r} must be a finite number ≥ 0, not {mu[name]!r}"
        for name in names
        if name in mu and not (_is_finite(mu[name]) and mu[name] >= 0)
    ]
    if faults:
        raise InputError(f"brusselator takes the parameters a, b and alpha: {'; '.join(faults)}")
    return Parameters(*(float(mu[name]) for name in names))


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@attrs.frozen(eq=False, repr=False)
class Grid:
    """The mesh, its sparse mass and stiffness matrices, and equally spaced times from 0."""

    mesh: Mesh
    mass: Any
    stiffness: Any
    times: Floats

    @property
    def dt(self) -> float:
        return float(self.times[1])

    @property
    def initial(self) -> Floats:
        """Both fields at t = 0, `(2, n)`."""
        x, y = self.mesh.points.T
        return np.stack([2 + 0.25 * y, 1 + 0.8 * x])

    def trajectory(self, u: Floats) -> Trajectory:
        """Wrap `u`, `(2, times, n)`, which the caller gives up."""
        u.flags.writeable = False
        return Trajectory(self.mesh, self.times, point_data={"u1": u[0], "u2": u[1]})


def discretise(cells: int, dt: float, end: float) -> Grid:
    import skfem
    from skfem.models.poisson import laplace, mass

    axis = np.linspace(0, 1, cells + 1)
    square = skfem.MeshTri.init_tensor(axis, axis)
    basis = skfem.Basis(square, skfem.ElementTriP1())
    times = np.linspace(0, end, max(1, round(end / dt)) + 1)
    times.flags.writeable = False
    mesh = Mesh(square.p.T, {"triangle": square.oriented().t.T})
    return Grid(mesh, mass.assemble(basis), laplace.assemble(basis), times)


def factorise(matrix: Any) -> Callable[[Floats], Floats]:
    """The solve with a sparse matrix, by an LU that is ordered for a symmetric pattern."""
    from scipy.sparse.linalg import splu

    # SuperLU's transposed solve is its quicker one, by up to a half.
    # The diagonal dominates, so it is the pivot unless 100 times too small; the columns are short.
    options = {"SymmetricMode": True}
    factors = splu(matrix.T.tocsc(), "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=4, options=options)
    return functools.partial(factors.solve, trans="T")
