"""∂u/∂t − μ Δu + reaction · u = source, with u = 0 on the boundary."""

import functools
import itertools
from collections.abc import Callable, Mapping
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from nirb_core import InputError, Mesh, Trajectory
from nirb_heat_p1.coefficient import (
    Coefficient,
    Floats,
    Given,
    coefficient,
    default_source,
    is_finite,
    read_parameters,
)
from nirb_heat_p1.expression import nearest
from nirb_heat_p1.schemes import THETA, factorise, theta_scheme, time_levels

if TYPE_CHECKING:  # meshes and assembly load with the first solve, not with the plugin
    from nirb_heat_p1.space import Space

SCHEMES = (*THETA, "stationary")
MESH_SUFFIXES = (".msh", ".mesh", ".vtk", ".vtu", ".xdmf")
MAX_CUBE = 64  # cells × degree; beyond, the factors of a cube's matrix take many gigabytes
MAX_STEPS = 1e7  # hours even on a tiny mesh, so a slip in dt


def read_window(value: Any) -> tuple[float, float]:
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) else []
    if not (len(ends) == 2 and all(map(is_finite, ends)) and 0 <= ends[0] < ends[1]):
        raise InputError(f"heat_p1: window must be [start, end], 0 ≤ start < end, not {value!r}")
    return float(ends[0]), float(ends[1])


def _absolute(folder: str | Path) -> Path:
    return Path(folder).absolute()


@attrs.frozen(repr=False)
class Heat:
    """∂u/∂t − μ Δu + reaction · u = source from t = 0, with u = 0 on the boundary.

    By default this is the problem of the NIRB paper. Each of `source`, `initial` and `reaction` is
    a number, an expression, or a function that takes by name any of x, y, z, t and mu. Any other
    name is a further parameter of the solver.

    Args:
        cells: Cells along an edge of the unit square or cube. Default: 140.
        dt: The time step. Default: 0.01.
        degree: 1 (the default) or 2, for P1 or P2 elements.
        scheme: "backward-euler" (the default), "crank-nicolson", or "stationary".
        window: The first and the last time that are kept. Default: (1, 2).
        dim: 2 (the default) for the unit square, 3 for the unit cube.
        mesh: In place of `cells`: triangles or tetrahedra, as a `Mesh` or in a `.msh` (Gmsh's or
            FreeFem++'s), `.mesh`, `.vtk`, `.vtu` or `.xdmf` file.
        source: Default: the one for which μ = 1 gives u = 10 t Π x²(1 − x)².
        initial: u at t = 0. Default: 0.
        reaction: At least 0, and constant in time. Default: 0.
        study_dir: The folder against which `mesh` resolves. Default: the current one.
    """

    cells: int = 140
    dt: float = 0.01
    degree: int = 1
    scheme: str = "backward-euler"
    window: tuple[float, float] = attrs.field(
        default=(1.0, 2.0), converter=read_window, kw_only=True
    )
    dim: int = attrs.field(default=2, kw_only=True)
    mesh: Mesh | str | Path | None = attrs.field(default=None, kw_only=True)
    source: Given | None = attrs.field(default=None, kw_only=True)
    initial: Given = attrs.field(default=0.0, kw_only=True)
    reaction: Given = attrs.field(default=0.0, kw_only=True)
    study_dir: Path = attrs.field(factory=Path.cwd, converter=_absolute, kw_only=True)

    def __attrs_post_init__(self) -> None:
        _check_ranges(self)
        _check_combinations(self, self._data)

    def solve(self, mu: Mapping[str, float]) -> Trajectory:
        """Solve for one parameter.

        Args:
            mu: The diffusivity "mu" > 0, and any parameters that the data name.

        Returns:
            The point field `u`, `(times, nodes)`. A stationary run has the one time 0.
        """
        mu, space = read_parameters(mu, self._data), self._space
        reaction = self._data["reaction"](space.points, 0.0, mu)
        if reaction.min() < 0:
            raise InputError(f"heat_p1: reaction must be ≥ 0, but is {reaction.min():g} for {mu}")
        operator = mu["mu"] * space.stiffness
        if reaction.any():
            operator = operator + space.weighted_mass(reaction)
        source = self._data.get("source")
        load = space.load_over_time(source, mu) if source else self._default_load
        if self.scheme == "stationary":
            times, levels = np.zeros(1), iter([factorise(operator)(load(0.0))])
        else:
            before, times = time_levels(self.window, self.dt)
            initial = self._data["initial"](space.mesh.points[space.free].T, 0.0, mu)
            every = np.concatenate([before, times])
            levels = theta_scheme(space.mass, operator, load, initial, every, THETA[self.scheme])
            levels = itertools.islice(levels, len(before), None)
        u = np.zeros((len(times), space.mesh.n_points))
        for row, level in zip(u, levels, strict=True):
            row[space.free] = level
        u.flags.writeable = False
        return Trajectory(space.mesh, times, point_data={"u": u})

    def inputs(self) -> list[Path]:
        """The files that the mesh is read from."""
        if not isinstance(self.mesh, str | Path):
            return []
        from nirb_heat_p1.mesh_file import companions

        path = self.study_dir / self.mesh
        return [path, *companions(path)]

    @functools.cached_property
    def _space(self) -> "Space":
        from nirb_heat_p1.mesh_file import read_mesh
        from nirb_heat_p1.space import lagrange, unit_box

        mesh = self.mesh or unit_box(self.dim, self.cells)
        mesh = mesh if isinstance(mesh, Mesh) else read_mesh(self.study_dir / mesh)
        if self.dim > mesh.dim > 1:
            raise InputError(f"heat_p1: dim is {self.dim}, but the mesh is {mesh.dim}-D")
        return lagrange(mesh, self.degree)

    @functools.cached_property
    def _data(self) -> dict[str, Coefficient]:
        names = ["initial", "reaction", *(["source"] if self.source is not None else [])]
        return {name: coefficient(name, getattr(self, name)) for name in names}

    @functools.cached_property
    def _default_load(self) -> Callable[[float], Floats]:
        source = default_source(self._space.mesh.dim, self.scheme == "stationary")
        return self._space.load_over_time(coefficient("source", source), {})

    def __repr__(self) -> str:
        shown = {"cells", "dt", *_changed_options(self)} - {"study_dir"}
        options = (f.name for f in attrs.fields(Heat) if f.name in shown)
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in options)})"


