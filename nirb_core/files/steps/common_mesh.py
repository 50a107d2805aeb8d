"""A mesh that is everywhere at least as fine as each of several meshes of one domain."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.boundary import Boundary
from nirb_core.fem.domains import check_same_domain
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.locate import Locator
from nirb_core.files.steps.layout import lay_out
from nirb_core.files.steps.pieces import Block, Grid, Piece

# The linear and the quadratic simplex of each dimension, and the edges of the latter's mid nodes.
_SIMPLICES = {
    1: ("line", "line3", [(0, 1)]),
    2: ("triangle", "triangle6", [(0, 1), (1, 2), (2, 0)]),
    3: ("tetra", "tetra10", [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]),
}
# A pass at least halves a cell, so this many reach a millionth of a triangle's side.
_PASSES = 40
# Cells, for those of all the meshes together: stretched cells could otherwise ask for any number.
_GROWTH = 8
_MAX_PARTS = 64  # that one stretched cell asks to be cut into; more would pass that limit anyway


def common_mesh(meshes: Sequence[Mesh], slack: float = 1.01) -> Mesh:
    """The mesh with the most cells, refined wherever another is finer.

    Simplices are bisected until none has more than `slack` times the volume wanted; the default
    only keeps round-off from splitting a cell for its equal. Other cells give way to those that
    split them, as in an octree.
    """
    finest = max(meshes, key=lambda mesh: mesh.n_cells)
    others = [mesh for mesh in meshes if not mesh.matches(finest)]
    if not others:
        return finest
    simplices = _SIMPLICES[finest.cell_dim][:2]
    if finest.dim > finest.cell_dim or any({*mesh.cells} - {*simplices} for mesh in meshes):
        for mesh in others:
            finest = _overlaid(finest, mesh)
        return finest
    refined = _bisected(finest, others, slack)
    try:
        rim = Boundary(refined)
        for mesh in meshes:
            check_same_domain(Boundary(mesh), rim)
    except InputError:  # new points on long chords lie too far from a curved boundary
        return finest
    return refined


def _bisected(base: Mesh, others: Sequence[Mesh], slack: float) -> Mesh:
    import skfem

    dim, (linear, quadratic, edges) = base.dim, _SIMPLICES[base.dim]
    places, wanted = map(np.concatenate, zip(*map(_wanted_volumes, others), strict=True))
    budget = _GROWTH * (base.n_cells + sum(mesh.n_cells for mesh in others))
    corners = np.vstack([block[:, : dim + 1] for block in base.cells.values()])
    used, corners = np.unique(corners, return_inverse=True)
    points, cells = base.points[used], corners.reshape(-1, dim + 1)
    for _ in range(_PASSES):
        mesh = Mesh(points, {linear: cells})
        hosts = Locator(mesh).find(places)[0]
        coarse = (hosts >= 0) & (volumes_and_centroids(mesh)[0][hosts] > slack * wanted)
        if not coarse.any() or len(cells) > budget:
            break
        places, wanted = places[coarse], wanted[coarse]
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[dim - 1]
        with _quietly():
            split = kind(*map(np.ascontiguousarray, (points.T, cells.T)))
            split = split.refined(np.unique(hosts[coarse]))
        points, cells = split.p.T, split.t.T.astype(np.int64)
    if len(points) == len(used):
        return base
    mirrored = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[mirrored, :2] = cells[mirrored, 1::-1]
    if not any(quadratic in mesh.cells for mesh in (base, *others)):
        return Mesh(points, {linear: cells})
    ends, middles = np.unique(np.sort(cells[:, edges]).reshape(-1, 2), axis=0, return_inverse=True)
    cells = np.hstack([cells, len(points) + middles.reshape(len(cells), -1)])
    return Mesh(np.vstack([points, points[ends].mean(axis=1)]), {quadratic: cells})


@contextmanager
def _quietly() -> Iterator[None]:
    """scikit-fem logs a warning whenever it copies one of its own arrays."""
    logger = logging.getLogger("skfem.mesh.mesh")
    logger.disabled, before = True, logger.disabled
    try:
        yield
    finally:
        logger.disabled = before


def _wanted_volumes(mesh: Mesh) -> tuple[Floats, Floats]:
    """Places in the simplices, and the volume wanted there.

    A stretched simplex is fine across, so it asks for smaller cells, and all along its length.
    """
    x = mesh.points[np.vstack([block[:, : mesh.dim + 1] for block in mesh.cells.values()])]
    scaled = np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))
    lengths = [np.linalg.norm(a - b, axis=1) for a, b in combinations(x.swapaxes(0, 1), 2)]
    # 1 for the simplices that cut up a square or a cube.
    plumpness = scaled ** (1 / mesh.dim) * np.sqrt(mesh.dim) / np.max(lengths, axis=0)
    shares = np.clip(plumpness**mesh.dim, 1 / _MAX_PARTS, 1)
    wanted = scaled * shares
    if mesh.dim == 3:  # meshers leave slivers, which are flat though no edge is short
        wanted = np.maximum(wanted, np.min(lengths, axis=0) ** 3 / 2)
    counts = np.floor(2 * np.maximum(scaled / wanted, 1)).astype(np.int64) - 1
    owners = np.arange(len(x)).repeat(counts)
    weights = np.random.default_rng(0).dirichlet(np.ones(mesh.dim + 1), len(owners))
    weights[counts.cumsum() - 1] = 1 / (mesh.dim + 1)
    volumes = wanted / math.factorial(mesh.dim)
    return np.einsum("ij,ijk->ik", weights, x[owners]), volumes[owners]


def _overlaid(base: Mesh, other: Mesh) -> Mesh:
    """`base`, in which each cell that several cells of `other` fill exactly gives way to them."""
    volumes, centroids = volumes_and_centroids(other)
    locator = Locator(base)
    pieces = locator.find(centroids)[0]
    hosts, inside = locator.pieces.cells[pieces], pieces >= 0
    counts = np.bincount(hosts[inside], minlength=base.n_cells)
    filled = np.bincount(hosts[inside], volumes[inside], base.n_cells)
    # Single-precision points leave a small cell's volume this uncertain.
    split = (counts > 1) & np.isclose(filled, volumes_and_centroids(base)[0], 1e-3, 0)
    if not split.any():
        return base
    parts = []
    for mesh, keep in (base, ~split), (other, inside & split[hosts]):
        blocks = [
            Block(name, mesh.cell_dim, mesh.cells[name][keep[rows]], rows[keep[rows]])
            for name, rows in mesh.cell_numbers.items()
        ]
        parts.append(Piece(Grid(mesh.points, blocks, mesh.n_cells), {}))
    return lay_out(parts).mesh
