"""A table of outputs, their bands and the estimates over many parameters."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import attrs
import numpy as np

from nirb_core.analysis.statistics import Moments
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbError, NirbWarning
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.files.tables.table import read_table
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.outputs import Outputs, band_columns, band_ends
from nirb_core.model.verdict import Errors
from nirb_core.running.runner import Runner


@attrs.frozen(eq=False)
class Sweep:
    """`values` and `widths` are `(points, times, columns)`. `failures` has causes by index."""

    points: Sequence[Point]
    times: Floats
    columns: list[str]
    values: Floats
    widths: Floats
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
            columns = self.times, self.values[k], band_ends(self.values[k], self.widths[k])
            for t, values, ends in zip(*(column.tolist() for column in columns), strict=True):
                yield [*mu.values(), t, *values, *middle, *ends, *texts]


def sweep(
    model: Model,
    points: Sequence[Point],
    outputs: Outputs,
    runner: Runner,
    moments: Moments | None,
    level: float = 0.95,
) -> Sweep:
    """Predict at each point, and keep only the outputs. `moments` is given each prediction."""
    values, widths = np.zeros((2, len(points), len(outputs.times), len(outputs.columns)))
    estimates, failures = np.zeros((len(points), 2)), {}
    for k, result in predictor_of(model).stream(points, runner):
        if isinstance(result, NirbError):
            failures[k] = str(result)
            continue
        try:
            values[k], widths[k] = outputs.of(result), outputs.half_widths(result, level)
        except NirbError as error:  # a mesh that moves may leave a probe outside
            failures[k] = str(error)
            continue
        estimates[k] = result.estimate
        if moments:
            moments.add(result)
    failures = dict(sorted(failures.items()))
    return Sweep(points, outputs.times, outputs.columns, values, widths, estimates, failures)


def read_labelled(path: Path, space: ParameterSpace) -> tuple[list[Point], dict[str, list[str]]]:
    """The points of a CSV file, and the text of its other columns."""
    table = read_table(path, numbers=list(space.ranges))
    # Text is plainly a label, but numbers may be meant as a parameter that the model lacks.
    if numeric := [name for name, column in table.labels.items() if all(map(_numeric, column))]:
        message = f"{path}: these columns are copied, but not used: {', '.join(numeric)}"
        warnings.warn(message, NirbWarning, stacklevel=2)
    rows = zip(*(table.numbers[name].tolist() for name in space.ranges), strict=True)
    return [dict(zip(space.ranges, row, strict=True)) for row in rows], dict(table.labels)


def _numeric(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True
