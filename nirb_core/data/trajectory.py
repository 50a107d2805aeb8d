"""Fields on a mesh over time: what a solver returns."""

import math
import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data import extras
from nirb_core.data.arrays import Floats, Indices, frozen
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh, with_points
from nirb_core.data.series import Series
from nirb_core.data.series import increasing_times as increasing_times
from nirb_core.data.times import time_slack
from nirb_core.data.vectors import Vectors, check_names, size_of

Location: TypeAlias = Literal["point", "cell"]


@attrs.frozen(init=False, eq=False, repr=False)
class Trajectory:
    """One run: fields on a mesh over time. A stationary solution has one time.

    Args:
        mesh: Where the fields live: a `Mesh`, or `Vectors`.
        times: Increasing times `(times,)`.
        point_data: `{name: values}`, each `(times, points)` or `(times, points, components)`.
            Every value must be finite. They may be complex.
        cell_data: The same, with a value for each cell.
        series: The solver's own tables, `{name: (times, values)}`, each at times of its own.
        boundary_data: A cell field's values on the faces of regions, `{field: {region: values}}`,
            each `(times, faces)` or `(times, faces, components)`.
        motion: The points `(times, points, dim)` of a mesh that moves and keeps its cells.
            `mesh` is that of the first step.
        steps: `{field: indices}` for a field that is known at some steps only. Each other row of
            its values repeats the last known one before it, or else the first.
        support: `{field: region}` for a field that exists in one region of cells, and is 0 outside.
    """

    mesh: Mesh
    times: Floats
    point_data: Mapping[str, Floats]
    cell_data: Mapping[str, Floats]
    series: Mapping[str, Series]
    boundary_data: Mapping[str, Mapping[str, Floats]]
    motion: Floats | None
    steps: Mapping[str, Indices]
    support: Mapping[str, str]

    def __init__(
        self,
        mesh: Mesh,
        times: ArrayLike,
        point_data: Mapping[str, ArrayLike] | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
        *,
        series: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        boundary_data: Mapping[str, Mapping[str, ArrayLike]] | None = None,
        motion: ArrayLike | None = None,
        steps: Mapping[str, ArrayLike] | None = None,
        support: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"a trajectory's mesh must be a nirb Mesh, not {type(mesh).__name__}")
        t = increasing_times(times)
        object.__setattr__(self, "mesh", mesh)
        object.__setattr__(self, "times", t)
        object.__setattr__(self, "point_data", _fields(point_data, t, mesh, "point"))
        object.__setattr__(self, "cell_data", _fields(cell_data, t, mesh, "cell"))
        if not self.point_data and not self.cell_data:
            raise InputError("a trajectory needs at least one field, as point_data or cell_data")
        on_faces = extras.boundary_data_of(boundary_data, mesh, self.cell_data)
        object.__setattr__(self, "series", extras.series_of(series))
        object.__setattr__(self, "boundary_data", on_faces)
        object.__setattr__(self, "motion", extras.motion_of(motion, mesh, len(t)))
        object.__setattr__(self, "steps", extras.steps_of(steps, self.fields, len(t)))
        object.__setattr__(self, "support", extras.support_of(support, mesh, self.fields))

    @property
    def fields(self) -> dict[str, Location]:
        """Where each field lives. A name held both ways counts as cell data, the original."""
        return {**dict.fromkeys(self.point_data, "point"), **dict.fromkeys(self.cell_data, "cell")}

    def __getitem__(self, name: str) -> Floats:
        """The values of a field, wherever it lives."""
        if name not in self.fields:
            raise InputError(unknown("field", name, self.fields))
        return self.cell_data[name] if name in self.cell_data else self.point_data[name]

    def mesh_at(self, step: int | float) -> Mesh:
        """The mesh of one step: `mesh` itself, unless it moves.

        Args:
            step: An `int` is a step's index. A `float` is a step's time.
        """
        n = self._step(step)
        return self.mesh if self.motion is None else with_points(self.mesh, self.motion[n])

    def to_pyvista(self, time: int | float = -1) -> Any:
        """One step as a `pyvista.UnstructuredGrid`. It needs the extra "pyvista".

        The step's time is in `field_data["TimeValue"]`. Vectors keep their number of components.

        Args:
            time: An `int` is a step's index, by default the last. A `float` is a step's time.
        """
        from nirb_core.data.conversions import pyvista_grid

        n = self._step(time)
        grid = pyvista_grid(self.mesh_at(n))
        for arrays, data in (grid.point_data, self.point_data), (grid.cell_data, self.cell_data):
            for name, u in data.items():
                real = (
                    {f"{name}_real": u.real, f"{name}_imag": u.imag}
                    if np.iscomplexobj(u)
                    else {name: u}
                )
                for key, values in real.items():
                    arrays[key] = np.array(values[n])  # VTK would write into a read-only array
        grid.field_data["TimeValue"] = [self.times[n]]
        return grid

    def to_xarray(self) -> Any:
        """All steps as an `xarray.Dataset`. It needs the extra "xarray".

        A field has the dimensions `time`, then `point` or `cell`, and a vector `NAME_component`.
        Points have the coordinates `x`, `y` and `z`, and cells `cell_x`, `cell_y` and `cell_z`,
        the mean of their nodes. A dimension or a coordinate named like a field gets a final `_`,
        and point data named like cell data gets `_point`.
        """
        from nirb_core.data.conversions import xarray_dataset

        return xarray_dataset(self.mesh, self.times, self.point_data, self.cell_data)

    def _step(self, time: int | float) -> int:
        t = self.times
        if not is_number(time):
            raise InputError(f"time must be a step's index or its time, not {time!r}")
        if isinstance(time, numbers.Integral):
            if not -len(t) <= time < len(t):
                hint = f"for the time {time}, write {time}.0"
                raise InputError(f"there is no step {time} among {len(t)}; {hint}")
            return int(time)
        n = int(np.abs(t - time).argmin())
        if abs(t[n] - time) > time_slack(t):
            raise InputError(f"no step has the time {time:.9g}; the nearest is at {t[n]:.9g}")
        return n

    def __reduce__(self) -> tuple[Any, ...]:
        # The keys of stored runs hash this, so a run of fields alone must keep its form.
        fields = self.mesh, self.times, dict(self.point_data), dict(self.cell_data)
        held = extras_of(self)
        return (_with_extras, (*fields, held)) if held else (Trajectory, fields)

    def __repr__(self) -> str:
        span = f"{len(self.times)} times in [{self.times[0]:g}, {self.times[-1]:g}]"
        return f"Trajectory({', '.join(self.fields)}; {span}; {self.mesh!r})"


