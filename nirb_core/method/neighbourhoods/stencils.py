"""Each coarse node's nearest neighbours, along the mesh and in units of the local cell."""

import attrs
import numpy as np
from scipy import sparse

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.mesh import Mesh
from nirb_core.data.products import InnerProducts
from nirb_core.data.trajectory import Location
from nirb_core.fem.finite_volumes import volumes_and_centroids

_SIZES = {1: 7, 2: 25, 3: 57}  # whole shells of a square grid, with nodes to spare for a cubic
_STRETCH = 2.0  # the apparent stretch of squares that are cut into simplices; it is ignored
_FLAT = 0.03  # a direction with a smaller share of the edges is across a shell or a single layer
# No grid is aligned with this direction, so it breaks ties whatever the nodes' numbering.
SKEW = np.array([1.0, 0.5**0.5, 0.1**0.5])


@attrs.frozen(eq=False, repr=False)
class Stencils:
    """Neighbourhoods of `n` nodes.

    Attributes:
        points: `(n, D)`.
        dim: How many directions the nodes spread in: 2 for a shell, or one layer of cells.
        frames: `(n, D, D)`. `offset @ frames[i]` is in cells; the first `dim` are tangent.
        edges: The sparse graph of the mesh, with lengths in cells.
        members: `(n, k)`, nearest first. Past `counts[i]`, a row repeats its own node.
    """

    points: Floats
    dim: int
    frames: Floats
    edges: Matrix
    members: Indices
    counts: Indices


def positions(mesh: Mesh, location: Location) -> Floats:
    """Where a field's values are."""
    return mesh.points if location == "point" else volumes_and_centroids(mesh)[1]


def averaging(graph: Matrix) -> Matrix:
    """The matrix that takes the mean over each node and its neighbours."""
    links = (graph != 0) + sparse.eye_array(graph.shape[0])
    return sparse.csr_array(links / links.sum(axis=1)[:, None])


def stencils(points: Floats, products: InnerProducts, cell_dim: int) -> Stencils:
    """Neighbours are found through the couplings of `products`, so never across a gap."""
    n = len(points)
    i, j = sparse.csr_array((products.mass != 0) + (products.stiffness != 0)).nonzero()
    apart = (points[i] != points[j]).any(axis=1)
    i, j = i[apart], j[apart]
    mean = averaging(sparse.csr_array((np.ones(len(i)), (i, j)), shape=(n, n)))
    dim, frames = _frames(points[j] - points[i], i, mean, cell_dim)
    lengths = np.linalg.norm(np.einsum("ea,eab->eb", points[j] - points[i], frames[i]), axis=1)
    # The unit is the distance to the nearest neighbours, smoothed so that it ignores jitter.
    order, rank = _ranks(i, lengths)
    near = order[rank < dim]
    size = np.bincount(i[near], np.log(lengths[near]), n) / np.bincount(i[near], None, n).clip(1)
    for _ in range(4):
        size = mean @ size
    frames /= np.exp(size)[:, None, None]
    edges = sparse.csr_array((lengths / np.exp(size[i]), (i, j)), shape=(n, n))
    return Stencils(
        points, dim, frames, (edges + edges.T) / 2, *_nearest(points, frames, mean, dim)
    )


def _frames(offsets: Floats, i: Indices, mean: Matrix, cell_dim: int) -> tuple[int, Floats]:
    """Frames that undo the cells' stretch, and turn as little as they can from node to node."""
    n, D = mean.shape[0], offsets.shape[1]
    total = sparse.csr_array((np.ones(len(i)), (i, np.arange(len(i)))), shape=(n, len(i)))

    def moments(vectors: Floats) -> Floats:
        sums = total @ (vectors[:, :, None] * vectors[:, None]).reshape(-1, D * D)
        sums /= np.maximum(sums[:, :: D + 1].sum(axis=1, keepdims=True), 1e-300)
        return np.asarray(mean @ sums).reshape(n, D, D)

    shares, axes = np.linalg.eigh(moments(offsets / np.linalg.norm(offsets, axis=1)[:, None]))
    used = shares[shares[:, -1] > 0]
    dim = int(np.clip(np.median((used > _FLAT).sum(axis=1)), 1, cell_dim)) if len(used) else 1
    axes = axes[:, :, ::-1].copy()
    tangent = axes[:, :, :dim]
    along = np.sort(np.argsort(-(tangent**2).sum(axis=(0, 2)).round(6), kind="stable")[:dim])
    U, _, Vt = np.linalg.svd(tangent[:, along].mT)
    tangent = tangent @ U @ Vt
    squares, turns = np.linalg.eigh(tangent.mT @ moments(offsets) @ tangent)
    widths = np.sqrt(np.maximum(squares, 1e-14))
    widths = np.maximum(widths / _STRETCH, widths[:, :1]) / widths[:, :1]
    axes[:, :, :dim] = tangent @ (turns / widths[:, None]) @ turns.mT
    axes[:, :, dim:] /= widths[:, -1:, None]
    return dim, axes


def _nearest(points: Floats, frames: Floats, mean: Matrix, dim: int) -> tuple[Indices, Indices]:
    n, k = len(points), min(_SIZES[dim], len(points))
    members, counts = np.repeat(np.arange(n)[:, None], k, axis=1), np.zeros(n, np.int64)
    for start in range(0, n, 2048):
        reach = mean[start : start + 2048]
        for _ in range(5):  # widen each row by a ring, until it has candidates to spare
            short = np.diff(reach.indptr) < 1.7 * k
            reach = reach + sparse.diags_array(short.astype(float)) @ reach @ mean
        i, j = reach.nonzero()
        i = i + start
        x = np.einsum("ea,eab->eb", points[j] - points[i], frames[i])
        order, rank = _ranks(i, np.linalg.norm(x, axis=1) + 1e-4 * x[:, :dim] @ SKEW[:dim])
        kept = order[rank < k]
        members[i[kept], rank[rank < k]] = j[kept]
        counts += np.bincount(i[kept], None, n)
    return members, counts


def _ranks(groups: Indices, values: Floats) -> tuple[Indices, Indices]:
    """The order by group and then by value, and each sorted entry's place in its group."""
    order = np.lexsort((values, groups))
    return order, np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
