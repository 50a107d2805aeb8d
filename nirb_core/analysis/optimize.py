"""The best parameters under constraints, found on the model and checked by the fine solver.

Each round finds the model's optimum, with the constraints held at the safe end of their intervals;
solves there; and lets the outputs learn from that run, which shrinks their intervals near it. The
rounds end when the model sees no further gain over the best run that is feasible.
"""

import functools
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import attrs
import numpy as np

from nirb_core.analysis.problem import Problem, spelt_out, with_declared
from nirb_core.analysis.search import least, merit
from nirb_core.data.arrays import Floats
from nirb_core.data.checks import check_count, is_number
from nirb_core.data.designs import sobol_unit
from nirb_core.data.errors import InputError, NirbError, NirbWarning, SolverError
from nirb_core.data.parameters import ParameterSpace, Point, checked_value, distinct, show
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs.learning import unit_rows
from nirb_core.outputs.learnt import Output, output_of
from nirb_core.outputs.named import Measured
from nirb_core.protocols.recipes import Component, Solver, as_component
from nirb_core.running.failures import combined
from nirb_core.running.progress import showing, track
from nirb_core.running.runner import Runner

_SCREENED = {True: 8, False: 32}  # first points for each parameter, with a solver and without
_FAR = 1e3  # spreads, which stand for a value that is infinite or missing


@attrs.frozen(eq=False, repr=False)
class Optimum:
    """The result of `optimize`. Print it.

    Attributes:
        mu: The best parameters.
        outputs: The named outputs there, and those that the problem spells out.
        solved: Whether `outputs` are the fine solver's own, with no interval. If not, they are
            predicted.
        predicted: What the model gave at `mu` before it knew the fine run there.
        runs: The parameters of each fine run, in order.
        model: The model, whose named outputs have learnt from those runs. Its fields have not.
    """

    mu: Point
    outputs: Mapping[str, Output]
    solved: bool
    predicted: Mapping[str, Output]
    runs: tuple[Point, ...]
    model: Model

    def __str__(self) -> str:
        lines = [f"Optimum: {show(self.mu)}"]
        for name, output in self.outputs.items():
            before = f"solved; predicted {self.predicted[name]}" if self.solved else "predicted"
            lines.append(f"  {name} = {output}, {before}")
        count = f"{len(self.runs)} fine run{'s' * (len(self.runs) != 1)}"
        last = f"Checked in {count}." if self.solved else "The fine solver has not checked it."
        return "\n".join([*lines, last])

    def __repr__(self) -> str:
        return f"Optimum({show(self.mu)}; {'solved' if self.solved else 'predicted'})"


def optimize(
    model: Model,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Iterable[str] = (),
    fixed: Point | None = None,
    fine: Solver | None = None,
    runs: int = 6,
    tolerance: float = 1e-3,
    seed: int = 0,
    store: str | PathLike[str] | None = None,
    progress: bool = False,
) -> Optimum:
    """The parameters in the trained range at which an output is least, or largest.

    Args:
        model: Any model.
        minimize, maximize: One of the two: an output's name, or an expression. It must be a number.
        subject_to: Constraints, such as "warm <= 25" or "1 <= last(heat) <= 2". One on a series
            holds at all its times.
        fixed: The values of parameters that may not change. Each load must be among them.
        fine: The fine solver, as in training. Without it the optimum is only predicted.
        runs: The most fine runs.
        tolerance: The relative gain that is not worth another fine run.
        seed: Of the points from which the search starts.
        store: A folder that keeps the fine runs.
        progress: Whether to draw progress bars on stderr.

    Raises:
        NirbError: If no feasible point is found. It names the nearest.
    """
    problem = Problem.of(minimize, maximize, subject_to)
    solver = None if fine is None else as_component("fine", fine)
    with showing(progress), Runner(store) as runner:
        return optimum_of(model, problem, fixed, solver, runner, runs, tolerance, seed)