class Resampled(Trajectory):
    """A run whose steps had meshes of their own, and the relative l2 and h1 `errors` that each
    field took on the way to one mesh.
    """

    errors: Mapping[str, tuple[float, float]]

    def __init__(self, run: Trajectory, errors: Mapping[str, tuple[float, float]]) -> None:
        super().__init__(run.mesh, run.times, run.point_data, run.cell_data, **extras_of(run))
        object.__setattr__(self, "errors", dict(errors))

    def __reduce__(self) -> tuple[Any, ...]:
        make, arguments = super().__reduce__()
        return Resampled, (make(*arguments), self.errors)


def extras_of(run: Trajectory) -> dict[str, Any]:
    """What `run` holds besides its fields, as keyword arguments of `Trajectory`."""
    held = {
        "series": {name: tuple(pair) for name, pair in run.series.items()},
        "boundary_data": {name: dict(on) for name, on in run.boundary_data.items()},
        "steps": dict(run.steps),
        "support": dict(run.support),
    }
    moving = {} if run.motion is None else {"motion": run.motion}
    return {key: value for key, value in held.items() if value} | moving


def _with_extras(*arguments: Any) -> Trajectory:
    return Trajectory(*arguments[:-1], **arguments[-1])


def _fields(
    data: Mapping[str, ArrayLike] | None, times: Floats, mesh: Mesh, location: Location
) -> Mapping[str, Floats]:
    if data is not None and not isinstance(data, Mapping):
        raise InputError(f'{location}_data must be a mapping such as {{"u": array}}')
    if isinstance(mesh, Vectors):
        if data and location == "cell":
            raise InputError("Vectors have no cells: give the fields as point_data")
        check_names(mesh, data or ())
    fields = {}
    for name, values in (data or {}).items():
        if not isinstance(name, str) or not name:
            raise InputError(f"a field's name must be text, not {name!r}")
        u = frozen(values, f"field {name!r}", or_complex=True)
        if isinstance(mesh, Vectors):
            n, places = size_of(mesh, name) or _length(u.shape, len(times)), "unknowns"
        else:
            n, places = mesh.n_points if location == "point" else mesh.n_cells, f"{location}s"
        if u.ndim not in (2, 3) or u.shape[:2] != (len(times), n) or not u.size:
            raise InputError(
                f"field {name!r} has shape {u.shape}; expected ({len(times)}, {n}) or "
                f"({len(times)}, {n}, components) for {len(times)} times and {n} {places}"
                + _mend(u.shape, len(times), n, mesh)
            )
        # The sum of squares is the quickest test, but may overflow; the extremes cannot.
        x = u.view(np.float64)
        if not (math.isfinite(np.vdot(x, x)) or np.isfinite([x.min(), x.max()]).all()):
            t = next(t for t, step in zip(times, u, strict=True) if not np.isfinite(step).all())
            raise InputError(f"field {name!r} is not finite (NaN or infinity) at t = {t:g}")
        fields[name] = u[:, :, 0] if u.shape[2:] == (1,) else u
    return MappingProxyType(fields)


def _length(shape: tuple[int, ...], steps: int) -> int:
    """The n that an array of this shape was meant to have."""
    return shape[1] if len(shape) > 1 and shape[0] == steps else max(shape, default=1)


def _mend(shape: tuple[int, ...], steps: int, n: int, mesh: Mesh) -> str:
    """Advice for an array of the wrong shape, if its sizes show the slip."""
    each = math.prod(shape[1:]) if shape[:1] == (steps,) else None
    if each == n:
        return ". Flatten each step: np.reshape(u, (len(times), -1))"
    if not isinstance(mesh, Vectors) and each in (mesh.n_points, mesh.n_cells):
        other = "point" if each == mesh.n_points else "cell"
        return f". It has a value for each {other}: give it as {other}_data"
    if shape == (n, steps):
        return ". Time comes first: transpose it"
    return ". One step is a list too: [u]" if steps == 1 and shape[:1] == (n,) else ""
