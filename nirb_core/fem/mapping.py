"""The isoparametric map x = F(ξ) = Σ xᵢ φᵢ(ξ) of many cells at once, and its inverse.

On a curve or a surface in space the Jacobian is not square. Its inverse is then the least-squares
one, which gives tangential gradients and nearest points.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import InputError
from nirb_core.fem.elements import Element

Mask: TypeAlias = Any  # a boolean array; numpy types its reductions as an array or a scalar

CHUNK = 8192  # cells or points handled at once: their work arrays stay in the cache
_NEWTON_STEPS = 20  # a sound cell needs 3 to 6; near a collapsed edge, convergence is slower


def chunks(count: int, size: int = CHUNK) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def coordinates(points: Floats, nodes: Indices) -> Floats:
    """The points `(dim, nodes, m)` of the cells or faces `(m, nodes)`."""
    return np.ascontiguousarray(points.take(nodes.T, axis=0).transpose(2, 0, 1))


def dot(a: Floats, b: Floats) -> Floats:
    """Along the first axis, as are `norm` and `cross`."""
    return np.asarray(np.einsum("a...,a...->...", a, b))


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def cross(a: Floats, b: Floats) -> Floats:
    """In the plane, the one component along z. NumPy's own is slow on this layout."""
    if len(a) == 2:
        return np.asarray(a[:1] * b[1:] - a[1:] * b[:1])
    return np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def ratio(a: Floats, b: Floats) -> Floats:
    """a / b for b ≥ 0, or 0 on a collapsed edge or face."""
    return np.asarray(np.divide(a, b, out=np.zeros_like(a), where=b > 0))


def jacobians(x: Floats, gradients: Floats) -> Floats:
    """∂xₐ/∂ξᵦ `(dim, cell dim, q, m)` of the cells `x`, given shape gradients `(nodes, ·, q)`."""
    nodes, cell_dim, q = gradients.shape
    # Differences first: far from the origin, a sum of coordinates would lose digits.
    return (gradients.reshape(nodes, -1).T @ (x - x[:, :1])).reshape(len(x), cell_dim, q, -1)


def orientation(a: Floats) -> Floats:
    """Of Jacobians: a curve's tangent, a surface's normal or else the determinant, `(k, ...)`."""
    if a.shape[1] == 1:
        return a[:, 0]
    normal = cross(a[:, 0], a[:, 1])
    return normal if a.shape[1] == 2 else dot(normal, a[:, 2])[None]


def adjugate(a: Floats) -> tuple[Floats, Floats]:
    """det(A) A⁻¹ and det(A) of matrices `(dim, cell dim, ...)`; it exists for singular ones too."""
    if len(a) > a.shape[1]:
        det = norm(axis := orientation(a))
        axis = ratio(axis, det)
        rows = [axis] if a.shape[1] == 1 else [cross(a[:, 1], axis), cross(axis, a[:, 0])]
        return np.array(rows), det
    adjugates = np.empty(a.shape)
    if len(a) == 1:
        adjugates[:] = 1
    elif len(a) == 2:
        adjugates[0, 0], adjugates[0, 1] = a[1, 1], -a[0, 1]
        adjugates[1, 0], adjugates[1, 1] = -a[1, 0], a[0, 0]
    else:
        for i, j in np.ndindex(3, 3):
            minor = a[j - 2, i - 2] * a[j - 1, i - 1]
            np.subtract(minor, a[j - 2, i - 1] * a[j - 1, i - 2], out=adjugates[i, j])
    return adjugates, dot(adjugates[0], a[:, 0])


def solve(a: Floats, b: Floats) -> Floats:
    """A⁻¹ b for `(dim, cell dim, m)` and `(dim, m)`; not finite where A is singular."""
    adjugates, det = adjugate(a)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.einsum("ijm,jm->im", adjugates, b) / det)


def measures(x: Floats, gradients: Floats, cells: Indices) -> tuple[Floats, Floats]:
    """`adjugate` of the Jacobians, with each cell's determinants `(q, m)` turned to a positive sum.

    A cell is refused if it is flat, or so folded that half of its measure cancels.
    """
    adjugates, det = adjugate(a := jacobians(x, gradients))
    if len(a) > a.shape[1]:
        axes = orientation(a)
        det = det * np.sign(dot(axes, axes.sum(axis=1, keepdims=True)))
    total = det.mean(axis=0)
    # What rounding the coordinates can do to a determinant
    noise = 4 * np.finfo(float).eps * np.abs(x).max(axis=(0, 1)) * np.abs(adjugates).max((0, 1, 2))
    refuse_cells(np.abs(total) <= np.maximum(noise, 0.5 * np.abs(det).mean(axis=0)), x, cells)
    return adjugates, det * np.sign(total)


def refuse_cells(bad: Mask, x: Floats, cells: Indices) -> None:
    if bad.any():
        first = bad.argmax()
        raise InputError(
            f"cell {cells[first]} of the mesh, near {show(x[:, :, first].mean(axis=1))}, has no "
            "volume or is folded over itself: fix the mesh, or check the order of the cell's nodes"
        )


def show(point: Iterable[float]) -> str:
    return f"({', '.join(f'{value:.9g}' for value in point)})"


def linearised_inverse(element: Element, x: Floats, points: Floats) -> Floats:
    """F⁻¹ of one point `(dim, m)` for each cell, with F linearised about the cell's centre."""
    if element.affine:
        return np.asarray(solve(x[:, 1:] - x[:, :1], points - x[:, 0]) + element.nodes[:1].T)
    terms = element.coefficients[:, : element.dim + 1].T @ (x - x[:, :1])
    return solve(terms[:, 1:], points - x[:, 0] - terms[:, 0])


def inverse(
    element: Element, x: Floats, points: Floats, start: Floats | None = None, xi_max: float = np.inf
) -> Floats:
    """F⁻¹ of one point `(dim, m)` for each cell, by Newton's method; NaN where that fails.

    It begins at the reference points `start`, or else at the centre. No coordinate of an iterate
    passes `xi_max`, which ends the search early for a point far outside.
    """
    xi = linearised_inverse(element, x, points) if start is None or element.affine else start
    if element.affine:
        return np.where(np.isfinite(xi), xi, np.nan)
    roots, todo = np.full_like(xi, np.nan), np.arange(xi.shape[1])
    x, points, xi = x - x[:, :1], points - x[:, 0], xi.clip(-xi_max, xi_max)
    round_off = 1e-15 * np.abs(x).max(axis=(0, 1))
    x = element.coefficients.T @ x
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_NEWTON_STEPS):
            residual = points - np.einsum("anm,nm->am", x, element.monomials(xi))
            step = solve(np.einsum("anm,nbm->abm", x, element.monomial_gradients(xi)), residual)
            # On a collapsed edge the Jacobian is singular, and only the residual tells a root.
            free = xi + np.where(np.abs(residual).max(axis=0) <= round_off[todo], 0, step)
            converged = np.abs(free - xi).max(axis=0) < 1e-8  # the next step would be round-off
            roots[:, todo[converged]] = free[:, converged]
            held = free.clip(-xi_max, xi_max)
            moving = np.flatnonzero(~converged & (np.abs(held - xi).max(axis=0) > 1e-9))
            if not len(moving):
                break
            todo = todo[moving]
            x, points, xi = (a.take(moving, axis=-1) for a in (x, points, held))
    return roots
