"""Where the runs are: which of them all but repeat each other, and which points are far from all.

Both questions are answered by the minimum spanning tree of the runs, that is, by single linkage.
"""

from collections.abc import Iterable

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices

_FEWEST = 6  # runs; fewer cannot spare a group
_CLOSE = 0.05  # of the tree's second longest edge; an even design has no edge so short
_STEPS, _SUMS = 4, 256  # at which, and by which, runs are compared
_THICKNESS = 0.05  # of a range: what a design that is flat in some direction is credited with
_FAR = 3  # times the tree's longest edge, the widest gap that a run left out has had to bridge


def shape_of(run: Floats) -> Floats:
    """A short unit vector that stands for the values `(times, values)`, whatever their size."""
    steps = np.linspace(0, len(run) - 1, _STEPS + 1)[1:].round().astype(int)
    values = np.pad(run[steps], [(0, 0), (0, -run.shape[1] % _SUMS)])
    sums = values.reshape(_STEPS, -1, _SUMS).sum(axis=1).ravel()
    sums = sums / (np.abs(sums).max() or 1)
    return np.asarray(sums / (np.linalg.norm(sums) or 1))


def groups_of(shapes: Iterable[Floats]) -> Indices:
    """A number from 0 for each run; runs whose `shapes` all but agree have the same.

    Such runs differ by a factor, or by a parameter of little effect. Each predicts the others, so
    cross-validation must leave them out together.
    """
    X = np.array(list(shapes))
    groups = alone = np.arange(len(X))
    if len(X) < _FEWEST:
        return alone
    edges = _spanning_tree(X)
    short, groups = _CLOSE * sorted(length for *_, length in edges)[-2], alone.copy()
    for parent, child, length in edges:
        if length < short:
            groups[child] = groups[parent]
    # Without more than a third of the runs, a fit says little about the fit with all.
    groups = np.where(3 * np.bincount(groups)[groups] > len(X), alone, groups)
    return np.unique(groups, return_inverse=True)[1]


def members(groups: Indices) -> list[Indices]:
    return [np.flatnonzero(groups == g) for g in range(groups.max() + 1)]


@attrs.frozen(eq=False)
class Coverage:
    """The part of the unit cube that a design covers, in the design's own Mahalanobis distance."""

    whitening: Floats
    runs: Floats
    reach: float

    @classmethod
    def of(cls, positions: Floats) -> "Coverage":
        centred = positions - positions.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(positions))
        whitening = axes / np.sqrt(variances + _THICKNESS**2)
        lengths = [length for *_, length in _spanning_tree(positions @ whitening)]
        enough = len(positions) >= _FEWEST
        return cls(whitening, positions @ whitening, _FAR * max(lengths) if enough else np.inf)

    def lacks(self, positions: Floats) -> Indices:
        """Which of the `positions` `(count, d)` are beyond what cross-validation has tried."""
        offsets = (positions @ self.whitening)[:, None] - self.runs
        return np.flatnonzero(np.vecdot(offsets, offsets).min(axis=1) > self.reach**2)


def _spanning_tree(X: Floats) -> list[tuple[int, int, float]]:
    """Prim's algorithm on the rows: each edge's parent, child and length, a parent's own first."""
    nearest, parents, edges, last = np.full(len(X), np.inf), np.zeros(len(X), int), [], 0
    free = np.arange(len(X)) > 0
    while free.any():
        distances = np.linalg.norm(X - X[last], axis=1)
        parents[distances < nearest] = last
        nearest = np.minimum(nearest, distances)
        last = int(np.where(free, nearest, np.inf).argmin())
        edges.append((int(parents[last]), last, float(nearest[last])))
        free[last] = False
    return edges
