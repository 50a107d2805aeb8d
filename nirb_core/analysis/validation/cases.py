"""What a validation finds."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.parameters import Point, show
from nirb_core.method.norms import ModalNorms, ProjectedRuns
from nirb_core.model.verdict import Errors


@attrs.frozen
class Case:
    """The errors against the fine run at `mu`.

    Attributes:
        coarse: Of the coarse run.
        plain: Of NIRB without rectification.
        rectified: Of the model, whatever its method.
        projection: Of the fine run's own projection on the global modes.
        estimate: The model's estimate of `rectified`.
        parameters: Of the fine runs interpolated over the parameters, with no solver.

    `coarse` and `plain` are None for a model that needs no coarse solver and may not run it;
    `parameters` is None for a model of file format 1.
    """

    mu: Point
    coarse: Errors | None
    plain: Errors | None
    rectified: Errors
    projection: Errors
    estimate: Errors
    parameters: Errors | None


COLUMNS = ("coarse", "plain", "rectified", "estimate", "projection", "parameters")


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

    def __str__(self) -> str:
        known = [column for column in COLUMNS if getattr(self.cases[0], column) is not None]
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
        return "\n\n".join(tables)

    def __repr__(self) -> str:
        summary = f"median h1 {self.median.h1:.1e}, worst {self.worst.h1:.1e}"
        return f"Validation({len(self.cases)} cases; {summary})"


def compare(
    points: Sequence[Point],
    runs: ProjectedRuns,
    norms: ModalNorms,
    rectified: Floats,
    parametric: Floats | None,
    estimates: Floats,
    solved: bool = True,
) -> list[Case]:
    """The cases, from the squared errors of the model and of the parameters-only method.

    Unless the coarse solver was `solved`, `runs` holds nothing true of it.
    """
    plain, projection = (runs.errors(norms.confine(Z), norms) for Z in (runs.coarse, runs.fine))
    squares = {"rectified": rectified, "projection": projection, "parameters": parametric}
    squares |= {"coarse": runs.coarse_error, "plain": plain} if solved else {}
    errors = {key: runs.relative(e).max(axis=1) for key, e in squares.items() if e is not None}
    return tabulate(points, errors | {"estimate": estimates})


def tabulate(points: Sequence[Point], errors: Mapping[str, Floats]) -> list[Case]:
    """The cases, from the relative errors `(points, columns)` of those `COLUMNS` that are known."""
    cases = []
    for k, mu in enumerate(points):
        row: dict[str, Any] = dict.fromkeys(COLUMNS)
        row.update((key, Errors(*e[k, :2].tolist())) for key, e in errors.items())
        cases.append(Case(mu, **row))
    return cases
