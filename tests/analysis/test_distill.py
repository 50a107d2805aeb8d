import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from waves import COARSE, FINE, POINTS, SPACE, UNSEEN, changed, with_fields

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.model.model import predictor_of
from nirb_heat_p1 import CoarseHeat, Heat

OTHERS = nirb.sobol(SPACE, 12, seed=9)


def h1(model, fine=FINE, points=OTHERS):
    """The true errors and their estimates."""
    cases = nirb.validate(model, fine, points).cases
    estimates = [model.predict(mu).estimate.h1 for mu in points]
    return np.array([case.rectified.h1 for case in cases]), np.array(estimates)


def test_coarse_runs_make_up_for_fine_ones():
    two_grid = nirb.train(FINE, COARSE, nirb.sobol(SPACE, 5), method="basis")
    interpolated = nirb.train(FINE, COARSE, nirb.sobol(SPACE, 5), method="parameters")
    teacher, student, rival = (
        np.median(h1(model)[0]) for model in (two_grid, two_grid.distill(64), interpolated)
    )
    assert student < 1.3 * teacher
    assert student < rival / 3


def test_the_estimate_holds_both_steps(two_grid, fast):
    rough = two_grid.distill(20)
    (taught, teachers), (errors, estimates) = h1(two_grid), h1(rough)
    assert np.median(errors) > 5 * np.median(taught)
    assert 1 / 3 < np.median(estimates / errors) < 5
    assert rough.verdict.median.h1 > 3 * two_grid.verdict.median.h1
    assert np.median(h1(fast)[1] / teachers) == pytest.approx(1, abs=0.5)


def test_a_smooth_problem_keeps_few_of_its_runs_as_centres(two_grid):
    thin = two_grid.distill(320)
    assert len(predictor_of(thin).parameter_maps["u"].dual) <= 160
    (taught, _), (errors, estimates) = h1(two_grid), h1(thin)
    assert np.median(errors) < 1.3 * np.median(taught)
    assert (estimates > errors / 3).all()


def test_it_is_saved_and_needs_neither_solver_nor_trust(fast, tmp_path):
    fast.save(tmp_path / "fast.nirb")
    loaded = nirb.load(tmp_path / "fast.nirb")  # no plugin could rebuild these solvers
    before, after = fast.predict(UNSEEN), loaded.predict(UNSEEN)
    assert after.trajectory()["u"] == pytest.approx(before.trajectory()["u"], rel=1e-12)
    assert after.estimate == before.estimate
    assert "distilled from 64" in str(loaded.verdict)
    assert repr(loaded.distill()) == repr(loaded)


def test_more_runs_only_add_to_the_store(tmp_path):
    model = nirb.train(Heat(8), CoarseHeat(4), nirb.sobol({"mu": (1, 2)}, 4), method="basis")
    model.distill(8, store=tmp_path)
    first = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    model.distill(12, store=tmp_path)
    assert (len(first), len([*tmp_path.rglob("*.npz")])) == (8, 12)
    assert first == {path: path.stat().st_mtime_ns for path in first}


def test_a_few_failed_runs_are_bridged_and_many_are_not():
    limit = [3]
    coarse = changed(COARSE, lambda run, mu: run if mu["a"] < limit[0] else 1 / 0)
    model = nirb.train(FINE, coarse, POINTS, method="basis")
    limit[0] = 1.99
    with pytest.warns(nirb.NirbWarning, match="across the gaps"):
        fast = model.distill(32)
    u = FINE.solve(UNSEEN)["u"]
    assert fast.predict(UNSEEN).trajectory()["u"] == pytest.approx(u, abs=5e-3)
    limit[0] = 1.5
    with pytest.raises(nirb.SolverError, match="So many gaps"):
        model.distill(32)


