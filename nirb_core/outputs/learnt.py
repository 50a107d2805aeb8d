"""A named output as a model keeps it: its table, its routes, and their errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.outputs.learning import Route, Table, fit_routes
from nirb_core.outputs.series import Values, common_times

_SOURCES = {
    "field": "from the predicted field",
    "coarse": "from the coarse run",
    "parameters": "from the parameters",
}


@attrs.frozen(eq=False)
class Output:
    """An output's value, and the interval that holds the true one with a probability of 95%.

    A level that is never crossed gives the time ∞.

    Attributes:
        value, low, high: Numbers, or arrays `(times,)`.
        times: The times of a series; None for a number.
    """

    value: Any
    low: Any
    high: Any
    times: Floats | None = None

    def __str__(self) -> str:
        value, low, high = (np.ravel(x)[-1] for x in (self.value, self.low, self.high))
        text = f"{value:.6g}" + f" (95% in {low:.6g} to {high:.6g})" * bool(low != high)
        return text if self.times is None else f"{text} at t = {self.times[-1]:g}"


def output_of(times: Floats | None, value: Floats, low: Floats, high: Floats) -> Output:
    """From rows `(times,)`. A stationary run's only value is a number."""
    if times is None or len(times) == 1:
        return Output(float(value[0]), float(low[0]), float(high[0]))
    return Output(value, low, high, times)


@attrs.frozen
class OutputErrors:
    """An output's relative errors. That of a series is its largest, by its largest value.

    Attributes:
        median, worst: Over the runs.
        route: Where the output is taken from: the predicted "field", the "coarse" run, or the
            "parameters" alone.
        undefined: The number of runs in which it has no finite value.
        coverage: In a validation, the share of the true values that the 95% intervals hold.
    """

    median: float
    worst: float
    route: str
    undefined: int = 0
    coverage: float | None = None

    def __str__(self) -> str:
        gaps = f"; no finite value in {self.undefined} of the runs" * bool(self.undefined)
        held = "" if self.coverage is None else f"; its intervals hold {self.coverage:.0%}"
        errors = f"median {self.median:.1e}, worst {self.worst:.1e}"
        return f"{errors}, {_SOURCES[self.route]}{gaps}{held}"


@attrs.frozen(eq=False)
class Learnt:
    """`text` is None for a Python function, and `times` for a number. The best route is first.

    If the table holds another model's predictions, `inherited` has its median and worst error.
    """

    text: str | None
    times: Floats | None
    table: Table
    routes: Mapping[str, Route]
    inherited: tuple[float, float] = (0.0, 0.0)

    @property
    def size(self) -> float:
        """The median over the runs of the largest finite value."""
        finite = np.nan_to_num(self.table.fine, posinf=0, neginf=0)
        return float(np.median(np.abs(finite).max(axis=1)))

    def errors(self, route: str | None = None) -> OutputErrors:
        """Those of the runs left out, by default for the best route."""
        route = route or next(iter(self.routes))
        errors = np.sort(self.table.relative_errors(self.routes[route].held_out))
        middle = errors[[(len(errors) - 1) // 2, len(errors) // 2]].mean()
        median, worst = np.hypot([middle, errors[-1]], self.inherited).tolist()
        gaps = np.count_nonzero(~np.isfinite(self.table.fine).all(axis=1))
        return OutputErrors(median, worst, route, int(gaps))

    def without_coarse(self, name: str) -> "Learnt":
        """For a model that makes no coarse run. `name` is the output's."""
        guides = {route: G for route, G in self.table.guides.items() if route != "coarse"}
        routes = {route: each for route, each in self.routes.items() if route != "coarse"}
        if not routes:
            raise _unlearnable(name)
        return attrs.evolve(self, table=attrs.evolve(self.table, guides=guides), routes=routes)

    def with_run(self, x: Floats, fine: Values, guides: Mapping[str, Values | None]) -> "Learnt":
        """Learnt again, with a fine run at the unit row `x` as well."""
        known = {name: rows([g], self.times)[0] for name, g in guides.items() if g is not None}
        table = self.table.with_run(x, rows([fine], self.times)[0], known)
        return attrs.evolve(self, table=table, routes=fit_routes(table))


@attrs.define
class Samples:
    """One output's values, gathered run by run. A guide that any run lacks is not used."""

    fine: list[Values] = attrs.field(factory=list)
    coarse: list[Values | None] = attrs.field(factory=list)
    field: list[Values | None] = attrs.field(factory=list)
    held_out: list[Values | None] = attrs.field(factory=list)
    ends: list[float] = attrs.field(factory=list)

    def add(
        self,
        fine: Values,
        end: float,
        coarse: Values | None,
        field: Values | None = None,
        held_out: Values | None = None,
    ) -> None:
        for each, value in zip(self._lists(), (fine, coarse, field, held_out, end), strict=True):
            each.append(value)

    def _lists(self) -> list[list[Any]]:
        return [self.fine, self.coarse, self.field, self.held_out, self.ends]

    def learnt(
        self, name: str, definition: object, X: Floats | None, margins: Sequence[Values] = ()
    ) -> Learnt:
        """A series gets the predicted field's times if all runs span them, and else their own."""
        try:
            times = common_times(self.fine)
        except InputError as error:
            raise InputError(f"the output {name!r}, in the fine runs: {error}") from None
        own = self.field[0].times if self.field[0] is not None else None
        if times is not None and own is not None and all(v.covers(own).all() for v in self.fine):
            times = own

        def table(each: Sequence[Values | None]) -> Floats | None:
            known = [v for v in each if v is not None and (times is not None or v.times is None)]
            return rows(known, times) if len(known) == len(each) else None

        held_out = table(self.held_out)
        found = {"field": None if held_out is None else table(self.field)}
        found["coarse"] = table(self.coarse)
        guides = {route: G for route, G in found.items() if G is not None}
        held_out = held_out if "field" in guides else None
        widths = rows(margins, times) if margins else None
        whole = Table(X, rows(self.fine, times), guides, held_out, max(self.ends), widths)
        if not (routes := fit_routes(whole)):
            raise _unlearnable(name)
        return Learnt(definition if isinstance(definition, str) else None, times, whole, routes)


def _unlearnable(name: str) -> InputError:
    cause = "neither a coarse run nor the predicted fields give it"
    return InputError(f"the output {name!r} cannot be learnt from these runs: {cause}")


def rows(each: Sequence[Values], times: Floats | None) -> Floats:
    """Scalar values as `(count, times)`, where a number has one column."""
    return np.array([(v.values[-1:] if times is None else v.at(times))[:, 0] for v in each])
