"""Measurements of fields and of named outputs, and the map from a prediction to them."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION, displaced
from nirb_core.data.arrays import Floats, Indices, Matrix, frozen
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import with_points
from nirb_core.data.parameters import show
from nirb_core.files.tables.table import read_table
from nirb_core.method.lagrange import centred_weights
from nirb_core.model.outputs import at_times, between
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs.learning import Interval
from nirb_core.outputs.series import Values

_NUMBERS = ("time", "x", "y", "z", "value", "sigma", "component")
_TEXTS = ("field", "output")


@attrs.frozen(eq=False)
class Group:
    """The measurements `rows` of one field: places, times, and `weights` in time."""

    field: str
    rows: Indices
    points: Floats
    components: Indices
    times: Floats
    weights: Matrix

    def functionals(self, at: Solution) -> Floats:
        """Each row's value for each of the field's coordinates, `(rows, size)`."""
        if at.space.moves_in_time:
            return self._on_moving_mesh(at)
        places, index = np.unique(self.points, axis=0, return_inverse=True)
        return at.space.modes_at(self.field, places)[:, index.ravel(), self.components].T

    def _on_moving_mesh(self, at: Solution) -> Floats:
        """A sensor stays where it is, and is sought in the mesh of its own time."""
        from nirb_core.fem.transfer import Sampler

        space, field, times = at.space, at.space.field(self.field), np.unique(self.times)
        F = np.empty((len(self.rows), field.size))
        for t, alpha in zip(times, at_times(space, times) @ at.coordinates[MOTION], strict=True):
            (points,) = displaced(space.mesh, space.field(MOTION).expand(alpha[None]))
            sampler = Sampler(with_points(space.mesh, points), field.layout.location)
            rows = np.flatnonzero(self.times == t)
            try:
                values = field.sample(*sampler.stencils(self.points[rows]))
            except InputError as error:
                raise InputError(f"at {show(at.mu)} and t = {t:g}: {error}") from error
            F[rows] = values[:, np.arange(len(rows)), self.components[rows]].T
        return F

    def probed(self, solution: Solution) -> Floats:
        """The rows' values of a field that is not linear in its coordinates, on a mesh at rest."""
        from scipy import sparse

        places, index = np.unique(self.points, axis=0, return_inverse=True)
        series = solution.probe(self.field, places)[:, index.ravel(), self.components]
        return np.asarray(sparse.csr_array(self.weights).multiply(series.T).sum(axis=1))


@attrs.frozen(eq=False)
class Measurements:
    """`values` at `times`. Their `scales` are their sigma, or else their field's spread.

    `outputs` has the rows of each named output.
    """

    values: Floats
    times: Floats
    scales: Floats
    has_sigma: bool
    groups: list[Group]
    outputs: Mapping[str, Indices]
    _functionals: dict[object, list[Floats]] = attrs.field(factory=dict, init=False)

    def of(self, coordinates: Mapping[str, Floats], at: Solution) -> Floats:
        """What the instruments would show of these fields, on the mesh of the solution `at`; 0 for
        a named output.
        """
        if (key := at if at.space.moves_in_time else at.space) not in self._functionals:
            self._functionals.clear()  # a mesh that moves is another space at each point
            self._functionals[key] = [group.functionals(at) for group in self.groups]
        values = np.zeros(len(self.values))
        for group, F in zip(self.groups, self._functionals[key], strict=True):
            values[group.rows] = np.vecdot(group.weights @ coordinates[group.field], F)
        return values

    def interpolation_error(self, solution: Solution) -> Floats:
        """The error of a value between the model's times: its difference from a quintic's."""
        times, index = np.unique(self.times, return_inverse=True)
        quintic = centred_weights(solution.space.times, times, levels=6)
        groups = [attrs.evolve(g, weights=quintic[index[g.rows]] - g.weights) for g in self.groups]
        return attrs.evolve(self, groups=groups).of(solution.coordinates, solution)

    def misfit(self, solution: Solution) -> Floats:
        """The predicted minus the measured values, in units of `scales`."""
        values = self.of(solution.coordinates, solution)
        for group in (group for group in self.groups if group.field in solution.constraints):
            own = values[group.rows] if solution.space.moves_in_time else group.probed(solution)
            values[group.rows] = solution.clip(group.field, own)
        for name, rows in self.outputs.items():
            values[rows] = self.output(name, solution).value
            if not np.isfinite(values[rows]).all():
                raise InputError(f"{name!r} has no finite value at {show(solution.mu)}")
        return np.asarray((values - self.values) / self.scales)

    def output(self, name: str, solution: Solution) -> Interval:
        """At the times of its rows, within one deviation."""
        assert solution.named is not None
        times, interval = solution.named.intervals(name, [solution.mu], [solution], 0.68)
        when = self.times[self.outputs[name]]
        return Interval(*(between(Values(times, x.T), when)[:, 0] for x in interval))


