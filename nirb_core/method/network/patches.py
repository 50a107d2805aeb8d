"""A patch of fine values about each coarse node, as a cosine series in units of the local cell.

So one network serves all the nodes of any mesh. A patch reaches one cell each way, and hat
functions join the patches.
"""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, Indices, Matrix, State, ranges
from nirb_core.method.neighbourhoods.singles import Singles

if TYPE_CHECKING:  # it imports SciPy, which a prediction does not need
    from nirb_core.method.neighbourhoods.stencils import Stencils

_PERIOD = 1.15  # the cosines span a little more than the patch, since they are flat at their ends
_MOST = {1: 32, 2: 12, 3: 6}  # cosines along an axis
_RIDGE = 1e-3  # of the shortest wave's own weight in the fit


def cover(stencils: "Stencils", points: Floats, linear: Matrix) -> dict[str, NDArray[Any]]:
    """Each node's fine `points`, with their offsets from it and their weights, node after node.

    `linear` is the mesh transfer: it tells on which side of a wall a point lies.
    """
    dim, parts = stencils.dim, []
    used, homes = np.flatnonzero(np.diff(linear.indptr)), abs(linear).argmax(axis=1)
    for part in np.array_split(used, len(used) // 8192 + 1):
        near = stencils.members[homes[part], : 3**dim + 2]
        x = points[part, None] - stencils.points[near]
        x = np.einsum("pka,pkab->pkb", x, stencils.frames[near][..., :dim])
        w = np.maximum(1 - np.abs(x), 0).prod(axis=2)
        w[np.arange(w.shape[1]) >= stencils.counts[homes[part], None]] = 0
        w[w < 2e-3] = 0
        w[~w.any(axis=1), 0] = 1  # a point that no patch reaches takes the edge of its home's
        i, j = np.nonzero(w)
        parts.append((near[i, j], part[i], x[i, j].clip(-1, 1), w[i, j] / w.sum(axis=1)[i]))
    nodes, members, offsets, weights = map(np.concatenate, zip(*parts, strict=True))
    order, counts = nodes.argsort(kind="stable"), np.bincount(nodes, None, len(stencils.points))
    ratio = (len(used) / np.count_nonzero(counts)) ** (1 / dim)
    count = int(np.clip(np.ceil(2 * _PERIOD * ratio), 3, _MOST[dim]))
    waves = np.array(list(itertools.product(range(count), repeat=dim)))
    return {
        "starts": np.r_[0, counts.cumsum()],
        "points": members[order].astype(np.int32),
        "offsets": offsets[order].astype(np.float32),
        "weights": weights[order].astype(np.float32),
        "waves": waves[np.linalg.norm(waves, axis=1) <= 1.1 * count],
    }


def _cosines(state: State, nodes: Indices) -> Iterator[tuple[Indices, Singles, Singles]]:
    """For each node: its fine points, their weights `(points, 1)` and the cosines there."""
    starts, counts, waves = state["starts"][nodes], np.diff(state["starts"])[nodes], state["waves"]
    pairs = ranges(starts, counts)
    phases = (state["offsets"][pairs].T / _PERIOD + 1) * (np.pi / 2)
    table = np.cos(np.arange(waves.max() + 1, dtype=np.float32)[:, None] * phases[:, None])
    values = table[0][waves[:, 0]]
    for axis in range(1, len(table)):
        values *= table[axis][waves[:, axis]]
    points, weights = state["points"][pairs], state["weights"][pairs, None]
    for end, count in zip(counts.cumsum().tolist(), counts.tolist(), strict=True):
        own = slice(end - count, end)
        yield points[own], weights[own], values[:, own].T


def projectors(state: State, nodes: Indices) -> tuple[list[tuple[Indices, Singles]], Floats]:
    """For each node, fine points and the least-squares map `(cosines, points)` from their values.

    Also the cosines' mean Gram matrices `(2, cosines, cosines)`, in L² and, roughly, in H¹.
    """
    size = np.linalg.norm(state["waves"], axis=1)
    # The penalty gives the smoothest series where the points leave it open, as beyond a wall.
    penalty = np.diag(_RIDGE * (1e-3 + (size / size.max()) ** 2) / 2 ** state["waves"].shape[1])
    maps, mass = [], np.zeros_like(penalty)
    for part in np.array_split(nodes, len(nodes) // 64 + 1):
        for points, w, B in _cosines(state, part):
            A = (B * (w / w.sum())).T.astype(float)
            mass += (gram := A @ B) / len(nodes)
            maps.append((points, np.linalg.solve(gram + penalty, A).astype(np.float32)))
    return maps, np.stack([mass, size[:, None] * mass * size])


def join(state: State, nodes: Indices, series: Singles, total: Singles) -> None:
    """Add the patches `series` `(nodes, cosines, any)` to `total` `(fine points, any)`."""
    for (points, w, B), own in zip(_cosines(state, nodes), series, strict=True):
        total[points] += w * (B @ own)
