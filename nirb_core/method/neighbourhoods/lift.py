"""The lift: polyharmonic splines about the coarse nodes, blended by a partition of unity."""

import itertools
from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.neighbourhoods.stencils import Stencils

_REACH = {1: 3.0, 2: 2.3, 3: 1.5}  # in cells: 7, 21 and 19 samples about a node
_LEBESGUE = 3.0  # weights whose sizes add up to more than this extrapolate
_FAINT = 0.04  # where a lifted function is smaller, its square is left out
BLOCK = 2**15  # fine points that are lifted together; each has 500 temporary values in 3-D
_PULLS = np.array([1.0, 0.75, 0.5, 0.25, 0.0])


def shepard(stencils: Stencils, points: Floats, linear: Matrix) -> Matrix:
    """Weights `(points, nodes)`, positive on a few nearest nodes, that add up to one.

    `linear` is the mesh transfer: it tells on which side of a wall a point lies. Where it has an
    empty row, so has the result.
    """
    homes, used = abs(linear).argmax(axis=1), np.diff(linear.indptr) > 0
    few, parts = stencils.dim + 2, []
    for start in range(0, len(points), 8192):
        part = slice(start, start + 8192)
        home = homes[part]
        near = stencils.members[home, : 3**stencils.dim + 2]
        x = (stencils.points[near] - points[part, None]) @ stencils.frames[home]
        d = np.sqrt(np.einsum("pka,pka->pk", x, x))
        d[np.arange(d.shape[1]) >= stencils.counts[home, None]] = np.inf
        radius = np.sort(d, axis=1)[:, min(few, d.shape[1] - 1)]
        radius = np.minimum(radius, d.min(axis=1) + 2).clip(d.min(axis=1) + 0.1)
        w = np.maximum(1 - d / radius[:, None], 0) ** 2
        w *= (used[part] / w.sum(axis=1))[:, None]
        i, j = np.nonzero(w > 1e-12)
        parts.append(sparse.csr_array((w[i, j], (i, near[i, j])), (len(w), linear.shape[1])))
    return sparse.vstack(parts, format="csr")


def lift(stencils: Stencils, points: Floats, blend: Matrix) -> tuple[Matrix, Singles, Floats]:
    """Evaluate each node's spline at the fine `points` that `blend` gives it, and on a small grid.

    Returns:
        The lift `(points, nodes)`; weights `(nodes, samples, members)` that sample the spline on
        the same grid about each node; and `(nodes,)`, how much of that grid is off the mesh.
    """
    dim = stencils.dim
    grid = np.array(list(itertools.product(range(-3, 4), repeat=dim)), float)
    grid = grid[np.linalg.norm(grid, axis=1) <= _REACH[dim]]
    S, samples, outside = _lift(stencils, points[:BLOCK], blend[:BLOCK], grid)
    parts = (slice(start, start + BLOCK) for start in range(BLOCK, len(points), BLOCK))
    rest = [_lift(stencils, points[part], blend[part], grid[:0])[0] for part in parts]
    return sparse.vstack([S, *rest], format="csr") if rest else S, samples, outside


def lift_alone(stencils: Stencils, points: Floats, blend: Matrix) -> Matrix:
    """The first result of `lift`, for one block of points."""
    return _lift(stencils, points, blend, np.empty((0, stencils.dim)))[0]


def _lift(
    stencils: Stencils, points: Floats, blend: Matrix, grid: Floats
) -> tuple[Matrix, Singles, Floats]:
    (n, k), dim, blend = stencils.members.shape, stencils.dim, sparse.csc_array(blend)
    probes = np.zeros((len(_PULLS) * len(grid), points.shape[1]))
    probes[:, :dim] = np.concatenate([pull * grid for pull in _PULLS])
    samples, outside = np.zeros((n, len(grid), k), np.float32), np.zeros(n)
    values = np.zeros((blend.nnz, k), np.float32)
    for i in np.flatnonzero(np.diff(blend.indptr) + len(grid)):
        own, count = slice(*blend.indptr[i : i + 2]), stencils.counts[i]
        x, y = (
            (p - stencils.points[i]) @ stencils.frames[i]
            for p in (stencils.points[stencils.members[i, :count]], points[blend.indices[own]])
        )
        weights = _spline(x, np.concatenate([probes, y]), dim)
        values[own, :count] = weights[len(probes) :] * blend.data[own, None]
        # A sample off the mesh is pulled towards the node until it no longer extrapolates.
        tries = weights[: len(probes)].reshape(len(_PULLS), len(grid), count)
        first = (np.abs(tries).sum(axis=2) <= _LEBESGUE).argmax(axis=0)
        samples[i, :, :count] = tries[first, np.arange(len(grid))]
        outside[i] = 1 - _PULLS[first].mean() if len(grid) else 0
    # The product adds up the few splines that meet at each point.
    columns = np.repeat(stencils.members.astype(np.int32), np.diff(blend.indptr), axis=0)
    pairs = np.arange(blend.nnz + 1, dtype=sparse.get_index_dtype(maxval=values.size))
    splines = sparse.csr_array((values.ravel(), columns.ravel(), k * pairs), (blend.nnz, n))
    layout = np.ones(blend.nnz, np.float32), blend.indices.astype(pairs.dtype), pairs
    return sparse.csc_array(layout, (len(points), blend.nnz)).tocsr() @ splines, samples, outside


def with_slopes(stencils: Stencils, points: Floats, lift: Matrix) -> Matrix:
    """Follow each column Lᵢ of `lift` by Hermite's (x − xᵢ) Lᵢ², one for each direction.

    They hold waves too short for the coarse mesh, which the filter infers from the longer ones.
    """
    kinds, lift = 1 + stencils.dim, lift.tocoo()
    kept = np.abs(lift.data) > _FAINT
    i, j = lift.row[kept], lift.col[kept]
    offsets = np.einsum("ea,eab->be", points[i] - stencils.points[j], stencils.frames[j])
    slopes = (offsets[: kinds - 1] * (lift.data[kept] ** 2 - _FAINT**2)).astype(np.float32)
    shape = len(points), kinds * lift.shape[1]
    parts = (sparse.csr_array((v, (i, kinds * j + a)), shape) for a, v in enumerate(slopes, 1))
    return sparse.csr_array((lift.data, (lift.row, kinds * lift.col)), shape) + sum(parts)


def _spline(nodes: Floats, points: Floats, dim: int) -> Floats:
    """Weights `(points, nodes)` of the interpolant by r⁵ and cubics.

    SciPy's RBFInterpolator refuses nodes that do not determine a cubic, such as two layers. Here
    a slight penalty that grows with the degree picks the lowest degree that fits.
    """
    k, powers = len(nodes), _powers(dim)
    x = np.concatenate([nodes, points]) / (np.abs(nodes).max() or 1)
    r = cdist(x, x[:k])
    table = np.stack([np.ones_like(x), x, x * x, x * x * x])
    monomials = table[powers, :, np.arange(dim)].prod(axis=1).T
    rows = np.concatenate([-r * np.square(r * r), monomials], axis=1)
    system = np.zeros((rows.shape[1],) * 2)
    system[:k], system[k:, :k] = rows[:k], monomials[:k].T
    penalty = np.array([0, 1e-10, 1e-6, 1e-3])[powers.sum(axis=1)]
    system.flat[:: len(system) + 1] += np.concatenate([np.full(k, 1e-9), -penalty])
    return np.asarray(rows[k:] @ np.linalg.inv(system)[:, :k])


@cache
def _powers(dim: int) -> Indices:
    return np.array([p for p in itertools.product(range(4), repeat=dim) if sum(p) <= 3])
