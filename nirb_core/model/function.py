"""A model's outputs as a function on arrays, with its Jacobian."""

import functools
import math
import operator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point, checked_point, show
from nirb_core.method.regressions.gaussian_process import GaussianProcess
from nirb_core.method.regressions.parameter_map import ParameterMap
from nirb_core.model.outputs import Outputs
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.running.failures import combined
from nirb_core.running.runner import Runner

STEP = 1e-3  # of a range, for differences: well above the rounding of values in a solver's files
_SINGLE_STEP = 3e-2  # the cube root of the rounding of a method that works in single precision
_ROWS = 16  # points evaluated together: their kernel's powers stay in the cache
_ROUND_OFF = 1e-14  # of the largest singular value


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
        self._low, self._high = zip(*predictor.space.ranges.values(), strict=True)
        self._folded: list[_Folded] = []
        if (maps := predictor.parameter_maps) and not outputs.space.moves:
            fields = dict.fromkeys(output.field for output in outputs.outputs)
            self._folded = [_Folded(maps[name], outputs, name) for name in fields]
        alone = len(self._folded) == 1 and all(output.linear for output in outputs.outputs)
        self._linear = self._folded[0] if alone else None

    def __call__(self, X: ArrayLike | Point) -> Floats:
        """The outputs `(n, times, outputs)`; `(times, outputs)` for one row.

        Args:
            X: The parameters `(n, parameters)`, or one row, which may also be a mapping.

        Raises:
            SolverError: If a coarse run fails.
        """
        # An optimiser's call, for which the general way's few lines would cost as much again.
        if self._linear and isinstance(X, list | tuple):
            X = frozen(X, "X")
        if self._linear and type(X) is np.ndarray and X.dtype.kind == "f":
            d = len(self._low)
            if X.shape in ((d,), (1, d)) and self._within(row := X.ravel().tolist()):
                y = self._linear.linear([row])
                return y if X.ndim == 2 else y[0]
        return self._each(X, _Folded.values, self._solved, ())

    def jacobian(self, X: ArrayLike | Point) -> Floats:
        """The outputs' derivatives, with a last axis for the parameters.

        They are analytic if the model needs no solver, and else second-order differences that
        stay in the trained range. A parameter that training never varied gets 0.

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
                X = list(checked_point(X, self.parameters).values())
            X = frozen(X, "X")
        if X.ndim > 2 or (X.shape[-1:] or (1,)) != (d,):
            names = ", ".join(self.parameters)
            raise InputError(f"X must have shape (n, {d}) or ({d},), for {names}; not {X.shape}")
        rows = X.reshape(-1, d)
        ends = rows if len(rows) < 2 else np.array([rows.min(axis=0), rows.max(axis=0)])
        if not all(map(self._within, ends.tolist())):
            self._predictor.checked(self._points(rows))  # warns, or refuses NaN
        result = np.empty((len(rows), len(self.times), len(self.outputs), *more))
        if len(rows) and not self._folded:
            result = solve(rows)
        for part in self._folded:
            for n in range(0, len(rows), _ROWS):
                fill(part, rows[n : n + _ROWS], result[n : n + _ROWS])
        return result if X.ndim == 2 else result[0]

    def _within(self, row: list[float]) -> bool:
        return all(map(operator.le, self._low, row)) and all(map(operator.le, row, self._high))

    def _points(self, rows: Floats) -> list[Point]:
        return [dict(zip(self.parameters, row, strict=True)) for row in rows.tolist()]

    def _solved(self, rows: Floats) -> Floats:
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        values, failures = np.empty((len(distinct), len(self.times), len(self.outputs))), []
        with Runner(**self._parallel) as runner:
            for k, result in self._predictor.stream(self._points(distinct), runner):
                if not isinstance(result, Solution):
                    failures.append(str(result))
                    continue
                try:
                    values[k] = self._outputs.of(result)
                except InputError as error:  # a probe that this shape does not hold
                    raise InputError(f"at {show(result.mu)}: {error}") from error
        if failures:
            raise combined(failures, len(distinct))
        return values[index.ravel()]

    def _differences(self, rows: Floats) -> Floats:
        low, high, space = np.array(self._low), np.array(self._high), self._predictor.space
        step = difference_step(self._predictor)
        h = np.tile(step * (high - low), (len(rows), 1))
        for i, name in enumerate(self.parameters):
            if name in space.log:
                h[:, i] = step * math.log(high[i] / low[i]) * np.maximum(rows[:, i], low[i])
        # The parabola through the centre and two neighbours; at an edge all move a step inwards.
        shift = (rows - h < low).astype(float) - (rows + h > high)
        eye = np.eye(len(low))
        if self._outputs.space.moves:  # a wall that moves past a probe is an edge too
            for n, i in np.argwhere((shift == 0) & (h > 0)):
                below, above = (self._probed(rows[n] + s * h[n] * eye[i]) for s in (-1, 1))
                shift[n, i] = above - below
        nodes = np.array([rows[:, None] + ((shift + s) * h)[:, None] * eye for s in (-1, 0, 1)])
        weights = np.array([-shift - 0.5, 2 * shift, 0.5 - shift]) / np.where(h > 0, h, np.inf)
        used = weights != 0
        values = np.zeros((*used.shape, len(self.times), len(self.outputs)))
        if used.any():
            values[used] = self._solved(nodes[used])
        return np.asarray(np.einsum("snp,snpto->ntop", weights, values))

    def _probed(self, row: Floats) -> bool:
        """Whether the shape at `row` holds all the probes."""
        space = self._predictor.space_at(self._points(row[None])[0])
        try:
            for output in self._outputs.outputs:
                if output.kind == "probe":
                    space.sampling(output.field, [output.point])
        except InputError:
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
        ends = np.cumsum([len(output.columns(space)) for output in outputs.outputs])
        places = zip(outputs.outputs, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)
        own = [(output, place) for output, place in places if output.field == field]
        self._space, self._process, self._times = space, process, len(outputs.times)
        self._kernel = _Kernel(process)
        self._extremes = [(output, place) for output, place in own if not output.linear]
        self._columns: Any = [c for output, place in own if output.linear for c in place]
        if len(self._columns) == ends[-1]:
            self._columns = slice(None)
        temporal = np.eye(len(space.times)) if regression.temporal is None else regression.temporal
        temporal = outputs.at_times(temporal)
        self._map = attrs.evolve(regression, temporal=temporal)
        if self._extremes and self._times < temporal.shape[1]:
            self._map = attrs.evolve(regression, core=temporal @ regression.core, temporal=None)
        functionals = [output.functional(space) for output, _ in own if output.linear]
        G = np.empty((len(regression.offset), 0))
        if functionals:
            G = self._map.folded(np.hstack(functionals)).reshape(len(G), -1)
        self._factors = [np.asfortranarray(each) for each in _shortest(regression.dual, G)]
        self._offset = regression.offset @ G

    def linear(self, rows: list[list[float]]) -> Floats:
        """The linear outputs `(rows, times, columns)`."""
        y: Floats = functools.reduce(np.dot, self._factors, self._kernel(rows)) + self._offset
        return y.reshape(len(rows), self._times, -1)

    def values(self, rows: Floats, out: Floats) -> None:
        """Fill this field's columns of `out` `(rows, times, outputs)`."""
        out[:, :, self._columns] = self.linear(rows.tolist())
        if not self._extremes:
            return
        alpha = np.concatenate(self._map.at(self._kernel(rows.tolist())))
        for output, place in self._extremes:
            out[:, :, place] = output.reader(self._space)(alpha).reshape(len(rows), self._times, -1)

    def slopes(self, rows: Floats, out: Floats) -> None:
        """Fill this field's columns of `out` `(rows, times, outputs, parameters)`."""
        for x, dk, J in zip(rows, self._process.gradient(rows).mT, out, strict=True):
            y = functools.reduce(np.dot, self._factors, dk)
            J[:, self._columns] = y.T.reshape(self._times, -1, len(x))
            if not self._extremes:
                continue
            alpha = self._map.at(self._process.kernel(x[None]))[0]
            changes = attrs.evolve(self._map, offset=0 * self._map.offset).at(dk)
            for output, place in self._extremes:
                for n, step in enumerate(alpha):
                    J[n, place] = output.slopes(self._space, step, changes[:, n])


