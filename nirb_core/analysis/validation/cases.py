"""What a validation finds."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from nirb_core.analysis.validation.outputs import Compared, summary
from nirb_core.data.parameters import Point, show
from nirb_core.model.verdict import Errors
from nirb_core.outputs.learnt import OutputErrors

Found: TypeAlias = Mapping[str, Errors]  # by the names of `COLUMNS`
COLUMNS = ("coarse", "plain", "rectified", "estimate", "projection", "parameters")


@attrs.frozen(repr=False)
class Case:
    """The errors against the fine run at `mu`.

    Attributes:
        coarse: Of the coarse run.
        rectified: Of the model, whatever its method.
        estimate: The model's estimate of `rectified`.
        outputs: For each named output, the `predicted` and the `true` one, and the `error`.

    `coarse` and `plain` are None where no coarse solver may be run. A model whose methods use no
    basis gets `plain`, `projection` and `parameters` when one is first read. That takes the
    training runs and these again: from the store, if `validate` had one, and else from the solvers.
    """

    mu: Point
    _found: Found
    _more: Callable[[], Found] | None = attrs.field(default=None, eq=False)
    outputs: Mapping[str, Compared] = attrs.field(factory=dict, eq=False)

    coarse = property(lambda self: self._found.get("coarse"))
    rectified = property(lambda self: self._found["rectified"])
    estimate = property(lambda self: self._found["estimate"])

    @property
    def plain(self) -> Errors | None:
        """Of NIRB without rectification."""
        return self._all().get("plain")

    @property
    def projection(self) -> Errors | None:
        """Of the fine run's own projection on the global modes."""
        return self._all().get("projection")

    @property
    def parameters(self) -> Errors | None:
        """Of the fine runs interpolated over the parameters; None for a model of file format 1."""
        return self._all().get("parameters")

    def _all(self) -> Found:
        return self._found if self._more is None else self._more()

    def __reduce__(self) -> tuple[Any, ...]:
        return Case, (self.mu, self._found, None, self.outputs)

    def __repr__(self) -> str:
        errors = ", ".join(f"{key}={error!r}" for key, error in self._found.items())
        return f"Case({show(self.mu)}; {errors})"


def found_in(case: Case) -> Found:
    """The errors that are known without further solves."""
    return case._found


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
        known = [column for column in COLUMNS if column in found_in(self.cases[0])]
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
