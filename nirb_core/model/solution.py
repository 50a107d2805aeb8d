"""One predicted solution, as the parts of nirb hand it to each other."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION, displaced
from nirb_core.data.arrays import Floats, Indices, Matrix, seal
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, with_points
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.data.vectors import require_geometry
from nirb_core.method.blocks import blocks
from nirb_core.method.constraints import Constraint
from nirb_core.method.norms import of_fields
from nirb_core.model.conservation import support, volumes
from nirb_core.model.export import Export
from nirb_core.model.fields import FineSpace
from nirb_core.model.verdict import Errors

if TYPE_CHECKING:
    from nirb_core.files.result import Streamed
    from nirb_core.model.named import Named
    from nirb_core.outputs.series import Values

_MOST_VALUES = 2_000_000  # of a field's functions at the places that are read: 16 MB


@attrs.frozen(eq=False)
class Solution:
    """Field f at `mu` is `space.fields[f].expand(coordinates[f])`; those are `(times, size)`.

    Every output is linear in the coordinates, through `space`. `errors` holds the estimate in the
    columns of `with_total`, and `export` writes the fine solver's own files, if it has such.
    `named` gives the model's named outputs, and `guides` has the coarse run's values of them.
    If the coarse run has failed its check, `departure` is the largest estimate of any field. Else
    it is what an estimate exceeds the errors of the runs left out by.

    A field with one of the `constraints` is not linear: `values` clips it, and gives it its
    integrals `(times, components)` in `goals`, if it is conserved.
    """

    mu: Point
    coordinates: Mapping[str, Floats]
    errors: Floats
    space: FineSpace
    export: Export | None = None
    named: "Named | None" = attrs.field(default=None, kw_only=True)
    guides: Mapping[str, "Values | None"] = attrs.field(factory=dict, kw_only=True)
    constraints: Mapping[str, Constraint] = attrs.field(factory=dict, kw_only=True)
    goals: Mapping[str, Floats] = attrs.field(factory=dict, kw_only=True)
    departure: float = attrs.field(default=0, kw_only=True)

    @property
    def estimate(self) -> Errors:
        return Errors(*self.errors[:2].tolist())

    @property
    def field_estimates(self) -> dict[str, Errors]:
        """Each field's errors, relative to its own size."""
        each = zip(self.coordinates, of_fields(self.errors).tolist(), strict=True)
        return {name: Errors(*errors) for name, errors in each}

    def values(self, name: str, steps: slice | Indices = slice(None)) -> Floats:
        """A field's values `(steps, n[, components])`."""
        u = self.space.field(name).expand(self.coordinates[name][steps])
        if name in self.goals:
            rows, weights = u.reshape(*u.shape[:2], -1), volumes(self.space, name)
            u = (
                self.constraints[name]
                .restore(rows, weights, self.goals[name][steps])
                .reshape(u.shape)
            )
        elif name in self.constraints:
            u = self.constraints[name].clip(u)
        if name in self.space.extras.get("support", {}):
            u[:, support(self.space, name) == 0] = 0
        return u

    def at(self, name: str, columns: Indices, steps: Indices) -> Floats:
        """The `values` `(steps, columns, components)` of some points or cells.

        The whole field is built only if it is conserved, or if that is the cheaper way.
        """
        field = self.space.reference.field(name)
        n, c = field.layout.shape[0], field.layout.components
        if name in self.goals or field.size * len(columns) * c > _MOST_VALUES:
            parts = (self.values(name, steps[part]) for part in blocks(len(steps), n * c))
            return np.concatenate([u.reshape(len(u), n, c)[:, columns] for u in parts])
        functions = field.sample(np.ones((len(columns), 1)), columns[:, None])
        u = self.clip(name, np.tensordot(self.coordinates[name][steps], functions, 1))
        if name in self.space.extras.get("support", {}):
            u *= support(self.space, name)[columns, None]
        return u

    def clip(self, name: str, values: Floats) -> Floats:
        """Within the field's bounds. A field that exists in one region only is 0 elsewhere."""
        if name not in self.constraints:
            return values
        clipped = self.constraints[name].clip(values)
        partial = name in self.space.extras.get("support", {})
        return np.where(values == 0, 0, clipped) if partial else clipped

    def probe(self, name: str, points: Floats) -> Floats:
        """A field `(times, m, components)` at the `points` `(m, dim)` of a mesh at rest."""
        if (
            name not in self.constraints
            and self.space.field(name).size * len(points) <= _MOST_VALUES
        ):
            return np.tensordot(self.coordinates[name], self.space.modes_at(name, points), 1)
        sampling = self.space.sampling(name, points)
        columns = np.unique(sampling.indices).astype(np.int64)
        u = self.at(name, columns, np.arange(len(self.space.times)))
        sampling = sampling[:, columns]
        return np.array([sampling @ step for step in u])

    def as_given(self, name: str, steps: slice = slice(None)) -> Floats:
        """The `values`, complex if the solver's are."""
        return self.space.field(name).layout.as_given(self.values(name, steps))

    def points(self, steps: slice = slice(None)) -> Floats:
        """The points `(steps, n, dim)` of a mesh that moves in time."""
        return displaced(self.space.mesh, self.values(MOTION, steps))

    def meshes(self) -> Iterator[Mesh]:
        """Each step's mesh, if it moves in time."""
        for n in range(len(self.space.times)):
            yield with_points(self.space.mesh, self.points(slice(n, n + 1))[0])

    def streamed(self) -> "Streamed":
        """All fields, built a few steps at a time."""
        from nirb_core.files.result import Streamed

        space = self.space
        result = Streamed(space.mesh, space.times, extras=dict(space.extras))
        for name, field in space.fields.items():
            if name == MOTION:
                result.mesh = next(self.meshes())
                result.move(field.layout.components, self.points)
            else:
                f, steps = field.layout, functools.partial(self.as_given, name)
                none = f.as_given(np.empty((0, *f.shape)))
                result.add(name, f.location, none.shape[1:], steps, none.dtype.type)
        return result

    def trajectory(self) -> Trajectory:
        result, motion = self.streamed(), self.points() if self.space.moves_in_time else None
        groups = result.point_data, result.cell_data
        point_data, cell_data = ({name: seal(self.as_given(name)) for name in g} for g in groups)
        return Trajectory(
            result.mesh, result.times, point_data, cell_data, motion=motion, **result.extras
        )

    def sampled(self, name: str, points: Floats, values: Iterable[Floats]) -> Floats:
        """Each step of `values` at the fixed `points` `(m, dim)` of a mesh that moves in time."""
        from nirb_core.fem.transfer import Sampler

        location, rows = self.space.field(name).layout.location, []
        for t, mesh, u in zip(self.space.times, self.meshes(), values, strict=True):
            try:
                rows.append(Sampler(mesh, location).matrix(points) @ u)
            except InputError as error:
                raise InputError(f"at t = {t:g}: {error}") from error
        return np.array(rows)

    def integrals(self, name: str) -> tuple[Floats, Floats]:
        """A field's integral `(times, components)`, and the domain's volume `(times, 1)`."""
        from nirb_core.fem.products import inner_products

        field = self.space.field(name)
        require_geometry(self.space.mesh)  # in a hierarchical basis, ones are no constant function
        if not self.space.moves_in_time:
            values = self.coordinates[name] @ field.integrals
            for t in blocks(len(values), field.layout.shape[0]) if name in self.constraints else ():
                values[t] = volumes(self.space, name) @ np.atleast_3d(self.values(name, t))
            return values, np.full((len(values), 1), field.volume)
        rows = []
        for n, mesh in enumerate(self.meshes()):
            weights = inner_products(mesh, field.layout.location).mass.sum(axis=0)
            u = self.values(name, slice(n, n + 1)).reshape(len(weights), -1)
            rows.append([*weights @ u, weights.sum()])
        return np.array(rows)[:, :-1], np.array(rows)[:, -1:]

    def absolute_error(self, name: str) -> float:
        """The estimated L² error of a field, in its own units."""
        size = self.space.field(name).l2(self.coordinates[name]).max()
        return float(self.field_estimates[name].l2 * size)

    def coefficients(self) -> dict[str, Floats]:
        """The coefficients in each field's orthonormal basis."""
        changes = {name: self.space.reference.orthonormal(name)[1] for name in self.coordinates}
        return {
            name: alpha if (change := changes[name]) is None else seal(alpha @ change)
            for name, alpha in self.coordinates.items()
        }

    def half_width(self, name: str, level: float, sampling: Matrix = None) -> Floats:
        """Of the band `(times, n[, components])` that holds the true values with this probability.

        `sampling` `(m, n)` takes it to m points, or to sums such as integrals. Errors may have one
        sign all over, so in a sum the widths add up.
        """
        if not (is_number(level) and 0 < level < 1):
            raise InputError(f"level must be a probability, such as 0.95; not {level!r}")
        field, band = self.space.field(name), self.space.reference.band(name)
        spread = band.spread.reshape(len(band.spread), field.layout.shape[0], -1)
        if sampling is not None:
            spread = np.stack([abs(sampling) @ stretch for stretch in spread])
        width = self.absolute_error(name) * band.half_width(level, spread.reshape(len(spread), -1))
        width = width.reshape(len(width), -1, *field.layout.shape[1:])
        # Under loads, one width serves all times.
        return np.broadcast_to(width, (len(self.space.times), *width.shape[1:]))
