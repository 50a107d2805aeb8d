"""Quick point location: a grid guesses a cell, and the point walks from there across faces.

It is written here because SciPy locates points only in its own Delaunay meshes, scikit-fem only in
a few cell types, and VTK is an optional extra.
"""

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.fem.elements import Element
from nirb_core.fem.faces import Faces, Group
from nirb_core.fem.mapping import adjugate, chunks, coordinates, solve
from nirb_core.fem.subdivision import Pieces

ROUND_OFF = 1e-9  # of a cell's size
# A guess is a few cells off, and more among stretched cells. A walk can also go round in a circle.
_STEPS = 40
_ROOT = 1e-12  # of a cell's size: how near the fixed-point steps must come
_ROUGH_STEPS = 4  # with each cell taken as affine, before the slower exact maps are used
_ROUGH_SLACK = 0.02  # such cells leave gaps, across which a point would step to and fro
_CROWD, _SPLIT = 8, 4  # a voxel with more centres than the first gets a grid of the second a side
_LEVELS = 8  # of such grids: cells 65,000 times smaller than the mean


class Seeds:
    """For any point, one of the `centres` `(dim, n)` close to it, from nested uniform grids."""

    def __init__(self, centres: Floats) -> None:
        dim, n = centres.shape
        self._low, sides = centres.min(axis=1, keepdims=True), np.ptp(centres, axis=1)
        wide = sides > 0
        shape = np.ones(dim, dtype=np.int64)
        while wide.any():  # about n cubic voxels; an axis thinner than one of them gets one layer
            width = np.exp((np.log(sides[wide]).sum() - np.log(n)) / wide.sum())
            if (sides[wide] >= width).all():
                shape[wide] = np.ceil(sides[wide] / width)
                break
            wide &= sides >= width
        self._scale = np.divide(shape, sides, out=np.zeros(dim), where=sides > 0)[:, None]
        self._top = shape[:, None] * (1 - 1e-12)
        self._strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1.0)
        self._split = np.where(wide, _SPLIT, 1)[:, None]
        self._inner = np.append(np.cumprod(self._split[:0:-1])[::-1], 1.0)

        voxels, within = self._voxels(centres)
        table, members, size = np.full(shape.prod(), -1), np.arange(n), int(self._split.prod())
        table[voxels] = members
        self._tables = [table := _filled(table.reshape(shape)).ravel()]
        for _ in range(_LEVELS):
            crowded = np.flatnonzero(np.bincount(voxels) > _CROWD)
            if not len(crowded):
                break
            finer = table[crowded].repeat(size)
            table[crowded] = -1 - size * np.arange(len(crowded))  # where its own grid starts
            inside = np.flatnonzero(table[voxels] < 0)
            voxels, within = self._descend(table[voxels[inside]], within[:, inside])
            finer[voxels] = members = members[inside]
            self._tables.append(table := finer)

    def near(self, points: Floats) -> Indices:
        voxels, within = self._voxels(points)
        seeds: Indices = self._tables[0].take(voxels)
        todo, deeper = np.arange(len(seeds)), seeds < 0
        for table in self._tables[1:]:
            todo = todo[deeper]
            voxels, within = self._descend(seeds[todo], within[:, deeper])
            seeds[todo] = table.take(voxels)
            deeper = seeds[todo] < 0
        return seeds

    def _voxels(self, points: Floats) -> tuple[Indices, Floats]:
        """Each point's voxel, and its place in it, from 0 to 1."""
        x = (points - self._low) * self._scale
        np.minimum(np.maximum(x, 0, out=x), self._top, out=x)
        x -= (whole := np.floor(x))
        return (self._strides @ whole).astype(np.int64), x

    def _descend(self, marks: Indices, within: Floats) -> tuple[Indices, Floats]:
        whole = np.floor(x := within * self._split)
        return (self._inner @ whole).astype(np.int64) - 1 - marks, x - whole


