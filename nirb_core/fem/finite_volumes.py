"""Cell data: volumes, centroids, neighbours and the two-point H¹ seminorm."""

import warnings
from typing import get_args

import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location
from nirb_core.fem.boundary import Boundary
from nirb_core.fem.elements import element_of
from nirb_core.fem.faces import areas, faces_of
from nirb_core.fem.mapping import CHUNK, chunks, coordinates, measures, show
from nirb_core.fem.subdivision import POLYTOPES, cut

# Bodies of fewer cells than this, on average, have lost a third or more of their faces.
_FRAGMENT = 10


def check_location(location: Location) -> None:
    if location not in get_args(Location):
        raise InputError(unknown("location", location, get_args(Location)))


def volumes_and_centroids(mesh: Mesh) -> tuple[Floats, Floats]:
    """Shapes `(cells,)` and `(cells, dim)`; exact for distorted and curved cells too."""
    volumes, centroids = np.empty(mesh.n_cells), np.empty((mesh.n_cells, mesh.dim))
    for name, cells in mesh.cell_numbers.items():
        block = mesh.cells[name]
        if name in POLYTOPES:
            # Each cut copies the points, so a large mesh is taken in few parts.
            for part in chunks(len(block), max(CHUNK, len(block) // 32)):
                points, _, simplices, rows, sizes = cut(mesh.points, block[part], name, cells[part])
                origins, own = mesh.points[block[part, 0]], np.bincount(rows, sizes)
                offsets = coordinates(points, simplices).mean(axis=1) - origins[rows].T
                moments = np.array([np.bincount(rows, sizes * axis) for axis in offsets])
                volumes[cells[part]], centroids[cells[part]] = own, origins + (moments / own).T
            continue
        element = element_of(name)
        points, weights = element.quadrature(element.order - 1)
        values, gradients = element.basis(points)
        for part in chunks(len(block), CHUNK // len(weights)):
            x = coordinates(mesh.points, block[part])
            moments = (values * weights) @ measures(x, gradients, cells[part])[1]  # ∫ φᵢ
            volumes[cells[part]] = own = moments.sum(axis=0)
            offsets = np.einsum("anm,nm->am", x - x[:, :1], moments) / own
            centroids[cells[part]] = (x[:, 0] + offsets).T
    return volumes, centroids


def interfaces(mesh: Mesh, walls: bool = False) -> tuple[Indices, Indices, Floats]:
    """Each two cells that meet, whether or not they share points, and the area between them.

    Where k shells or curves meet, each pair gets 2 / k of it, which conducts as the junction does.
    With `walls`, cells do not meet across the faces of a region, such as a baffle's patch.
    """
    faces = faces_of(mesh)
    first, second, counts, lone = faces.pairs()
    if walls and (named := [r.faces for r in mesh.regions.values() if r.faces is not None]):
        crossed = np.ones(len(first), dtype=bool)
        for part in chunks(len(first), 2**20):
            crossed[part] = ~faces.among(first[part], named)
        first, second, counts = first[crossed], second[crossed], counts[crossed]
        lone = lone[~faces.among(lone, named)]
    sizes, cells = 2 / counts, faces.cells()
    for part in chunks(len(first)):
        sizes[part] *= areas(coordinates(mesh.points, faces.corners(first[part])[0]))
    boundary = Boundary(mesh, faces.corners(lone))
    shared, touching = (
        (cells[first], cells[second]),
        boundary.off_box(boundary.box).contacts(),
    )
    left, right = (np.concatenate([shared[k], touching[k]]) for k in (0, 1))
    sizes = np.concatenate([sizes, touching[2]])
    real = (sizes > 0) & (left != right)
    return left[real].astype(np.int32), right[real].astype(np.int32), sizes[real]


def two_point_products(mesh: Mesh) -> tuple[Matrix, Matrix]:
    """The matrices of Σ |K| u_K² over cells, and Σ |σ| (u_K − u_L)² / |x_K − x_L| over faces."""
    from scipy import sparse

    volumes, centroids = volumes_and_centroids(mesh)
    left, right, weights = interfaces(mesh)
    for part in chunks(len(weights)):
        distances = np.linalg.norm(centroids[left[part]] - centroids[right[part]], axis=1)
        if not distances.all():
            one, other = sorted(side[part][distances.argmin()] for side in (left, right))
            raise InputError(
                f"cells {one} and {other} of the mesh have the same centroid, "
                f"{show(centroids[one])}: remove one of them"
            )
        weights[part] /= distances
    coupling = sparse.csr_array((weights, (left, right)), shape=(mesh.n_cells, mesh.n_cells))
    _check_connected(coupling)
    coupling = coupling + coupling.T
    diagonal = sparse.diags_array(coupling.sum(axis=1), format="csr")
    return sparse.diags_array(volumes, format="csr"), diagonal - coupling


def _check_connected(coupling: Matrix) -> None:
    """The seminorm sees only jumps between neighbours: without them, any error looks small."""
    from scipy.sparse.csgraph import connected_components

    bodies, labels = connected_components(coupling, directed=False)
    n, alone = len(labels), int((np.bincount(labels) == 1).sum())
    advice = "Write the mesh with cells that touch, without shrinking them"
    if bodies == n > 1:
        raise InputError(
            f"no two of the mesh's {n} cells touch, so cell data on it have no gradient, and every "
            f"h1 error would be zero. {advice}"
        )
    if bodies > 1 and (n < _FRAGMENT * bodies or n < _FRAGMENT * alone):
        warnings.warn(
            f"the mesh's {n} cells form {bodies} bodies that do not touch, {alone} of them of one "
            f"cell. The h1 norm of cell data misses the jumps between them. {advice}",
            NirbWarning,
            stacklevel=4,
        )