def _shortest(dual: Floats, G: Floats) -> list[Floats]:
    """The product `dual @ G` as one factor, or as two of its rank, whichever is quicker to use."""
    _, sigma, Vt = np.linalg.svd(G, full_matrices=False)
    V, (runs, width) = Vt[sigma > _ROUND_OFF * sigma[:1]], (len(dual), G.shape[1])
    return [dual @ G] if runs * width <= len(V) * (runs + width) else [dual @ (G @ V.T), V]


class _Kernel:
    """`GaussianProcess.kernel`, arranged for a single row, whose cost is in NumPy's calls.

    One product gives all squared distances. Another gives −r, and the real factors of P, which
    are each linear in r², r and 1.
    """

    def __init__(self, p: GaussianProcess) -> None:
        middle = p.centres.mean(axis=0)  # distances from there lose the fewest digits
        maps = [p.shift, p.unit, p.power, p.stretch / p.power, middle]
        self._maps, c = np.column_stack(maps).tolist(), (p.centres - middle).T
        # A little above its round-off, so that no square comes out negative at a centre.
        squares = np.square(c).sum(axis=0) * (1 + 1e-15 * (len(c) + 2))
        self._centres = np.array([*-2 * c, squares, np.ones(c.shape[1])])
        roots = np.roots(p.matern)
        pairs = [[1, -2 * x.real, abs(x) ** 2] if x.imag else [0, 1, -x.real] for x in roots]
        factors = [row for row, x in zip(pairs, roots, strict=True) if x.imag >= 0]
        self._factors = np.array([[0, -1, 0], *factors], dtype=float)
        self._factors[1] *= p.matern[0]

    def __call__(self, rows: list[list[float]]) -> Floats:
        lifted = []
        for row in rows:
            z = [
                size * math.expm1(power * math.log(max((x - shift) / unit, 1e-6))) - middle
                for x, (shift, unit, power, size, middle) in zip(row, self._maps, strict=True)
            ]
            lifted.append([*z, 1.0, math.hypot(*z) ** 2])
        powers = np.empty((3, len(rows), self._centres.shape[1]))
        np.sqrt(np.dot(lifted, self._centres, powers[0]), powers[1])
        powers[2] = 1
        factors = np.dot(self._factors, powers.reshape(3, -1))
        np.exp(first := factors[0], first)
        k: Floats = np.multiply.reduce(factors).reshape(len(rows), -1)
        return k