class Walker:
    """Finds most points. Those behind a hole, a seam or a very distorted cell are left.

    `rim` holds the corners of the faces that have no neighbour, and their pieces.
    """

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._dim = pieces, pieces.points.shape[1]
        self._cell_dim = pieces.blocks[0].element.dim
        numbers = np.split(np.arange(pieces.starts[-1]), pieces.starts[1:-1])
        groups = (
            Group(b.element.faces, b.nodes, own)
            for b, own in zip(pieces.blocks, numbers, strict=True)
        )
        faces = Faces(len(pieces.points), groups)
        first, second, _, lone = faces.pairs()
        self.rim = faces.corners(lone)
        owners, across = faces.cells(), np.full(faces.starts[-1], -1)
        across[first], across[second] = owners.take(second), owners.take(first)
        self._across = np.split(across, faces.starts[1:-1])
        centres = np.empty((self._dim, pieces.starts[-1]))
        self._maps = [
            _maps(pieces.points, element, nodes, centres[:, start:])
            for (element, nodes, _), start in zip(pieces.blocks, pieces.starts, strict=False)
        ]
        self._seeds = Seeds(centres)

    def find(self, points: Floats) -> tuple[Indices, Floats]:
        """For points `(m, dim)`: the pieces, or −1, and the reference coordinates in them."""
        x, found = np.ascontiguousarray(points.T), np.empty(len(points), dtype=np.int64)
        with np.errstate(all="ignore"):  # a flat cell or a far point gives NaN, and is left
            for part in chunks(len(points)):
                found[part] = self._seeds.near(x[:, part])
            if not all(block.element.affine for block in self._pieces.blocks):
                self._walk(x, found, exact=False)
            return found, self._walk(x, found, exact=True)

    def _walk(self, x: Floats, found: Indices, exact: bool) -> Floats:
        """Move `found` to the pieces that hold the points; if `exact`, to −1 where none does."""
        reference, todo = np.empty((self._cell_dim, len(found))), np.arange(len(found))
        for step in range(_STEPS if exact else _ROUGH_STEPS):
            moved, whole = [], step == 0
            for k, where, rows in self._pieces.by_block(found.copy() if whole else found[todo]):
                element, who = self._pieces.blocks[k].element, where if whole else todo[where]
                here = x[:, who] if isinstance(who, slice) else x.take(who, axis=1)
                xi = self._invert(k, rows, here, exact)
                if exact:
                    for axis, values in zip(reference, xi, strict=True):
                        axis[who] = values
                heights = element.heights(xi)
                highest = heights.max(axis=0)
                out = np.flatnonzero(~(highest <= (ROUND_OFF if exact else _ROUGH_SLACK)))
                ranks = np.arange(len(heights), dtype=np.int8)[:, None]
                faces = ((heights == highest) * ranks).max(axis=0).take(out).astype(np.int64)
                who = todo[where].take(out)
                ahead = self._across[k].take(
                    faces * len(self._pieces.blocks[k].nodes) + rows.take(out)
                )
                if np.isnan(highest.max()):
                    ahead[np.isnan(highest.take(out))] = -1
                if ahead.min(initial=0) < 0:
                    if exact:
                        found[who[ahead < 0]] = -1
                    who, ahead = who[ahead >= 0], ahead[ahead >= 0]
                found[who] = ahead
                moved.append(who)
            if not len(todo := np.concatenate(moved)):
                break
        if exact:
            found[todo] = -1
        return reference

    def _invert(self, block: int, rows: Indices, x: Floats, exact: bool) -> Floats:
        element, (linear, higher) = self._pieces.blocks[block].element, self._maps[block]
        terms = linear.take(rows, axis=2)
        xi: Floats = np.einsum("abm,bm->am", terms[1:], x - terms[0])
        if element.affine:
            xi += element.nodes[:1].T
        elif exact:
            terms = higher.take(rows, axis=2)
            xi = _newton(element, terms[:, 1:], xi - terms[:, 0])
        return xi


