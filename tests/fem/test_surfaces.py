"""Curves and shells in space, against the sphere, the helix and a turned plane."""

import numpy as np
import pytest
from fem.meshes import box, merged, moved, warped
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import nirb_core as nirb
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import Sampler, transfer

SHELLS = {"triangle": 1, "quad": 1, "polygon": 1, "triangle6": 2, "quad8": 2, "quad9": 2}
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def sphere(kind, divisions):
    """The six sides of a cube, blown up."""
    side = box(kind, divisions)
    ((name, block),) = side.cells.items()
    flat = [np.insert(2 * side.points - 1, axis, s, axis=1) for axis in range(3) for s in (-1, 1)]
    cells = np.vstack([block + k * side.n_points for k in range(6)])
    cube = merged(nirb.Mesh(np.vstack(flat), {name: cells}))
    return moved(cube, lambda x: x / np.linalg.norm(x, axis=1, keepdims=True))


def helix(kind, divisions):
    return moved(box(kind, divisions), lambda s: np.hstack([np.cos(4 * s), np.sin(4 * s), 3 * s]))


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def squares(mesh, u):
    products = inner_products(mesh)
    return np.array([u @ products.mass @ u, u @ products.stiffness @ u])


@pytest.mark.parametrize(("kind", "degree"), SHELLS.items())
def test_the_spheres_area_and_tangential_gradient_converge(kind, degree):
    sizes, errors = (4, 8, 16), []
    for mesh in (sphere(kind, n) for n in sizes):
        found = [volumes_and_centroids(mesh)[0].sum(), *squares(mesh, mesh.points[:, 2])]
        errors.append(found - np.pi * np.array([4, 4 / 3, 8 / 3]))
    assert_allclose(order(sizes, errors), 2 * degree, atol=0.25)


@pytest.mark.parametrize(("kind", "degree"), [("line", 1), ("line3", 2)])
def test_the_helixs_length_and_tangential_gradient_converge(kind, degree):
    sizes = 8, 16, 32
    found = [squares(mesh := helix(kind, n), mesh.points[:, 2]) for n in sizes]
    assert_allclose(order(sizes, np.subtract(found, [15, 9 / 5])), 2 * degree, atol=0.1)


@pytest.mark.parametrize(("kind", "degree"), SHELLS.items())
def test_transfer_between_spheres_that_do_not_coincide_converges(kind, degree):
    target = moved(sphere("triangle", 9), lambda x: x @ TURN)
    sizes, errors = (4, 8, 16), []
    for source in (sphere(kind, n) for n in sizes):
        u, v = (np.sin(mesh.points @ [1, 2, 0.5]) for mesh in (source, target))
        errors.append(np.std(transfer(source, "point", target, "point") @ u - v))
    assert order(sizes, errors) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("location", ["point", "cell"])
@pytest.mark.parametrize("kind", SHELLS)
def test_a_flat_mesh_is_the_same_in_any_plane(kind, location):
    def turned(x):
        return np.pad(x, [(0, 0), (0, 1)]) @ TURN + [1, 2, 3]

    flat, fine = warped(box(kind, 4)), box("triangle", 21)
    ours, theirs = (inner_products(mesh, location) for mesh in (moved(flat, turned), flat))
    assert abs(ours.mass - theirs.mass).max() < 1e-12
    assert abs(ours.stiffness - theirs.stiffness).max() < 1e-10
    x = flat.points if location == "point" else volumes_and_centroids(flat)[1]
    matrix = transfer(moved(flat, turned), location, moved(fine, turned), "point")
    assert_allclose(matrix @ x, fine.points, atol=1e-10)


def test_another_sphere_and_a_point_off_it_are_refused():
    with pytest.raises(nirb.InputError, match="do not cover the same domain"):
        transfer(
            sphere("quad", 12), "point", moved(sphere("quad", 16), lambda x: 1.15 * x), "point"
        )
    with pytest.raises(nirb.InputError, match=r"outside the mesh.*a surface"):
        Sampler(sphere("quad", 8)).matrix([[0, 0, 0.5]])


@pytest.mark.parametrize(("location", "remeshed"), [("point", 0), ("cell", 0), ("point", 8)])
def test_a_shell_trains_though_its_meshes_do_not_coincide(location, remeshed):
    def exact(mu, x):
        return np.exp(-np.outer([0.5, 1], mu["a"] * (1 - x[:, 2])))

    def solver(kind, divisions, turn, lag):
        def solve(mu):
            mesh = moved(sphere(kind, divisions + int(remeshed * mu["a"] / 4)), lambda x: x @ turn)
            x = mesh.points if location == "point" else volumes_and_centroids(mesh)[1]
            u = exact({"a": mu["a"] * (1 + lag)}, x / np.linalg.norm(x, axis=1, keepdims=True))
            return nirb.Trajectory(mesh, [0, 1], **{f"{location}_data": {"u": u}})

        return solve

    fine, coarse = solver("quad", 14, np.eye(3), 0), solver("triangle", 4, TURN, 0.2)
    model = nirb.train(fine, coarse, nirb.sobol({"a": (1, 2)}, 8), method="basis")
    mu = {"a": 1.37}
    (case,) = nirb.validate(model, fine, [mu]).cases
    assert case.rectified.l2 < case.coarse.l2 / 10
    prediction, a = model.predict(mu), mu["a"] * np.array([0.5, 1])
    assert_allclose(prediction.integral("u"), 2 * np.pi * (1 - np.exp(-2 * a)) / a, rtol=1e-2)
    assert_allclose(prediction.probe("u", [0.6, 0, 0.8]), np.exp(-0.2 * a), rtol=2e-2)
