"""Some of the training runs, as a method is given them. They keep the basis of all the runs."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import seal
from nirb_core.data.fitting import FineField, Fit, Mapped, Projection, TrainingRuns

_BY_RUN = ("coefficients", "residual", "cross")


def subset(runs: TrainingRuns, kept: Sequence[int]) -> TrainingRuns:
    kept = list(kept)
    if kept == list(range(len(runs.inputs))):
        return runs

    def part(field: FineField) -> FineField:
        @functools.cache
        def projection() -> Projection:
            whole = field.projection()
            rows = {key: getattr(whole, key)[kept] for key in _BY_RUN}
            return attrs.evolve(whole, **rows)

        return attrs.evolve(field, runs=Mapped(field.runs.__getitem__, kept), projection=projection)

    fields = {name: part(field) for name, field in runs.fields.items()}
    groups = np.unique(runs.groups[kept], return_inverse=True)[1]
    return attrs.evolve(runs, inputs=runs.inputs.take(kept), fields=fields, groups=groups)


def first_runs(fit: Fit, count: int) -> Fit:
    """A fit with its left-out predictions of the first `count` runs alone."""
    keys = "held_out", "spread", "expected"
    rows: Any = {key: {name: a[:count] for name, a in getattr(fit, key).items()} for key in keys}
    return attrs.evolve(fit, **rows)


def at_steps(runs: TrainingRuns, steps: Sequence[int]) -> TrainingRuns:
    """The runs at some of their fine times. The coarse runs stay whole."""
    steps = list(steps)

    def part(field: FineField) -> FineField:
        @functools.cache
        def projection() -> Projection:
            whole = field.projection()
            return attrs.evolve(whole, **{key: getattr(whole, key)[:, steps] for key in _BY_RUN})

        few: Sequence[Any] = Mapped(lambda run: seal(run[steps]), field.runs)
        few = list(few) if field in wanted else few  # a fit reads these several times
        return attrs.evolve(field, runs=few, projection=projection)

    wanted = [runs.fields[name] for name in runs.wanted]
    weights = [W[steps] for W in runs.inputs.weights]
    inputs = attrs.evolve(runs.inputs, times=runs.inputs.times[steps], weights=weights)
    return attrs.evolve(runs, inputs=inputs, fields={n: part(f) for n, f in runs.fields.items()})