@attrs.frozen(repr=False)
class CoarseHeat(Heat):
    """`Heat` with the defaults of the paper's coarse grid. The other arguments are the same.

    Args:
        cells: Default: 15.
        dt: Default: 0.1.
        degree: Default: 1.
        scheme: Default: "crank-nicolson", whose second order makes up for the longer step.
    """

    cells: int = 15
    dt: float = 0.1
    degree: int = 1
    scheme: str = "crank-nicolson"


def _check_ranges(heat: Heat) -> None:
    def whole(value: object) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool)

    known_file = (
        isinstance(heat.mesh, str | Path) and Path(heat.mesh).suffix.lower() in MESH_SUFFIXES
    )
    rules = {
        "cells": (whole(heat.cells) and heat.cells >= 2, "a whole number ≥ 2"),
        "dt": (is_finite(heat.dt) and heat.dt > 0, "a finite number > 0"),
        "degree": (whole(heat.degree) and heat.degree in (1, 2), "1 or 2"),
        "dim": (whole(heat.dim) and heat.dim in (2, 3), "2 or 3"),
        "scheme": (heat.scheme in SCHEMES, f"one of {', '.join(SCHEMES)}"),
        "mesh": (
            known_file or isinstance(heat.mesh, Mesh | None),
            f"a nirb Mesh or the path of a file ({', '.join(MESH_SUFFIXES)})",
        ),
    }
    for name, (kept, expected) in rules.items():
        if not kept:
            value = getattr(heat, name)
            hint = nearest(value, SCHEMES) if name == "scheme" else ""
            raise InputError(f"heat_p1: {name} must be {expected}, not {value!r}.{hint}")


def _changed_options(heat: Heat) -> set[str]:
    return {f.name for f in attrs.fields(type(heat)) if getattr(heat, f.name) != f.default}


def _check_combinations(heat: Heat, data: Mapping[str, Coefficient]) -> None:
    stationary, changed = heat.scheme == "stationary", _changed_options(heat)
    if heat.mesh is not None and "cells" in changed:
        raise InputError("heat_p1: give either cells or mesh, not both")
    if heat.mesh is None and heat.dim == 3 and heat.cells * heat.degree > MAX_CUBE:
        raise InputError(
            f"heat_p1: a cube of cells = {heat.cells} is too large for a direct solver; "
            f"set cells to {MAX_CUBE // heat.degree} at most"
        )
    if stationary and (unused := changed & {"initial", "window"}):
        raise InputError(f"heat_p1: the stationary scheme has no {min(unused)}; leave it out")
    for name in ("reaction", "source") if stationary else ("reaction",):
        if name in data and "t" in data[name].names:
            raise InputError(f"heat_p1: {name} cannot depend on t in the {heat.scheme} scheme")
    if (steps := heat.window[1] / heat.dt) > MAX_STEPS:
        raise InputError(f"heat_p1: dt = {heat.dt:g} gives {steps:.3g} steps; raise dt")
