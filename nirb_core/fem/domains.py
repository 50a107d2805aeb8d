"""Whether two meshes describe one domain.

Both have their boundary vertices on the domain's boundary, however coarse they are. So each one's
boundary vertices lie within reach of a face of the other: a shift, a missing part or a hole in
only one of them breaks that.
"""

from typing import NoReturn

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.boundary import Boundary
from nirb_core.fem.locate import Locator
from nirb_core.fem.mapping import Mask, chunks, show

# How far a domain may pass its mesh's bounding box, for the box's side: 0.21 is a circle round a
# square. In a thin domain this is stricter than the reach of the long faces.
_MARGIN = 0.21
# A mesher may leave a vertex this far from the boundary, for the diameter of its face: FreeFem++
# moves some along the chords.
_SNAP = 0.1


def used_points(mesh: Mesh) -> Indices:
    used = np.zeros(mesh.n_points, dtype=bool)
    for block in mesh.cells.values():
        used[block] = True
    return np.flatnonzero(used)


def bounds(mesh: Mesh) -> Floats:
    """The lower and upper corner `(2, dim)` of the box round the cells."""
    used = used_points(mesh)
    return np.array([(x.min(), x.max()) for x in (axis[used] for axis in mesh.points.T)]).T


def beyond(box: Floats, points: Floats) -> Mask:
    """Which of the points `(m, dim)` are too far from the box to belong to its domain."""
    margin = _MARGIN * (box[1] - box[0])
    return np.asarray(((points < box[0] - margin) | (points > box[1] + margin)).any(axis=1))


def show_box(box: Floats) -> str:
    return " × ".join(f"[{low:.9g}, {high:.9g}]" for low, high in box.T)


def check_same_domain(source: Boundary, target: Boundary) -> None:
    """Raise an InputError with the evidence, unless the two meshes have the same domain."""
    if source.mesh.dim != target.mesh.dim:
        evidence = f"one is {source.mesh.dim}-D and the other {target.mesh.dim}-D"
        refuse_domains(source.mesh, target.mesh, evidence)
    boxes = bounds(source.mesh), bounds(target.mesh)
    if beyond(*boxes).any() or beyond(*boxes[::-1]).any():
        refuse_domains(source.mesh, target.mesh, "their extents differ")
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
            if max(gaps) > 1e-6 * other.sizes.min():
                evidence += f", which is {max(gaps):.3g} from the {other_name}'s boundary"
            refuse_domains(source.mesh, target.mesh, evidence)


def refuse_domains(source: Mesh, target: Mesh, evidence: str) -> NoReturn:
    raise InputError(
        f"the two meshes do not cover the same domain: {evidence}. "
        f"The source, {source}, spans {show_box(bounds(source))}; "
        f"the target, {target}, spans {show_box(bounds(target))}. "
        "Give both the same geometry, origin and units, and the coarser enough faces on each curve."
    )


def _stray_vertices(one: Boundary, other: Boundary) -> tuple[Floats, Indices]:
    """The vertices `(m, dim)` of `one` that are off the boundary `other`, and their faces."""
    # On a large boundary, one corner of each face is evidence enough.
    corners = one.corners if len(one.corners) < 10_000 else one.corners[:, :1]
    faces = np.arange(len(corners)).repeat(corners.shape[1])
    points = one.mesh.points[corners.ravel()]
    normals = one.normals[:, faces]
    reached = other.reaches(points, normals, _SNAP * one.sizes[faces])
    stray = np.flatnonzero(~reached & normals.any(axis=0))  # a collapsed face bounds nothing
    if len(stray):
        stray = stray[~_seams(one, faces[stray])]
    return points[stray], faces[stray]


def _seams(boundary: Boundary, faces: Indices) -> Mask:
    """Which faces have a cell behind them after all: at hanging nodes, or unmerged points."""
    mesh = boundary.mesh
    # Such a cell has a face on the seam too, so the others need not be searched.
    rim, first, blocks = np.unique(boundary.cells), 0, {}
    for name, block in mesh.cells.items():
        blocks[name] = block[rim[(rim >= first) & (rim < first + len(block))] - first]
        first += len(block)
    behind = boundary.centres[:, faces] + 0.1 * boundary.outward[:, faces]
    cells, _ = Locator(Mesh(mesh.points, blocks)).find(behind.T)
    return (cells >= 0) & (rim[cells] != boundary.cells[faces])


def _gap(boundary: Boundary, point: Floats) -> float:
    faces = np.arange(len(boundary.cells))
    gaps = (boundary.distances(faces[part], point[:, None]) for part in chunks(len(faces)))
    return min(float(gap.min()) for gap in gaps)
