"""What a page holds of a model whatever its size: the parameters, the fields and the estimator."""

from typing import Any

import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.analysis.explore.dynamics import system_of
from nirb_core.analysis.explore.packing import packed, packed_process
from nirb_core.data.kinds import Choice, Integer, ends_of
from nirb_core.method.estimate import LEAST_EXCESS
from nirb_core.method.norms import of_fields
from nirb_core.model.data import ModelData
from nirb_core.model.fields import FieldLayout
from nirb_core.model.predictor import GROWTH, Predictor


def description_of(predictor: Predictor) -> dict[str, Any]:
    """`model.js` mirrors the process and the estimator, and `fields.js` the band."""
    data, names = predictor.data, list(predictor.space.ranges)
    content = {
        "parameters": [_parameter(data, name) for name in names],
        "times": packed(predictor.times, "<f8"),
        "cube": {key: packed(value, "<f8") for key, value in data.estimator.cube.items()},
        "local": bool(data.estimator.local),
        "growth": GROWTH,
        "leastExcess": LEAST_EXCESS,
        "fields": [_field(predictor, f) for f in range(len(data.fields))],
    }
    if system := predictor.system:
        order = [names.index(name) for name in sorted(predictor.space.loads)]
        content["system"] = system_of(system) | {"order": order}
    return content


def _parameter(data: ModelData, name: str) -> dict[str, Any]:
    space = data.design.space
    if isinstance(kind := space.ranges[name], Choice):
        return {"name": name, "choices": kind.choices}
    (low, high), integer = ends_of(kind), isinstance(kind, Integer)
    entry = {"name": name, "low": low, "high": high, "log": name in space.log, "integer": integer}
    if name in space.loads:
        load = data.design[0][name]
        entry["load"] = [packed(each, "<f8") for each in (load.times, load.values)]
    return entry


def _field(predictor: Predictor, f: int) -> dict[str, Any]:
    data, (method,) = predictor.data, predictor.data.methods
    (layout, band), name = (data.fields[f].layout, data.fields[f].band), data.names[f]
    resampling, scale = data.alignment.errors, data.alignment.scale
    entry = {
        "name": name,
        "location": layout.location,
        "quantities": _quantities(layout),
        "table": packed(data.estimator.table[:, :, f], "<f8"),
        "tried": float(data.estimator.largest[f]),
        "gain": method.parts[name].gain.tolist(),
        "scale": [1, 1] if scale is None else scale.tolist(),
        "resampling": [0, 0] if resampling is None else of_fields(resampling)[f].tolist(),
        "widths": packed(band.half_width(0.95, np.ones((len(band.spread), 1)))),
    }
    if constraint := data.constraints.get(name):
        partial = name in data.grids.extras.get("support", {})
        entry |= {"bounds": packed([constraint.low, constraint.high], "<f8"), "partial": partial}
    if maps := predictor.parameter_maps:
        least = float(method.state[name]["least"])
        entry |= {"process": packed_process(maps[name]), "least": least}
    elif system := predictor.system:
        part, K = system.decoder.fields[name], system.decoder.stiffness[name]
        entry |= {"columns": [int(part.start), int(part.stop)], "stiffness": packed(K, "<f8")}
    return entry


def _quantities(layout: FieldLayout) -> list[tuple[str, int]]:
    """What can be drawn of a field, each with its component. The length has −1."""
    name, count = layout.name, layout.components // (1 + layout.complex)
    parts = [name] if count == 1 else [f"{name}[{c}]" for c in range(count)]
    if layout.complex:
        parts = [f"{part} {each}" for each in parts for part in ("Re", "Im")]
    length = [(f"|{name}|", -1)] * (len(parts) > 1)
    return [] if name == MOTION else [*length, *((each, c) for c, each in enumerate(parts))]
