"""Polygons and polyhedra as rows of one array, in which every entry is the number of a point.

So a block of them is renumbered, offset or searched like any other. A polygon lists its corners in
order round it. A polyhedron lists its faces one after another, each closed by its first corner
again: `0 1 2 0  0 3 1 0 …`. A short row repeats its last entry.
"""

from itertools import chain
from typing import Any

import numpy as np

from nirb_core.data.arrays import Indices
from nirb_core.data.errors import InputError

MAX_WIDTH = 4096  # every row is as long as the longest, so one absurd cell would exhaust the memory


def polygon_rows(cells: Any) -> Indices:
    """Rows from lists of corners, or from an array padded with −1 or with repeats."""
    return pack_polygons(*_flatten(cells, "polygon", "lists of point numbers"))


def polyhedron_rows(cells: Any) -> Indices:
    """Rows from lists of faces, from an array `(cells, faces, corners)` padded with −1, or rows."""
    form = "lists of faces, each a list of point numbers"
    try:
        if np.ndim(cells[0][0]) == 0:
            rows = np.asarray(cells)
            if rows.dtype.kind not in "iu" or rows.min() < 0 or rows.shape[1] > MAX_WIDTH:
                raise ValueError
            return pack_polyhedra(*unpack_polyhedra(rows))
        counts = [len(cell) for cell in cells]
        regular = isinstance(cells, np.ndarray) and cells.ndim == 3
        faces = cells.reshape(-1, cells.shape[2]) if regular else list(chain.from_iterable(cells))
    except (TypeError, LookupError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"polyhedron cells must be {form}") from None
    sizes, corners = _flatten(faces, "polyhedron", form)
    owners = np.arange(len(counts)).repeat(counts)[sizes > 0]
    return pack_polyhedra(np.bincount(owners, minlength=len(counts)), sizes[sizes > 0], corners)


def pack_polygons(sizes: Indices, corners: Indices) -> Indices:
    """Rows from each polygon's number of corners, and all the corners end to end."""
    sizes, corners = _without_repeats(sizes, corners)
    if sizes.min() < 3:
        raise InputError(f"polygon {sizes.argmin()} has {sizes.min()} corners, and needs 3 or more")
    return _padded(sizes, corners)


def unpack_polygons(rows: Indices) -> tuple[Indices, Indices]:
    """The inverse of `pack_polygons`."""
    return _without_repeats(np.full(len(rows), rows.shape[1]), rows.ravel())


def pack_polyhedra(counts: Indices, sizes: Indices, corners: Indices) -> Indices:
    """Rows from each cell's number of faces, each face's of corners, and all the corners."""
    sizes, corners = _without_repeats(sizes, corners)
    real = sizes >= 3  # a face that has collapsed to an edge bounds nothing
    owners = np.arange(len(counts)).repeat(counts)[real]
    corners, sizes = corners[real.repeat(sizes)], sizes[real]
    counts = np.bincount(owners, minlength=len(counts))
    if counts.min() < 4:
        raise InputError(
            f"polyhedron {counts.argmin()} has {counts.min()} faces, and needs 4 or more: "
            "give it as a list of faces, each a list of point numbers"
        )
    ends = sizes.cumsum()
    firsts = corners[ends - sizes]
    if np.count_nonzero(corners == firsts.repeat(sizes)) > len(sizes):
        raise InputError("a face of a polyhedron passes through one point twice")
    widths = np.bincount(owners, sizes + 1).astype(np.int64)
    return _padded(widths, np.insert(corners, ends, firsts))


def unpack_polyhedra(rows: Indices) -> tuple[Indices, Indices, Indices]:
    """The inverse of `pack_polyhedra`."""
    closes = np.zeros(rows.shape, dtype=bool)
    first = np.full(len(rows), -1)
    for k, column in enumerate(rows.T):
        closes[:, k] = column == first
        first = np.where(closes[:, k], -1, np.where(first < 0, column, first))
    if ((first >= 0) & ~closes[:, -2:].any(axis=1)).any():
        raise InputError("polyhedron cells must be lists of faces, each a list of point numbers")
    closes[:, -1] = True
    ends = np.flatnonzero(closes)
    sizes = np.diff(ends, prepend=-1) - 1
    real = sizes >= 3  # the others are padding
    counts = np.bincount(ends[real] // rows.shape[1], minlength=len(rows))
    return counts, sizes[real], rows[~closes][real.repeat(sizes)]


def successors(sizes: Indices) -> Indices:
    """For corners laid end to end in loops of these sizes, the position of the next in its loop."""
    ends = sizes.cumsum()[sizes > 0]
    following = np.arange(1, sizes.sum() + 1)
    following[ends - 1] = ends - sizes[sizes > 0]
    return following


def _flatten(lists: Any, name: str, form: str) -> tuple[Indices, Indices]:
    try:
        if isinstance(lists, np.ndarray) and lists.ndim == 2:
            sizes, flat = np.full(len(lists), lists.shape[1]), lists.ravel()
        else:
            sizes, flat = np.array([len(x) for x in lists]), np.array([*chain.from_iterable(lists)])
    except (TypeError, ValueError):
        raise InputError(f"{name} cells must be {form}") from None
    if flat.ndim != 1 or flat.dtype.kind not in "iu":
        raise InputError(f"{name} cells must be {form}, which are integers")
    return _selected(sizes, flat.astype(np.int64), flat != -1)


def _without_repeats(sizes: Indices, corners: Indices) -> tuple[Indices, Indices]:
    return _selected(sizes, corners, corners != corners[successors(sizes)])


def _selected(sizes: Indices, corners: Indices, keep: Any) -> tuple[Indices, Indices]:
    kept = np.concatenate([[0], keep.cumsum()])[sizes.cumsum()]
    return np.diff(kept, prepend=0), corners[keep]


def _padded(widths: Indices, entries: Indices) -> Indices:
    if widths.max() > MAX_WIDTH:
        raise InputError(
            f"cell {widths.argmax()} lists {widths.max()} corners; the limit is {MAX_WIDTH}"
        )
    places = np.minimum(np.arange(widths.max()), widths[:, None] - 1)
    return np.asarray(entries[places + (widths.cumsum() - widths)[:, None]], dtype=np.int64)
