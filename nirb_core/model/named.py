"""A model's named outputs, put to work."""

import functools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.complex_values import as_complex, in_parts
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.parameters import ParameterSpace, Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.constraints import Constraint
from nirb_core.model.fields import FineSpace
from nirb_core.model.predicted import predicted_scope, source_of
from nirb_core.model.solution import Solution
from nirb_core.outputs.expression import Expression, Node
from nirb_core.outputs.learning import Interval, predicted, unit_rows
from nirb_core.outputs.learnt import Learnt, Output, OutputErrors, output_of, rows
from nirb_core.outputs.named import Declared, Definition, Measured, checked_definitions
from nirb_core.outputs.series import Values
from nirb_core.outputs.sites import Geometry

# Each gives a value that its argument takes somewhere, or a mean of such.
_WITHIN = ("index", "at", "mean", "max", "min", "peak", "trough", "last", "average")


class Named:
    """The outputs' `definitions`, and what has been `learnt` of them.

    A definition of None is a Python function that a loaded model lacks. Its output takes the route
    that needs no run.
    """

    def __init__(
        self,
        learnt: Mapping[str, Learnt],
        definitions: Mapping[str, Definition | None],
        fine_space: FineSpace,
        space: ParameterSpace,
        constraints: Mapping[str, Constraint] | None = None,
    ) -> None:
        self._constraints = constraints or {}
        self.learnt, self.definitions = learnt, definitions
        self._fine_space, self._space = fine_space, space
        self._coarse_geometry: Geometry | None = None

    @functools.cached_property
    def declared(self) -> Declared:
        """The outputs that a predicted field can give."""
        return Declared(self.definitions, predicted_scope(self._fine_space, self._space))

    @functools.cached_property
    def lost(self) -> list[str]:
        """The outputs that lack their function, and those whose text holds the name of one."""
        lost: list[str] = []
        for name, text in self.definitions.items():
            if text is None or (
                isinstance(text, str) and lost and {*re.findall(r"[\w.]+", text)} & {*lost}
            ):
                lost.append(name)
        return lost

    def route(self, name: str) -> str | None:
        """The one that the output takes, unless a run lacks what it needs; None if it has none."""
        routes = self.learnt[name].routes
        return next((r for r in routes if name not in self.lost or r == "parameters"), None)

    def limits(self, node: Node) -> Constraint:
        """The bounds that an expression inherits from its field.

        Values within bounds can still give an output beyond them: by a regression, by a
        reconstruction in a cell, or by interpolation in time.
        """
        if node.op == "field" and node.value not in self._fine_space.extras.get("support", {}):
            return self._constraints.get(node.value, Constraint())
        if node.op == "output":
            return self._limits_of(node.value)
        within = node.op in _WITHIN and len(node.arguments) == 1
        return self.limits(node.arguments[0]) if within else Constraint()

    def root_of(self, name: str) -> Node | None:
        """The output's expression; None for a function, or if no predicted field gives it."""
        definition = self.declared.definitions.get(name)
        return definition.root if isinstance(definition, Expression) else None

    def _limits_of(self, name: str) -> Constraint:
        root = self.root_of(name)
        return Constraint() if root is None else self.limits(root)

    def errors(self) -> dict[str, OutputErrors]:
        return {name: each.errors(self.route(name)) for name, each in self.learnt.items()}

    def of_coarse(self, run: Trajectory, mu: Point) -> dict[str, Values | None]:
        """The guides that a coarse run gives, on its own mesh and times."""
        useless = {name for name, each in self.learnt.items() if "coarse" not in each.routes}
        if not (names := [name for name in self.definitions if name not in useless]):
            return {}
        # A run from the store has real parts where one from its solver is complex.
        run, fields = in_parts(run), self._fine_space.fields.items()
        paired = {name: f.layout.shape[1:] for name, f in fields if f.layout.complex}
        run = as_complex(run, [n for n in run.fields if run[n].shape[2:] == paired.get(n)])
        measured = Measured.of(self.definitions, run, mu, self._space, self._coarse_geometry)
        self._coarse_geometry = measured.source.geometry(0)
        return {name: measured.if_possible(name) for name in names}

    def of_field(self, solution: Solution) -> Measured:
        return Measured(self.declared, source_of(solution), solution.mu, solution.trajectory)

    def intervals(
        self, name: str, points: Sequence[Point], solutions: Sequence[Solution], level: float
    ) -> tuple[Floats | None, Interval]:
        """The output's times, and its interval `(points, times)`.

        The route "parameters" needs no `solutions`. Under loads each point has times of its own,
        so only one may be given.
        """
        learnt = self.learnt[name]
        times = [learnt.times]

        def guide_of(route: str) -> Floats | None:
            get: Callable[[Solution], Values | None] = {
                "field": lambda s: self.of_field(s).if_possible(name),
                "coarse": lambda s: s.guides.get(name),
            }[route]
            if len(found := [v for v in map(get, solutions) if v is not None]) < len(points):
                return None
            if learnt.table.X is None:
                times[0] = found[0].times
            return rows(found, times[0])

        X = unit_rows(self._space, points)
        end = learnt.table.end if learnt.table.X is not None else np.inf
        if (interval := predicted(learnt.routes, X, guide_of, end, level)) is None:
            cause = "this run does not hold what it needs, and the parameters alone do not give it"
            if self.route(name) is None:
                cause = "its Python function is needed: give it again, as load(…, outputs={…})"
            elif "field" in learnt.routes and solutions:
                self.of_field(solutions[0]).or_gap(name)  # its own error says more
            raise InputError(f"the output {name!r}: {cause}")
        if any(departures := [2 * each.departure for each in solutions]):  # two deviations
            own = np.abs(np.nan_to_num(interval.value, posinf=0, neginf=0)).max(axis=1)
            more = (departures * np.maximum(own, learnt.size))[:, None]
            interval = Interval(interval.value, interval.low - more, interval.high + more)
        if self._constraints:
            interval = Interval(*map(self._limits_of(name).clip, interval))
        return times[0], interval

    def output(self, name: str, solution: Solution) -> Output:
        times, interval = self.intervals(name, [solution.mu], [solution], 0.95)
        return output_of(times, *(each[0] for each in interval))

    def outputs(self, solution: Solution) -> dict[str, Output]:
        """One that cannot be had is NaN, with a warning, so that it does not cost the others."""
        found, errors = {}, []
        for name in self.learnt:
            try:
                found[name] = self.output(name, solution)
                warn_of_gaps(name, np.reshape(found[name].value, (1, -1)), [solution.mu])
            except InputError as error:
                found[name] = Output(np.nan, -np.inf, np.inf)
                errors.append(error)
        for cause in errors:
            if len(errors) == len(found):
                raise cause
            warnings.warn(f"NaN is given for {cause}", NirbWarning, stacklevel=5)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Named, (
            self.learnt,
            self.definitions,
            self._fine_space,
            self._space,
            self._constraints,
        )


