"""How small a variation of an output a model can tell from its own error, and from round-off."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.model.outputs import Outputs
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs.expression import Node
from nirb_core.outputs.series import Values
from nirb_core.running.runner import Runner

_ROUND_OFF = 1e-9  # of a field's size at that time
_SLIGHT = 1e-3  # of an output's largest deviation over all the model's times
_SAME_UNITS = {"field", "index", "norm", "at", "mean", "integral", "max", "min"}
_SAME_UNITS |= {"last", "peak", "trough", "average", "+", "-", "negative", "number"}
_LEEWAY = 3  # an estimate is good to about this factor
_UNCOVERED = (
    "the training points lie on a line or a plane, or in one part of the range, so the model "
    'cannot tell what each parameter does elsewhere. Train with "sobol" points'
)


def resolution(
    predictor: Predictor, outputs: Outputs, points: Sequence[Point], jobs: int, executor: Any
) -> tuple[Floats, Floats]:
    """The deviations `(times, columns)` that count as none, and the model's error, about `points`.

    A deviation counts as none if it is round-off of the field, or if it is both slight and within
    the model's error, as that of a fixed initial value is. Neither figure depends on the other
    times that are asked for.
    """
    if predictor.interpolates and len(
        predictor.data.estimator.uncovered(predictor.space.encode(points))
    ):
        warnings.warn(_UNCOVERED, NirbWarning, stacklevel=5)
    with Runner(jobs=jobs, executor=executor) as runner:
        solutions = [s for _, s in predictor.stream(points, runner) if isinstance(s, Solution)]
    always = Outputs(predictor, outputs.outputs, outputs.space.times)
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
    error = np.sqrt(np.tensordot(weights, np.square(changes - outputs.of(at)), 1))
    named = [bool(o.root.names("output")) for o in outputs.outputs for _ in o.columns]
    if any(named):  # those have their own deviation
        _, low, high = outputs.intervals(at, level=0.68)
        error = np.where(named, (high - low) / 2, error)
    return np.asarray(error)


def _field_sizes(outputs: Outputs, at: Solution) -> Floats:
    """The root mean square `(times, columns)` of a field, in the units of a linear output or an
    extreme of it; and of any other output, its own size.
    """
    columns = []
    for output in outputs.outputs:
        size = np.abs(Outputs(outputs.predictor, [output], outputs.times).of(at))
        nodes = list(_spelt_out(output.root, outputs.predictor))
        fields, ops = {n.value for n in nodes if n.op == "field"}, {n.op for n in nodes}
        if len(fields) == 1 and ops <= _SAME_UNITS:
            (name,) = fields
            field, alpha = at.space.reference.field(name), at.coordinates[name]
            if output.instantaneous and output.root.names("field"):
                rms = field.l2(outputs.resampled(Values(at.space.times, alpha)))
            else:
                rms = field.l2(alpha).max(keepdims=True)
            size[:] = rms[:, None] * field.volume ** (0.5 if "integral" in ops else -0.5)
        columns.append(size)
    return np.hstack(columns)


def _spelt_out(root: Node, predictor: Predictor) -> Iterator[Node]:
    """The nodes, with a named output's own in place of its name."""
    for node in root.walk():
        own = predictor.named.root_of(node.value) if node.op == "output" else None
        yield from [node] if own is None else _spelt_out(own, predictor)
