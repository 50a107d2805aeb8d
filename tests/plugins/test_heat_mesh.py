"""The heat solver on a user's mesh."""

import os
import random
import subprocess

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

import nirb_core as nirb
from nirb_heat_p1 import CoarseHeat, Heat
from nirb_heat_p1.mesh_file import read_mesh

ONE = {"mu": 1.0}
FILES = [
    ("m.msh", {"file_format": "gmsh22", "binary": False}),
    ("m.msh", {"file_format": "gmsh", "binary": False}),
    ("m.msh", {"file_format": "gmsh", "binary": True}),
    ("m.mesh", {}),
    ("m.vtk", {"binary": False}),
    ("m.vtk", {"binary": True}),
    ("m.vtu", {}),
    ("m.xdmf", {}),
]


def box(dim=2, degree=1):
    return CoarseHeat(4, dim=dim, degree=degree).solve(ONE)


def write(path, mesh, **options):
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)])
    meshio.write(path, meshio.Mesh(points, dict(mesh.cells)), **options)


def test_a_disc_has_its_exact_solution():
    rings = [r / 16 * np.exp(2j * np.pi * np.arange(6 * r) / (6 * r)) for r in range(1, 17)]
    points = np.concatenate([[0], *rings]).view(float).reshape(-1, 2)
    disc = nirb.Mesh(points, {"triangle": Delaunay(points).simplices})
    run = Heat(mesh=disc, scheme="stationary", source=4).solve({"mu": 2})
    np.testing.assert_allclose(run["u"][0], (1 - (points**2).sum(axis=1)) / 2, atol=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("name", "options"), FILES)
def test_a_file_gives_the_same_run(tmp_path, dim, name, options):
    run = box(dim)
    write(tmp_path / name, run.mesh, **options)
    solver = CoarseHeat(mesh=name, study_dir=tmp_path)
    np.testing.assert_allclose(solver.solve(ONE)["u"], run["u"], atol=1e-12)
    assert sorted(solver.inputs()) == sorted(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "options"), FILES)
def test_a_cut_file_is_refused_quietly_or_is_whole(tmp_path, capsys, name, options):
    run, path = box(), tmp_path / name
    write(path, run.mesh, **options)
    content, refusals = path.read_bytes(), []
    capsys.readouterr()
    for size in [*range(0, len(content), 37), *range(len(content) - 40, len(content))]:
        path.write_bytes(content[:size])
        try:
            assert CoarseHeat(mesh=path).solve(ONE).mesh.matches(run.mesh)
        except nirb.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(name in message for message in refusals)
    assert capsys.readouterr() == ("", "")


def test_stray_points_and_repeated_cells_change_nothing():
    run = box()
    cells = run.mesh.cells["triangle"] + 1
    mesh = nirb.Mesh([[9, 9], *run.mesh.points], {"triangle": [*cells[:, ::-1], *cells[:5]]})
    np.testing.assert_allclose(CoarseHeat(mesh=mesh).solve(ONE)["u"], run["u"], atol=1e-6)


def test_a_quadratic_mesh_lends_its_corners():
    assert CoarseHeat(mesh=box(degree=2).mesh).solve(ONE).mesh.matches(box().mesh)


def test_a_seam_is_reported():
    points, cells = box().mesh.points, box().mesh.cells["triangle"]
    both = np.concatenate([points, points + np.array([1, 0])])
    mesh = nirb.Mesh(both, {"triangle": np.concatenate([cells, cells + len(points)])})
    with pytest.warns(nirb.NirbWarning, match="5 points of the mesh lie on others"):
        CoarseHeat(mesh=mesh).solve(ONE)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ("absent.msh", "absent.msh does not exist"),
        (nirb.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], {"quad": [[0, 1, 2, 3]]}), "not quad"),
        (nirb.Mesh([0, 1, 2], {"line": [[0, 1], [1, 2]]}), "not line"),
        (nirb.Mesh([[0, 0], [1, 0], [2, 0]], {"triangle": [[0, 1, 2]]}), "1 flat cell"),
        (nirb.Mesh([[0, 0], [1, 0], [0, 1]], {"triangle": [[0, 1, 2]]}), "on the boundary"),
    ],
)
def test_unusable_meshes(mesh, message):
    with pytest.raises(nirb.InputError, match=message):
        Heat(mesh=mesh).solve(ONE)


def freefem_meshes(folder):
    script = """mesh A = square(3, 3); savemesh(A, "2.msh"); savemesh(A, "2.mesh");
        load "msh3" mesh3 B = cube(3, 3, 3); savemesh(B, "3.mesh");"""
    (folder / "a.edp").write_text(script)
    env = {"FF_LOADPATH": "/usr/lib/freefem++", **os.environ}
    subprocess.run(["FreeFem++", "-nw", "-v", "0", "a.edp"], cwd=folder, env=env, check=True)
    return [folder / name for name in ("2.msh", "2.mesh", "3.mesh")]


@pytest.mark.needs("FreeFem++")
def test_freefems_own_meshes_are_read(tmp_path):
    for path in freefem_meshes(tmp_path):
        dim = int(path.stem)
        run = Heat(mesh=path, scheme="stationary", source=1).solve(ONE)
        assert (run.mesh.n_points, run.mesh.n_cells) == {2: (16, 18), 3: (64, 162)}[dim]
        # On these meshes P1 is the difference stencil, and the inner nodes have one value.
        assert run["u"].max() == pytest.approx(1 / (9 * dim))


def refusals_of_altered(path, count):
    whole, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(count):
        at = rng.randrange(len(whole))
        new = rng.choice([b"", b"9", b"-", b" 7 ", b"\n", b"x", b"\xff", b"nan", b"99999999999"])
        path.write_bytes(whole[:at] + new + whole[at + rng.choice([0, 1, 9, len(whole)]) :])
        try:
            read_mesh(path)
        except nirb.NirbError:
            refused += 1
    return refused


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "options"), FILES)
def test_an_altered_file_gives_a_mesh_or_an_error(tmp_path, name, options):
    write(tmp_path / name, box().mesh, **options)
    assert refusals_of_altered(tmp_path / name, 40) > 10


@pytest.mark.needs("FreeFem++")
@pytest.mark.filterwarnings("ignore")
def test_an_altered_freefem_mesh_gives_a_mesh_or_an_error(tmp_path):
    assert all(refusals_of_altered(path, 100) > 25 for path in freefem_meshes(tmp_path))
