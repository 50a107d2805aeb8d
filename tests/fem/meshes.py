"""Awkward meshes for the tests of inner products and transfer."""

import numpy as np
from grids import grid

from nirb_core.data.mesh import CELL_TYPES, Mesh, with_points

HEXAHEDRON_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
HEXAHEDRON_FACES = "0374 1265 0154 3267 0123 4567"
WEDGE_EDGES, PYRAMID_EDGES = "01 12 20 34 45 53 03 14 25", "01 12 23 30 04 14 24 34"
# The corners round each further node
FURTHER = {
    "quad8": "01 12 23 30",
    "hexahedron20": HEXAHEDRON_EDGES,
    "hexahedron27": f"{HEXAHEDRON_EDGES} {HEXAHEDRON_FACES} 01234567",
    "wedge15": WEDGE_EDGES,
    "wedge18": f"{WEDGE_EDGES} 0143 1254 2035",
    "pyramid13": PYRAMID_EDGES,
    "pyramid14": f"{PYRAMID_EDGES} 0123",
}
QUADRATIC = ["line3", "triangle6", "quad9", "tetra10", *FURTHER]
POLYTOPES = ["polygon", "polyhedron"]
MIXTURES = {"quad+triangle": 2, "hexahedron+wedge": 3}
DIMENSIONS = {name: dim for name, (dim, _) in CELL_TYPES.items() if dim} | MIXTURES
KINDS = list(DIMENSIONS)


def digits(words):
    return [[int(digit) for digit in word] for word in words.split()]


def with_means(mesh, corners):
    """The points and the one block of a mesh, with a further node amid each list of corners."""
    (block,) = mesh.cells.values()
    points = mesh.points
    for width in sorted({len(each) for each in corners}):
        sets = np.sort(block[:, [each for each in corners if len(each) == width]])
        distinct, new = np.unique(sets.reshape(-1, width), axis=0, return_inverse=True)
        block = np.hstack([block, len(points) + new.reshape(len(block), -1)])
        points = np.vstack([points, points[distinct].mean(axis=1)])
    return points, block


def box(kind, divisions):
    """The unit cube; a mixture has its first type where x < 1/2."""
    if kind in FURTHER:
        linear = box(kind.rstrip("0123456789"), divisions)
        points, block = with_means(linear, digits(FURTHER[kind]))
        return Mesh(points, {kind: block})
    if kind == "pyramid":
        points, block = with_means(grid("hexahedron", divisions), digits("01234567"))
        bases = digits("03748 15628 04518 32678 01238 47658")
        return Mesh(points, {kind: block[:, bases].reshape(-1, 5)})
    if kind == "polygon":
        octagons = box("quad8", divisions)
        return Mesh(octagons.points, {kind: octagons.cells["quad8"][:, [0, 4, 1, 5, 2, 6, 3, 7]]})
    if kind == "polyhedron":
        cubes = grid("hexahedron", divisions)
        return Mesh(cubes.points, {kind: cubes.cells["hexahedron"][:, digits(HEXAHEDRON_FACES)]})
    if kind not in MIXTURES:
        return grid(kind, divisions)
    left, right = (grid(name, divisions) for name in kind.split("+"))
    cut = (np.ravel(divisions)[0] // 2) / np.ravel(divisions)[0]
    halves = part(left, lambda x: x[:, 0] < cut), part(right, lambda x: x[:, 0] > cut)
    return Mesh(left.points, {**halves[0].cells, **halves[1].cells})


def moved(mesh, move):
    return with_points(mesh, move(mesh.points))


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
