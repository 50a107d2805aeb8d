"""Outputs: the probes, integrals, means and extremes of fields, as columns over time."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Matrix, frozen
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.times import time_slack
from nirb_core.data.trajectory import Location
from nirb_core.data.vectors import require_geometry
from nirb_core.model.fields import FineSpace
from nirb_core.model.solution import Solution

KINDS = ("integral", "mean", "max", "min")
_BLOCK = 2_000_000  # field values built at once in search of an extreme: 16 MB


@attrs.frozen
class Output:
    """A "probe" at `point`, or one of `KINDS`, of a field, one `component` or its `magnitude`."""

    kind: str
    field: str
    point: tuple[float, ...] = ()
    component: int | None = None
    magnitude: bool = False

    @property
    def linear(self) -> bool:
        return self.kind not in ("max", "min")

    def columns(self, space: FineSpace) -> list[str]:
        count = space.field(self.field).layout.components
        names = [f"{self.field}[{c}]" for c in range(count)] if count > 1 else [self.field]
        names = [f"|{self.field}|"] if self.magnitude else names[self._components]
        if self.kind == "probe":
            return [f"{name}({' '.join(f'{x:.10g}' for x in self.point)})" for name in names]
        return [f"{self.kind}({name})" for name in names]

    def functional(self, space: FineSpace) -> Floats:
        """A linear output's value for each of its field's coordinates, `(size, columns)`."""
        field = space.field(self.field)
        if self.kind == "probe":
            return space.modes_at(self.field, [self.point])[:, 0, self._components]
        require_geometry(space.mesh)
        return field.integrals[:, self._components] / (field.volume if self.kind == "mean" else 1)

    def reader(self, space: FineSpace) -> Callable[[Floats], Floats]:
        """The map from the field's coordinates `(rows, size)` to the values `(rows, columns)`."""
        if self.linear:
            F = self.functional(space)
            return lambda alpha: alpha @ F
        rows = max(1, _BLOCK // math.prod(space.field(self.field).layout.shape))
        extreme = np.max if self.kind == "max" else np.min

        def read(alpha: Floats) -> Floats:
            blocks = (self._values(space, alpha[n : n + rows]) for n in range(0, len(alpha), rows))
            return np.vstack([extreme(self._measure(u), axis=1) for u in blocks])

        return read

    def spread(self, space: FineSpace) -> Floats:
        """The pattern `(stretches, columns)` of this output's error, from that of the field's band.

        Errors may have one sign all over, so in a sum they add up; an extreme may be anywhere.
        """
        field, band = space.field(self.field), space.reference.band(self.field)
        s = band.spread.reshape(len(band.spread), field.layout.shape[0], -1)[..., self._components]
        if not self.linear:
            return np.asarray(self._measure(s).max(axis=1))
        if self.kind == "probe":
            weights = abs(space.sampling(self.field, [self.point]))
        else:
            weights = _shares(space.reference, field.layout.location)[None]
            weights = weights * (field.volume if self.kind == "integral" else 1)
        return np.vstack([weights @ stretch for stretch in s])

    def slopes(self, space: FineSpace, alpha: Floats, changes: Floats) -> Floats:
        """An extreme's derivatives `(columns, d)`: those of the field where it is reached.

        Args:
            space: The fields' space.
            alpha: The coordinates `(size,)`.
            changes: Their derivatives `(d, size)`.
        """
        values = self._values(space, np.vstack([alpha, changes]))
        u, du = values[0], values[1:]
        at = (np.argmax if self.kind == "max" else np.argmin)(self._measure(u), axis=0)
        if self.magnitude:
            return np.asarray(du[:, at[0]] @ u[at[0]] / (np.linalg.norm(u[at[0]]) or 1))[None]
        return du[:, at, np.arange(len(at))].T

    @property
    def _components(self) -> slice:
        return slice(None) if self.component is None else slice(self.component, self.component + 1)

    def _values(self, space: FineSpace, alpha: Floats) -> Floats:
        u = space.field(self.field).expand(alpha)
        return u.reshape(*u.shape[:2], -1)[..., self._components]

    def _measure(self, u: Floats) -> Floats:
        return np.linalg.norm(u, axis=-1, keepdims=True) if self.magnitude else u


@functools.lru_cache(maxsize=2)
def _shares(space: FineSpace, location: Location) -> Floats:
    """Each value's share of the domain."""
    from nirb_core.fem.products import inner_products

    mass = inner_products(space.mesh, location).mass
    sums = mass @ np.ones(mass.shape[0])
    return np.asarray(np.abs(sums) / sums.sum())


def parse_output(text: str, space: FineSpace) -> Output:
    """Read `u@0.5,0.5`, or `KIND(u)`. `U[0]` is a component, and `max(|U|)` a magnitude."""
    if isinstance(text, str) and (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)):
        if call[1] not in KINDS:
            raise InputError(f"the output {text!r}: {unknown('function', call[1], KINDS)}")
        return _of_field(Output(call[1], call[2]), text, space)
    if not isinstance(text, str) or "@" not in text:
        forms = ", ".join(f"{kind}(FIELD)" for kind in KINDS)
        raise InputError(f"unknown output {text!r}. Write FIELD@X,Y, or {forms}")
    field, _, place = text.rpartition("@")
    try:
        point = tuple(float(x.replace("_", "?")) for x in place.split(","))
    except ValueError:
        point = (math.nan,)
    if not np.isfinite(point).all():
        raise InputError(f"a coordinate in {text!r} must be a finite number")
    if not (dim := space.mesh.dim) <= len(point) <= 3:
        form = f"{field}@{','.join('XYZ'[:dim])}"
        raise InputError(f"the mesh is {dim}-D: write {form}, not {text!r}")
    return _of_field(Output("probe", field, point), text, space)


