"""The mean and the variance of many predictions."""

import math
from collections.abc import Iterable

import numpy as np

from nirb_core.alignment.motion import MOTION, displaced
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import has_geometry, with_points
from nirb_core.data.trajectory import Trajectory
from nirb_core.data.vectors import Vectors
from nirb_core.files.result import Streamed
from nirb_core.model.fields import FineSpace, ReducedField
from nirb_core.model.prediction import Prediction, solution_of
from nirb_core.model.solution import Solution

_BATCH = 32  # predictions that share one pass over the sums
_SMALL = 128  # coordinates: up to here their products take 130 kB a step, whatever the mesh


def statistics(predictions: Iterable[Prediction]) -> Trajectory:
    """The fields `NAME_mean` and `NAME_variance`. The variance divides by the predictions' number.

    Args:
        predictions: Those of one model, equally weighted; a generator will do. If the mesh moves
            with the parameters, each value is followed as it moves, and shown on the model's mesh.
            If it moves in time, the result has the mean motion.
    """
    moments = Moments()
    for prediction in predictions:
        moments.add(solution_of(prediction))
    result = moments.result()
    data = [
        {name: [series[n] for n in range(len(result.times))] for name, series in group.items()}
        for group in (result.point_data, result.cell_data)
    ]
    motion = [result.motion[n] for n in range(len(result.times))] if result.motion else None
    return Trajectory(result.mesh, result.times, *data, motion=motion)


class Moments:
    """Gathers the solutions of one model as they come."""

    def __init__(self) -> None:
        self._space: FineSpace | None = None
        self._sums: dict[str, _Sums] = {}

    def add(self, solution: Solution) -> None:
        space = solution.space.reference
        if self._space is None:
            self._space = space
            for name in space.fields:
                linear = name not in solution.constraints
                self._sums[name] = _Sums(space.field(name), _summed(solution, name), linear)
        if space.fields is not self._space.fields:
            raise InputError("statistics need the predictions of one model")
        if space is not self._space and not np.array_equal(space.times, self._space.times):
            raise InputError("statistics need predictions whose loads last equally long")
        for name, sums in self._sums.items():
            sums.add(_summed(solution, name))

    def result(self) -> Streamed:
        if (space := self._space) is None:
            raise InputError("statistics need at least one prediction")
        # The matrices of `Vectors` may be those of fields, whose names the result lacks.
        result = Streamed(space.mesh if has_geometry(space.mesh) else Vectors(), space.times)
        if motion := self._sums.get(MOTION):
            dim = space.field(MOTION).layout.components
            result.move(dim, lambda steps: displaced(space.mesh, motion.mean(steps)))
            result.mesh = with_points(space.mesh, displaced(space.mesh, motion.mean(slice(1)))[0])
        for name, sums in self._sums.items():
            if name == MOTION:
                continue
            layout = space.field(name).layout
            sums.absorb()
            result.add(f"{name}_mean", layout.location, layout.shape, sums.mean)
            result.add(f"{name}_variance", layout.location, layout.shape, sums.variance)
        return result


def _summed(solution: Solution, name: str) -> Floats:
    """A field's coordinates; or its values, if a constraint changes them."""
    if name not in solution.constraints:
        return solution.coordinates[name]
    return solution.values(name).reshape(len(solution.space.times), -1)


class _Sums:
    """One field's sums about its first prediction, which keeps a small variance from cancelling.

    Few coordinates are summed with their products, and no field is built until the end. Of many,
    those products would outgrow the field, so the squares of its values are summed.
    """

    def __init__(self, field: ReducedField, origin: Floats, linear: bool) -> None:
        times, size = origin.shape
        self._origin, self._count = origin, 0
        self._expand = field.expand if linear else lambda u: u.reshape(-1, *field.layout.shape)
        self._products = size <= _SMALL or size**2 <= math.prod(field.layout.shape)
        self._first = np.zeros((times, size))
        self._second = np.zeros((times, *((size, size) if self._products else field.layout.shape)))
        self._waiting: list[Floats] = []

    def add(self, alpha: Floats) -> None:
        self._count += 1
        self._first += (deviation := alpha - self._origin)
        if not self._products:
            self._second += self._expand(deviation) ** 2
            return
        self._waiting.append(deviation)
        if len(self._waiting) == _BATCH:
            self.absorb()

    def absorb(self) -> None:
        if self._waiting:
            deviations, self._waiting = np.stack(self._waiting, axis=1), []
            self._second += deviations.mT @ deviations

    def mean(self, steps: slice) -> Floats:
        return self._expand(self._origin[steps] + self._first[steps] / self._count)

    def variance(self, steps: slice) -> Floats:
        first, second = self._first[steps] / self._count, self._second[steps] / self._count
        if not self._products:
            return np.maximum(second - self._expand(first) ** 2, 0)
        energy, U = np.linalg.eigh(second - first[:, :, None] * first[:, None])
        spread = (U * np.sqrt(np.maximum(energy, 0))[:, None]).mT
        return np.array([(self._expand(rows) ** 2).sum(axis=0) for rows in spread])
