"""The versions of the model file, and the steps that bring an old one to the newest.

A step takes the description and the arrays of version n, and returns those of version n + 1.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Contents = tuple[dict[str, Any], dict[str, NDArray[Any]]]


def _to_2(about: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Contents:
    """Version 1 knew only the two-grid method, and estimated only all fields together."""
    names, count = about["names"], len(about["layouts"])
    names |= {"kernel": names.pop("gauge"), "maps": [], "fine_files": []}
    arrays = {re.sub("^gauge/", "kernel/", key): array for key, array in arrays.items()}
    for key in ("mesh", "coarse_mesh"):
        arrays[f"{key}/{len(names[key])}"] = arrays.pop(f"{key}/points")
        names[key] = [*(f"cells.{name}" for name in names[key]), "points"]
    arrays["record/field_l2"] = arrays.pop("record/own")
    arrays["record/weights"] = np.tile([1.0, 0, 0], (count, 1))
    arrays["record/alternatives"] = np.full((count, 4), np.nan)

    # A field's estimate follows the joint one, by the ratio of their left-out errors.
    misses, joint = arrays["record/misses"], np.median(arrays["record/held_out"][..., 0].max(1))
    ratios = arrays["record/field_l2"] / (joint or 1) if count > 1 else np.ones(1)
    ends = np.cumsum([len(arrays[f"fields/{i}/stiffness"]) for i in range(count)])
    parts = enumerate(np.split(misses, ends[:-1], axis=2))
    squares = [[np.sum(m**2), np.sum(m @ arrays[f"fields/{i}/stiffness"] * m)] for i, m in parts]
    shares = np.abs(squares) / (np.abs(squares).sum(axis=0) + 1e-300)
    relative = np.append([1, 1], np.repeat(ratios**2, 2)) + 1e-300
    absolute = np.append([1, 1], shares if count > 1 else [1, 1])
    for i, key in enumerate(names["estimator"]):
        if key != "gap":
            x = np.tile(arrays[f"estimator/{i}"], 1 + count)
            factor = {"scale": absolute, "rest": relative, "least": absolute + 1e-100}.get(key, 1)
            arrays[f"estimator/{i}"] = x + np.log(relative) if key == "log_miss" else x * factor
    reason = "That is the only method of the nirb that trained this model."
    return about | {
        "local": {},
        "alignment": {},
        "marks": {},
        "exports": [],
        "reason": reason,
        "notes": [],
    }, arrays


_STEPS = (_to_2,)
FORMAT_VERSION = len(_STEPS) + 1


def migrate(
    version: int, description: dict[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> Contents:
    contents = description, dict(arrays)
    for step in _STEPS[version - 1 :]:
        contents = step(*contents)
    return contents