def warn_of_gaps(name: str, values: Floats, points: Sequence[Point]) -> None:
    """Tell of the `values` `(points, …)` that are not finite."""
    gaps = ~np.isfinite(values.reshape(len(points), -1)).all(axis=1)
    if gaps.any():
        more = f" and at {gaps.sum() - 1} more points" * bool(gaps.sum() > 1)
        cause = "its level is not crossed between the first and the last time, or it divides by 0"
        if np.isnan(values[gaps.argmax()]).any():
            cause = "it reads a point outside this shape, or its arithmetic has no result"
        message = (
            f"{name!r} has no finite value at {show(points[int(gaps.argmax())])}{more}: {cause}"
        )
        warnings.warn(message, NirbWarning, stacklevel=4)


def functions_again(learnt: Mapping[str, Learnt], given: Any) -> dict[str, Definition]:
    """The functions among the outputs that are `given` to a loaded model."""
    outputs = checked_definitions(given)
    for name, definition in outputs.items():
        if name not in learnt:
            advice = "To add an output, train again: the runs come from the store."
            raise InputError(f"{unknown('output', name, learnt)} {advice}")
        if (definition if isinstance(definition, str) else None) != learnt[name].text:
            was = "a function" if learnt[name].text is None else repr(learnt[name].text)
            raise InputError(f"the output {name!r} was trained as {was}")
    return outputs
