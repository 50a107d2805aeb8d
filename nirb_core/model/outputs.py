"""Any outputs of a model, named or not, as the columns of a table over chosen times."""

import functools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Matrix, frozen
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.parameters import Point
from nirb_core.data.times import time_slack
from nirb_core.method.lagrange import centred_weights, lagrange_weights
from nirb_core.model.fields import FineSpace
from nirb_core.model.named import warn_of_gaps
from nirb_core.model.output_bands import band_of, pattern_widths, wall_widths
from nirb_core.model.predicted import Predicted, is_linear, predicted_scope, source_of
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs.evaluation import check_places, evaluate
from nirb_core.outputs.expression import Absent, Expression, Node, checked
from nirb_core.outputs.learning import Interval
from nirb_core.outputs.series import Values


def parse_output(text: str, predictor: Predictor) -> Expression:
    """A named output, or any expression of fields, parameters and named outputs."""
    if not isinstance(text, str):
        raise InputError(f'unknown output {text!r}. Give its name, or a text such as "mean(u)"')
    timed = {name: each.times is not None for name, each in predictor.data.outputs.items()}
    if (name := text.strip()) in timed:
        return Expression(name, Node("output", 0, value=name, timed=timed[name]), (name,))
    if name.isidentifier() and name not in predictor.space.ranges:
        advice = "Of a field, write FIELD@X,Y, mean(FIELD), max(FIELD) or the like."
        raise InputError(f"{unknown('output', name, timed)} {advice}")
    scope = attrs.evolve(predicted_scope(predictor.fine_space, predictor.space), outputs=timed)
    try:
        return checked(text, scope)
    except InputError as error:
        advice = "\nA model keeps the solver's tables only as outputs that were named in training."
        shown = f"the output {text[:80]!r}: {error}"
        raise InputError(
            shown + advice * (isinstance(error, Absent) and "series" in text)
        ) from None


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
    """A number is repeated over the `times`, and a series is interpolated to them.

    All is checked against the model before anything is solved.
    """

    def __init__(
        self, predictor: Predictor, outputs: Sequence[Expression], times: ArrayLike
    ) -> None:
        self.predictor, self.space = predictor, predictor.fine_space
        self._physics = predictor.data.constraints
        self.outputs, self.times = list(outputs), frozen(times)
        self.columns = [name for output in outputs for name in output.columns]
        self._limits = {o.text: predictor.named.limits(o.root) for o in outputs if self._physics}
        if not predictor.space.loads:
            _check_within(self.space.times, self.times)
        for output in outputs if is_linear(self.space) and not self.space.moves else ():
            check_places(output, Predicted(self.space, {}))

    @classmethod
    def named(cls, predictor: Predictor, texts: str | Iterable[str], times: Any) -> "Outputs":
        """From the words of `parse_output` and `parse_times`."""
        words = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else [*texts]
        if not words:
            raise InputError('name at least one output, such as "mean(u)"')
        outputs = [parse_output(text, predictor) for text in words]
        wanted = cls(predictor, outputs, parse_times(times, predictor.fine_space))
        if not wanted._unknown.any():
            return wanted
        if isinstance(times, str):  # of the steps at which all outputs are known
            steps = wanted.space.times
            steps = steps[~cls(predictor, outputs, steps)._unknown.any(axis=1)]
            if len(steps):
                return cls(predictor, outputs, steps if times == "all" else steps[-1:])
        raise InputError(wanted._gap(int(wanted._unknown.any(axis=0).argmax())))

    @functools.cached_property
    def _unknown(self) -> np.typing.NDArray[np.bool_]:
        """Where `(times, columns)` an output reads a field outside the steps that hold it."""
        known = [self._known(output.root) for output in self.outputs for _ in output.columns]
        return ~np.column_stack(known)

    def _known(self, node: Node) -> np.typing.NDArray[np.bool_]:
        known, steps = np.ones(len(self.times), dtype=bool), self.space.extras.get("steps")
        if not steps or not node.timed or self.predictor.space.loads:
            return known
        if node.op == "field" and node.value in steps:
            own = self.space.times[steps[node.value]]
            return Values(own, own[:, None]).covers(self.times)
        if node.op == "output":
            root = self.predictor.named.root_of(node.value)
            return known if root is None else self._known(root)
        return np.asarray(np.all([known, *map(self._known, node.arguments)], axis=0))

    def _gap(self, column: int) -> str:
        time = self.times[self._unknown[:, column].argmax()]
        return (
            f"{self.columns[column]!r} has no value at t = {time:g}: the solver writes its field "
            "only at earlier or only at later times"
        )

    def with_gaps(self, tables: Floats, points: Sequence[Point]) -> Floats:
        """`tables` `(kinds, points, times, columns)`, with NaN where a field is not known.

        Warns of those, and of the other values of the first kind that are not finite.
        """
        for c, name in enumerate(self.columns):
            warn_of_gaps(name, tables[0, :, :, c][:, ~self._unknown[:, c]], points)
            if self._unknown[:, c].any():
                warnings.warn(self._gap(c), NirbWarning, stacklevel=4)
        return np.where(self._unknown, np.nan, tables) if self._unknown.any() else tables

    @property
    def need_fields(self) -> bool:
        """If not, the parameters alone give them all, and nothing need be predicted or solved."""
        named, roots = self.predictor.named, [output.root for output in self.outputs]
        routes = {named.route(name) for root in roots for name in root.names("output")}
        fields = any(root.names("field") for root in roots)
        return fields or bool(routes - {"parameters"}) or bool(self.predictor.space.loads)

    def values(self, points: Sequence[Point], solutions: Sequence[Solution]) -> Floats:
        """Shape `(points, times, columns)`. `solutions` may be empty, unless they `need_fields`."""
        if self.predictor.space.loads and len(points) > 1:
            return np.vstack([self.values([s.mu], [s]) for s in solutions])
        columns = []
        for output in self.outputs:
            named = self._named(output, points, solutions, 0.95)
            if output.root.op == "output":
                times, interval = named[output.root.value]
                columns.append(self.resampled(Values(times, interval.value.T)).T[:, :, None])
                continue
            each = []
            for k, mu in enumerate(points):
                own = {name: Values(t, x.value[k, :, None]) for name, (t, x) in named.items()}
                each.append(self._value(output, mu, solutions[k] if solutions else None, own))
            columns.append(np.array(each))
        return np.concatenate([*map(self._limited, self.outputs, columns)], axis=2)

    def of(self, solution: Solution) -> Floats:
        """The table `(times, columns)`."""
        return np.asarray(self.values([solution.mu], [solution])[0])

    def intervals(self, solution: Solution, level: float) -> Interval:
        """The table, with the ends of the intervals that hold the truth with this probability."""
        each = [self.interval(output, solution, level) for output in self.outputs]
        return Interval(*map(np.hstack, zip(*each, strict=True)))

    def table(self, solution: Solution, level: float | None) -> dict[str, Floats]:
        """The columns by name, after "time"; at a `level`, those of the intervals follow."""
        tables = np.array(self.intervals(solution, level) if level else [self.of(solution)])
        values, *ends = self.with_gaps(tables[:, None], [solution.mu])[:, 0]
        columns = {"time": self.times, **dict(zip(self.columns, values.T, strict=True))}
        if ends:
            columns |= zip(band_columns(self.columns), band_ends(*ends).T, strict=True)
        return columns

    def interval(self, output: Expression, solution: Solution, level: float) -> Interval:
        """Of one output."""
        return Interval(
            *(self._limited(output, x) for x in self._interval(output, solution, level))
        )

    def _limited(self, output: Expression, values: Floats) -> Floats:
        return self._limits[output.text].clip(values) if self._limits else values

    def _interval(self, output: Expression, solution: Solution, level: float) -> Interval:
        """The widths from the output's fields and from each output that it names add up."""
        named = self._named(output, [solution.mu], [solution], level)
        ends = {n: [Values(t, x.T) for x in interval] for n, (t, interval) in named.items()}
        centres = {name: each[0] for name, each in ends.items()}
        if output.root.op == "output":
            own = ends[output.root.value]
            value, low, high = map(self.resampled, own)
            slack = self._between_steps(own[0])
            return Interval(value, low - slack, high + slack)

        def value_with(fields: Solution, others: dict[str, Values] = centres) -> Floats:
            return self._value(output, solution.mu, fields, centres | others)

        value = value_with(solution)
        width = np.zeros(value.shape)
        if output.root.timed and not self._on_steps(solution.space.times):
            width = self._between_steps(evaluate(output, source_of(solution), solution.mu, centres))
        if (band := band_of(output, solution, level)) is not None:
            band = np.broadcast_to(band, (len(solution.space.times), band.shape[1]))
            width = width + np.abs(self.resampled(Values(solution.space.times, band)))
        elif output.root.names("field"):
            width = width + pattern_widths(self.predictor, output, solution, level, value_with)
            if walls := wall_widths(output, solution, centres):
                width = width + np.abs(self.resampled(walls))
        with np.errstate(invalid="ignore"):
            low, high = value - width, value + width
            for name, each in ends.items():
                moved = np.array([value, *(value_with(solution, {name: end}) for end in each[1:])])
                low, high = low + moved.min(axis=0) - value, high + moved.max(axis=0) - value
        return Interval(value, np.fmax(low, -np.inf), np.fmin(high, np.inf))

    def _named(
        self, output: Expression, points: Sequence[Point], solutions: Sequence[Solution], p: float
    ) -> dict[str, tuple[Floats | None, Interval]]:
        names = output.root.names("output")
        return {name: self.predictor.named.intervals(name, points, solutions, p) for name in names}

    def _value(
        self, output: Expression, mu: Point, solution: Solution | None, named: dict[str, Values]
    ) -> Floats:
        if solution is None:
            return self.resampled(evaluate(output, Predicted(self.space, {}), mu, named))
        linear = is_linear(self.space) and self._physics.keys().isdisjoint(
            output.root.names("field")
        )
        if output.linear or not (output.instantaneous and linear):
            return self.resampled(evaluate(output, source_of(solution), mu, named))
        # An extreme is that of the field between the steps, and only the wanted times are built.
        times, fields = solution.space.times, output.root.names("field")
        rows = {name: self.resampled(Values(times, solution.coordinates[name])) for name in fields}
        return evaluate(output, Predicted(solution.space, rows, stacked=True)).values

    def resampled(self, series: Values) -> Floats:
        """The rows at these outputs' times."""
        if self.predictor.space.loads and series.times is not None:
            _check_within(series.times, np.maximum(self.times, series.times[0]))
        return between(series, self.times)

    def _on_steps(self, times: Floats) -> bool:
        return _weights(times.tobytes(), self.times.tobytes(), 3)[1] is None

    def _between_steps(self, series: Values) -> Floats:
        """The error of interpolation: twice the largest departure of a cubic or a quintic."""
        values = self.resampled(series)
        if series.times is None or self._on_steps(series.times):
            return np.zeros(values.shape)
        key = series.times.tobytes(), self.times.tobytes()
        others = [_weights(*key, levels)[1] @ series.values for levels in (4, 6)]
        return np.asarray(2 * np.abs(others - values).max(axis=0))


