"""Meshes in which every cell, or every small patch of cells, has its own copy of its points.

deal.II, MFEM and others write so. Such cells have no neighbours, which some methods need.
"""

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh
from nirb_core.data.regions import parts_of, region_of
from nirb_core.files.steps.layout import ROUNDING
from nirb_core.files.steps.pieces import Key

_PATCHES = 8  # fewer bodies of one size may be in contact, or on two sides of a crack


def welded(mesh: Mesh, values: dict[Key, Floats]) -> tuple[Mesh, dict[Key, Floats]]:
    """With one point at each place, if the mesh is of that kind and no point data jump."""
    at_points = [key for key in values if key[0] == "point"]
    if not any(name for _, name in at_points) or not _in_patches(mesh):
        return mesh, values
    from scipy.spatial import KDTree

    pairs = KDTree(mesh.points).query_pairs(
        1e-12 * np.abs(mesh.points).max(), output_type="ndarray"
    )
    first = np.arange(mesh.n_points)
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    kept, numbers = np.unique(first, return_inverse=True)
    for key in at_points:
        if any(np.abs(u - u[first]).max() > ROUNDING * np.abs(u).max() for u in values[key]):
            return mesh, values
    regions = {
        name: region_of({k: x if k == "cells" else numbers[x] for k, x in parts_of(own).items()})
        for name, own in mesh.regions.items()
    }
    cells = {name: numbers[block] for name, block in mesh.cells.items()}
    mesh = Mesh(mesh.points[kept], cells, mesh.cell_numbers, regions)
    return mesh, values | {key: values[key][:, kept] for key in at_points}


def _in_patches(mesh: Mesh) -> bool:
    """Whether the cells come in many runs of one length, and no two runs share a point."""
    if sum(block.size for block in mesh.cells.values()) == mesh.n_points:
        return mesh.n_cells >= _PATCHES
    block, *others = mesh.cells.values()
    highest = np.maximum.accumulate(block.max(axis=1))
    lowest = np.minimum.accumulate(block.min(axis=1)[::-1])[::-1]
    lengths = np.diff(np.r_[-1, np.flatnonzero(highest[:-1] < lowest[1:]), len(block) - 1])
    return not others and len(lengths) >= _PATCHES and bool(np.ptp(lengths) == 0)
