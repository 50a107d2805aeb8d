"""Arrays as the page's JSON holds them. `arrays.js` unpacks them."""

import base64
from typing import Any

import attrs
import numpy as np

from nirb_core.method.regressions.parameter_map import ParameterMap


def packed(values: Any, dtype: str = "<f4") -> dict[str, Any]:
    array = np.ascontiguousarray(values, dtype)
    return {
        "dtype": dtype[1:],
        "shape": array.shape,
        "base64": base64.b64encode(array.tobytes()).decode(),
    }


def packed_process(regression: ParameterMap) -> dict[str, Any]:
    return {key: packed(value, "<f8") for key, value in attrs.asdict(regression.process).items()}


def packed_map(regression: ParameterMap, dtype: str = "<f4") -> dict[str, Any]:
    """The dual weights cancel in all but their last digits, so they keep double precision."""
    doubles = {key: packed(getattr(regression, key), "<f8") for key in ("dual", "offset")}
    return {**doubles, "core": packed(regression.core, dtype)}


def packed_mean(regression: ParameterMap, dtype: str = "<f4") -> dict[str, Any]:
    """A whole map, without what only its standard deviation needs."""
    process = attrs.evolve(regression.process, factor=np.empty((0, 0)))
    lighter = attrs.evolve(regression, process=process)
    return {"process": packed_process(lighter), **packed_map(lighter, dtype)}