def between(series: Values, times: Floats) -> Floats:
    """The rows at `times`, by the paper's parabola. A solver's table holds its end values."""
    if series.times is None or len(series.times) == 1:
        return series.values.repeat(len(times), axis=0)
    steps, weights = _weights(series.times.tobytes(), times.tobytes(), 3)
    return series.values[steps] if weights is None else np.asarray(weights @ series.values)


@functools.lru_cache(maxsize=32)
def _weights(source: bytes, target: bytes, levels: int) -> tuple[Any, Matrix]:
    """The steps that are the target times, if all are; else the weights of a polynomial."""
    own = np.frombuffer(source)
    times = np.frombuffer(target).clip(own[0], own[-1])
    steps = own.searchsorted(times - 1e-12 * np.abs(times))
    if np.allclose(own[steps], times, rtol=1e-12, atol=0):
        return steps, None
    return steps, (lagrange_weights if levels == 3 else centred_weights)(own, times, levels)


def band_columns(columns: Iterable[str]) -> list[str]:
    return [f"{name}_{end}" for name in columns for end in ("low", "high")]


def band_ends(low: Floats, high: Floats) -> Floats:
    """The table `(times, 2 × columns)` under `band_columns`."""
    return np.stack([low, high], axis=2).reshape(len(low), -1)


def _check_within(own: Floats, times: Floats) -> None:
    first, last, slack = own[0], own[-1], time_slack(own)
    if (outside := ~((first - slack <= times) & (times <= last + slack))).any():
        raise InputError(
            f"the time {times[outside.argmax()]:.12g} is outside the model's, "
            f"{first:.12g} to {last:.12g}"
        )


def at_times(space: FineSpace, times: Floats) -> Matrix:
    """The weights that read a prediction at `times`, which must lie within the model's."""
    _check_within(space.times, times)
    return lagrange_weights(space.times, times)
