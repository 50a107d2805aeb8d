"""The fine steps at which the network works, and the maps in time to them and from them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.lagrange import lagrange_weights

_EVEN = 25  # knots to start from. Up to twice as many steps are all kept


def cubic(source: Floats, target: Floats) -> tuple[Indices, Floats]:
    """The steps and the weights, each `(target, 4)`, of interpolation; constant beyond the ends."""
    W = lagrange_weights(source, target.clip(source[0], source[-1]), levels=4, ahead=1)
    return W.indices.reshape(len(target), -1), W.data.reshape(len(target), -1)


def interpolated(steps: Indices, weights: Floats, values: NDArray[Any]) -> NDArray[Any]:
    """Apply the result of `cubic`, or a stack of them, to `values` `(source, any, any)`."""
    total = np.zeros((*steps.shape[:-1], *values.shape[1:]), values.dtype)
    for step, w in zip(np.moveaxis(steps, -1, 0), np.moveaxis(weights, -1, 0), strict=True):
        if w.any():
            total += w[..., None, None].astype(values.dtype) * values[step]
    return total


def choose(times: Floats, histories: Floats, most: int) -> Indices:
    """Steps through which a cubic misses `histories` `(times, any)` by under 1; or the `most`."""
    if len(times) <= 2 * _EVEN:
        return np.arange(len(times))
    knots = np.linspace(0, len(times) - 1, _EVEN).round().astype(np.int64)
    while len(knots) < most:
        found = interpolated(*cubic(times[knots], times), histories[knots, None])[:, 0]
        misses = np.maximum.reduceat(np.linalg.norm(found - histories, axis=1), knots[:-1])
        misses[np.diff(knots) == 1] = 0
        worst = np.argsort(-misses, kind="stable")[: min((misses > 1).sum(), most - len(knots))]
        if not len(worst):
            break
        knots = np.union1d(knots, (knots[worst] + knots[worst + 1]) // 2)
    return knots


def maps(times: Floats, knots: Indices, coarse_times: Floats) -> dict[str, NDArray[Any]]:
    """From the fine times to each knot and a coarse step either side of it, and from knots back.

    Also the `clock` that the network reads at each knot: the time, its logarithm, the nearness of
    either end, where a neighbour is missing, and the phase within the coarse step.
    """
    t, lags, clock = times[knots], [times[knots]], np.zeros((len(knots), 0))
    if len(times) > 1 and len(coarse_times) > 1:
        step = np.maximum(
            *(np.interp(t, each, np.gradient(each)) for each in (times, coarse_times))
        )
        lags += [t - step, t + step]
        s, ends = (t - t[0]) / np.ptp(t), 2 * np.exp(-3 * np.abs(t - t[[0, -1], None]) / step)
        phase = np.pi * np.interp(t, coarse_times, np.arange(len(coarse_times)))
        clock = np.c_[
            4 * s - 2, np.log(s + 0.02) + 1, ends.T, np.sin(2 * phase), np.sin(phase) ** 2
        ]
    steps, weights = map(np.array, zip(*(cubic(times, each) for each in lags), strict=True))
    state = {"knots": knots, "clock": clock, "lag_steps": steps, "lag_weights": weights}
    return state | dict(zip(("fine_steps", "fine_weights"), cubic(t, times), strict=True))
