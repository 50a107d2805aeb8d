"""The regions of a mesh, on a refinement of it."""

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.mesh import Mesh, with_regions
from nirb_core.data.regions import parts_of, region_of
from nirb_core.fem.faces import faces_of
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.locate import Locator
from nirb_core.fem.transfer import transfer

_ON = 1e-3  # of a face's size: single-precision points lie this far from a small face


def with_regions_from(target: Mesh, source: Mesh) -> Mesh:
    """A new cell or face is in a region if it lies in an old one that is.

    A new point is, if all the old points that it is interpolated from are.
    """
    if target is source or not source.regions:
        return target
    locator, weights = Locator(source), abs(transfer(source, "point", target, "point"))
    centroids = volumes_and_centroids(target)[1]
    pieces = locator.find(centroids)[0]
    if (lost := pieces < 0).any():
        pieces[lost] = locator.nearest(centroids[lost])[0]
    hosts, faces = np.where(pieces < 0, -1, locator.pieces.cells[pieces]), faces_of(target)
    first, _, _, lone = faces.pairs()
    corners = faces.corners(np.union1d(first, lone))[0]
    regions = {}
    for name, region in source.regions.items():
        parts = parts_of(region)
        if region.cells is not None:
            parts["cells"] = np.flatnonzero(np.isin(hosts, region.cells))
        if region.points is not None:
            others = ~np.isin(np.arange(source.n_points), region.points)
            parts["points"] = np.flatnonzero(weights @ others.astype(float) < _ON)
        if region.faces is not None and len(region.faces):
            parts["faces"] = corners[_on_faces(source, region.faces, target.points[corners])]
        regions[name] = region_of(parts)
    return with_regions(target, regions)


def _on_faces(mesh: Mesh, faces: Indices, x: Floats) -> Indices:
    """Which of the faces with the corners `(m, corners, dim)` lie on `faces` of `mesh`."""
    from scipy.spatial import KDTree

    centres, sizes = x.mean(axis=1), np.ptp(x, axis=1).max(axis=1)
    if faces.shape[1] == 1:
        gaps = KDTree(mesh.points[faces[:, 0]]).query(centres)[0]
        return np.flatnonzero(gaps <= 1e-7 * np.ptp(mesh.points))
    surface = Mesh(mesh.points, {"line" if faces.shape[1] == 2 else "polygon": faces})
    flat = np.abs(centres[:, surface.dim :]).sum(axis=1) <= _ON * sizes  # a mesh drops z = 0
    found = Locator(surface).nearest(centres[:, : surface.dim], _ON, _ON * sizes.min())[0]
    return np.flatnonzero(flat & (found >= 0))
