"""The outputs that a user has named: expressions, and functions of a run."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import frozen
from nirb_core.data.errors import InputError, NirbError
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.outputs.evaluation import Outside, evaluate
from nirb_core.outputs.expression import Expression, Scope, check_syntax, checked
from nirb_core.outputs.series import Values
from nirb_core.outputs.sites import Geometry
from nirb_core.outputs.source import Run, Source, scope_of

Definition: TypeAlias = str | Callable[[Trajectory], ArrayLike]
MAX_OUTPUTS = 200


def checked_definitions(outputs: Any, space: ParameterSpace | None = None) -> dict[str, Definition]:
    """Refuse all that is wrong whatever the runs hold."""
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping):
        raise InputError(f'give the outputs as {{"NAME": "EXPRESSION"}}, not {outputs!r}')
    if len(outputs) > MAX_OUTPUTS:
        raise InputError(f"there are {len(outputs)} outputs; the limit is {MAX_OUTPUTS}")
    for name, definition in outputs.items():
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w.\- ]{0,99}(?<! )", name):
            raise InputError(
                "an output's name must be up to 100 letters, digits, spaces and the signs _ . -, "
                f"and start with a letter; not {name!r}"
            )
        if name == "time" or (space is not None and name in space.ranges):
            other = "the time" if name == "time" else "a parameter"
            raise InputError(f"the output {name!r} has the name of {other}: give it another")
        if isinstance(definition, str):
            try:
                check_syntax(definition)
            except InputError as error:
                raise about(name, error) from None
        elif not callable(definition):
            wanted = "an expression in quotes, or a function of a run"
            raise InputError(f"the output {name!r} must be {wanted}, not {definition!r}")
    return dict(outputs)


def about(name: str, error: InputError) -> InputError:
    """The same error, said of an output."""
    return type(error)(f"the output {name!r}: {error}")


class Declared:
    """Definitions, checked against one `scope`. Each may name those before it.

    Attributes:
        refusals: For each output that this scope cannot give, why not. A definition of None is a
            function that was not passed again.
    """

    def __init__(self, definitions: Mapping[str, Definition | None], scope: Scope) -> None:
        self.definitions: dict[str, Expression | Callable[[Trajectory], ArrayLike]] = {}
        self.refusals: dict[str, InputError] = {}
        timed: dict[str, bool] = {}
        for name, definition in definitions.items():
            try:
                if definition is None:
                    raise InputError("its function is not known")
                if not isinstance(definition, str):
                    self.definitions[name], timed[name] = definition, True
                    continue
                expression = checked(definition, attrs.evolve(scope, outputs=dict(timed)))
                if (count := expression.root.components) > 1:
                    advice = "take one with [0], or their length with norm(…)"
                    raise InputError(f"it has {count} components: {advice}")
                self.definitions[name], timed[name] = expression, expression.root.timed
            except InputError as error:
                self.refusals[name] = about(name, error)


class Measured(dict[str, Values]):
    """The outputs of one run, each evaluated when it is first asked for."""

    def __init__(
        self, declared: Declared, source: Source, mu: Point, run: Callable[[], Trajectory]
    ) -> None:
        self.declared, self.source = declared, source
        self._mu, self._run = mu, functools.cache(run)

    @classmethod
    def of(
        cls,
        definitions: Mapping[str, Definition | None],
        run: Trajectory,
        mu: Point,
        space: ParameterSpace,
        geometry: Geometry | None = None,
    ) -> "Measured":
        return cls(Declared(definitions, scope_of(run, space)), Run(run, geometry), mu, lambda: run)

    def __missing__(self, name: str) -> Values:
        if name in self.declared.refusals:
            raise self.declared.refusals[name]
        definition = self.declared.definitions[name]
        try:
            if isinstance(definition, Expression):
                self[name] = evaluate(definition, self.source, self._mu, self)
            else:
                self[name] = _called(definition, self._run())
        except InputError as error:
            raise about(name, error) from error.__cause__
        return self[name]

    def or_gap(self, name: str) -> Values:
        """NaN if this run's shape does not hold a point that the output reads."""
        try:
            return self[name]
        except Outside:
            return Values(None, np.full((1, 1), np.nan))

    def if_possible(self, name: str) -> Values | None:
        """None if this run lacks what the output needs, as a coarse or a predicted one may."""
        try:
            return self.or_gap(name)
        except InputError:
            return None

    def end(self, name: str) -> float:
        """The last time at which a crossing can be seen; ∞ for any other output."""
        definition = self.declared.definitions[name]
        if not isinstance(definition, Expression) or definition.root.op != "crossing":
            return np.inf
        series = attrs.evolve(definition, root=definition.root.arguments[0])
        try:
            times = evaluate(series, self.source, self._mu, self).times
        except Outside:
            times = self.source.times
        return np.inf if times is None else float(times[-1])


def _called(function: Callable[[Trajectory], ArrayLike], run: Trajectory) -> Values:
    try:
        result = function(run)
    except (Warning, MemoryError):
        raise
    except Exception as error:
        kind = "" if isinstance(error, NirbError) else f"{type(error).__name__}: "
        raise InputError(f"its function failed: {kind}{error}") from error
    values = frozen(result, "its function's result")
    if values.shape not in ((), run.times.shape):
        wanted = f"a number, or one for each of the run's {len(run.times)} times"
        raise InputError(f"its function must return {wanted}; not the shape {values.shape}")
    return Values(run.times if values.ndim else None, values.reshape(-1, 1))
