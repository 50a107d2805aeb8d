"""Awkward meshes for the tests of inner products and transfer."""

import numpy as np
from grids import grid

from nirb_core.data.mesh import CELL_TYPES, Mesh

QUADRATIC = ["line3", "triangle6", "quad9", "tetra10"]
MIXTURES = {"quad+triangle": 2, "hexahedron+wedge": 3}
LINEAR = ["line", "triangle", "quad", "tetra", "hexahedron", "wedge"]
DIMENSIONS = {name: CELL_TYPES[name][0] for name in LINEAR + QUADRATIC} | MIXTURES
KINDS = list(DIMENSIONS)


def box(kind, divisions):
    """The unit cube; a mixture has its first type where x < 1/2."""
    if kind not in MIXTURES:
        return grid(kind, divisions)
    left, right = (grid(name, divisions) for name in kind.split("+"))
    cut = (np.ravel(divisions)[0] // 2) / np.ravel(divisions)[0]
    halves = part(left, lambda x: x[:, 0] < cut), part(right, lambda x: x[:, 0] > cut)
    return Mesh(left.points, {**halves[0].cells, **halves[1].cells})


def moved(mesh, move):
    return Mesh(move(mesh.points), mesh.cells)


def warped(mesh):
    """The same cube, with distorted cells; quadratic ones are curved."""
    direction = np.array([0.1, -0.07, 0.05])[: mesh.dim]
    return moved(mesh, lambda x: x + np.outer(np.sin(np.pi * x).prod(axis=1), direction))


def middles(mesh):
    """The mean of each cell's nodes: the centroid, if the cell is not distorted."""
    return np.vstack([mesh.points[block].mean(axis=1) for block in mesh.cells.values()])


def part(mesh, keep):
    """The cells whose middle is kept; the other cells' points stay, unused."""
    blocks = mesh.cells.items()
    return Mesh(mesh.points, {name: b[keep(mesh.points[b].mean(axis=1))] for name, b in blocks})


def renumbered(mesh, seed):
    """A shuffled copy, and for each location the old number of each new value."""
    rng = np.random.default_rng(seed)
    points, cells, blocks = rng.permutation(mesh.n_points), [], {}
    for name, block in mesh.cells.items():
        order = rng.permutation(len(block))
        blocks[name] = points.argsort()[block[order]]
        cells.append(order + sum(map(len, cells)))
    return Mesh(mesh.points[points], blocks), {"point": points, "cell": np.concatenate(cells)}


def merged(mesh):
    """Join the points that coincide."""
    _, first, new = np.unique(
        mesh.points.round(11) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return Mesh(mesh.points[first], {name: new[block] for name, block in mesh.cells.items()})


def ring(kind, segments, layers, inner=0.5, grading=1, turn=0.0):
    """An annulus of outer radius 1, graded towards its inner wall; in 3-D, one layer thick."""

    def bend(x):
        radius, angle = inner + (1 - inner) * x[:, 1] ** grading, 2 * np.pi * x[:, 0] + turn
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 0.1 * x[:, 2:]])

    return merged(moved(box(kind, (segments, layers, 1)[: DIMENSIONS[kind]]), bend))


def ball(kind, divisions):
    """The unit disc or ball; the disc has 4 × `divisions` boundary segments."""

    def inflate(x):
        x = 2 * x - 1
        return x * (np.abs(x).max(axis=1) / np.linalg.norm(x, axis=1).clip(1e-30))[:, None]

    return moved(box(kind, divisions), inflate)