def optimum_of(
    model: Model,
    problem: Problem,
    fixed: Point | None,
    fine: Component | None,
    runner: Runner,
    runs: int = 6,
    tolerance: float = 1e-3,
    seed: int = 0,
) -> Optimum:
    check_count("runs", runs, 1, 1000)
    if not (is_number(tolerance) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
    search = _Search(with_declared(predictor_of(model), problem.texts), problem, fixed or {}, seed)
    checks: list[_Check] = []
    best: _Check | None = None
    with track("fine checks", runs) as advance:
        while True:
            mu = search.best("safe")
            if fine is None or fine.precomputed:  # runs made elsewhere cannot be solved anew
                return search.unchecked(mu)
            if search.violation(mu, "safe") > 0:  # the intervals may be all that is in the way
                mu = search.best("value")
            if best and search.gain(mu, best) <= tolerance:
                break
            hopeless = checks and search.violation(mu, "hopeful") > 0
            if hopeless or len(checks) == runs or any(mu == check.mu for check in checks):
                if best is None:
                    raise search.infeasible(checks, exhausted=not hopeless)
                message = (
                    f"after {len(checks)} fine runs the model still expects to gain "
                    f"{search.gain(mu, best):.2%}, at {show(mu)}: allow more runs"
                )
                warnings.warn(message, NirbWarning, stacklevel=3)
                break
            checks.append(search.check(mu, fine, runner))
            feasible = [check for check in checks if merit(check.figures)[0] == 0]
            best = min(feasible, key=lambda check: check.figures[0], default=None)
            advance()
    points = tuple(check.mu for check in checks)
    return Optimum(best.mu, best.solved, True, best.predicted, points, Model(search.predictor))


@attrs.frozen(eq=False)
class _Check:
    """A fine run. `figures` are its objective and its constraints."""

    mu: Point
    figures: Floats
    solved: Mapping[str, Output]
    predicted: Mapping[str, Output]


class _Search:
    """The problem on the model. Predictions are kept: no fine run changes the fields."""

    def __init__(self, predictor: Predictor, problem: Problem, fixed: Point, seed: int) -> None:
        self.predictor, self._problem, space = predictor, problem, predictor.space
        self._fixed = {
            name: checked_value(name, x, space.ranges.get(name)) for name, x in fixed.items()
        }
        for name in space.loads.keys() - fixed.keys():
            raise InputError(f"the load {name!r} cannot be optimised: give it as fixed")
        if not (ranges := {n: kind for n, kind in space.ranges.items() if n not in fixed}):
            raise InputError("every parameter is fixed, so there is nothing to optimise")
        self._free = ParameterSpace(ranges, space.log & set(ranges))
        self._expressions = problem.expressions(predictor)
        self._needed = {
            name for each in self._expressions.values() for name in each.root.names("output")
        }
        count = _SCREENED[predictor.needs_solver] * len(ranges)
        screened = distinct(self._free.from_unit(sobol_unit(len(ranges), count, seed)))
        self._pool: list[Point] = predictor.checked({**self._fixed, **mu} for mu in screened)
        self._solutions: dict[tuple[Any, ...], Solution | NirbError] = {}
        self._known: dict[tuple[Any, ...], dict[str, Output] | None] = {}
        self._searched = False
        found = [problem.figures(each) for each in map(self._outputs, self._pool) if each]
        if not found:
            raise combined([str(error) for error in self._solutions.values()], len(self._pool))
        finite = np.ma.masked_invalid(found)
        spreads = np.maximum(finite.std(axis=0).filled(0), 1e-9 * abs(finite).max(axis=0).filled(0))
        self._spreads = np.where(spreads > 0, spreads, 1)
        self._centre = np.append(finite[:, :1].mean(axis=0).filled(0), np.zeros(len(spreads) - 1))

    def best(self, side: str) -> Point:
        goal = functools.partial(self._goal, side=side)
        starts, radius = (1, 0.05) if self._searched else (2, 0.2)
        self._pool.append(mu := least(goal, self._free, self._pool, starts, radius))
        self._searched = True
        return mu

    def violation(self, mu: Point, side: str) -> float:
        return merit(self._goal(mu, side))[0]

    def gain(self, mu: Point, best: _Check) -> float:
        """Relative to the objective; or to its spread, if it has a large offset or is near 0."""
        if self.violation(mu, "value") > 0:
            return 0.0
        spread, solved = self._spreads[0], best.figures[0]
        predicted = self._goal(mu, "value")[0] * spread + self._centre[0]
        return float((solved - predicted) / np.clip(abs(solved), spread / 10, spread * 10))

    def check(self, mu: Point, fine: Component, runner: Runner) -> _Check:
        """Solve at `mu`, and learn from it."""
        runs = runner.run(fine, [mu], "fine checks")
        if not runs:
            raise combined([message for _, message in runs.failures], 1)
        named, space, solution = self.predictor.named, self.predictor.space, self._solution(mu)
        if isinstance(solution, NirbError):
            raise solution
        predicted = self._reported(solution)
        measured = Measured.of(named.definitions, runs.as_solved(0), mu, space)
        field, x = named.of_field(solution), unit_rows(space, [mu])[0]
        learnt, solved = dict(named.learnt), {}
        for name, each in named.learnt.items():
            if name in named.lost and name not in self._needed:
                continue
            truth = measured.or_gap(name)
            guides = {"coarse": solution.guides.get(name), "field": field.if_possible(name)}
            learnt[name] = each.with_run(x, truth, guides)
            solved[name] = output_of(truth.times, *[truth.values[:, 0]] * 3)
        solved |= spelt_out(self._expressions, solved, solution)
        self.predictor = self.predictor.with_outputs(learnt, named.definitions)
        self._known.clear()
        return _Check(mu, self._problem.figures(solved), solved, predicted)

    def unchecked(self, mu: Point) -> Optimum:
        """The model's own answer, if it is safe."""
        if self.violation(mu, "safe") > 0:
            raise NirbError(
                "no point is feasible at the safe end of the intervals. The nearest is "
                f"{show(mu)}, predicted: {self._problem.told(self._outputs(mu) or {})}"
            )
        solution = self._solution(mu)
        assert isinstance(solution, Solution)
        outputs = self._reported(solution)
        return Optimum(mu, outputs, False, outputs, (), Model(self.predictor))

    def infeasible(self, checks: list[_Check], exhausted: bool) -> NirbError:
        nearest = min(checks, key=lambda check: merit(check.figures / self._spreads))
        cause = "nothing in the trained range is feasible, as far as the model can tell"
        if exhausted:
            cause = f"no feasible point was found in {len(checks)} fine runs"
        told = self._problem.told(nearest.solved)
        return NirbError(f"{cause}. The nearest is {show(nearest.mu)}, solved: {told}")

    def _reported(self, solution: Solution) -> dict[str, Output]:
        named = self.predictor.named
        outputs = {name: named.output(name, solution) for name in named.learnt if named.route(name)}
        return outputs | spelt_out(self._expressions, outputs, solution)

    def _goal(self, mu: Point, side: str) -> Floats:
        if (outputs := self._outputs(mu)) is None:
            return np.full(len(self._spreads), _FAR)
        figures = (self._problem.figures(outputs, side) - self._centre) / self._spreads
        return np.asarray(np.nan_to_num(figures, nan=_FAR).clip(-_FAR, _FAR))

    def _outputs(self, mu: Point) -> dict[str, Output] | None:
        """Those of the problem; None where the coarse solver fails."""
        if (key := tuple(mu.values())) not in self._known:
            self._known[key] = None
            if isinstance(solution := self._solution(mu), Solution):
                outputs = {n: self.predictor.named.output(n, solution) for n in self._needed}
                self._known[key] = outputs | spelt_out(self._expressions, outputs, solution)
        return self._known[key]

    def _solution(self, mu: Point) -> Solution | NirbError:
        if (key := tuple(mu.values())) not in self._solutions:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*outside the trained range", NirbWarning)
                    self._solutions[key] = self.predictor.predict(mu)
            except SolverError as error:
                self._solutions[key] = error
        return self._solutions[key]
