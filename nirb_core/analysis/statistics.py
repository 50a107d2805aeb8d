"""The mean and the variance of many predictions, gathered in coefficients."""

import functools
from collections.abc import Iterable

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.streamed import Streamed
from nirb_core.model.fields import FineSpace
from nirb_core.model.prediction import Prediction, solution_of
from nirb_core.model.solution import Solution

_BATCH = 32


def statistics(predictions: Iterable[Prediction]) -> Trajectory:
    """The fields `NAME_mean` and `NAME_variance` of one model's predictions, equally weighted."""
    moments = Moments()
    for prediction in predictions:
        moments.add(solution_of(prediction))
    result = moments.result()
    data = [
        {name: [series[n] for n in range(len(result.times))] for name, series in group.items()}
        for group in (result.point_data, result.cell_data)
    ]
    return Trajectory(result.mesh, result.times, *data)


class Moments:
    """Sums about the first prediction, which keeps a small variance from cancelling away."""

    def __init__(self) -> None:
        self._space: FineSpace | None = None
        self._count = 0
        self._waiting: list[Solution] = []
        self._origin: dict[str, Floats] = {}
        self._sums: dict[str, list[Floats]] = {}

    def add(self, solution: Solution) -> None:
        self._space = self._space or solution.space
        if solution.space is not self._space:
            raise InputError("statistics need the predictions of one model")
        self._waiting.append(solution)
        if len(self._waiting) == _BATCH:
            self._absorb(self._space)

    def result(self) -> Streamed:
        if (space := self._space) is None:
            raise InputError("statistics need at least one prediction")
        self._absorb(space)
        result = Streamed(space.mesh, space.times)
        for name, field in space.fields.items():
            for suffix, moment in (("mean", self._mean), ("variance", self._variance)):
                result.add(
                    f"{name}_{suffix}",
                    field.layout.location,
                    field.layout.shape,
                    functools.partial(moment, space, name),
                )
        return result

    def _absorb(self, space: FineSpace) -> None:
        for name, field in space.fields.items() if self._waiting else ():
            alpha = np.stack([p.coordinates[name] for p in self._waiting], axis=1)
            if field.basis.steps is not None:  # a step's own modes are far fewer
                alpha = alpha @ field.basis.steps.mT
            alpha = alpha - self._origin.setdefault(name, alpha[:, :1].copy())
            first, second = self._sums.get(name, (0, 0))
            self._sums[name] = [first + alpha.sum(axis=1, keepdims=True), second + alpha.mT @ alpha]
        self._count += len(self._waiting)
        self._waiting = []

    def _mean(self, space: FineSpace, name: str, steps: slice) -> Floats:
        alpha = self._origin[name][steps] + self._sums[name][0][steps] / self._count
        V = space.fields[name].basis.steps
        return space.fields[name].expand((alpha if V is None else alpha @ V[steps])[:, 0])

    def _variance(self, space: FineSpace, name: str, steps: slice) -> Floats:
        first, second = (total[steps] / self._count for total in self._sums[name])
        energy, U = np.linalg.eigh(second - first.mT @ first)
        spread = (U * np.sqrt(np.maximum(energy, 0))[:, None]).mT
        field = space.fields[name]
        if field.basis.steps is not None:
            spread = spread @ field.basis.steps[steps]
        return np.array([(field.expand(rows) ** 2).sum(axis=0) for rows in spread])
