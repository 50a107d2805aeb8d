"""The few times at which the method works, and the maps in time to them and from them."""

from collections.abc import Iterable

import numpy as np
from scipy.interpolate import CubicSpline

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.neighbourhoods.singles import Singles

# The online cost is proportional to the knots. Short runs keep all steps; longer ones start from
# evenly spaced steps.
_FEW, _EVEN, _MOST = 32, 24, 96
# The spline's error in the Laplacian, several times that in H¹. It is below the method's error.
_TOLERANCE = 2e-2


def spline(source: Floats, target: Floats) -> Floats:
    """The matrix `(target, source)` of cubic interpolation, constant beyond the ends."""
    if len(source) == 1:
        return np.ones((len(target), 1))
    return np.asarray(CubicSpline(source, np.eye(len(source)))(target.clip(source[0], source[-1])))


def knots(times: Floats, runs: Iterable[Singles]) -> Indices:
    """Even steps, then those where a spline misses the `runs`, each `(any, times)`, most."""
    if len(times) <= _FEW:
        return np.arange(len(times))
    histories = np.vstack(list(runs)).T
    chosen = np.linspace(0, len(times) - 1, _EVEN).round().astype(np.int64)
    enough = _TOLERANCE * np.linalg.norm(histories, axis=1).max()
    while len(chosen) < _MOST:
        misses = np.linalg.norm(
            spline(times[chosen], times) @ histories[chosen] - histories, axis=1
        )
        if misses.max() <= enough:
            break
        chosen = np.union1d(chosen, [misses.argmax()])
    return chosen


def clock(coarse_times: Floats, times: Floats) -> Floats:
    """`(times, 4)`: 1, the knot's rank from −1 to 1, and nearness to the start and to the end.

    The rank grows fast where the runs change fast. Within a coarse step of either end the lags are
    one-sided.
    """
    ends = np.zeros((2, len(times)))
    if len(coarse_times) > 1:
        ends = np.exp(
            -2 * np.abs(times - times[[0, -1], None]) / np.diff(coarse_times)[[0, -1], None]
        )
    return np.stack([np.ones(len(times)), np.linspace(-1, 1, len(times)), *ends], axis=1)


def lags(coarse_times: Floats, times: Floats) -> Floats:
    """Weights `(times, lags, coarse times)`: now, a coarse step before and after, and the past.

    A solver's error is its defect added up over time, so the past enters as an integral.
    """
    now = spline(coarse_times, times)
    if len(coarse_times) == 1:
        return now[:, None]
    step = np.interp(times, coarse_times, np.gradient(coarse_times))
    memory = 0.3 * np.ptp(coarse_times)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    span = (times - coarse_times[0]).clip(0) / 2
    past = sum(
        (w * span / memory * np.exp(-span * (1 + x) / memory))[:, None]
        * spline(coarse_times, times - span * (1 + x))
        for x, w in zip(nodes, weights, strict=True)
    )
    before, after = (spline(coarse_times, times + sign * step) for sign in (-1, 1))
    return np.stack([now, before, after, past], axis=1)
