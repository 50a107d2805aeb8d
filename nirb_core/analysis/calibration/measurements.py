"""Measurements of fields, and the linear map from a prediction to them."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix, frozen
from nirb_core.data.errors import InputError, unknown
from nirb_core.files.tables.table import read_table
from nirb_core.method.lagrange import centred_weights
from nirb_core.model.fields import FineSpace
from nirb_core.model.outputs import at_times
from nirb_core.model.solution import Solution

_NUMBERS = ("time", "x", "y", "z", "value", "sigma", "component")


@attrs.frozen(eq=False)
class Group:
    """The measurements `rows` of one field: where they are, and their `weights` in time."""

    field: str
    rows: Indices
    points: Floats
    components: Indices
    weights: Matrix

    def functionals(self, space: FineSpace) -> Floats:
        """Each row's value for each of the field's coordinates, `(rows, size)`."""
        places, index = np.unique(self.points, axis=0, return_inverse=True)
        return space.modes_at(self.field, places)[:, index.ravel(), self.components].T


@attrs.frozen(eq=False)
class Measurements:
    """`values` at `times`. Their `scales` are their sigma, or else their field's spread."""

    values: Floats
    times: Floats
    scales: Floats
    has_sigma: bool
    groups: list[Group]
    _functionals: dict[FineSpace, list[Floats]] = attrs.field(factory=dict, init=False)

    def of(self, coordinates: Mapping[str, Floats], space: FineSpace) -> Floats:
        """What the instruments would have shown."""
        if space not in self._functionals:
            self._functionals.clear()  # a mesh that moves is another space at each point
            self._functionals[space] = [group.functionals(space) for group in self.groups]
        values = np.empty(len(self.values))
        for group, F in zip(self.groups, self._functionals[space], strict=True):
            values[group.rows] = np.vecdot(group.weights @ coordinates[group.field], F)
        return values

    def interpolation_error(self, solution: Solution) -> Floats:
        """What a reading between the model's times may miss: its departure from a quintic's."""
        times, index = np.unique(self.times, return_inverse=True)
        quintic = centred_weights(solution.space.times, times, levels=6)
        groups = [attrs.evolve(g, weights=quintic[index[g.rows]] - g.weights) for g in self.groups]
        return attrs.evolve(self, groups=groups).of(solution.coordinates, solution.space)

    def misfit(self, solution: Solution) -> Floats:
        """That minus what they did show, in units of `scales`."""
        return np.asarray(
            (self.of(solution.coordinates, solution.space) - self.values) / self.scales
        )


def read_measurements(
    space: FineSpace, source: str | PathLike[str] | Mapping[str, Any]
) -> Measurements:
    """From a CSV file, or from a mapping of its columns."""
    needed = {"value", *"xyz"[: space.mesh.dim]}
    needed |= {"time"} if len(space.times) > 1 else set()
    needed |= {"field"} if len(space.fields) > 1 else set()
    if isinstance(source, str | PathLike):
        optional = {*_NUMBERS, "field"} - needed
        table = read_table(
            source, numbers=_NUMBERS, texts=["field"], optional=optional, gaps=["component"]
        )
        columns, where = table.numbers | table.texts, [f"{source}, line {n}" for n in table.lines]
        table.warn_of_others()
    else:
        columns = _columns(source, needed)
        where = [f"measurement {n}" for n in range(len(columns["value"]))]
    return _locate(space, columns, where)


def _columns(source: Mapping[str, Any], needed: set[str]) -> dict[str, Any]:
    if not hasattr(source, "keys"):
        raise InputError("measurements must be a CSV file's path, or a mapping of its columns")
    for name in set(source) - {*_NUMBERS, "field"}:
        raise InputError(unknown("column", name, [*_NUMBERS, "field"]))
    for name in sorted(needed - set(source)):
        raise InputError(f"the measurements need the column {name!r}")
    count, columns = np.size(source["value"]), {}
    for name in source:
        column = np.asarray(source[name]) if name == "field" else frozen(source[name], name)
        if column.shape not in ((), (count,)) or not count:
            raise InputError(f"the column {name!r} has shape {column.shape}, not ({count or 'n'},)")
        if name != "field" and not np.isfinite(column).all():
            raise InputError(f"the column {name!r} holds NaN or infinity")
        columns[name] = np.broadcast_to(column, count)
    return columns


def _locate(space: FineSpace, columns: Mapping[str, Any], where: list[str]) -> Measurements:
    count = len(where)
    times = columns["time"] if len(space.times) > 1 else np.full(count, space.times[0])
    points = np.column_stack([columns.get(axis, np.zeros(count)) for axis in "xyz"])
    names = np.asarray(columns.get("field", [next(iter(space.fields))] * count), dtype=str)
    component, sigma = columns.get("component"), columns.get("sigma")
    if sigma is not None and (sigma <= 0).any():
        raise InputError(f"{where[int((sigma <= 0).argmax())]}: sigma must be above 0")

    def group(name: str, rows: Indices) -> Group:
        choices = list(range(space.field(name).layout.components))
        if component is None and len(choices) > 1:
            raise InputError(
                f"the component of {name!r}, a vector, is missing: add a column 'component', "
                f"and fill it with one of {choices}"
            )
        c = np.zeros(len(rows)) if component is None else component[rows]
        c = np.nan_to_num(c) if len(choices) == 1 else c  # a scalar's cell may be empty
        if not np.isin(c, choices).all():
            raise InputError(f"the component of {name!r} must be one of {choices}")
        if not space.moves:
            space.sampling(name, points[rows])  # refuses a point outside the mesh
        return Group(name, rows, points[rows], c.astype(int), at_times(space, times[rows]))

    def checked(name: str, rows: Indices) -> Group:
        try:
            return group(name, rows)
        except InputError as error:
            if len(rows) > 1:  # halve, to find the first row at fault
                for half in np.array_split(rows, 2):
                    checked(name, half)
            raise InputError(f"{where[rows[0]]}: {error}") from None

    groups = [
        checked(name, np.flatnonzero(names == name)) for name in dict.fromkeys(names.tolist())
    ]
    values, sizes = np.asarray(columns["value"]), np.empty(count)
    for rows in (each.rows for each in groups):
        size, spread = np.sqrt(np.mean(values[rows] ** 2)), values[rows].std()
        # An offset, as of kelvin or pascal, says nothing of a sensor's accuracy.
        sizes[rows] = spread if len(rows) > 2 and spread > 1e-9 * size else size or 1
    return Measurements(values, times, sizes if sigma is None else sigma, sigma is not None, groups)
