"""Distances between parameter points, in widths of the training runs' range."""

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, State

_DUPLICATE_SPACING = 0.02  # of the spacing of an even design: an even design has no runs this close
_DUPLICATE_VALUES = 0.01  # 0 and 0.001 are no duplicates in [0, 1]: they differ by decades


def reaches_zero(parameters: Floats, bounds: Floats | None = None) -> NDArray[np.bool_]:
    """Which of the ranges `bounds` `(2, d)` have no logarithm, or one that leaves the runs behind.

    The second kind ends further below the runs than they span, and by two decades or more.
    """
    low, high = parameters.min(axis=0), parameters.max(axis=0)
    bound = low if bounds is None else np.minimum(bounds[0], low)
    span = high / np.where(low > 0, low, 1)
    return np.asarray((bound <= 0) | (low > bound * np.maximum(span, 100)))


def unit_cube(parameters: Floats, bounds: Floats | None = None, ratio: float = 10) -> State:
    """The runs' `positions`, and the map to them: by the logarithm where they span this `ratio`.

    The map is finite and increasing on the whole of `bounds` `(2, d)`, the declared ranges.
    """
    low, high = parameters.min(axis=0), parameters.max(axis=0)
    log = ~reaches_zero(parameters, bounds) & (high >= ratio * low)
    state = {"log": log, "floor": np.where(log, 1e-6 * low, 1), "width": np.ones(len(low))}
    declared = 0 * low if bounds is None else np.ptp(bounds, axis=0)
    unvaried = np.where(declared > 0, declared, 1)
    state["width"] = np.where(high > low, np.ptp(positions_of(state, parameters), axis=0), unvaried)
    return {**state, "positions": positions_of(state, parameters)}


def positions_of(state: State, parameters: Floats) -> Floats:
    """The rows of `parameters` in the cube."""
    values = np.where(state["log"], np.log(np.maximum(parameters, state["floor"])), parameters)
    return np.asarray(values / state["width"])


def separations(state: State, parameters: Floats) -> Floats:
    """The squared distances `(count, runs, d)` to the training runs, in widths of their range."""
    return np.asarray((positions_of(state, parameters)[:, None] - state["positions"]) ** 2)


def shepard_weights(apart: Floats, power: int = 2) -> Floats:
    """Shepard's weights `(count, runs)` for these `separations`, by an inverse `power`."""
    squares = apart.sum(axis=2) + 1e-20
    near = (squares.min(axis=1, keepdims=True) / squares) ** (power // 2)
    return np.asarray(near / near.sum(axis=1, keepdims=True))


def near_duplicates(parameters: Floats, others: Floats) -> NDArray[np.bool_]:
    """Which of `others` `(count, d)` all but repeat which of `parameters`: `(count, runs)`."""
    runs, d = len(parameters), int(np.count_nonzero(np.ptp(parameters, axis=0))) or 1
    apart = np.sqrt(separations(unit_cube(parameters), others).sum(axis=2))
    alike = np.abs(others[:, None] - parameters) <= _DUPLICATE_VALUES * np.abs(
        parameters
    ) + 1e-9 * np.ptp(parameters, axis=0)
    return np.asarray((apart < _DUPLICATE_SPACING / runs ** (1 / d)) & alike.all(axis=2))
