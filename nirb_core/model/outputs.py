"""Values at points, integrals and means, as columns of a table over time."""

from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.errors import InputError
from nirb_core.method.interpolators import Quadratic
from nirb_core.model.fields import FineSpace
from nirb_core.model.solution import Solution
from nirb_core.running.times import time_slack


@attrs.frozen
class Output:
    kind: Literal["probe", "integral", "mean"]
    field: str
    point: tuple[float, ...] = ()

    def functional(self, space: FineSpace) -> Floats:
        """The output's value for each of its field's coordinates, `(size, components)`."""
        field = space.field(self.field)
        if self.kind == "probe":
            return space.modes_at(self.field, [self.point])[:, 0]
        return field.integrals / (field.volume if self.kind == "mean" else 1)

    def columns(self, count: int) -> list[str]:
        names = [f"{self.field}[{c}]" for c in range(count)] if count > 1 else [self.field]
        if self.kind == "probe":
            return [f"{name}({' '.join(f'{x:.10g}' for x in self.point)})" for name in names]
        return [f"{self.kind}({name})" for name in names]


class Outputs:
    """Checks the `outputs` and the `times` against the model before anything is solved."""

    def __init__(self, space: FineSpace, outputs: Sequence[Output], times: Sequence[float]) -> None:
        self.times = np.array(times)
        self._weights = at_times(space, self.times)
        self._functionals = [(output, output.functional(space)) for output in outputs]
        self.columns = [
            name for output, F in self._functionals for name in output.columns(F.shape[1])
        ]

    def of(self, solution: Solution) -> Floats:
        """The table `(times, columns)`."""
        values = [solution.coordinates[output.field] @ F for output, F in self._functionals]
        return np.asarray(self._weights @ np.hstack(values))


def at_times(space: FineSpace, times: Floats) -> Matrix:
    """The weights that read a prediction at `times`, which must lie within the model's."""
    first, last = space.times[0], space.times[-1]
    slack = time_slack(space.times)
    if (outside := ~((first - slack <= times) & (times <= last + slack))).any():
        raise InputError(
            f"the time {times[outside.argmax()]:.12g} is outside the model's, "
            f"{first:.12g} to {last:.12g}"
        )
    return Quadratic().weights(space.times, times)
