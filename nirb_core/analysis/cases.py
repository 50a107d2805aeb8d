"""What a validation finds."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.parameters import Point, show
from nirb_core.method.norms import ModalNorms, ProjectedRuns
from nirb_core.model.verdict import Errors


@attrs.frozen
class Case:
    """The errors against the fine run at `mu`, and the model's `estimate` of the `rectified` one.

    `plain` is NIRB without rectification, and `projection` the fine run's own, on the basis.
    """

    mu: Point
    coarse: Errors
    plain: Errors
    rectified: Errors
    projection: Errors
    estimate: Errors


COLUMNS = ("coarse", "plain", "rectified", "estimate", "projection")


@attrs.frozen(repr=False)
class Validation:
    cases: tuple[Case, ...]

    @property
    def median(self) -> Errors:
        """Of the rectified errors."""
        return Errors(*np.median([case.rectified for case in self.cases], axis=0).tolist())

    @property
    def worst(self) -> Errors:
        return Errors(*np.max([case.rectified for case in self.cases], axis=0).tolist())

    def __str__(self) -> str:
        errors = np.array([[getattr(case, column) for column in COLUMNS] for case in self.cases])
        rows = [(show(case.mu), row) for case, row in zip(self.cases, errors, strict=True)]
        if len(rows) > 1:
            rows += [("median", np.median(errors, axis=0)), ("worst", errors.max(axis=0))]
        width = max(len("h1 error"), *(len(label) for label, _ in rows))
        tables = []
        for i, norm in enumerate(Errors._fields):
            lines = [f"{norm} error".ljust(width) + "".join(f"{name:>12}" for name in COLUMNS)]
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
    alpha: Floats,
    estimates: Floats,
) -> list[Case]:
    """The cases of the rectified coefficients `alpha`."""
    predictions = norms.confine(runs.coarse), alpha, norms.confine(runs.fine)
    squares = [runs.coarse_error, *(runs.errors(prediction, norms) for prediction in predictions)]
    table = np.stack([*(runs.relative(e).max(axis=1) for e in squares), estimates], axis=1)
    return [
        Case(mu, *(Errors(*errors) for errors in row))
        for mu, row in zip(points, table.tolist(), strict=True)
    ]
