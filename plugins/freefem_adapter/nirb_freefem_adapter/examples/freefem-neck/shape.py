"""The maps between the bar of neck.edp and a plain one, 2 long and 1 wide."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def to_plain(points: Array, mu: dict[str, float]) -> Array:
    s = points[:, 0] / mu["length"]
    return np.column_stack([2 * s, points[:, 1] / width(s, mu)])


def from_plain(points: Array, mu: dict[str, float]) -> Array:
    s = points[:, 0] / 2
    return np.column_stack([mu["length"] * s, points[:, 1] * width(s, mu)])


def width(s: Array, mu: dict[str, float]) -> Array:
    return np.asarray(1 - mu["depth"] * np.sin(np.pi * s) ** 4)
