"""Coarse values and parameters as numbers of order one, whatever their level and units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, State
from nirb_core.data.prolongation import FieldRuns
from nirb_core.fem.products import inner_products
from nirb_core.method.neighbourhoods.singles import Singles

_OTHERS = 3  # principal combinations of the other fields that are read


def scales(training: FieldRuns) -> dict[str, NDArray[Any]]:
    """What takes the units out of the coarse values and of the parameters."""
    c, coarse, mu = training.components, training.coarse, training.parameters
    used = slice(None)
    if training.coarse_location == "point":
        used = inner_products(training.coarse_mesh).mass.diagonal() > 0
    thinned = coarse[:, :: max(coarse.size // 2_000_000, 1)][:, :, used].reshape(
        -1, coarse.shape[3]
    )
    level = np.median(thinned, axis=0)  # the background that a feature moves on
    spread = np.sqrt(np.mean((thinned - level) ** 2, axis=0))
    spread[spread <= 1e-12 * np.abs(level)] = 0
    scale = spread[:c].max() or np.abs(training.fine[0] - level[:c]).max() or 1.0
    mixing = np.eye(len(level), c) / scale
    if (others := c + np.flatnonzero(spread[c:])).size:
        z = (thinned[:, others] - level[others]) / spread[others]
        squares, axes = np.linalg.eigh(z.T @ z / len(z))
        axes = axes[:, -_OTHERS:] * np.sign(np.sum((z @ axes[:, -_OTHERS:]) ** 3, axis=0))
        mixing = np.pad(mixing, [(0, 0), (0, axes.shape[1])])
        mixing[others, c:] = 0.5 * axes / (spread[others, None] * squares[-1] ** 0.5)
    # A positive parameter that spans a wide range acts by its logarithm.
    log = (mu.min(axis=0) > 0) & (mu.max(axis=0) > 3 * mu.min(axis=0))
    floor = np.where(log, mu.min(axis=0) / 10, 0)
    z = _unbent(mu, floor)
    width = np.ptp(z, axis=0)
    return {
        "level": level,
        "offset": level[:c],
        "scale": np.array([scale]),
        "mixing": mixing,
        "used": np.arange(coarse.shape[2])[used].astype(np.int32),
        "floor": floor,
        "middle": z.min(axis=0) + width / 2,
        "stretch": 2 / np.where(width > 0, width, np.inf),
    }


def _unbent(mu: Floats, floor: Floats) -> Floats:
    return np.where(floor > 0, np.log(np.maximum(mu, floor).clip(1e-300)), mu)


def values(state: State, coarse: Floats) -> Singles:
    """`(nodes, coarse times, channels)`, of order one; zero at points that no cell uses."""
    used, mixing = state["used"], state["mixing"]
    values = np.zeros((coarse.shape[1], len(coarse), mixing.shape[1]), np.float32)
    values[used] = (
        np.dot(coarse[:, used].reshape(-1, len(mixing)) - state["level"], mixing)
        .reshape(len(coarse), len(used), -1)
        .swapaxes(0, 1)
    )
    return values


def settings(state: State, parameters: Floats) -> Singles:
    """`(knots, 4 + d)`: the clock, and the parameters, each from −1 to 1 in training."""
    z = (_unbent(parameters, state["floor"]) - state["middle"]) * state["stretch"]
    t = state["clock"]
    return np.hstack([t, np.tile(z.clip(-3, 3), (len(t), 1))], dtype=np.float32)
