"""The isoparametric map x = F(ξ) = Σ xᵢ φᵢ(ξ) of many cells at once, and its inverse."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.elements import Element, element_of

Mask: TypeAlias = Any  # a boolean array; numpy types its reductions as an array or a scalar

CHUNK = 8192  # cells or points handled at once: their work arrays stay in the cache
_NEWTON_STEPS = 20


def chunks(count: int, size: int = CHUNK) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def cell_chunks(mesh: Mesh, size: int = CHUNK) -> Iterator[tuple[Element, Indices, Indices]]:
    """Run through all cells: the element, the cells' numbers `(m,)`, their nodes `(m, nodes)`."""
    first = 0
    for name, block in mesh.cells.items():
        for part in chunks(len(block), size):
            yield element_of(name), first + np.arange(part.start, part.stop), block[part]
        first += len(block)


def by_type(mesh: Mesh, cells: Indices) -> Iterator[tuple[Element, Indices, Indices]]:
    """Group some cells: the element, their positions in `cells`, their nodes `(m, nodes)`."""
    first = 0
    for name, block in mesh.cells.items():
        where = np.flatnonzero((cells >= first) & (cells < first + len(block)))
        for part in chunks(len(where)):
            yield element_of(name), where[part], block.take(cells[where[part]] - first, axis=0)
        first += len(block)


def coordinates(mesh: Mesh, nodes: Indices) -> Floats:
    """The points `(dim, nodes, m)` of the cells or faces `(m, nodes)`."""
    return np.ascontiguousarray(mesh.points.take(nodes.T, axis=0).transpose(2, 0, 1))


def jacobians(x: Floats, gradients: Floats) -> Floats:
    """∂xₐ/∂ξᵦ `(dim, dim, q, m)` of the cells `x`, given `(nodes, dim, q)` shape gradients."""
    nodes, dim, q = gradients.shape
    # Differences first: far from the origin, a sum of coordinates would lose digits.
    return (gradients.reshape(nodes, -1).T @ (x - x[:, :1])).reshape(dim, dim, q, -1)


def adjugate(a: Floats) -> tuple[Floats, Floats]:
    """det(A) A⁻¹ and det(A) of matrices `(dim, dim, ...)`; it exists for singular ones too."""
    adjugates = np.ones_like(a)
    if len(a) == 2:
        adjugates[0, 0], adjugates[0, 1] = a[1, 1], -a[0, 1]
        adjugates[1, 0], adjugates[1, 1] = -a[1, 0], a[0, 0]
    elif len(a) == 3:
        for i, j in np.ndindex(3, 3):
            minor = a[j - 2, i - 2] * a[j - 1, i - 1]
            np.subtract(minor, a[j - 2, i - 1] * a[j - 1, i - 2], out=adjugates[i, j])
    return adjugates, np.einsum("i...,i...->...", adjugates[0], a[:, 0])


def solve(a: Floats, b: Floats) -> Floats:
    """A⁻¹ b for `(dim, dim, m)` and `(dim, m)`; not finite where A is singular."""
    adjugates, det = adjugate(a)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.einsum("ijm,jm->im", adjugates, b) / det)


def oriented(det: Floats, adjugates: Floats, x: Floats, cells: Indices) -> Floats:
    """Turn the determinants `(q, m)` so that each cell's sum is positive; refuse a flat cell."""
    total = det.mean(axis=0)
    # What rounding the coordinates can do to a determinant
    noise = 4 * np.finfo(float).eps * np.abs(x).max(axis=(0, 1)) * np.abs(adjugates).max((0, 1, 2))
    refuse_cells(np.abs(total) <= np.maximum(noise, 0.5 * np.abs(det).mean(axis=0)), x, cells)
    return np.asarray(det * np.sign(total))


def refuse_cells(bad: Mask, x: Floats, cells: Indices) -> None:
    if bad.any():
        first = bad.argmax()
        raise InputError(
            f"cell {cells[first]} of the mesh, near {show(x[:, :, first].mean(axis=1))}, has no "
            "volume or is folded over itself: mend the mesh, or check the order of the cell's nodes"
        )


def show(point: Iterable[float]) -> str:
    return f"({', '.join(f'{value:.9g}' for value in point)})"


def linearised_inverse(element: Element, x: Floats, points: Floats) -> Floats:
    """F⁻¹ of one point `(dim, m)` for each cell, with F linearised about the cell's centre."""
    if element.affine:
        return solve(x[:, 1:] - x[:, :1], points - x[:, 0])
    values, gradients = element.basis(element.centre)
    residual = points - x[:, 0] - values[:, 0] @ (x - x[:, :1])
    return element.centre + solve(jacobians(x, gradients)[:, :, 0], residual)


def inverse(
    element: Element, x: Floats, points: Floats, start: Floats | None = None, leash: float = np.inf
) -> Floats:
    """F⁻¹ of one point `(dim, m)` for each cell, by Newton's method; NaN where that fails.

    It begins at the reference points `start` `(dim, m)`, or else at the centre. The iterates stay
    within `leash` of the reference cube, which ends the search early for a point far outside.
    """
    xi = linearised_inverse(element, x, points) if start is None or element.affine else start
    if element.affine:
        return np.where(np.isfinite(xi), xi, np.nan)
    roots, todo = np.full_like(xi, np.nan), np.arange(xi.shape[1])
    x, points, xi = x - x[:, :1], points - x[:, 0], xi.clip(-leash, 1 + leash)
    round_off = 1e-15 * np.abs(x).max(axis=(0, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_NEWTON_STEPS):
            values, gradients = element.basis(xi)
            residual = points - np.einsum("anm,nm->am", x, values)
            step = solve(np.einsum("anm,nbm->abm", x, gradients), residual)
            # On a collapsed edge the Jacobian is singular, and only the residual tells a root.
            free = xi + np.where(np.abs(residual).max(axis=0) <= round_off[todo], 0, step)
            converged = np.abs(free - xi).max(axis=0) < 1e-8  # the next step would be round-off
            roots[:, todo[converged]] = free[:, converged]
            held = free.clip(-leash, 1 + leash)
            moving = np.flatnonzero(~converged & (np.abs(held - xi).max(axis=0) > 1e-9))
            if not len(moving):
                break
            todo = todo[moving]
            x, points, xi = (a.take(moving, axis=-1) for a in (x, points, held))
    return roots
