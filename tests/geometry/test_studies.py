"""The tables [time] and [geometry], from a study file to a prediction in another folder."""

import shutil

import meshio
import numpy as np
import pytest
from geometry.plates import POINTS, TIMES, UNSEEN, Plate, bulge, exact, fresh, same, still
from numpy.testing import assert_allclose
from waves import square

import nirb_core as nirb
from nirb_freefem_adapter import nirb_examples

SCRIPT = """
from geometry.plates import Plate, bulge, flatten, fresh

def solve(mu, n, lag):
    return Plate(fresh, bulge, n, lag).solve(mu)
"""
STUDY = """
parameters = { a = [1, 2], b = [0.1, 0.5] }
training = { use = "sobol", size = 10 }
method = { use = "parameters" }
fine = { use = "python", function = "plate.py:solve", args = { n = 16, lag = 0 } }
coarse = { use = "python", function = "plate.py:solve", args = { n = 8, lag = 0.2 } }
"""
MAPS = '[geometry]\nto_reference = "plate.py:flatten"\nfrom_reference = "plate.py:bulge"\n'


def study(folder, tables):
    folder.mkdir(exist_ok=True)
    (folder / "plate.py").write_text(SCRIPT)
    (folder / "study.toml").write_text(STUDY + tables)
    return nirb.read_study(folder)


def test_a_model_carries_its_maps_and_runs_them_only_with_trust(tmp_path):
    folder, mesh = tmp_path / "study", square(24)
    folder.mkdir()
    points = np.pad(mesh.points, [(0, 0), (0, 1)])
    meshio.write(folder / "unit.vtu", meshio.Mesh(points, dict(mesh.cells)))
    tables = f'{MAPS}mesh = "unit.vtu"\n[time]\nvalues = [0, 1]'
    study(folder, tables).train().save(tmp_path / "m.nirb")
    shutil.rmtree(folder)
    with pytest.raises(nirb.InputError, match=r"plate.py:flatten.*--trust"):
        nirb.load(tmp_path / "m.nirb").predict(UNSEEN).trajectory()
    run = nirb.load(tmp_path / "m.nirb", trust=True).predict(UNSEEN).trajectory()
    assert_allclose(run.mesh.points, bulge(mesh.points, UNSEEN))
    assert_allclose(run["u"], exact(UNSEEN, run.mesh.points)[[0, -1]], atol=3e-2)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ("[time]\ncuont = 5", r"\[time\].*Did you mean 'count'"),
        ('[time]\nsteady = "true"', r"\[time\].*true or false"),
        ('[time]\nvalues = ["a"]', r"\[time\]"),
        ('[geometry]\nto_reference = "plate.py:flatten"', r"\[geometry\].*give both"),
        (MAPS.replace(".py:bulge", ""), "name a function"),
        (MAPS.replace("plate.py:b", "plat.py:b"), "plat.py does not exist"),
        ('[geometry]\nmesh = "none.vtu"', "none.vtu"),
        ("[geometry]\nmesh = 3", "a file's name"),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_solved(tables, cause, tmp_path):
    with pytest.raises(nirb.InputError, match=cause):
        study(tmp_path, tables)


def test_the_error_of_steps_with_meshes_of_their_own_reaches_the_estimate(tmp_path):
    def adapted(mu):
        for k, n in enumerate((9, 7, 8, 7)):
            mesh = fresh(n, UNSEEN)
            step = nirb.Trajectory(mesh, TIMES[[k]], {"u": exact(mu, mesh.points)[[k]]})
            nirb.write_result(tmp_path / f"u_{k}.npz", step)
        return nirb.read_result(tmp_path / "u_*.npz")

    def forgetful(mu):
        run = adapted(mu)
        return nirb.Trajectory(run.mesh, run.times, run.point_data)

    coarse = Plate(same, still).coarse
    ours, blind = (
        nirb.train(fine, coarse, POINTS, method="basis") for fine in (adapted, forgetful)
    )
    run = ours.predict(UNSEEN).trajectory()
    assert_allclose(run["u"], exact(UNSEEN, run.mesh.points), atol=2e-2)
    lost = adapted(UNSEEN).errors["u"]
    assert_allclose(ours.predict(UNSEEN).estimate, lost, rtol=0.5)
    assert blind.predict(UNSEEN).estimate.l2 < lost[0] / 10
    assert "save the steps of each fine run on one mesh" in str(ours.verdict)


@pytest.mark.needs("FreeFem++")
def test_the_remeshed_example_gains_tenfold(tmp_path):
    """At half its resolution and with half its runs."""
    shutil.copytree(nirb_examples()["freefem-neck"], tmp_path, dirs_exist_ok=True)
    text = (tmp_path / "study.toml").read_text().replace("n = 40, steps = 40", "n = 20, steps = 20")
    text = text.replace("size = 32", "size = 16") + '[method]\nuse = "basis"\n'
    (tmp_path / "study.toml").write_text(text)
    neck = nirb.read_study(tmp_path)
    cases = neck.validate(nirb.sobol(neck.space, 3, seed=1)).cases
    assert np.median([case.coarse.l2 / case.rectified.l2 for case in cases]) > 10
