"""Restarts, pieces that disagree, and meshes that change from step to step."""

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal

import nirb_core as nirb
from nirb_core import InputError, Mesh, NirbWarning
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.transfer import Sampler
from nirb_core.files.read import read_in_full

SQUARE = Mesh.grid([0, 1], [0, 1])


def save_pvd(folder, *entries):
    """Each entry is (time, part, mesh, values of u)."""
    lines = []
    for n, (t, part, mesh, u) in enumerate(entries):
        run = nirb.Trajectory(mesh, [t], {"u": np.zeros((1, mesh.n_points)) + u})
        nirb.write_result(folder / f"{n}.pvd", run)
        lines.append(f'<DataSet timestep="{t}" part="{part}" file="{n}_vtu/{n}_0000.vtu"/>')
    (folder / "u.pvd").write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")
    return folder / "u.pvd"


def read_steps(folder, meshes, field):
    """`field(x, step)` on each mesh, as the point data u and the cell data c."""
    for n, mesh in enumerate(meshes):
        u, c = ([field(x, n)] for x in (mesh.points, volumes_and_centroids(mesh)[1]))
        nirb.write_result(folder / f"u_{n}.npz", nirb.Trajectory(mesh, [n], {"u": u}, {"c": c}))
    return read_in_full(folder, "u_*.npz", None, None)


def adapted(mesh, centre, passes=3):
    for _ in range(passes):
        near = np.abs(mesh.p[0, mesh.t].mean(axis=0) - centre) < 0.15
        mesh = mesh.refined(np.flatnonzero(near))
    return Mesh(mesh.p.T, {["line", "triangle", "tetra"][len(mesh.p) - 1]: mesh.t.T})


def test_a_restart_that_repeats_a_step(tmp_path):
    index = save_pvd(tmp_path, *((t, 0, SQUARE, t) for t in (0, 1, 1, 2)))
    for path in index, tmp_path / "*/*.vtu":
        assert_array_equal(nirb.read_result(path)["u"][:, 0], [0, 1, 2])


def test_a_restart_replaces_other_and_damaged_steps(tmp_path):
    index = save_pvd(tmp_path, *((t, 0, SQUARE, n) for n, t in enumerate([0, 1, 2, 1, 2, 3])))
    with pytest.raises(InputError, match="both hold t = 1, with other values"):
        nirb.read_result(tmp_path / "*/*.vtu")
    (tmp_path / "2_vtu/2_0000.vtu").write_text("<VTKFile")
    with pytest.warns(NirbWarning, match="t = 1, 2 twice"):
        assert_array_equal(nirb.read_result(index)["u"][:, 0], [0, 3, 4, 5])


def test_pieces_that_disagree_at_a_later_step(tmp_path):
    right = Mesh.grid([1, 2], [0, 1])
    steps = [(0, 0, SQUARE, 1), (0, 1, right, 1), (1, 0, SQUARE, 1), (1, 1, right, [1, 9, 1, 1])]
    with pytest.warns(NirbWarning, match=r"'u' is both 1 and 9 at \(1, 1\) in step 1"):
        assert nirb.read_result(save_pvd(tmp_path, *steps)).mesh.n_points == 6


def test_a_domain_that_moves_and_is_remeshed_is_refused(tmp_path):
    first, second = (Mesh.grid(*[np.linspace(0, 1, n + 1)] * 2) for n in (4, 7))
    with pytest.raises(InputError, match=r"u_1\.npz: .*the domain moves in time"):
        read_steps(tmp_path, [first, Mesh(second.points * [1, 1.01], second.cells)], lambda x, _: x)


@pytest.mark.parametrize(
    "moved",
    [
        *(lambda x: x * [1.001, 1], lambda x: x + 0.002),
        lambda x: x + 0.01 * (np.abs(x - 0.5) < 0.2).all(axis=1, keepdims=True),  # the hole alone
        lambda x: np.c_[x, x[:, 0] * x[:, 1]],
    ],
)
def test_a_domain_that_moves_with_its_cells_is_motion(moved, tmp_path):
    grid = Mesh.grid(*[np.linspace(0, 1, 4)] * 2)
    cells = {"quad": np.delete(grid.cells["quad"], 4, axis=0)}
    meshes = [Mesh(grid.points, cells), Mesh(moved(grid.points), cells)]
    run = nirb.read_result(save_pvd(tmp_path, (2, 0, meshes[1], 7), (1, 0, meshes[0], 5)))
    assert_array_equal(run["u"][:, 0], [5, 7])
    for n, mesh in enumerate(meshes):
        assert_array_equal(run.mesh_at(n).points, mesh.points)


@pytest.mark.parametrize(
    "meshes",
    [
        *(
            [adapted(base, centre, 2) for centre in (0.2, 0.8)]
            for base in (
                skfem.MeshLine().refined(3),
                skfem.MeshTri().refined(2),
                skfem.MeshTri.init_circle(2),
                skfem.MeshTet().refined(2),
            )
        ),
        [Mesh.grid(x, [0, 0.5, 1]) for x in ([0, 0.25, 0.5, 1], [0, 0.5, 0.75, 1])],
        [Mesh.grid(x, [0, 0.5, 1]) for x in ([0, 0.4, 1], [0, 0.6, 1])],
    ],
)
def test_linear_fields_survive_resampling(meshes, tmp_path):
    run, _, errors = read_steps(tmp_path, meshes, lambda x, n: 1 + (n + 1) * x.sum(axis=1))
    volumes, centroids = volumes_and_centroids(run.mesh)
    for name, x in ("u", run.mesh.points), ("c", centroids):
        assert_allclose(run[name], 1 + np.outer([1, 2], x.sum(axis=1)), atol=1e-9)
        assert errors[name] < 1e-9
    assert volumes.sum() == pytest.approx(volumes_and_centroids(meshes[0])[0].sum())


def test_nested_quads_are_all_kept(tmp_path):
    meshes = [Mesh.grid(x, [0, 1]) for x in ([0, 0.25, 0.5, 1], [0, 0.5, 0.75, 1])]
    run = read_steps(tmp_path, meshes, lambda x, _: 9 + x[:, 0] ** 2).run
    assert_allclose(volumes_and_centroids(run.mesh)[0], [0.25] * 4)


def test_a_moving_front_stays_resolved_and_the_error_is_measured(tmp_path):
    def front(x, n):
        return np.tanh((x[:, 0] - centres[n]) / 0.04)

    centres = [0.2, 0.5, 0.8]
    bases = (skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n)] * 2) for n in (7, 8, 9))
    meshes = list(map(adapted, bases, centres))
    run, _, errors = read_steps(tmp_path, meshes, front)
    x, changes = np.random.default_rng(0).random((4000, 2)), []
    for n, mesh in enumerate(meshes):
        own = Sampler(mesh).matrix(x) @ front(mesh.points, n)
        ours = Sampler(run.mesh).matrix(x) @ run["u"][n]
        assert np.std(ours - front(x, n)) < 2 * np.std(own - front(x, n))
        changes.append(np.linalg.norm(ours - own) / np.linalg.norm(own))
    assert 0.5 < errors["u"] / max(changes) < 3


def test_a_large_resampling_error_is_a_warning(tmp_path):
    meshes = [Mesh.grid(np.linspace(0, 1, n), [0, 1]) for n in (6, 7)]
    with pytest.warns(NirbWarning, match=r"resampling them onto one mesh changes '.' by \d+%"):
        read_steps(tmp_path, meshes, lambda x, _: np.cos(5 * np.pi * x[:, 0]) + x[:, 0])