@pytest.mark.parametrize("method", ["basis", "local"])
def test_a_zero_or_uniform_field_spoils_no_other(method):
    fields = {"u": lambda u, mu: u, "zero": lambda u, mu: 0 * u, "a": lambda u, mu: 0 * u + mu["a"]}
    solvers = with_fields(FINE, **fields), with_fields(COARSE, **fields)
    fast = nirb.train(*solvers, nirb.sobol(SPACE, 8), method=method).distill(32)
    run, true = fast.predict(UNSEEN).trajectory(), solvers[0](UNSEEN)
    for name in fields:
        assert run[name] == pytest.approx(true[name], abs=0.02)
    assert fast.predict(UNSEEN).estimate.h1 < 0.03
    assert not fast.function(["zero@0.5,0.5", "max(zero)"]).jacobian(UNSEEN).any()


def test_a_large_offset_does_not_hide_a_local_field():
    solvers = [with_fields(solver, u=lambda u, mu: 1e5 + u) for solver in (FINE, COARSE)]
    fast = nirb.train(*solvers, nirb.sobol(SPACE, 8), method="local").distill(32)
    assert fast.predict(UNSEEN).trajectory()["u"] == pytest.approx(
        solvers[0](UNSEEN)["u"], abs=0.02
    )


def test_moving_features_do_not_distil_and_it_says_so():
    def pulses(cells):
        x = np.linspace(0, 1, cells + 1)
        return lambda mu: nirb.Trajectory(
            nirb.Mesh.grid(x),
            [0],
            {"u": [sum(np.exp(-(((x - c) / 0.03) ** 2)) for c in mu.values())]},
        )

    space = dict.fromkeys("abc", (0.1, 0.9))
    model = nirb.train(pulses(300), pulses(75), nirb.sobol(space, 8), method="local")
    with pytest.warns(nirb.NirbWarning, match="does not distil well"):
        fast = model.distill(64)
    assert "does not distil well" in str(fast.verdict)
    errors, estimates = h1(fast, pulses(300), nirb.sobol(space, 4, seed=3))
    assert (estimates > errors / 3).all()


def test_a_model_that_cannot_solve_is_told_the_other_way(two_grid, tmp_path):
    two_grid.save(tmp_path / "m.nirb")
    with pytest.raises(nirb.InputError, match='use = "parameters"'):
        nirb.load(tmp_path / "m.nirb").distill()


@pytest.mark.parametrize("runs", [0, 10**6, 2.5])
def test_a_bad_number_of_runs_is_refused(two_grid, runs):
    with pytest.raises(nirb.InputError, match="runs"):
        two_grid.distill(runs)


def test_the_command_frees_a_model_from_trust(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(main, line.split())

    monkeypatch.chdir(tmp_path)
    (tmp_path / "rod.py").write_text(
        "import numpy as np, nirb_core as nirb\n"
        "def rod(mu, n):\n"
        "    x = np.linspace(0, 1, n)\n"
        "    return nirb.Trajectory(nirb.Mesh.grid(x), [0], {'u': [np.sin(mu['a'] * x)]})\n"
    )
    level = '[{}]\nuse = "python"\nfunction = "rod.py:rod"\nargs = {{ n = {} }}\n'.format
    rest = '[parameters]\na = [1, 3]\n[training]\nuse = "sobol"\nsize = 6\n[method]\nuse = "basis"'
    (tmp_path / "study.toml").write_text(level("fine", 41) + level("coarse", 9) + rest)
    assert (trained := run("train study.toml -o m.nirb")).exit_code == 0, trained.stderr
    assert "--trust" in run("distill m.nirb -o fast.nirb --runs 16").stderr
    assert run("distill m.nirb -o fast.nirb --runs 16 --trust").exit_code == 0
    (tmp_path / "rod.py").unlink()
    values = json.loads(run("predict fast.nirb a=2 --probe u@0.5 --json").stdout)["values"]
    assert values["u(0.5)"] == pytest.approx([np.sin(1)], abs=1e-3)


def test_a_prediction_imports_nothing_that_it_does_not_need(fast, tmp_path):
    fast.save(tmp_path / "fast.nirb")
    words = ["predict", tmp_path / "fast.nirb", "a=1.5", "b=0.5", "--probe", "u@0.3,0.3"]
    command = [sys.executable, "-X", "importtime", "-m", "nirb_core", *words]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "h5py" in imported
    heavy = {"scipy", "rich", "pluggy", "numpy.ma", "skfem", "meshio", "nirb_core.running.store"}
    assert not imported & heavy
