"""A bounding-volume hierarchy: which of many boxes hold each of many points.

SciPy's k-d tree holds points, not boxes, and VTK's locators are an optional extra.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, Indices
from nirb_core.fem.mapping import CHUNK, chunks

_FAN = 8  # children of a node: their eight answers to a comparison fill one 64-bit word


class BoxTree:
    """Boxes `(dim, n)` from `lower` to `upper`, halved at the median until a few are left.

    The depth is logarithmic however the boxes are graded or stretched. They are kept in single
    precision. Rounding preserves order, so that can add a box to an answer, and never loses one.
    """

    def __init__(self, lower: Floats, upper: Floats) -> None:
        dim, n = lower.shape
        self._levels = []  # from the root down
        if not n:
            return
        self._origin = lower.min(axis=1, keepdims=True)
        self._scale = (upper.max(axis=1, keepdims=True) - self._origin).max() or 1.0
        # A point x lies in a box if (x, −x) ≥ (lower, −upper). The last box is empty: it pads.
        boxes = np.full((2 * dim, n + 1), np.inf, dtype=np.float32)
        for part in chunks(n):
            boxes[:dim, part] = self._single(lower[:, part])
            boxes[dim:, part] = -self._single(upper[:, part])
        leaves = _median_split(boxes[:dim, :n] - boxes[dim:, :n])
        self._items = np.pad(leaves, ((0, 0), (0, _FAN - leaves.shape[1])), constant_values=n)
        level = np.empty((len(leaves), 2 * dim, _FAN), dtype=np.float32)
        for part in chunks(len(leaves)):
            level[part] = boxes.take(self._items[part], axis=1).swapaxes(0, 1)
        self._levels.append(level)
        while len(level) > 1:
            padding = (0, -len(level) % _FAN), (0, 0)
            hulls = np.pad(level.min(axis=2), padding, constant_values=np.inf)
            level = hulls.reshape(-1, _FAN, 2 * dim).swapaxes(1, 2).copy()
            self._levels.insert(0, level)

    def pairs(
        self, points: Floats, slack: Floats | None = None
    ) -> Iterator[tuple[Indices, Indices]]:
        """All pairs (point, box that holds it), in batches of bounded size, each sorted by point.

        The points are `(m, dim)`, and each may miss a box by its `slack` `(m,)`.
        """
        for part in chunks(len(points) if self._levels else 0):
            x, r = points[part].T, 0.0 if slack is None else slack[part]
            keys = np.vstack([self._single(x + r), -self._single(x - r)])
            keys = keys.T[:, :, None].repeat(_FAN, axis=2)
            stack = [(0, np.arange(len(keys)), np.zeros(len(keys), dtype=np.int64))]
            while stack:
                depth, who, nodes = stack.pop()
                if depth == len(self._levels):
                    yield part.start + who, self._items.take(nodes)
                    continue
                within = keys.take(who, axis=0) >= self._levels[depth].take(nodes, axis=0)
                first, *others = within.view(np.uint64)[:, :, 0].T
                for word in others:
                    first = first & word
                hits = np.flatnonzero(first.view(bool))
                parents = hits // _FAN
                who, nodes = who[parents], (nodes[parents] - parents) * _FAN + hits
                stack += [(depth + 1, who[s], nodes[s]) for s in chunks(len(who), 2 * CHUNK)]

    def _single(self, x: Floats) -> NDArray[np.float32]:
        with np.errstate(over="ignore"):
            return np.asarray(((x - self._origin) / self._scale).clip(-1, 2), dtype=np.float32)


def _median_split(centres: NDArray[np.float32]) -> Indices:
    """Sort n points `(dim, n)` into leaves `(2ᵈ, at most 8)` of neighbours; n marks a gap."""
    n = centres.shape[1]
    depth = ((n - 1) // _FAN).bit_length()
    size = -(-n // 2**depth) * 2**depth
    # The gaps stand at points spread through the set, so that they do not unbalance the tree.
    gaps = np.linspace(0, n - 1, size - n).astype(np.int64)
    centres, order = np.hstack([centres, centres[:, gaps]]), np.arange(size).clip(max=n)
    for level in range(depth):
        groups, width = np.arange(2**level), size >> level
        grouped = centres.reshape(len(centres), -1, width)
        starts = groups * width
        extents = np.maximum.reduceat(centres, starts, 1) - np.minimum.reduceat(centres, starts, 1)
        moves = grouped[extents.argmax(axis=0), groups].argpartition(width // 2, axis=1)
        moves += starts[:, None]
        centres, order = centres.take(moves.ravel(), axis=1), order.take(moves.ravel())
    return order.reshape(2**depth, -1)