def _of_field(output: Output, text: str, space: FineSpace) -> Output:
    """Resolve the output's field. A field's own name comes first, whatever signs it holds."""
    for name in (output.field, output.field.strip()):
        if name in space.fields:
            return attrs.evolve(output, field=name)
    if name[:1] == name[-1:] == "|" and name[1:-1] in space.fields:
        if output.linear:
            raise InputError(f"the output {text!r}: only max and min take a magnitude")
        return attrs.evolve(output, field=name[1:-1], magnitude=True)
    if (part := re.fullmatch(r"(.*)\[(\d{1,9})\]", name)) and part[1] in space.fields:
        if int(part[2]) >= (count := space.field(part[1]).layout.components):
            raise InputError(f"the output {text!r}: the components are numbered 0 to {count - 1}")
        return attrs.evolve(output, field=part[1], component=int(part[2]))
    raise InputError(f"the output {text!r}: {unknown('field', name, space.fields)}")


def parse_times(times: str | ArrayLike, space: FineSpace) -> Floats:
    """Read "all", "last", a time or a list of times."""
    if isinstance(times, str):
        if times not in ("all", "last"):
            raise InputError(f'times must be "all", "last" or a list of times, not {times!r}')
        return space.times if times == "all" else space.times[-1:]
    t = np.atleast_1d(frozen(times, "times"))
    if t.ndim > 1 or not len(t):
        raise InputError(f"times must be a list of at least one number, not of shape {t.shape}")
    return t


