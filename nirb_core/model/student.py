"""A distilled model: its teacher's, with one other method, which needs no solver."""

import functools
import timeit
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.method.estimate import Estimator
from nirb_core.method.mixture import FittedMethod, Part
from nirb_core.model.fields import ReducedField
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.protocols.recipes import Component


def student_of(
    teacher: Predictor,
    method: Component,
    state: Mapping[str, Any],
    fields: Sequence[ReducedField],
    estimator: Estimator,
    record: Record,
    **changes: Any,
) -> Predictor:
    data, key = teacher.data, f"method {method.label}"
    parts = {field.layout.name: Part(1.0, 0, field.size, np.ones(2)) for field in fields}

    def replaced(table: Mapping[str, Any], value: Any) -> dict[str, Any]:
        others = {kind: each for kind, each in table.items() if not kind.startswith("method ")}
        return others | {key: value}

    origin = attrs.evolve(
        data.origin,
        labels=replaced(data.origin.labels, method.label),
        recipes=replaced(data.origin.recipes, method.recipe),
    )
    # The teacher's estimates hold its error of resampling already.
    data = attrs.evolve(
        data,
        fields=tuple(fields),
        methods=(FittedMethod(method.label, tuple(method.value.needs), state, parts),),
        estimator=estimator,
        record=record,
        origin=origin,
        alignment=attrs.evolve(data.alignment, errors=None, scale=None),
        coarse_samples=None,
        **changes,
    )
    methods = {method.label: method.value}
    model = Predictor(data, methods, teacher.components, teacher.export, teacher.maps)
    once = functools.partial(model.solutions, data.design[:1], [])
    record.seconds[1:] = 0, min(timeit.repeat(once, number=1, repeat=3))
    return model
