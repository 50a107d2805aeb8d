"""The versions of the model file, and the steps that bring an old one to the newest.

A step takes the description and the arrays of version n, and returns those of version n + 1.
"""

import re
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

Contents = tuple[dict[str, Any], dict[str, NDArray[Any]]]


def _to_2(description: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Contents:
    names = description["names"]
    names["kernel"] = names.pop("gauge")
    arrays = {re.sub("^gauge/", "kernel/", key): array for key, array in arrays.items()}
    arrays["record/field_l2"] = arrays.pop("record/own")
    return description, arrays


_STEPS = (_to_2,)
FORMAT_VERSION = len(_STEPS) + 1


def migrate(
    version: int, description: dict[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> Contents:
    contents = description, dict(arrays)
    for step in _STEPS[version - 1 :]:
        contents = step(*contents)
    return contents