class Outputs:
    """Checks the `outputs` and the `times` against the model before anything is solved."""

    def __init__(self, space: FineSpace, outputs: Sequence[Output], times: ArrayLike) -> None:
        if space.moves_in_time and any(output.linear for output in outputs):
            raise InputError("on a domain that moves in time, read this from a prediction")
        self.space, self.outputs, self.times = space, list(outputs), frozen(times)
        self.columns = [name for output in outputs for name in output.columns(space)]
        steps = space.times.searchsorted(self.times).clip(max=len(space.times) - 1)
        on_steps = np.array_equal(space.times[steps], self.times)
        self._steps, self._weights = steps, None if on_steps else at_times(space, self.times)
        self._readers = [] if space.moves else [output.reader(space) for output in outputs]
        self._widths: tuple[FineSpace | None, float, list[Floats]] = None, 0, []

    @classmethod
    def named(cls, space: FineSpace, texts: str | Iterable[str], times: Any) -> "Outputs":
        """From the words of `parse_output` and `parse_times`."""
        words = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else [*texts]
        if not words:
            raise InputError('name at least one output, such as "mean(u)"')
        return cls(space, [parse_output(text, space) for text in words], parse_times(times, space))

    def at_times(self, steps: Floats) -> Floats:
        """Rows `(times, …)` at these outputs' times, from rows at the model's."""
        return steps[self._steps] if self._weights is None else np.asarray(self._weights @ steps)

    def of(self, solution: Solution) -> Floats:
        """The table `(times, columns)`."""
        return self._table(solution, self.at_times)

    def _table(self, solution: Solution, timed: Callable[[Floats], Floats]) -> Floats:
        readers = self._readers
        if solution.space is not self.space or not readers:
            readers = [output.reader(solution.space) for output in self.outputs]
        coordinates = [solution.coordinates[output.field] for output in self.outputs]
        # A linear output is read first: there are far fewer columns than coordinates.
        return np.hstack(
            [
                timed(read(alpha)) if output.linear else read(timed(alpha))
                for output, read, alpha in zip(self.outputs, readers, coordinates, strict=True)
            ]
        )

    def half_widths(self, solution: Solution, level: float) -> Floats:
        """Those of each output's band, `(times, columns)`."""
        space = solution.space
        if self._widths[:2] != (space, level):
            bands = [(space.reference.band(o.field), o.spread(space)) for o in self.outputs]
            units = [np.abs(self.at_times(band.half_width(level, s))) for band, s in bands]
            self._widths = space, level, units
        errors = {name: solution.absolute_error(name) for name in {o.field for o in self.outputs}}
        each = zip(self.outputs, self._widths[2], strict=True)
        widths = np.hstack([errors[output.field] * unit for output, unit in each])
        return widths if self._weights is None else widths + self._interpolation_errors(solution)

    def _interpolation_errors(self, solution: Solution) -> Floats:
        """Between the model's times: twice the largest departure of a cubic or a quintic."""
        values, *others = np.split(self._table(solution, self._orders.dot), 3)
        return np.asarray(2 * np.abs(others - values).max(axis=0))

    @functools.cached_property
    def _orders(self) -> Matrix:
        """The weights of the quadratic, a cubic and a quintic, stacked for one reading."""
        from scipy import sparse

        from nirb_core.method.lagrange import centred_weights

        higher = (centred_weights(self.space.times, self.times, levels) for levels in (4, 6))
        return sparse.vstack([self._weights, *higher], format="csr")

    def __reduce__(self) -> tuple[Any, ...]:
        return Outputs, (self.space, self.outputs, self.times)


def band_columns(columns: Iterable[str]) -> list[str]:
    return [f"{name}_{end}" for name in columns for end in ("low", "high")]


def band_ends(values: Floats, widths: Floats) -> Floats:
    """The table `(times, 2 × columns)` under `band_columns`."""
    return np.stack([values - widths, values + widths], axis=2).reshape(len(values), -1)


def at_times(space: FineSpace, times: Floats) -> Matrix:
    """The weights that read a prediction at `times`, which must lie within the model's."""
    from nirb_core.method.two_grid.interpolators import Quadratic

    first, last = space.times[0], space.times[-1]
    slack = time_slack(space.times)
    if (outside := ~((first - slack <= times) & (times <= last + slack))).any():
        raise InputError(
            f"the time {times[outside.argmax()]:.12g} is outside the model's, "
            f"{first:.12g} to {last:.12g}"
        )
    return Quadratic().weights(space.times, times)
