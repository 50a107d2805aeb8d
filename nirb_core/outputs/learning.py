"""An output at any parameters, by the route that errs least on the runs left out.

- "field": the output of the predicted field.
- "coarse": kriging that is guided by the coarse run's output.
- "parameters": kriging alone.

The interval is Student's: value ± t c s(μ), where s is the kriging deviation and c the root mean
square of the left-out errors, each divided by its own s. It is formed for asinh(y / unit), which is
y for a large unit and log y for a small one: the errors of a small value may be small too.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.outputs.kriging import Kriging, fit_kriging

FEWEST_RUNS = 4  # for kriging: with one left out, ρ and β leave one degree of freedom
# The field's error grows with the distance from the runs, but less than that of kriging, since the
# coarse run helps. At 1 the intervals of a plate and a channel held 88 to 97%, at 1/2 mostly all.
_POWER = 0.75
_LINEAR = 1e3  # a unit of so many times the largest value bends nothing
_WORSE = 2  # times the left-out errors of y itself, from which its logarithm is not used
_NEGLIGIBLE = 1e-4  # of an output's size: smaller errors count alike in the choice of a route
_SINGULAR = 10  # times the errors of most times; more comes of a division by almost 0


def unit_rows(space: ParameterSpace, points: Iterable[Point]) -> Floats:
    """The columns of `space.encode` that vary, each taken to [0, 1] on its own scale."""
    X = np.vstack([np.reshape([*space.columns.values()], (-1, 2)).T, space.encode(points)])
    logs = [name in space.log for name in space.columns]
    X[:, logs] = np.log(np.maximum(X[:, logs], 1e-6 * X[0, logs]))
    X = X[:, X[1] > X[0]]
    return np.asarray((X[2:] - X[0]) / (X[1] - X[0]))


@attrs.frozen(eq=False)
class Table:
    """One output in the training runs. Each array is `(runs, times)`, and not finite at a gap.

    Attributes:
        X: The runs' `unit_rows`; None if those do not tell the runs apart, as under loads.
        fine: The true values.
        guides: The "coarse" run's values, and those of the predicted "field", if it has them.
        held_out: The latter with each run left out.
        end: For a crossing, the last time: all that lies beyond it is ∞.
        margins: If `fine` was itself predicted, the half-widths of its 95% intervals.
    """

    X: Floats | None
    fine: Floats
    guides: Mapping[str, Floats]
    held_out: Floats | None = None
    end: float = np.inf
    margins: Floats | None = None

    @property
    def largest(self) -> float:
        """The largest finite magnitude of the true values."""
        return float(np.abs(self.fine[np.isfinite(self.fine)]).max(initial=0))

    def with_run(self, x: Floats, fine: Floats, guides: Mapping[str, Floats]) -> "Table":
        """With one more fine run, on which the fields were not trained."""

        def longer(rows: Floats | None, row: Floats | None) -> Floats:
            assert rows is not None
            return np.vstack([rows, np.full(rows.shape[1], np.nan) if row is None else row])

        return Table(
            None if self.X is None else longer(self.X, x),
            longer(self.fine, fine),
            {name: longer(G, guides.get(name)) for name, G in self.guides.items()},
            None if self.held_out is None else longer(self.held_out, guides.get("field")),
            self.end,
            None if self.margins is None else longer(self.margins, np.zeros_like(fine)),
        )

    def errors(self, values: Floats) -> Floats:
        """Those `(runs, times)` of `values`. All times beyond the end count as the end."""
        truth, found = (np.minimum(each, self.end) for each in (self.fine, values))
        with np.errstate(invalid="ignore"):
            errors = np.abs(found - truth)
        # A value where there is none, or none where there is one, is wrong by the output's size.
        size = np.abs(truth[np.isfinite(truth)]).max(initial=0)
        gaps = size * (np.isfinite(truth) | np.isfinite(found))
        return np.asarray(np.where(np.isfinite(errors), errors, gaps))

    def relative_errors(self, values: Floats) -> Floats:
        """For each run, the largest error over time, divided by its largest true value."""
        truth = np.minimum(self.fine, self.end)
        sizes = np.abs(np.where(np.isfinite(truth), truth, 0)).max(axis=1)
        sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1)
        return np.asarray(self.errors(values).max(axis=1) / sizes)


class Interval(NamedTuple):
    value: Floats
    low: Floats
    high: Floats


@attrs.frozen(eq=False)
class Route:
    """One way to an output. With no `kriging`, it takes its guide as it is, or the runs' mean.

    Attributes:
        held_out: Each run's values `(runs, times)` as the others predict them.
        unit, factor: The unit and c, `(times,)`.
        inherited: The deviation that `Table.margins` adds, likewise.
        corrects: Whether `kriging` is of what the predicted field misses in its own runs, such as
            the part of a wall's value that the cells do not tell. s is then its `distance`.
    """

    held_out: Floats
    unit: Floats
    factor: Floats
    inherited: Floats
    kriging: Kriging | None = None
    corrects: bool = False

    def predict(self, X: Floats, guide: Floats | None, level: float) -> Interval:
        """Each `(count, times)`, at the rows `X`."""
        from scipy.special import ndtri, stdtrit

        z = None if guide is None else np.arcsinh(guide / self.unit)
        s, runs = np.ones(1), len(self.held_out)
        if self.kriging is not None:
            runs = len(self.kriging.X)
            if self.corrects and z is not None:
                z, s = z + self.kriging.predict(X)[0], self.kriging.distance(X) ** _POWER
            else:
                z, s = self.kriging.predict(X, z)
        elif z is None:
            z = np.arcsinh(self.held_out.mean(axis=0) / self.unit) + np.zeros((len(X), 1))
        # Left-out errors share their training runs, so only about half are independent.
        t = stdtrit(max(runs / 2 - 1, 1), p := (1 + level) / 2)
        half = np.hypot(t * self.factor * s, ndtri(p) * self.inherited)
        return Interval(*(self.unit * np.sinh(x) for x in (z, z - half, z + half)))


def predicted(
    routes: Mapping[str, Route],
    X: Floats,
    guide_of: Callable[[str], Floats | None],
    end: float,
    level: float = 0.95,
) -> Interval | None:
    """By the first of `routes` whose guide `(count, times)` is to be had, if there is one."""
    for name, route in routes.items():
        guide = None if name == "parameters" else guide_of(name)
        if guide is None and name != "parameters":
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            value, low, high = route.predict(X, guide, level)
            if guide is not None and (gaps := ~np.isfinite(guide)).any():
                spare = Interval(guide, np.nan * guide, guide)
                if "parameters" in routes:
                    spare = routes["parameters"].predict(X, None, level)
                value = np.where(gaps, guide if name == "field" else spare.value, value)
                low = np.where(gaps, np.where(guide > 0, spare.low, np.nan), low)
                high = np.where(gaps, np.inf, high)
        low = np.where(np.isnan(low), -np.inf, np.minimum(low, end))
        high = np.where(high <= end, high, np.inf)
        return Interval(np.where(value > end, np.inf, value), low, high)
    return None


def fit_routes(table: Table) -> dict[str, Route]:
    """Each route that the runs allow, the best first."""
    routes: dict[str, Route] = {}
    for name in "parameters", *table.guides:
        guide = table.guides.get(name, table.fine)
        left_out = table.held_out if name == "field" and table.held_out is not None else guide
        known = np.asarray(np.isfinite([table.fine, guide, left_out]).all(axis=(0, 2)))
        if table.X is not None and table.X.size and known.sum() >= FEWEST_RUNS:
            route = _in_best_units(table, name, known)
            if not known.all():
                rest = predicted(
                    {name: route, **routes}, table.X, {name: left_out}.get, table.end, 0.5
                )
                assert rest is not None
                spare = routes.get("parameters") if name == "coarse" else None
                others = np.where(np.isfinite(guide), rest.value, spare.held_out) if spare else None
                route.held_out[~known] = (rest.value if others is None else others)[~known]
            route.held_out[route.held_out > table.end] = np.inf
            routes[name] = route
        elif name != "parameters":
            routes[name] = _plain(table, left_out)
        elif table.X is not None and len(table.X) > 1:
            capped = np.minimum(table.fine, table.end + 1e-9 * abs(table.end))
            with np.errstate(invalid="ignore"):
                means = (capped.sum(axis=0) - capped) / (len(capped) - 1)
            routes[name] = _plain(table, means)
    return dict(sorted(routes.items(), key=lambda item: _score(table, item[1].held_out)))


def _in_best_units(table: Table, name: str, known: np.typing.NDArray[np.bool_]) -> Route:
    """In y, or in its logarithm where that gives narrower intervals.

    A time at which some runs are still 0 has no logarithm: kriging would overshoot at the step,
    and sinh would multiply that many times.
    """
    Y = np.abs(table.fine[known])
    largest = Y.max() or 1.0
    linear, small = np.full(Y.shape[1], _LINEAR * largest), np.quantile(Y, 0.1, axis=0) / 3
    plain, usable = _kriged(table, name, known, linear), Y.min(axis=0) > 1e-9 * largest

    def misses(route: Route) -> Floats:
        return np.asarray(np.abs(route.held_out - table.fine)[known].max(axis=0))

    while usable.any():
        width, route = _kriged(table, name, known, np.where(usable, small, linear))
        if width >= plain[0]:
            break
        worse = usable & (misses(route) > _WORSE * misses(plain[1]) + _NEGLIGIBLE * largest)
        if not worse.any():
            return route
        usable &= ~worse
    return plain[1]


def _kriged(
    table: Table, name: str, known: np.typing.NDArray[np.bool_], unit: Floats
) -> tuple[float, Route]:
    """The mean logarithm of the intervals' widths for one unit, and the route."""

    def scaled(values: Floats | None) -> Floats:
        assert values is not None
        return np.asarray(np.arcsinh(values[known] / unit))

    assert table.X is not None
    Z, G = scaled(table.fine), scaled(table.guides[name]) if name == "coarse" else None
    kriging, others, s = fit_kriging(table.X[known], Z, G)
    if corrects := name == "field":
        kriging = attrs.evolve(kriging, Y=Z - scaled(table.guides[name]))
        others, s = scaled(table.held_out) + kriging.held_out(), kriging.distance() ** _POWER
    else:  # without the only run that differs at some time, kriging sees no variance there
        s = np.where(s > 1e-4 * (typical := np.median(s, axis=0)), s, typical)
    # A few runs that agree by chance must not narrow the kriging's own interval.
    factor = np.sqrt(np.mean(((others - Z) / s) ** 2, axis=0)).clip(min=0 if corrects else 1)
    held_out, slope = np.full(table.fine.shape, np.nan), unit * np.cosh(Z)
    with np.errstate(over="ignore"):
        held_out[known] = unit * np.sinh(others)
    inherited = 0 * unit if table.margins is None else _deviation(table.margins[known] / slope)
    widths = factor * s * slope + 1e-12 * (np.abs(table.fine[known]).max() or 1)
    return float(np.log(widths).mean()), Route(held_out, unit, factor, inherited, kriging, corrects)


def _plain(table: Table, held_out: Floats) -> Route:
    """The guide as it is, with one width for all times: a run may last any time."""
    unit = table.largest * 1e9 or 1.0
    errors = np.sqrt(np.mean(table.errors(held_out) ** 2, axis=0))
    factor = min(errors.max(), _SINGULAR * np.quantile(errors, 0.9) or np.inf)
    inherited = 0 if table.margins is None else _deviation(table.margins).max()
    return Route(held_out, *np.array([[unit], [factor / unit], [inherited / unit]]))


def _deviation(margins: Floats) -> Floats:
    """From half-widths at 95%, of which the finite ones count."""
    finite = np.isfinite(margins)
    squares = np.where(finite, margins, 0) ** 2
    return np.asarray(np.sqrt(squares.sum(axis=0) / finite.sum(axis=0).clip(min=1)) / 1.96)


def _score(table: Table, values: Floats) -> float:
    """Every time counts alike, though the output may be small then."""
    errors = np.sqrt(np.mean(table.errors(values) ** 2, axis=0))
    return float(np.log(errors + _NEGLIGIBLE * table.largest + 1e-300).mean())
