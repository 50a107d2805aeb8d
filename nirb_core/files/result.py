"""What the writers accept: fields that can be handed over one step at a time."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, in_space
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, has_geometry
from nirb_core.data.trajectory import Location

_STEPS = 8  # built together, so that the modes are read once for all of them


class Series(Protocol):
    """An array `(times, n[, components])`, or anything that builds its step `[n]` on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __getitem__(self, step: int, /) -> Any: ...


class Result(Protocol):
    """A `Trajectory`, or its like with lazy series as fields."""

    @property
    def mesh(self) -> Mesh: ...
    @property
    def times(self) -> Floats: ...
    @property
    def point_data(self) -> Mapping[str, Series]: ...
    @property
    def cell_data(self) -> Mapping[str, Series]: ...
    @property
    def motion(self) -> Series | None: ...


class _LazySeries:
    def __init__(
        self, shape: tuple[int, ...], build: Callable[[slice], Floats], dtype: type = float
    ) -> None:
        self.shape, self._build, self.dtype = shape, build, np.dtype(dtype)
        self._block: dict[int, Floats] = {}

    def __getitem__(self, step: int, /) -> Floats:
        if step not in self._block:
            self._block.clear()
            self._block.update(enumerate(self._build(slice(step, step + _STEPS)), step))
        return self._block[step]


@attrs.define(eq=False)
class Streamed:
    """A result whose steps are built a few at a time, as a writer asks for them.

    `extras` are the keyword arguments of a `Trajectory` but `motion`.
    """

    mesh: Mesh
    times: Floats
    point_data: dict[str, _LazySeries] = attrs.field(factory=dict)
    cell_data: dict[str, _LazySeries] = attrs.field(factory=dict)
    extras: dict[str, Any] = attrs.field(factory=dict)
    motion: _LazySeries | None = None

    def move(self, dim: int, build: Callable[[slice], Floats]) -> None:
        """Let the mesh move: `build` gives the points `(steps, n, dim)` of some steps."""
        self.motion = _LazySeries((len(self.times), self.mesh.n_points, dim), build)

    def add(
        self,
        name: str,
        location: Location,
        shape: tuple[int, ...],
        build: Callable[[slice], Floats],
        dtype: type = float,
    ) -> None:
        data = self.point_data if location == "point" else self.cell_data
        data[name] = _LazySeries((len(self.times), *shape), build, dtype)


@attrs.frozen(eq=False)
class Field:
    """One field of a result, checked as its steps are drawn."""

    name: str
    location: Location
    series: Series = attrs.field(repr=False)

    @property
    def components(self) -> int:
        return int(np.prod(self.series.shape[2:]))

    @property
    def dtype(self) -> str:
        return "<c16" if np.dtype(getattr(self.series, "dtype", float)).kind == "c" else "<f8"

    def step(self, n: int) -> Floats:
        values = np.ascontiguousarray(self.series[n], dtype=self.dtype)
        if values.shape != tuple(self.series.shape[1:]):
            raise InputError(
                f"step {n} of field {self.name!r} has shape {values.shape}, "
                f"not {self.series.shape[1:]}"
            )
        if not np.isfinite(values).all():
            raise InputError(f"step {n} of field {self.name!r} is not finite (NaN or infinity)")
        return values

    def padded_step(self, n: int) -> Floats:
        """The step as ParaView wants it: only three components make a vector there."""
        return in_space(self.step(n)) if self.components == 2 else self.step(n)


def motion_of(result: Result) -> Field | None:
    """The points of each step, if they move. A user's own kind of result may not say."""
    motion = getattr(result, "motion", None)
    return None if motion is None else Field("motion", "point", motion)


@attrs.frozen(eq=False)
class _Part:
    """The "real" or the "imag" `part` of a complex series."""

    whole: Series
    part: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape

    def __getitem__(self, step: int, /) -> Any:
        return getattr(self.whole[step], self.part)


def fields_of(result: Result, *, as_complex: bool = False) -> Iterator[Field]:
    """Unless `as_complex`, a complex field is given as two, `NAME_real` and `NAME_imag`."""
    places: list[tuple[Location, Mapping[str, Series]]] = [
        ("point", result.point_data),
        ("cell", result.cell_data),
    ]
    for location, data in places:
        for name, series in data.items():
            if any(c < " " or "\ud800" <= c <= "\udfff" for c in name):
                raise InputError(f"cannot write field {name!r}: its name holds a control character")
            size = series.shape[1:2]
            if has_geometry(mesh := result.mesh):
                size = (mesh.n_points if location == "point" else mesh.n_cells,)
            expected = (len(result.times), *size)
            if tuple(series.shape[:2]) != expected or len(series.shape) > 3:
                raise InputError(f"field {name!r} has shape {series.shape}, not {expected}")
            field = Field(name, location, series)
            if as_complex or field.dtype == "<f8":
                yield field
                continue
            for part in "real", "imag":
                if (label := f"{name}_{part}") in data:
                    raise InputError(f"cannot write a part of {name!r}: {label!r} is a field too")
                yield Field(label, location, _Part(series, part))
