"""Fields on a mesh over time: what a solver returns."""

import math
import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh

Location: TypeAlias = Literal["point", "cell"]


@attrs.frozen(init=False, eq=False, repr=False)
class Trajectory:
    """One run: fields on a mesh over time. A stationary solution has one time.

    Args:
        mesh: Where the fields live.
        times: Increasing times `(times,)`.
        point_data: `{name: values}`, each `(times, points)` or `(times, points, components)`.
            Every value must be finite.
        cell_data: The same, with a value for each cell.
    """

    mesh: Mesh
    times: Floats
    point_data: Mapping[str, Floats]
    cell_data: Mapping[str, Floats]

    def __init__(
        self,
        mesh: Mesh,
        times: ArrayLike,
        point_data: Mapping[str, ArrayLike] | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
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

    @property
    def fields(self) -> dict[str, Location]:
        """Where each field lives. A name held both ways counts as cell data, the original."""
        return {**dict.fromkeys(self.point_data, "point"), **dict.fromkeys(self.cell_data, "cell")}

    def __getitem__(self, name: str) -> Floats:
        """The values of a field, wherever it lives."""
        if name not in self.fields:
            raise InputError(unknown("field", name, self.fields))
        return self.cell_data[name] if name in self.cell_data else self.point_data[name]

    def to_pyvista(self, time: int | float = -1) -> Any:
        """One step as a `pyvista.UnstructuredGrid`. It needs the extra "pyvista".

        The step's time is in `field_data["TimeValue"]`. Vectors keep their number of components.

        Args:
            time: An `int` is a step's index, by default the last. A `float` is a step's time.
        """
        from nirb_core.data.conversions import pyvista_grid

        n, grid = self._step(time), pyvista_grid(self.mesh)
        for arrays, data in (grid.point_data, self.point_data), (grid.cell_data, self.cell_data):
            for name, u in data.items():
                arrays[name] = np.array(u[n])  # VTK would write into a read-only array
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
        if abs(t[n] - time) > 1e-5 * np.abs(t).max():  # the six digits of many a file
            raise InputError(f"no step has the time {time:g}; the nearest is at {t[n]:.9g}")
        return n

    def __reduce__(self) -> tuple[Any, ...]:
        return Trajectory, (self.mesh, self.times, dict(self.point_data), dict(self.cell_data))

    def __repr__(self) -> str:
        span = f"{len(self.times)} times in [{self.times[0]:g}, {self.times[-1]:g}]"
        return f"Trajectory({', '.join(self.fields)}; {span}; {self.mesh!r})"


class Resampled(Trajectory):
    """A run whose steps had meshes of their own, and the relative l2 and h1 `errors` that each
    field took on the way to one mesh.
    """

    errors: Mapping[str, tuple[float, float]]

    def __init__(self, run: Trajectory, errors: Mapping[str, tuple[float, float]]) -> None:
        super().__init__(run.mesh, run.times, run.point_data, run.cell_data)
        object.__setattr__(self, "errors", dict(errors))

    def __reduce__(self) -> tuple[Any, ...]:
        return Resampled, (Trajectory(*super().__reduce__()[1]), self.errors)


def increasing_times(times: ArrayLike) -> Floats:
    t = frozen(times, "times")
    if t.ndim != 1 or not len(t):
        raise InputError(f"times must be a list of at least one number, not of shape {t.shape}")
    if not np.isfinite(t).all():
        raise InputError("times hold NaN or infinity")
    if (backward := t[1:] <= t[:-1]).any():
        n = int(backward.argmax())
        raise InputError(f"times must increase, but {t[n + 1]:g} (step {n + 1}) follows {t[n]:g}")
    return t


def _fields(
    data: Mapping[str, ArrayLike] | None, times: Floats, mesh: Mesh, location: Location
) -> Mapping[str, Floats]:
    if data is not None and not isinstance(data, Mapping):
        raise InputError(f'{location}_data must be a mapping such as {{"u": array}}')
    fields, n = {}, mesh.n_points if location == "point" else mesh.n_cells
    for name, values in (data or {}).items():
        if not isinstance(name, str) or not name:
            raise InputError(f"a field's name must be text, not {name!r}")
        u = frozen(values, f"field {name!r}")
        if u.ndim not in (2, 3) or u.shape[:2] != (len(times), n) or not u.size:
            raise InputError(
                f"field {name!r} has shape {u.shape}; expected ({len(times)}, {n}) or "
                f"({len(times)}, {n}, components) for {len(times)} times and {n} {location}s"
                + _mend(u.shape, len(times), n, mesh)
            )
        # The sum of squares is the quickest test, but may overflow; the extremes cannot.
        if not (math.isfinite(np.vdot(u, u)) or np.isfinite([u.min(), u.max()]).all()):
            t = next(t for t, step in zip(times, u, strict=True) if not np.isfinite(step).all())
            raise InputError(f"field {name!r} is not finite (NaN or infinity) at t = {t:g}")
        fields[name] = u[:, :, 0] if u.shape[2:] == (1,) else u
    return MappingProxyType(fields)


def _mend(shape: tuple[int, ...], steps: int, n: int, mesh: Mesh) -> str:
    """Advice for an array of the wrong shape, if its sizes show the slip."""
    each = math.prod(shape[1:]) if shape[:1] == (steps,) else None
    if each == n:
        return ". Flatten each step: np.reshape(u, (len(times), -1))"
    if each in (mesh.n_points, mesh.n_cells):
        other = "point" if each == mesh.n_points else "cell"
        return f". It has a value for each {other}: give it as {other}_data"
    if shape == (n, steps):
        return ". Time comes first: transpose it"
    return ". One step is a list too: [u]" if steps == 1 and shape[:1] == (n,) else ""
