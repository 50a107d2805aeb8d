"""The coarse scheme: the explicit midpoint rule (RK2), for many runs at once.

A stage is linear in the fields, their Laplacian, u₁²u₂ and 1. With those as the rows of one array,
it is one product with a small matrix for each run.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nirb_brusselator.laplacian import Call, Laplacian
from nirb_brusselator.problem import Floats, Grid, Parameters
from nirb_core import SolverError, Trajectory

REACH = 1.9  # step × fastest rate; RK2 is stable up to 2, but no longer damps there
# Most of the error in time arises in the reaction's first transient. Short steps there, the same
# for all parameters, keep that error small and smooth, so that rectification can learn it.
TRANSIENT, TRANSIENT_SUBSTEPS = 0.45, 4
MAX_SUBSTEPS = 1e7  # in a whole run: minutes, where the fine solver takes a second
BATCH_VALUES = 16384  # runs × points advanced together: their rows stay in the processor's cache


def midpoint_rule(points: Sequence[Parameters], laplacian: Laplacian) -> list[Trajectory]:
    """A run for each of `points`. Those with as many sub-steps go together."""
    grid = laplacian.grid
    substeps = np.array([_substeps(point, laplacian) for point in points])
    least = np.where(grid.times[:-1] < TRANSIENT, TRANSIENT_SUBSTEPS, 1)
    counts = np.ceil(substeps)
    runs: dict[int, Trajectory] = {}
    size = max(1, BATCH_VALUES // grid.mesh.n_points)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for batch in np.array_split(alike, math.ceil(len(alike) / size)):
            values = np.array([points[i] for i in batch])
            levels = _integrate(grid, laplacian, values, substeps[batch], least)
            for i in batch[~np.isfinite(levels[:, :, -1]).all(axis=(1, 2))]:
                raise SolverError(f"brusselator: RK2 blew up for {points[i]}; lower dt")
            levels.flags.writeable = False
            runs.update(zip(batch.tolist(), map(grid.trajectory, levels), strict=True))
    return [runs[i] for i in range(len(points))]


def _substeps(point: Parameters, laplacian: Laplacian) -> float:
    """How many stable steps fill `dt`: a real number."""
    end, cells = float(laplacian.grid.times[-1]), math.isqrt(laplacian.grid.mesh.n_points) - 1
    rate = point.alpha * laplacian.radius + _reaction_rate(point, end)
    if rate * end / REACH > MAX_SUBSTEPS:
        raise SolverError(
            f"brusselator: {point} is too stiff for RK2 on {cells} cells "
            f"({rate * end / REACH:.2g} sub-steps); use the implicit, fine solver"
        )
    return rate * laplacian.grid.dt / REACH


def _reaction_rate(point: Parameters, end: float) -> float:
    """The largest eigenvalue that the reaction's Jacobian reaches, u₁² + b + 1 at most.

    u₁ stays below the sum u₁ + u₂, which starts below 4.05 and gains at most `a` in unit time. It
    heads for the rest point or, where the system oscillates, for the fold of u₁'s nullcline.
    """
    a, b, _ = point
    rest, fold = (a + b / a, (b + 1) * (b + 1) / (4 * a) + 1) if a else (0, 0)
    peak = min(4.05 + a * end, max(4.05, rest, fold))
    return peak * peak + b + 1


def _integrate(
    grid: Grid, laplacian: Laplacian, points: Floats, stable: Floats, least: NDArray[np.int_]
) -> Floats:
    """Integrate `points`, `(runs, 3)`, to `(runs, 2, times, nodes)`.

    Interval n has max(`stable`, `least[n]`) sub-steps, which must round up alike for all runs:
    whole ones, and a shorter one for what is left. That one grows from nothing as `stable` goes
    up, so the result is continuous in the parameters.
    """
    (parts, m), runs = laplacian.nodes.shape, len(points)
    work = [_Rows(laplacian, runs), _Rows(laplacian, runs)]  # a step reads one, writes the other
    slope = _slope(points, laplacian.unfold)

    @functools.cache
    def interval(least: int, side: int) -> tuple[list[Call], int]:
        substeps = np.maximum(stable, least)[:, None, None]
        whole, h = math.ceil(substeps.max()) - 1, grid.dt / substeps
        first, other = _stages(slope, grid.dt - whole * h), _stages(slope, h)
        calls = []
        for stages in [first] + [other] * whole:
            calls += work[side].step(*stages, into=work[1 - side])
            side = 1 - side
        return calls, side

    levels, side = np.empty((runs, 2, len(grid.times), grid.mesh.n_points)), 0
    levels[:, :, 0] = grid.initial
    work[0].start[...] = grid.initial[:, laplacian.nodes[:, None]]
    by_time = levels.transpose(2, 1, 0, 3)[1:]
    ends = by_time[..., :m], by_time[..., ::-1][..., :m]  # where the first and the last part go
    with np.errstate(over="ignore", invalid="ignore"):
        for first, last, count in zip(*ends, least.tolist(), strict=True):
            calls, side = interval(count, side)
            for function, x, y, out in calls:
                function(x, y, out)
            if parts == 2:
                last[...] = work[side].start[:, 1]
            first[...] = work[side].start[:, 0]
    return levels


class _Rows:
    """The rows of a step: the fields at its middle and its start, the Laplacian, u₁²u₂ and 1."""

    def __init__(self, laplacian: Laplacian, runs: int) -> None:
        parts, m = laplacian.nodes.shape
        k = 2 * parts
        rows = np.ones((3 * k + parts + 1, runs, m))
        middle, self.start, diffusion = rows[: 3 * k].reshape(3, 2, parts, runs, m)
        self._at_start, self._at_middle = (
            laplacian.bind(u, diffusion) + _cube(u, rows[3 * k : -1]) for u in (self.start, middle)
        )
        self._all = rows.swapaxes(0, 1)
        self._middle, self.start_rows = self._all[:, :k], self._all[:, k : 2 * k]
        self._rest = self._all[:, k:]

    def step(self, half: Floats, full: Floats, into: "_Rows") -> list[Call]:
        return [
            *self._at_start,
            _product(half, self._rest, self._middle),
            *self._at_middle,
            _product(full, self._all, into.start_rows),
        ]


def _product(matrices: Floats, rows: Floats, out: Floats) -> Call:
    if len(out) == 1:  # `dot` starts in half the time
        return np.dot, matrices[0], rows[0], out[0]
    return np.matmul, matrices, rows, out


def _cube(u: Floats, out: Floats) -> list[Call]:
    u1, u2 = u
    return [(np.multiply, u1, u2, out), (np.multiply, out, u1, out)]


def _slope(points: Floats, unfold: Floats) -> Floats:
    """Matrices that give u′ from the rows u, its Laplacian, u₁²u₂ and 1."""
    a, b, alpha = points.T[:, :, None, None]
    each = np.eye(len(unfold))
    blocks = [
        b * np.kron([[-1, 0], [1, 0]], each) - np.kron([[1, 0], [0, 0]], each),
        alpha * np.kron(np.eye(2), unfold),
        np.ones_like(a) * np.kron([[1], [-1]], each),
        a * np.repeat([[1], [0]], len(unfold), axis=0),
    ]
    return np.concatenate(blocks, axis=2)


def _stages(slope: Floats, h: Floats) -> tuple[Floats, Floats]:
    """The matrices of middle = start + h/2 u′(start), and of end = start + h u′(middle)."""
    runs, k, width = slope.shape
    keep = np.broadcast_to(np.eye(k), (runs, k, k))
    full = np.concatenate([h * slope[:, :, :k], keep, h * slope[:, :, k:]], axis=2)
    return np.eye(k, width) + h / 2 * slope, full
