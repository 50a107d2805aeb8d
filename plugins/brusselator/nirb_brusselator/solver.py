"""The two solvers and their options. The numerics load with the first solve."""

import functools
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import attrs

from nirb_core import InputError, Trajectory

if TYPE_CHECKING:
    from nirb_brusselator.laplacian import Laplacian
    from nirb_brusselator.problem import Grid

MAX_STEPS = 1e7  # hours even on a tiny mesh, so a slip in dt


@attrs.frozen
class Brusselator:
    """The Brusselator on the unit square, by backward Euler with Newton's method.

        ∂u₁/∂t = a + u₁²u₂ − (b + 1) u₁ + α Δu₁,    ∂u₂/∂t = b u₁ − u₁²u₂ + α Δu₂

    Args:
        cells: Squares along an edge, each cut into two P1 triangles. Default: 50.
        dt: The time step. Default: 0.02.
        end: The last time. Default: 5.
    """

    cells: int = 50
    dt: float = 0.02
    end: float = 5.0

    def __attrs_post_init__(self) -> None:
        _check_options(self.cells, self.dt, self.end)

    @functools.cached_property
    def _grid(self) -> "Grid":
        from nirb_brusselator.problem import discretise

        return discretise(self.cells, self.dt, self.end)

    def solve(self, mu: Mapping[str, float]) -> Trajectory:
        """Solve for one parameter.

        Args:
            mu: "a", "b" and "alpha", each at least 0.

        Returns:
            The point fields `u1` and `u2`, each `(times, nodes)`, from t = 0 and every `dt`.
        """
        from nirb_brusselator.backward_euler import backward_euler
        from nirb_brusselator.problem import read_parameters

        return backward_euler(read_parameters(mu), self._grid)


@attrs.frozen
class CoarseBrusselator:
    """The same problem by the explicit midpoint rule (RK2), in sub-steps that keep it stable.

    Args:
        cells: Squares along an edge, each cut into two P1 triangles. Default: 10.
        dt: The time between results. Default: 0.1.
        end: The last time. Default: 5.
    """

    cells: int = 10
    dt: float = 0.1
    end: float = 5.0

    def __attrs_post_init__(self) -> None:
        _check_options(self.cells, self.dt, self.end)

    @functools.cached_property
    def _laplacian(self) -> "Laplacian":
        from nirb_brusselator.laplacian import Laplacian
        from nirb_brusselator.problem import discretise

        return Laplacian(discretise(self.cells, self.dt, self.end))

    def solve(self, mu: Mapping[str, float]) -> Trajectory:
        """Solve for one parameter.

        Args:
            mu: "a", "b" and "alpha", each at least 0.

        Returns:
            The point fields `u1` and `u2`, each `(times, nodes)`, from t = 0 and every `dt`.
        """
        return self.solve_many([mu])[0]

    def solve_many(self, mus: Sequence[Mapping[str, float]]) -> list[Trajectory]:
        """Advance several runs together. Each has its own steps, so its company does not change it.

        Args:
            mus: The parameters of each run, as for `solve`.
        """
        from nirb_brusselator.midpoint import midpoint_rule
        from nirb_brusselator.problem import read_parameters

        return midpoint_rule([read_parameters(mu) for mu in mus], self._laplacian)


def _check_options(cells: Any, dt: Any, end: Any) -> None:
    if not (isinstance(cells, Integral) and not isinstance(cells, bool) and int(cells) >= 1):
        raise InputError(f"brusselator: cells must be a whole number ≥ 1, not {cells!r}")
    for name, value in (("dt", dt), ("end", end)):
        if not (
            isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
        ):
            raise InputError(f"brusselator: {name} must be a finite number > 0, not {value!r}")
    if end / dt > MAX_STEPS:
        raise InputError(f"brusselator: dt = {dt:g} gives {end / dt:.3g} steps; raise dt")
