"""A table of outputs, their bands and the estimates over many parameters."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import attrs
import numpy as np

from nirb_core.analysis.statistics import Moments
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbError, NirbWarning
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.files.tables.points import read_point_table
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.outputs import Outputs, band_columns, band_ends
from nirb_core.model.verdict import Errors
from nirb_core.outputs.evaluation import Outside
from nirb_core.running.runner import Runner


@attrs.frozen(eq=False)
class Sweep:
    """`values`, `low` and `high` are `(points, times, columns)`, and NaN where a shape does not
    hold a probe, or a field is not known. `failures` has causes by index.
    """

    points: Sequence[Point]
    times: Floats
    columns: list[str]
    values: Floats
    low: Floats
    high: Floats
    estimates: Floats
    failures: dict[int, str]

    def table(self, labels: Mapping[str, list[str]]) -> tuple[list[str], Iterator[list[object]]]:
        """The header and the rows. Bands and `labels` come last: programs may count the columns."""
        header = [
            *self.points[0],
            "output_time" if "time" in self.points[0] else "time",
            *self.columns,
            *(f"estimate_{norm}" for norm in Errors._fields),
            *["error"] * bool(self.failures),
            *band_columns(self.columns),
        ]
        for name in labels:
            while name in [*header, "error"]:  # as when a sweep's own table is swept again
                name = f"table_{name}"
            header.append(name)
        return header, self._rows(labels)

    def _rows(self, labels: Mapping[str, list[str]]) -> Iterator[list[object]]:
        width = len(self.columns)
        for k, mu in enumerate(self.points):
            texts = [column[k] for column in labels.values()]
            if k in self.failures:
                cause = self.failures[k].split("\n")[0]
                yield [*mu.values(), *[None] * (width + 3), cause, *[None] * (2 * width), *texts]
                continue
            middle = [*self.estimates[k].tolist(), *[None] * bool(self.failures)]
            columns = self.times, self.values[k], band_ends(self.low[k], self.high[k])
            for t, values, ends in zip(*(column.tolist() for column in columns), strict=True):
                row = [*mu.values(), t, *values, *middle, *ends, *texts]
                yield [None if isinstance(x, float) and math.isnan(x) else x for x in row]


def sweep(
    model: Model,
    points: Sequence[Point],
    outputs: Outputs,
    runner: Runner,
    moments: Moments | None,
    level: float = 0.95,
) -> Sweep:
    """Predict at each point, and keep only the outputs. `moments` is given each prediction."""
    tables = np.zeros((3, len(points), len(outputs.times), len(outputs.columns)))
    ends = np.cumsum([0, *(len(output.columns) for output in outputs.outputs)])
    estimates, failures = np.zeros((len(points), 2)), {}
    for k, result in predictor_of(model).stream(points, runner):
        if isinstance(result, NirbError):
            failures[k] = str(result)
            continue
        for output, first, last in zip(outputs.outputs, ends, ends[1:], strict=False):
            try:
                tables[:, k, :, first:last] = outputs.interval(output, result, level)
            except Outside:
                tables[:, k, :, first:last] = np.nan
            except NirbError as error:
                failures[k] = str(error)
        estimates[k] = result.estimate
        if moments:
            moments.add(result)
    failures = dict(sorted(failures.items()))
    values, low, high = outputs.with_gaps(tables, points)
    return Sweep(points, outputs.times, outputs.columns, values, low, high, estimates, failures)


def read_labelled(path: Path, space: ParameterSpace) -> tuple[list[Point], dict[str, list[str]]]:
    """The points of a CSV file, and the text of its other columns."""
    table, points = read_point_table(path, space.ranges)
    # Text is plainly a label, but numbers may be meant as a parameter that the model lacks.
    if numeric := [name for name, column in table.labels.items() if all(map(_numeric, column))]:
        message = f"{path}: these columns are copied, but not used: {', '.join(numeric)}"
        warnings.warn(message, NirbWarning, stacklevel=2)
    return points, dict(table.labels)


def _numeric(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True
