"""A table of outputs and estimates over many parameters."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from nirb_core.analysis.statistics import Moments
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbError
from nirb_core.data.parameters import Point
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.outputs import Outputs
from nirb_core.model.verdict import Errors
from nirb_core.running.runner import Runner


@attrs.frozen(eq=False)
class Sweep:
    """`values` is `(points, times, columns)`. `failures` maps a point's index to the cause."""

    points: Sequence[Point]
    times: Floats
    columns: list[str]
    values: Floats
    estimates: Floats
    failures: dict[int, str]

    @property
    def header(self) -> list[str]:
        estimates = [f"estimate_{norm}" for norm in Errors._fields]
        return [
            *self.points[0],
            "output_time" if "time" in self.points[0] else "time",
            *self.columns,
            *estimates,
            *["error"] * bool(self.failures),
        ]

    def rows(self) -> Iterator[list[object]]:
        for k, mu in enumerate(self.points):
            if k in self.failures:
                yield [
                    *mu.values(),
                    *[None] * (len(self.columns) + 3),
                    self.failures[k].split("\n")[0],
                ]
                continue
            ending = [*self.estimates[k].tolist(), *[None] * bool(self.failures)]
            for t, values in zip(self.times.tolist(), self.values[k].tolist(), strict=True):
                yield [*mu.values(), t, *values, *ending]


def sweep(
    model: Model, points: Sequence[Point], outputs: Outputs, runner: Runner, moments: Moments | None
) -> Sweep:
    """Predict at each point, and keep only the outputs. `moments` is given each prediction."""
    values = np.zeros((len(points), len(outputs.times), len(outputs.columns)))
    estimates, failures = np.zeros((len(points), 2)), {}
    for k, result in predictor_of(model).stream(points, runner):
        if isinstance(result, NirbError):
            failures[k] = str(result)
            continue
        values[k], estimates[k] = outputs.of(result), result.estimate
        if moments:
            moments.add(result)
    failures = dict(sorted(failures.items()))
    return Sweep(points, outputs.times, outputs.columns, values, estimates, failures)