def _maps(
    points: Floats, element: Element, block: Indices, centres: Floats
) -> tuple[Floats, Floats]:
    """The cells' maps as J⁻¹ (x − origin) = c + ξ + C m(ξ), with m the higher monomials.

    Returns (origin, J⁻¹) and (c, C), with the cells along the last axis; and fills in `centres`.
    """
    dim, d = points.shape[1], element.dim
    linear = np.empty((d + 1, dim, len(block)))
    higher = np.empty((d, 0 if element.affine else len(element.nodes) - d, len(block)))
    for part in chunks(len(block), 2048):
        x = coordinates(points, block[part])
        terms = element.coefficients.T @ (x - x[:, :1])
        centres[:, part] = x[:, 0] + terms[:, 0]
        origins = x[:, 0] if element.affine else centres[:, part]
        adjugates, det = adjugate(terms[:, 1 : d + 1])
        with np.errstate(divide="ignore", invalid="ignore"):
            adjugates /= det
        linear[0, :, part], linear[1:, :, part] = origins, adjugates
        if not element.affine:
            terms[:, d] = terms[:, 0] + (x[:, 0] - origins)  # what rounding took from the origin
            higher[..., part] = np.einsum("bam,akm->bkm", adjugates, terms[:, d:])
    return linear, higher


def _newton(element: Element, c: Floats, goal: Floats) -> Floats:
    """The root of ξ + C m(ξ) = goal; NaN if there is none near.

    Ten fixed-point steps cost as much as one of Newton's. On the cells of a fine mesh, which are
    nearly affine, fewer are enough.
    """
    first = element.dim + 1

    def iterate(xi: Floats, steps: int) -> tuple[Floats, Floats]:
        for _ in range(steps):
            last, xi = xi, np.einsum("akm,km->am", c, element.monomials(xi, first))
            np.subtract(goal, xi, out=xi)
        return xi, np.abs(xi - last)

    xi, changes = iterate(goal, 1)
    if (initial := changes.max()) < _ROOT:  # the cells are affine after all
        return xi
    xi, changes = iterate(xi, 2)
    if 0 < (rate := np.sqrt(changes.max() / initial)) < 0.1:
        xi, changes = iterate(xi, max(1, int(np.log(_ROOT / changes.max()) / np.log(rate))))
    if rate < 0.1 and changes.max() * rate < 3 * _ROOT:
        return xi
    wild = ~(changes.max(axis=0) < 0.5)  # on a very distorted cell, they diverge
    roots, todo = np.where(wild, goal, xi), np.arange(goal.shape[1])
    xi = roots
    for _ in range(8):
        jacobian = np.einsum("akm,kbm->abm", c, element.monomial_gradients(xi)[first:])
        for axis in range(element.dim):
            jacobian[axis, axis] += 1
        residual = goal - xi - np.einsum("akm,km->am", c, element.monomials(xi, first))
        xi += (step := solve(jacobian, residual))
        if xi is not roots:
            roots[:, todo] = xi
        moving = np.flatnonzero(np.abs(step).max(axis=0) > 1e-7)  # the error is now its square
        if not len(todo := todo[moving]):
            break
        c, goal, xi = (a.take(moving, axis=-1) for a in (c, goal, xi))
    roots[:, todo] = np.nan
    return roots


def _filled(table: Indices) -> Indices:
    """Give each −1 a neighbour's entry; or else the nearest along each axis in turn."""
    for axis in range(table.ndim):
        lines = table.swapaxes(axis, 0)
        for here, beside in (lines[1:], lines[:-1]), (lines[:-1], lines[1:]):
            here[...] = np.where(here < 0, beside, here)
    for axis in reversed(range(table.ndim)):
        if table.min() >= 0:
            break
        lines, n = table.swapaxes(axis, -1), table.shape[axis]
        places = np.arange(n)
        before = np.maximum.accumulate(np.where(lines < 0, -2 * n, places), axis=-1)
        after = np.minimum.accumulate(np.where(lines < 0, 3 * n, places)[..., ::-1], axis=-1)
        nearest = np.where(places - before <= after[..., ::-1] - places, before, after[..., ::-1])
        table = np.take_along_axis(lines, nearest.clip(0, n - 1), axis=-1).swapaxes(axis, -1)
    return np.ascontiguousarray(table)
