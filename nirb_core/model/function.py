"""A model's outputs as a function on arrays, with its Jacobian."""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError
from nirb_core.data.kinds import Choice
from nirb_core.data.parameters import Point, checked_point, reals, show
from nirb_core.method.regressions.folded import FoldedMap
from nirb_core.method.regressions.parameter_map import ParameterMap
from nirb_core.model.named import warn_of_gaps
from nirb_core.model.outputs import Outputs
from nirb_core.model.predicted import Predicted, is_linear
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs.evaluation import Outside, check_places, evaluate
from nirb_core.outputs.expression import Expression
from nirb_core.outputs.series import Values
from nirb_core.running.failures import combined
from nirb_core.running.runner import Runner

STEP = 1e-3  # of a range, for differences: well above the rounding of values in a solver's files
_SINGLE_STEP = 3e-2  # the cube root of the rounding of a method that works in single precision
_ROWS = 16  # points whose coordinates are built together
_BATCH = 256  # points whose named outputs are kriged together
_BATCH_VALUES = 2_000_000  # coordinates that wait for that: 16 MB
_TINY_STEP = 1e-6  # of the coordinates, along their derivative


def difference_step(predictor: Predictor) -> float:
    """Of a range. A coarse run that is remeshed changes by leaps, which a short step magnifies."""
    if predictor.data.alignment.remeshes_coarse and predictor.needs_solver:
        return 0.1
    sparse = (field.functions for field in predictor.data.fields if field.functions is not None)
    return _SINGLE_STEP if any(each.dtype == np.float32 for each in sparse) else STEP