def read_measurements(
    predictor: Predictor, source: str | PathLike[str] | Mapping[str, Any]
) -> Measurements:
    """From a CSV file, or from a mapping of its columns."""
    space, learnt = predictor.fine_space, predictor.data.outputs
    needed = {"value", *"xyz"[: space.mesh.dim]}
    needed |= {"time"} if len(space.times) > 1 else set()
    needed |= {"field"} if len(space.fields.keys() - {MOTION}) > 1 else set()
    of_fields, needed = needed - {"value"}, {"value"} if learnt else needed
    if isinstance(source, str | PathLike):
        texts = ["field", "output"][: 1 + bool(learnt)]
        gaps = ["component", *(["time", "x", "y", "z", *texts] if learnt else [])]
        optional = {*_NUMBERS, *texts} - needed
        table = read_table(source, numbers=_NUMBERS, texts=texts, optional=optional, gaps=gaps)
        columns, where = table.numbers | table.texts, [f"{source}, line {n}" for n in table.lines]
        table.warn_of_others()
    else:
        columns = _columns(source, needed)
        where = [f"measurement {n}" for n in range(len(columns["value"]))]
    return _locate(predictor, columns, where, of_fields)


def _columns(source: Mapping[str, Any], needed: set[str]) -> dict[str, Any]:
    if not hasattr(source, "keys"):
        raise InputError("measurements must be a CSV file's path, or a mapping of its columns")
    for name in set(source) - {*_NUMBERS, *_TEXTS}:
        raise InputError(unknown("column", name, [*_NUMBERS, *_TEXTS]))
    for name in sorted(needed - set(source)):
        raise InputError(f"the measurements need the column {name!r}")
    count, columns = np.size(source["value"]), {}
    for name in source:
        column = np.asarray(source[name]) if name in _TEXTS else frozen(source[name], name)
        if column.shape not in ((), (count,)) or not count:
            raise InputError(f"the column {name!r} has shape {column.shape}, not ({count or 'n'},)")
        if name in ("value", "sigma", "component") and not np.isfinite(column).all():
            raise InputError(f"the column {name!r} holds NaN or infinity")
        columns[name] = np.broadcast_to(column, count)
    return columns


def _locate(
    predictor: Predictor, columns: Mapping[str, Any], where: list[str], needed: set[str]
) -> Measurements:
    """A row of a field needs the columns `needed`."""
    space, learnt, count = predictor.fine_space, predictor.data.outputs, len(where)
    times = np.full(count, space.times[-1])
    if len(space.times) > 1 and "time" in columns:
        times = np.where(np.isnan(columns["time"]), times, columns["time"])
    points = np.column_stack([columns.get(axis, np.zeros(count)) for axis in "xyz"])
    known = [name for name in space.fields if name != MOTION]
    only = known[0] if len(known) == 1 else ""
    fields = np.asarray(columns.get("field", [only] * count), dtype=str)
    names = np.asarray(columns.get("output", [""] * count), dtype=str)
    named = (names != "") | (np.isin(fields, list(learnt)) & ~np.isin(fields, list(space.fields)))
    names = np.where(names == "", fields, names)
    outputs = {
        n: np.flatnonzero(named & (names == n)) for n in dict.fromkeys(names[named].tolist())
    }
    absent = {key: np.isnan(columns.get(key, np.full(count, np.nan))) for key in _NUMBERS}
    for key in sorted(needed - {"field"}):
        if (gaps := absent[key] & ~named).any():
            raise InputError(
                f"{where[gaps.argmax()]}: a field needs a number in the column {key!r}"
            )
    for name, rows in outputs.items():
        if name not in learnt:
            raise InputError(f"{where[rows[0]]}: {unknown('output', name, learnt)}")
        if (own := learnt[name].times) is not None and len(own) > 1:
            gaps = absent["time"][rows] | ~Values(own, own).covers(times[rows])
            if gaps.any() and not predictor.space.loads:
                span = f"needs a time from {own[0]:g} to {own[-1]:g}"
                raise InputError(f"{where[rows[gaps.argmax()]]}: the series {name!r} {span}")
    points = np.where(np.isnan(points), 0, points)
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
        if not (space.moves or space.moves_in_time):
            space.sampling(name, points[rows])  # refuses a point outside the mesh
        t = times[rows]
        return Group(name, rows, points[rows], c.astype(int), t, at_times(space, t))

    def checked(name: str, rows: Indices) -> Group:
        try:
            return group(name, rows)
        except InputError as error:
            if len(rows) > 1:  # halve, to find the first row at fault
                for half in np.array_split(rows, 2):
                    checked(name, half)
            raise InputError(f"{where[rows[0]]}: {error}") from None

    kinds = dict.fromkeys(names[~named].tolist())
    groups = [checked(name, np.flatnonzero(~named & (names == name))) for name in kinds]
    values, sizes = np.asarray(columns["value"]), np.empty(count)
    for rows in [*(each.rows for each in groups), *outputs.values()]:
        size, spread = np.sqrt(np.mean(values[rows] ** 2)), values[rows].std()
        # An offset, as of kelvin or pascal, says nothing of a sensor's accuracy.
        sizes[rows] = spread if len(rows) > 2 and spread > 1e-9 * size else size or 1
    scales = sizes if sigma is None else sigma
    return Measurements(values, times, scales, sigma is not None, groups, outputs)
