"""How small a variation of an output a model can tell from its own error, and from round-off."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.parameters import Point
from nirb_core.model.outputs import Outputs
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.running.runner import Runner

_ROUND_OFF = 1e-9  # of a field's size at that time
_SLIGHT = 1e-3  # of an output's largest deviation over all the model's times
_LEEWAY = 3  # an estimate is good to about this factor


def resolution(
    predictor: Predictor, outputs: Outputs, points: Sequence[Point], jobs: int, executor: Any
) -> tuple[Floats, Floats]:
    """The deviations `(times, columns)` that count as none, and the model's error, about `points`.

    A deviation counts as none if it is round-off of the field, or if it is both slight and within
    the model's error, as that of a fixed initial value is. Neither figure depends on the other
    times that are asked for.
    """
    with Runner(jobs=jobs, executor=executor) as runner:
        solutions = [s for _, s in predictor.stream(points, runner) if isinstance(s, Solution)]
    always = Outputs(outputs.space, outputs.outputs, outputs.space.times)
    largest = np.std([always.of(s) for s in solutions], axis=0).max(axis=0)
    error = np.median([_error(predictor, outputs, s) for s in solutions], axis=0)
    size = np.max([_field_sizes(outputs, s) for s in solutions], axis=0)
    return np.maximum(_ROUND_OFF * size, np.minimum(_LEEWAY * error, _SLIGHT * largest)), error


def _error(predictor: Predictor, outputs: Outputs, at: Solution) -> Floats:
    """By how much the left-out errors of the nearest runs change the outputs."""
    patterns, weights = predictor.error_patterns(at, at.coordinates, count=4)
    changes = [
        outputs.of(attrs.evolve(at, coordinates={f: at.coordinates[f] + miss[f] for f in miss}))
        for miss in patterns
    ]
    return np.asarray(np.sqrt(np.tensordot(weights, np.square(changes - outputs.of(at)), 1)))


def _field_sizes(outputs: Outputs, at: Solution) -> Floats:
    """The root mean square `(times, columns)` of each output's field, in the output's units."""
    columns = []
    for output in outputs.outputs:
        field = at.space.reference.field(output.field)
        rms = field.l2(outputs.at_times(at.coordinates[output.field])) / np.sqrt(field.volume)
        size = rms * (field.volume if output.kind == "integral" else 1)
        columns += [size] * len(output.columns(outputs.space))
    return np.column_stack(columns)