class Function:
    """Outputs as a function of the parameters. `Model.function` makes one.

    Attributes:
        parameters: The names of the columns of `X`, in the order of the model's space.
        times: The times `(times,)` of the results.
        outputs: The names along the results' last axis. A vector has one for each component.
    """

    def __init__(
        self, predictor: Predictor, outputs: Outputs, jobs: int = 1, executor: Any = None
    ) -> None:
        self.parameters = tuple(predictor.space.ranges)
        self.times, self.outputs = outputs.times, tuple(outputs.columns)
        self._predictor, self._outputs = predictor, outputs
        self._parallel = {"jobs": jobs, "executor": executor}
        self._reals = reals(predictor.space)
        self._plain = len(self._reals) == len(self.parameters)
        ends = [self._reals.get(name, (0.0, 0.0)) for name in self.parameters]
        self._low, self._high = zip(*ends, strict=True)
        self._folded: list[_Folded] = []
        fields = [output.root.names("field") for output in outputs.outputs]
        simple = all(
            o.instantaneous and len(f) == 1 for o, f in zip(outputs.outputs, fields, strict=True)
        )
        fixed = is_linear(outputs.space) and not outputs.space.moves
        fixed &= all(map(predictor.data.constraints.keys().isdisjoint, fields))
        if simple and fixed and self._plain and (maps := predictor.parameter_maps):
            names = dict.fromkeys(name for (name,) in fields)
            self._folded = [_Folded(maps[name], outputs, name) for name in names]
        alone = len(self._folded) == 1 and all(output.linear for output in outputs.outputs)
        self._linear = self._folded[0].linear if alone else None
        shape = len(self.times), len(self.outputs)
        self._shapes = {1: shape, 2: (1, *shape)}

    def __call__(self, X: ArrayLike | Point) -> Floats:
        """The outputs `(n, times, outputs)`; `(times, outputs)` for one row.

        Args:
            X: The parameters `(n, parameters)`, or one row, which may also be a mapping. A choice
                among texts is given by its text, or by its place in the list, from 0.

        Raises:
            SolverError: If a coarse run fails.
        """
        # An optimiser's call, for which the general way's few lines would cost as much again.
        if self._linear and type(X) is not np.ndarray and isinstance(X, list | tuple):
            X = frozen(X, "X")
        if self._linear and type(X) is np.ndarray and X.dtype.kind == "f":
            d = len(self._low)
            if X.shape in ((d,), (1, d)) and self._within(row := X.ravel().tolist()):
                return self._linear.one(row, self._shapes[X.ndim])
        return self._each(X, _Folded.values, self._solved, ())

    def jacobian(self, X: ArrayLike | Point) -> Floats:
        """The outputs' derivatives, with a last axis for the parameters.

        Those of fields are analytic if the model needs no solver. The others are second-order
        differences that stay in the trained range. A choice, an integer, a load, and a parameter
        that training never varied, get 0.

        Args:
            X: As for the function itself.
        """
        return self._each(X, _Folded.slopes, self._differences, (len(self.parameters),))

    def _each(self, X: Any, fill: Any, solve: Any, more: tuple[int, ...]) -> Floats:
        d = len(self.parameters)
        if not (type(X) is np.ndarray and X.dtype == np.float64):
            if hasattr(X, "columns") and set(X.columns) >= set(self.parameters):  # a pandas table
                X = X[list(self.parameters)]
            elif hasattr(X, "keys") and not hasattr(X, "columns"):
                X = list(checked_point(X, self._predictor.space.ranges).values())
            X = frozen(X, "X") if self._plain else np.array(X, dtype=object)
        if X.ndim > 2 or (X.shape[-1:] or (1,)) != (d,):
            names = ", ".join(self.parameters)
            raise InputError(f"X must have shape (n, {d}) or ({d},), for {names}; not {X.shape}")
        rows = X.reshape(-1, d)
        shape = len(rows), len(self.times), len(self.outputs), *more
        if len(rows) and not self._folded:
            result = solve(self._predictor.checked(self._points(rows)))
        else:
            self._check(rows)
            if self._linear and not more:
                result = self._linear.many(rows).reshape(shape)
            else:
                result = np.empty(shape)
                for part, n in itertools.product(self._folded, range(0, len(rows), _ROWS)):
                    fill(part, rows[n : n + _ROWS], result[n : n + _ROWS])
        if not np.isfinite(result).all():
            for c, name in enumerate(self.outputs):
                warn_of_gaps(name, result[:, :, c], self._points(rows))
        return np.asarray(result if X.ndim == 2 else result[0])

    def _check(self, rows: Floats) -> None:
        """Warn of rows outside the range, and refuse NaN."""
        ends = rows.tolist() if len(rows) < 2 else [[*map(end, rows.T)] for end in (np.min, np.max)]
        if not all(map(self._within, ends)):
            self._predictor.checked(self._points(rows))

    def _within(self, row: list[float]) -> bool:
        return all(map(operator.le, self._low, row)) and all(map(operator.le, row, self._high))

    def _points(self, rows: Any) -> list[Point]:
        points = [dict(zip(self.parameters, row, strict=True)) for row in rows.tolist()]
        for name, kind in self._predictor.space.ranges.items():
            if isinstance(kind, Choice) and isinstance(kind.choices[0], str):
                places = dict(enumerate(kind.choices))
                for mu in points:
                    mu[name] = places.get(mu[name], mu[name]) if is_number(mu[name]) else mu[name]
        return list(points)

    def _solved(self, points: Sequence[Point]) -> Floats:
        ranks: dict[tuple[Any, ...], int] = {}
        index = [ranks.setdefault(tuple(mu.values()), len(ranks)) for mu in points]
        unique = list(dict(zip(index, points, strict=True)).values())
        if not self._outputs.need_fields:
            parts = (unique[n : n + _BATCH] for n in range(0, len(unique), _BATCH))
            return np.vstack([self._outputs.values(part, []) for part in parts])[index]
        values, failures = np.empty((len(unique), len(self.times), len(self.outputs))), []
        waiting: dict[int, Solution] = {}
        size = len(self._predictor.times) * sum(f.size for f in self._predictor.data.fields)
        batch = 1 if self._outputs.space.moves else int(np.clip(_BATCH_VALUES // size, 1, _BATCH))
        with Runner(**self._parallel) as runner:
            for done, (k, result) in enumerate(self._predictor.stream(unique, runner), 1):
                if isinstance(result, Solution):
                    waiting[k] = result
                else:
                    failures.append(str(result))
                if waiting and (len(waiting) == batch or done == len(unique)):
                    solutions = list(waiting.values())
                    try:
                        found = self._outputs.values([s.mu for s in solutions], solutions)
                    except Outside as error:
                        raise Outside(f"at {show(solutions[0].mu)}: {error}") from error
                    values[list(waiting)], waiting = found, {}
        if failures:
            raise combined(failures, len(unique))
        return values[index]

    def _differences(self, points: Sequence[Point]) -> Floats:
        """The parabola through each point and two neighbours. At an edge all move inwards."""
        step, nodes, terms = difference_step(self._predictor), [], []
        for n, mu in enumerate(points):
            for i, name in enumerate(self.parameters):
                low, high = self._low[i], self._high[i]
                if low == high:
                    continue
                x, h = mu[name], step * (high - low)
                if name in self._predictor.space.log:
                    h = step * math.log(high / low) * max(x, low)
                    h = min(h, max(x - low, high - x) / 2)
                shift = int(x - h < low) - int(x + h > high)
                if self._outputs.space.moves and not shift:  # a wall may move past a probe
                    below, above = (self._probed({**mu, name: x + s * h}) for s in (-1, 1))
                    shift = above - below
                for s, weight in (-1, -shift - 0.5), (0, 2 * shift), (1, 0.5 - shift):
                    if weight:
                        node = float(np.clip(x + (shift + s) * h, min(low, x), max(high, x)))
                        nodes.append({**mu, name: node})
                        terms.append((n, i, weight / h))
        slopes = np.zeros((len(points), len(self.times), len(self.outputs), len(self.parameters)))
        with np.errstate(invalid="ignore"):
            for (n, i, weight), y in zip(terms, self._solved(nodes) if nodes else (), strict=True):
                slopes[n, :, :, i] += weight * y
        return slopes

    def _probed(self, mu: Point) -> bool:
        """Whether the shape at `mu` holds all the probes."""
        source = Predicted(self._predictor.space_at(mu), {})
        try:
            for output in self._outputs.outputs:
                check_places(output, source)
        except Outside:
            return False
        return True

    def __repr__(self) -> str:
        times = f"{len(self.times)} time{'s' * (len(self.times) > 1)}"
        return f"Function({', '.join(self.parameters)} → {', '.join(self.outputs)}; {times})"


class _Folded:
    """The outputs of one field of a model without a solver, folded into its regression.

    The linear ones are k(μ) @ dual @ G + offset @ G, where G holds their values for each of the
    regression's directions, so neither a field nor its coordinates are built for them.
    """

    def __init__(self, regression: ParameterMap, outputs: Outputs, field: str) -> None:
        space, process = outputs.space, regression.process
        ends = np.cumsum([len(output.columns) for output in outputs.outputs])
        places = zip(outputs.outputs, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)
        own = [(output, place) for output, place in places if output.root.names("field") == [field]]
        self._space, self._process, self._times = space, process, len(outputs.times)
        self._field = field
        self._others = [(output, place) for output, place in own if not output.linear]
        self._columns: Any = [c for output, place in own if output.linear for c in place]
        if len(self._columns) == ends[-1]:
            self._columns = slice(None)
        temporal = np.eye(len(space.times)) if regression.temporal is None else regression.temporal
        temporal = outputs.resampled(Values(space.times, temporal))
        self._map = attrs.evolve(regression, temporal=temporal)
        if self._others and self._times < temporal.shape[1]:
            self._map = attrs.evolve(regression, core=temporal @ regression.core, temporal=None)
        G = np.empty((len(regression.offset), 0))
        if linear := [output for output, _ in own if output.linear]:
            size = regression.core.shape[2]
            identity = np.eye(size or 1, size)  # a field that is zero has no coordinate
            functionals = np.hstack([self._read(output, identity) for output in linear])[:size]
            G = self._map.folded(functionals).reshape(len(G), -1)
        self.linear = FoldedMap(process, regression.dual, regression.offset, G)

    def values(self, rows: Floats, out: Floats) -> None:
        """Fill this field's columns of `out` `(rows, times, outputs)`."""
        out[:, :, self._columns] = self.linear.many(rows).reshape(len(rows), self._times, -1)
        if not self._others:
            return
        alpha = np.concatenate(self._map.at(self.linear.kernel(rows)))
        for output, place in self._others:
            out[:, :, place] = self._read(output, alpha).reshape(len(rows), self._times, -1)

    def slopes(self, rows: Floats, out: Floats) -> None:
        """Fill this field's columns of `out` `(rows, times, outputs, parameters)`."""
        for x, dk, J in zip(rows, self._process.gradient(rows).mT, out, strict=True):
            y = self.linear.changes(dk)
            J[:, self._columns] = y.T.reshape(self._times, -1, len(x))
            if not self._others:
                continue
            alpha = self._map.at(self._process.kernel(x[None]))[0]
            changes = attrs.evolve(self._map, offset=0 * self._map.offset).at(dk)
            # The kernel's derivative is exact, so a tiny step along it magnifies no noise.
            lengths = np.linalg.norm(changes, axis=2, keepdims=True)
            h = (
                _TINY_STEP
                * (np.linalg.norm(alpha, axis=1).max() or 1)
                / np.maximum(lengths, 1e-150)
            )
            for output, place in self._others:
                moved = np.concatenate([alpha + h * changes, alpha - h * changes])
                y = self._read(output, np.concatenate(moved)).reshape(2, *h.shape[:2], -1)
                J[:, place] = ((y[0] - y[1]) / (2 * h)).transpose(1, 2, 0)

    def _read(self, output: Expression, alpha: Floats) -> Floats:
        """From coordinates `(rows, size)` to `(rows, columns)`."""
        return evaluate(output, Predicted(self._space, {self._field: alpha}, stacked=True)).values
