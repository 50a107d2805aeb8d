"""Compression of runs, one at a time, into a common L²-orthonormal frame.

In the frame's coordinates a run is a small matrix and the L² product is the Euclidean one, so the
builders never touch a vector of the mesh's size.
"""

from collections.abc import Iterable

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.products import InnerProducts
from nirb_core.method.blocks import blocks, gram

FINEST = 1e-12  # below this share of a run's size lies the solver's round-off


@attrs.frozen(eq=False)
class Frame:
    """Run k is `temporal[k] @ spatial[k] @ vectors`, of shapes `(times, q)`, `(q, r)`, `(r, n)`.

    The columns of `temporal[k]` are orthonormal, so `spatial[k]` has the run's singular values.
    `stiffness` holds the H¹ products of the vectors.
    """

    vectors: Floats
    temporal: list[Floats]
    spatial: list[Floats]
    stiffness: Floats

    def coordinates(self) -> list[Floats]:
        """Each run as `(times, r)`."""
        return [P @ Z for P, Z in zip(self.temporal, self.spatial, strict=True)]


def compress(
    snapshots: Iterable[Floats], products: InnerProducts, accuracy: float, rank: int | None
) -> Frame:
    """Hold each run to the relative `accuracy`, or as well as about `rank` vectors can."""
    M = products.mass
    accuracy = max(accuracy, FINEST)
    weights = np.sqrt(M.diagonal())
    Q = np.empty((0, M.shape[0]))
    temporal: list[Floats] = []
    spatial: list[Floats] = []
    sizes: list[float] = []
    for run in snapshots:
        P, size = _temporal_range(run, weights, accuracy, rank)
        temporal.append(P)
        spatial.append(np.zeros((P.shape[1], len(Q))))
        sizes.append(size or 1.0)
        for rows in blocks(P.shape[1], run.shape[1]):
            coordinates = _extend(Q, P[:, rows].T @ run, M, accuracy * size)
            spatial[-1] = _widened(spatial[-1], len(Q))
            spatial[-1][rows] = coordinates
            if rank is not None and len(Q) > 1.5 * rank:
                spatial, dropped = _truncate(Q, spatial, sizes, rank)
                # Directions weaker than those just dropped would be dropped again, so raise the
                # threshold.
                accuracy = max(accuracy, 0.02 * dropped)
        del run  # otherwise two runs would be in memory while the next is read
    spatial = [_widened(Z, len(Q)) for Z in spatial]
    return Frame(Q, temporal, spatial, gram(Q, products.stiffness))


def _temporal_range(
    run: Floats, weights: Floats, accuracy: float, rank: int | None
) -> tuple[Floats, float]:
    """Orthonormal time histories that span the run, and its size.

    They come from a random sketch, widened until it shows eight more columns than it needs.
    """
    random = np.random.default_rng(0)
    sketch = np.empty((len(run), 0))
    while True:
        for _ in range(max(1, sketch.shape[1] // 32)):
            probes = random.random((16, run.shape[1]))
            probes -= 0.5
            probes *= weights
            sketch = np.hstack([sketch, run @ probes.T])
        width = sketch.shape[1]
        scaled = sketch * np.sqrt(12 / width)  # the probes' variance is 1/12
        size = float(np.linalg.norm(scaled, axis=1).max())
        P, sigma, _ = np.linalg.svd(scaled, full_matrices=False)
        needed = int((sigma > 0.2 * accuracy * size).sum())
        complete = needed + 8 <= width or width >= len(run)
        if complete or (rank is not None and width > rank):
            return P[:, : needed + 2].copy(), size


def _extend(Q: Floats, Z: Floats, M: Matrix, tolerance: float) -> Floats:
    """Add to `Q`, in place, what the rows of `Z` need; return their coordinates. `Z` is used up.

    A Gram matrix resolves only half the digits, so each pass takes the directions that it resolves
    well, removes them from `Z` itself, and looks again.
    """
    coordinates = (M @ Z.T).T @ Q.T
    Z -= coordinates @ Q
    while True:
        MZ = (M @ Z.T).T
        energy, U = np.linalg.eigh(Z @ MZ.T)
        keep = energy > max(tolerance**2, 1e-11 * energy[-1])
        W = (U[:, keep] / np.sqrt(energy[keep])).T @ Z
        W -= (M @ W.T).T @ Q.T @ Q
        length, U = np.linalg.eigh(W @ (M @ W.T))
        W = (U[:, length > 0.25] / np.sqrt(length[length > 0.25])).T @ W
        if not len(W):
            return np.asarray(coordinates)
        _resize(Q, len(Q) + len(W))
        Q[-len(W) :] = W
        new = MZ @ W.T
        coordinates = np.hstack([coordinates, new])
        if tolerance**2 >= 1e-11 * energy[-1]:
            return np.asarray(coordinates)
        Z -= new @ W


def _truncate(
    Q: Floats, spatial: list[Floats], sizes: list[float], rank: int
) -> tuple[list[Floats], float]:
    """Shrink `Q` in place to the runs' `rank` strongest directions."""
    spatial = [_widened(Z, len(Q)) for Z in spatial]
    stacked = np.vstack([Z / size for Z, size in zip(spatial, sizes, strict=True)])
    _, sigma, V = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
    for columns in blocks(Q.shape[1], len(Q)):
        Q[:rank, columns] = V[:rank] @ Q[:, columns]
    _resize(Q, rank)
    return [Z @ V[:rank].T for Z in spatial], float(sigma[rank:].max(initial=0))


def _resize(Q: Floats, rows: int) -> None:
    # In place, since a copy would double the largest array of training. No view of Q outlives this.
    Q.resize((rows, Q.shape[1]), refcheck=False)


def _widened(Z: Floats, width: int) -> Floats:
    return np.hstack([Z, np.zeros((len(Z), width - Z.shape[1]))])
