"""Cell data: volumes, centroids and the two-point H¹ seminorm."""

from typing import get_args

import numpy as np

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location
from nirb_core.fem.faces import FACES, area_vectors, face_corners, interior_faces
from nirb_core.fem.mapping import (
    adjugate,
    cell_chunks,
    chunks,
    coordinates,
    jacobians,
    oriented,
    show,
)


def check_location(location: Location) -> None:
    if location not in get_args(Location):
        raise InputError(unknown("location", location, get_args(Location)))


def volumes_and_centroids(mesh: Mesh) -> tuple[Floats, Floats]:
    """Shapes `(cells,)` and `(cells, dim)`; exact for distorted and curved cells too."""
    volumes, centroids = np.empty(mesh.n_cells), np.empty((mesh.n_cells, mesh.dim))
    for element, cells, nodes in cell_chunks(mesh, 2048):
        points, weights = element.quadrature(element.order - 1)
        values, gradients = element.basis(points)
        x = coordinates(mesh, nodes)
        adjugates, det = adjugate(jacobians(x, gradients))
        moments = (values * weights) @ oriented(det, adjugates, x, cells)  # ∫ φᵢ
        volumes[cells] = moments.sum(axis=0)
        offsets = np.einsum("anm,nm->am", x - x[:, :1], moments) / volumes[cells]
        centroids[cells] = (x[:, 0] + offsets).T
    return volumes, centroids


def two_point_products(mesh: Mesh) -> tuple[Matrix, Matrix]:
    """The matrices of Σ |K| u_K² over cells, and Σ |σ| (u_K − u_L)² / |x_K − x_L| over faces."""
    from scipy import sparse

    volumes, centroids = volumes_and_centroids(mesh)
    faces, twins = interior_faces(mesh)
    left, right = (faces // FACES).astype(np.int32), (twins // FACES).astype(np.int32)
    weights = np.empty(len(faces))
    for part in chunks(len(faces)):
        areas = area_vectors(coordinates(mesh, face_corners(mesh, faces[part])))
        distances = np.linalg.norm(centroids[left[part]] - centroids[right[part]], axis=1)
        if not distances.all():
            one, other = sorted(side[part][distances.argmin()] for side in (left, right))
            raise InputError(
                f"cells {one} and {other} of the mesh have the same centroid, "
                f"{show(centroids[one])}: remove one of them"
            )
        weights[part] = np.linalg.norm(areas, axis=0) / distances
    coupling = sparse.csr_array((weights, (left, right)), shape=(mesh.n_cells, mesh.n_cells))
    coupling = coupling + coupling.T
    diagonal = sparse.diags_array(coupling.sum(axis=1), format="csr")
    return sparse.diags_array(volumes, format="csr"), diagonal - coupling
