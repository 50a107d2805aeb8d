"""What a validation finds."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np

from nirb_core.analysis.validation.outputs import Compared, summary
from nirb_core.data.parameters import Point, show
from nirb_core.model.verdict import Errors
from nirb_core.outputs.learnt import OutputErrors

Found: TypeAlias = Mapping[str, Errors]  # by the names of `COLUMNS`
COLUMNS = ("coarse", "plain", "rectified", "estimate", "projection", "parameters")
_BASELINES = ("plain", "projection", "parameters")


@attrs.frozen(repr=False)
class Case:
    """The errors against the fine run at `mu`.

    Attributes:
        coarse: Of the coarse run.
        plain: Of NIRB without rectification.
        rectified: Of the model, whatever its method.
        projection: Of the fine run's own projection on the global modes.
        estimate: The model's estimate of `rectified`.
        parameters: Of the fine runs interpolated over the parameters; None for file format 1.
        outputs: For each named output, the `predicted` and the `true` one, and the `error`.

    `coarse` and `plain` are None where no coarse solver may be run. A model whose methods use no
    basis gets `plain`, `projection` and `parameters` when one is first read, copied or compared.
    That takes the training runs and these again: from the store, if `validate` had one, and else
    from the solvers. Printing shows what is known.
    """

    mu: Point
    coarse: Errors | None
    plain: Errors | None
    rectified: Errors
    projection: Errors
    estimate: Errors
    parameters: Errors | None
    outputs: Mapping[str, Compared] = attrs.field(factory=dict, eq=False)

    if not TYPE_CHECKING:  # a type checker would let any attribute pass

        def __getattribute__(self, name):
            value = object.__getattribute__(self, name)
            if not isinstance(value, _Deferred):
                return value
            found = value.find()
            for key in _BASELINES:
                object.__setattr__(self, key, found.get(key))
            return found.get(name)

    def __repr__(self) -> str:
        errors = ", ".join(f"{key}={error!r}" for key, error in found_in(self).items())
        return f"Case({show(self.mu)}; {errors})"


@attrs.frozen
class _Deferred:
    find: Callable[[], Found]


def case_of(
    mu: Point,
    found: Found,
    outputs: Mapping[str, Compared],
    more: Callable[[], Found] | None = None,
) -> Case:
    """`more` gives the errors of the baselines, when one is first read."""
    errors: dict[str, Any] = {key: found.get(key) for key in COLUMNS}
    errors |= dict.fromkeys(_BASELINES, _Deferred(more)) if more else {}
    return Case(mu, **errors, outputs=outputs)


def found_in(case: Case) -> Found:
    """The errors that are known without further solves."""
    held = {key: object.__getattribute__(case, key) for key in COLUMNS}
    return {key: value for key, value in held.items() if not isinstance(value, _Deferred | None)}


@attrs.frozen(repr=False)
class Validation:
    """The `cases`, one for each point. Print it for a table."""

    cases: tuple[Case, ...]

    @property
    def median(self) -> Errors:
        """Of the rectified errors."""
        return Errors(*np.median([case.rectified for case in self.cases], axis=0).tolist())

    @property
    def worst(self) -> Errors:
        """Of the rectified errors, in each norm."""
        return Errors(*np.max([case.rectified for case in self.cases], axis=0).tolist())

    @property
    def outputs(self) -> Mapping[str, OutputErrors]:
        """Each named output's relative errors, and how often its interval holds the truth."""
        return summary([case.outputs for case in self.cases])

    def __str__(self) -> str:
        found = [found_in(case) for case in self.cases]
        known = [column for column in COLUMNS if all(column in each for each in found)]
        errors = np.array([[getattr(case, column) for column in known] for case in self.cases])
        rows = [(show(case.mu), row) for case, row in zip(self.cases, errors, strict=True)]
        if len(rows) > 1:
            rows += [("median", np.median(errors, axis=0)), ("worst", errors.max(axis=0))]
        width = max(len("h1 error"), *(len(label) for label, _ in rows))
        tables = []
        for i, norm in enumerate(Errors._fields):
            lines = [f"{norm} error".ljust(width) + "".join(f"{name:>12}" for name in known)]
            lines += [key.ljust(width) + "".join(f"{e:12.2e}" for e in x[:, i]) for key, x in rows]
            tables.append("\n".join(lines))
        tables.append("\n".join(f"Output {name}: {e}" for name, e in self.outputs.items()))
        return "\n\n".join(filter(None, tables))

    def __repr__(self) -> str:
        summary = f"median h1 {self.median.h1:.1e}, worst {self.worst.h1:.1e}"
        return f"Validation({len(self.cases)} cases; {summary})"
