"""Whether two meshes describe one domain.

Both have their boundary vertices on the domain's boundary, however coarse they are. So each one's
boundary vertices lie within reach of a face of the other: a shift, a missing part or a hole in
only one of them breaks that. On a curve or a surface, the same holds for all vertices and cells.
"""

from typing import NoReturn

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.boundary import Boundary, bounds
from nirb_core.fem.locate import Locator
from nirb_core.fem.mapping import Mask, chunks, norm, show

# How far a domain may pass its mesh's bounding box, for the box's side: 0.21 is a circle round a
# square. In a thin domain this is stricter than the reach of the long faces.
_MARGIN = 0.21
# A mesher may leave a vertex this far from the boundary, for the diameter of its face: FreeFem++
# moves some along the chords.
_SNAP = 0.1
_MANY = 10_000  # faces or vertices, of more than this, only a sample is checked


def beyond(mesh: Mesh, box: Floats, points: Floats) -> Mask:
    """Which of the points `(m, dim)` are too far from the mesh's box to belong to its domain."""
    sides = box[1] - box[0]
    margin = _MARGIN * (sides if mesh.cell_dim == mesh.dim else sides.max())
    return np.asarray(((points < box[0] - margin) | (points > box[1] + margin)).any(axis=1))


def off_plane(locator: Locator, points: Floats) -> Mask:
    """Which of the points `(m, dim)` are not in the plane of a flat mesh."""
    if locator.plane is None:
        return np.zeros(len(points), dtype=bool)
    origin, normals, thickness = locator.plane
    return norm(normals @ (points - origin).T) > 2 * thickness  # both have been rounded


def show_box(box: Floats) -> str:
    return " × ".join(f"[{low:.9g}, {high:.9g}]" for low, high in box.T)


def check_same_domain(source: Boundary, target: Boundary) -> None:
    """Raise an InputError with the evidence, unless the two meshes have the same domain."""
    meshes = source.mesh, target.mesh
    if (kinds := [_kind(mesh) for mesh in meshes])[0] != kinds[1]:
        refuse_domains(*meshes, f"one is {kinds[0]} and the other {kinds[1]}")
    if beyond(source.mesh, source.box, target.box).any() or (
        beyond(target.mesh, target.box, source.box).any()
    ):
        refuse_domains(*meshes, "their extents differ")
    if source.mesh.cell_dim < source.mesh.dim:
        _check_same_surface(source, target)
    # Faces in the sides of the box round both can differ only where other faces do too.
    box = np.array([np.minimum(source.box, target.box)[0], np.maximum(source.box, target.box)[1]])
    inner = source.off_box(box), target.off_box(box)
    if not any(len(_stray_vertices(*pair)[1]) for pair in (inner, inner[::-1])):
        return
    named = ("target", target), ("source", source)
    for (name, one), (other_name, other) in named, named[::-1]:
        points, faces = _stray_vertices(one, other)
        if len(faces):
            # Of a few of them, name the farthest.
            points = points[:: -(-len(points) // 16)]
            gaps = [_gap(other, point) for point in points]
            evidence = (
                f"{len(np.unique(faces))} of the {name}'s {len(one.cells)} boundary faces have no "
                f"counterpart in the {other_name}, as at {show(points[np.argmax(gaps)])}"
            )
            if max(gaps) > 1e-6 * other.shapes.sizes.min(initial=np.inf):
                evidence += f", which is {max(gaps):.3g} from the {other_name}'s boundary"
            refuse_domains(*meshes, evidence)


def refuse_domains(source: Mesh, target: Mesh, evidence: str) -> NoReturn:
    raise InputError(
        f"the two meshes do not cover the same domain: {evidence}. "
        f"The source, {source}, spans {show_box(bounds(source))}; "
        f"the target, {target}, spans {show_box(bounds(target))}. "
        "Give both the same geometry, origin and units, and the coarser enough faces on each curve."
    )


def _kind(mesh: Mesh) -> str:
    shape = "" if mesh.cell_dim == mesh.dim else f"a {('curve', 'surface')[mesh.cell_dim - 1]} in "
    return f"{shape}{mesh.dim}-D"


def _check_same_surface(source: Boundary, target: Boundary) -> None:
    """The vertices of each lie on the true surface, and so within reach of the other's cells."""
    named = ("target", target, Locator(target.mesh)), ("source", source, Locator(source.mesh))
    for (name, one, own), (other_name, _, other) in named, named[::-1]:
        points = one.mesh.points[one.used[:: 1 + len(one.used) // _MANY]]
        if own.plane and other.plane:
            stray = off_plane(other, points)
        else:  # boundary vertices may be on chords, and have their own test
            points = points[~np.isin(one.used, one.corners)[:: 1 + len(one.used) // _MANY]]
            stray = other.nearest(points)[0] < 0
        if stray.any():
            evidence = f"the {name}'s point {show(points[stray.argmax()])} is off the {other_name}"
            refuse_domains(source.mesh, target.mesh, evidence)


def _stray_vertices(one: Boundary, other: Boundary) -> tuple[Floats, Indices]:
    """The vertices `(m, dim)` of `one` that are off the boundary `other`, and their faces."""
    if not len(one.cells):
        return one.mesh.points[:0], one.cells
    corners = one.corners if len(one.corners) < _MANY else one.corners[:, :1]
    faces = np.arange(len(corners)).repeat(corners.shape[1])
    points = one.mesh.points.take(corners.ravel(), axis=0)
    normals = one.shapes.normals.take(faces, axis=1)
    reached = other.reaches(points, normals, _SNAP * one.shapes.sizes[faces])
    stray = np.flatnonzero(~reached & normals.any(axis=0))  # a collapsed face bounds nothing
    if len(stray):
        suspects, rank = np.unique(faces[stray], return_inverse=True)
        stray = stray[~_seams(one, suspects)[rank]]
    return points[stray], faces[stray]


def _seams(boundary: Boundary, faces: Indices) -> Mask:
    """Which faces have a cell behind them after all: at hanging nodes, or unmerged points."""
    mesh, shapes, locator = boundary.mesh, boundary.shapes, Locator(boundary.mesh)
    pieces = locator.find((shapes.centres[:, faces] + 0.1 * shapes.outward[:, faces]).T)[0]
    seams = (pieces >= 0) & (locator.pieces.cells[pieces] != boundary.cells[faces])
    if mesh.cell_dim < mesh.dim:  # at a fold, the next cell is not straight ahead
        seams |= boundary.touching(faces, shapes.centres[:, faces]) >= 0
    return seams


def _gap(boundary: Boundary, point: Floats) -> float:
    faces = np.arange(len(boundary.cells))
    gaps = (boundary.distances(faces[part], point[:, None]) for part in chunks(len(faces)))
    return min((float(gap.min()) for gap in gaps), default=0)
