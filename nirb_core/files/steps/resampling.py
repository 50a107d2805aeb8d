"""Steps on meshes that a solver adapted, carried onto one mesh that resolves them all."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from nirb_core.data.arrays import Floats, in_space
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, same_cells
from nirb_core.fem import domains
from nirb_core.fem.boundary import Boundary, bounds
from nirb_core.fem.faces import area_vectors, faces_of
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.files.guards import OptionError, check_memory
from nirb_core.files.steps.common_mesh import common_mesh
from nirb_core.files.steps.pieces import Key
from nirb_core.files.steps.resampled_regions import with_regions_from
from nirb_core.method.norms import floored_seminorm

_STILL = 1e-5  # of the domain's size: coordinates written with six digits move that much


def boundary_moves(mesh: Mesh, positions: Sequence[Floats]) -> bool:
    """Whether, at any of these positions of its points, a boundary face has left its own plane.

    On a curve or a surface in space, every motion counts.
    """
    x, dim = in_space(mesh.points), mesh.cell_dim
    # Below this, `Mesh.matches` takes two meshes for one.
    slack = 2e-7 * np.ptp(x, axis=0).max() + 2.0**-23 * np.abs(x).max()
    faces = faces_of(mesh)
    corners = faces.corners(faces.lone())[0]
    normals = np.ones((len(corners), 1)) * [1, 0, 0]
    if dim == 2:
        normals = np.cross(x[corners[:, 1]] - x[corners[:, 0]], [0, 0, 1])
    elif dim == 3:
        normals = area_vectors(x[corners].T).T
    for shift in (in_space(points) - x for points in positions):
        if np.abs(shift[:, dim * (mesh.dim == dim) :]).max(initial=0) > slack:
            return True
        across = np.abs(np.einsum("fcd,fd->fc", shift[corners], normals)).max(axis=1)
        if (across > slack * np.linalg.norm(normals, axis=1)).any():
            return True
    return False


def check_still(first: Mesh, mesh: Mesh, step: int) -> None:
    """Refuse a step whose mesh covers another domain than the first step's."""
    if motion := _motion(first, mesh):
        raise OptionError(
            f"the domain moves in time and its cells change too: {motion}. Step 0 "
            f"spans {domains.show_box(bounds(first))}, and step {step} spans "
            f"{domains.show_box(bounds(mesh))}. A domain that moves must keep its cells: "
            "turn remeshing off"
        )


def _motion(first: Mesh, mesh: Mesh) -> str:
    if (first.dim, first.cell_dim) != (mesh.dim, mesh.cell_dim):
        return "its dimension changes"
    box = bounds(first)
    size = np.ptp(box, axis=0).max()
    slack = _STILL * size + 2.0**-23 * np.abs(box).max()
    if same_cells(first, mesh):
        # Points may move inside a domain that stays; then its volume and moments stay too.
        moved = np.abs(_moments(mesh, box[0], size) - _moments(first, box[0], size))
        if moved[0] > 10 * slack / size * _moments(first, box[0], size)[0]:
            return "the same cells fill another volume"
        if moved[1:].max() > slack / size or np.abs(bounds(mesh) - box).max() > slack:
            return "the same cells lie elsewhere"
    # Two meshes of one curved boundary differ by their chords, but a flat side must match exactly.
    if (np.abs(_flat_sides(mesh, slack) - _flat_sides(first, slack)) > 2 * slack).any():
        return "a flat side has shifted"
    try:
        domains.check_same_domain(Boundary(first), Boundary(mesh))
    except InputError:
        return "its boundary has changed"
    return ""


def _moments(mesh: Mesh, origin: Floats, size: float) -> Floats:
    """The volume, then the centroid from `origin` in units of `size`."""
    volumes, centroids = volumes_and_centroids(mesh)
    return np.asarray(np.r_[volumes.sum(), (volumes @ centroids / volumes.sum() - origin) / size])


def _flat_sides(mesh: Mesh, slack: float) -> Floats:
    """The bounding box `(2, dim)`, with NaN for a side that the mesh only touches."""
    box = bounds(mesh).copy()
    for side, axis in np.ndindex(box.shape):
        on_it = mesh.points[np.abs(mesh.points[:, axis] - box[side, axis]) <= slack / 100]
        across = np.delete(on_it, axis, axis=1).T
        # A chord has two points, so three in each direction make a side.
        if any(np.count_nonzero(np.diff(np.sort(x)) > slack) < 2 for x in across):
            box[side, axis] = np.nan
    return box


def resample(
    meshes: Sequence[Mesh], values: Mapping[Key, Sequence[Floats]]
) -> tuple[Mesh, dict[Key, Floats], dict[Key, tuple[float, float]]]:
    """One mesh, the fields `(steps, n, components)` on it, and each field's relative errors.

    Step n of a field has the shape `(n, components)` on `meshes[n]`. The errors are
    max‖u − back(there(u))‖ / max‖u‖ over the steps, in the l2 and the h1 norm of each step's mesh.
    """
    stretches = [list(steps) for _, steps in groupby(range(len(meshes)), lambda n: id(meshes[n]))]
    target = common_mesh([meshes[steps[0]] for steps in stretches])
    target = with_regions_from(target, max(meshes, key=lambda m: (bool(m.regions), m.n_cells)))
    sizes = {"point": target.n_points, "cell": target.n_cells}
    shapes = {key: (len(meshes), sizes[key[0]], u[0].shape[1]) for key, u in values.items()}
    check_memory(8 * sum(int(np.prod(shape)) for shape in shapes.values()))
    carried = {key: np.empty(shape) for key, shape in shapes.items()}
    squares = {key: np.zeros((len(meshes), 2, 2)) for key in values}
    for steps in stretches:
        mesh = meshes[steps[0]]
        for place in {place for place, _ in values}:
            there, back = transfer(mesh, place, target, place), transfer(target, place, mesh, place)
            products = inner_products(mesh, place)
            for key, n in ((key, n) for key in values if key[0] == place for n in steps):
                u = np.asarray(values[key][n], dtype=np.float64)
                carried[key][n] = there @ u
                for row, v in zip(squares[key][n], (back @ carried[key][n] - u, u), strict=True):
                    row[:] = np.vdot(v, products.mass @ v), np.vdot(v, products.stiffness @ v)
    errors, width = {}, np.ptp(target.points, axis=0).max()
    for key, (lost, size) in ((key, each.max(axis=0).clip(0)) for key, each in squares.items()):
        size[1] = floored_seminorm(size[0], size[1], width)
        l2, h1 = np.sqrt(lost / np.where(size > 0, size, 1)).tolist()
        errors[key] = l2, h1
    return target, carried, errors
