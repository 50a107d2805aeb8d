import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import nirb_core as nirb
from nirb_core.cli.main import main

STUDY = """\
[parameters]
mu = { range = [0.5, 8.0], scale = "log" }
[training]
use = "sobol"
size = 6
[fine]
use = "heat_p1"
cells = 16
dt = 0.1
[coarse]
use = "heat_p1"
cells = 5
dt = 0.25
"""


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def figures(line):
    return json.loads(run(f"{line} --json").stdout)


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    assert figures("train study.toml -o m.nirb")["verdict"]["gain"] > 100
    return nirb.load("m.nirb")


def test_a_prediction_is_close_to_the_fine_solve(model):
    assert "Estimated relative error" in run("predict m.nirb mu=2 -o p.npz").stdout
    run("solve study.toml --level fine mu=2 -o f.npz")
    predicted, fine = np.load("p.npz"), np.load("f.npz")
    assert set(predicted) == {"times", "points", "cells.triangle", "point_data.u"}
    np.testing.assert_allclose(predicted["point_data.u"], fine["point_data.u"], atol=1e-5)
    run("solve study.toml --level coarse mu=2 -o c.xdmf")
    run("predict m.nirb mu=2 --coarse-result c.xdmf -o q.npz")
    np.testing.assert_allclose(np.load("q.npz")["point_data.u"], predicted["point_data.u"])


def test_predict_prints_outputs_and_warns_on_stderr(model):
    values = figures("predict m.nirb mu=2 --probe u@0.5,0.25 --integral u")["values"]
    prediction = model.predict({"mu": 2})
    np.testing.assert_allclose(values["u(0.5 0.25)"], prediction.probe("u", [0.5, 0.25]))
    np.testing.assert_allclose(values["integral(u)"], prediction.integral("u"))
    result = run("predict m.nirb mu=20 --json")
    assert result.stderr.startswith("Warning: mu=20 is outside the trained range")
    assert json.loads(result.stdout)["estimate"]["h1"] > prediction.estimate.h1


def test_validate_takes_points_in_three_ways(model):
    Path("at.csv").write_text("mu\n1\n3\n")
    cases = figures("validate study.toml --table at.csv")["cases"]
    assert cases == figures("validate study.toml --at mu=1 --at mu=3")["cases"]
    assert cases == figures("validate study.toml --at mu=1 mu=3")["cases"]
    errors = {"coarse", "plain", "rectified", "projection", "parameters", "estimate"}
    assert set(cases[0]) == {"mu", *errors}
    assert set(cases[0]["rectified"]) == {"l2", "h1"}
    assert [case["mu"] for case in figures("validate study.toml --loo")["cases"]] == list(
        model.points
    )


def test_sweep_writes_outputs_estimates_and_statistics(model):
    Path("at.csv").write_text("mu\n3\n1\n2\n")
    run("sweep m.nirb --table at.csv -o s.csv --probe u@0.5,0.5 --time all --statistics s.npz")
    predictions, table = model.predict_many([{"mu": mu} for mu in (3, 1, 2)]), rows("s.csv")
    probes = np.concatenate([p.probe("u", [0.5, 0.5]) for p in predictions])
    np.testing.assert_allclose([float(row["u(0.5 0.5)"]) for row in table], probes)
    assert float(table[0]["estimate_h1"]) == pytest.approx(predictions[0].estimate.h1)
    variance = np.var([p.trajectory()["u"] for p in predictions], axis=0)
    np.testing.assert_allclose(nirb.read_result("s.npz")["u_variance"], variance, atol=1e-14)
    run("sweep m.nirb --grid 5 -o s.csv")
    assert [float(row["mu"]) for row in rows("s.csv")] == pytest.approx([0.5, 1, 2, 4, 8])
    assert float(rows("s.csv")[2]["mean(u)"]) == pytest.approx(predictions[2].mean("u")[-1])


def test_one_failing_parameter_does_not_lose_a_sweep(model):
    Path("at.csv").write_text("mu\n3\n-1\n2\n")
    assert "1 of 3 runs failed" in run("sweep m.nirb --table at.csv -o s.csv", 1).stderr
    assert [(bool(r["mean(u)"]), "mu=-1" in r["error"]) for r in rows("s.csv")] == [
        (True, False),
        (False, True),
        (True, False),
    ]


def test_calibrate_finds_the_parameter_of_a_fine_run(model):
    fine = nirb.read_study("study.toml").fine.solve({"mu": 2.7})
    (x, y), u = fine.mesh.points[100], fine["u"][:, 100]
    lines = [f"{t},{x},{y},u,{value}" for t, value in zip(fine.times, u, strict=True)]
    Path("m.csv").write_text("\n".join(["time,x,y,field,value", *lines]))
    assert figures("calibrate m.nirb m.csv")["mu"]["mu"] == pytest.approx(2.7, rel=1e-3)


def test_inspect_report_and_store(model):
    held = figures("inspect m.nirb")
    assert (held["study"], held["components"]["coarse"]["cells"]) == (STUDY, 5)
    run("predict m.nirb mu=2 -o p.pvd")
    assert figures("inspect p.pvd -o p.npz")["point_data"]["u"]["shape"] == [11, 289]
    assert np.load("p.npz")["times"][-1] == 2
    for source in ("m.nirb", "study.toml"):
        run(f"report {source} -o {source}.html")
        assert "Mode decay" in Path(f"{source}.html").read_text("utf-8")
    sizes = [(entry["steps"], entry["values"]) for entry in figures("store study.toml")["runs"]]
    assert sizes == [(5, 36)] * 6 + [(11, 289)] * 6
    assert figures("store --clear")["deleted"] == 12
    assert figures("store")["runs"] == []


def test_clearing_a_study_s_runs_keeps_those_of_other_studies(model):
    Path("other.toml").write_text(STUDY.replace("cells = 16", "cells = 12"))
    run("train other.toml")
    assert figures("store other.toml")["others"] == 6
    assert figures("store other.toml --clear")["deleted"] == 12
    assert [entry["values"] for entry in figures("store")["runs"]] == [289] * 6


def test_the_runs_of_one_level_can_be_cleared_alone(model):
    assert figures("store study.toml --level coarse --clear")["deleted"] == 6
    assert [entry["values"] for entry in figures("store study.toml")["runs"]] == [17**2] * 6


def test_init_keeps_a_file_that_was_edited(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("init heat -o here")
    assert nirb.read_study("here/study.toml").fine.cells == 140
    Path("here/study.toml").write_text("# mine")
    for command in ("init", "demo"):
        assert "choose another folder" in run(f"{command} heat -o here", 1).stderr
    assert Path("here/study.toml").read_text() == "# mine"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("demo heet", "Did you mean 'heat'"),
        ("predict m.nirb", "missing parameter 'mu'"),
        ("predict m.nirb nu=1", "Did you mean 'mu'|Known: mu"),
        ("predict m.nirb mu=1,5", "decimal point"),
        ("predict m.nirb mu=1 mu=2", "given twice"),
        ("predict m.nirb mu=inf", "finite number"),
        ("predict m.nirb mu=1 -o u.vtu", "must end in .pvd"),
        ("predict m.nirb mu=1 --mean u --time 7", "time 7 is outside"),
        ("predict study.toml mu=1", "not a nirb model"),
        ("predict none.nirb mu=1", "none.nirb"),
        ("validate m.nirb --loo", "is a model: give the study"),
        ("report study.toml -o m.nirb", "cannot replace m.nirb with a .html"),
        ("predict m.nirb mu=1 --probe u@0.5", "2-D: write --probe u@X,Y"),
        ("store --clear --solver heat", "Did you mean 'heat_p1'"),
        ("train study.toml -o study.toml", "also an input"),
        ("train study.toml -o study.toml/m.nirb", "cannot write"),
        ("solve study.toml --level fine mu=-1", "must be > 0"),
        ("sweep m.nirb --sobol 2 -o s.csv --probe u", "FIELD@X,Y"),
    ],
)
def test_a_mistake_is_a_short_message(model, line, cause):
    result = run(line, 1)
    assert not result.stdout
    assert re.search(cause, result.stderr)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("predict m.nirb mu=1 --time 1 -o u.pvd", "-o writes every step"),
        ("sweep m.nirb --sobol 2 -o s.npz --statistics ./s.npz", "different files"),
        ("inspect u_0.vtu u_1.vtu", "glob between quotation marks"),
    ],
)
def test_options_that_contradict_each_other_are_refused(tmp_path, monkeypatch, line, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in run(line, 2).stderr


def test_a_point_may_be_several_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    levels = "".join(
        f"{level} = {{ use = 'brusselator', cells = 3 }}\n" for level in ("fine", "coarse")
    )
    Path("s.toml").write_text(
        f"{levels}training = {{ use = 'sobol', size = 2 }}\n"
        "parameters = { a = [2, 3], b = [1, 2], alpha = [0.01, 0.02] }"
    )
    cases = figures("validate s.toml --at a=2 b=1 alpha=0.01 b=2,a=3 alpha=0.02")["cases"]
    assert [case["mu"] for case in cases] == [
        {"a": 2, "b": 1, "alpha": 0.01},
        {"a": 3, "b": 2, "alpha": 0.02},
    ]
    assert "one word" in run("validate s.toml --at a=2 b=1 --at a=3 b=2", 2).stderr


def test_a_column_that_is_no_parameter_warns(model):
    Path("at.csv").write_text("mu,nu\n1,5\n")
    assert "not used: nu" in run("sweep m.nirb --table at.csv -o s.csv").stderr


def test_what_a_solver_prints_stays_out_of_the_json(model):
    code = """
import ctypes, nirb_heat_p1, nirb_core.cli.main
solve = nirb_heat_p1.CoarseHeat.solve
def loud(self, mu):
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    return solve(self, mu)
nirb_heat_p1.CoarseHeat.solve = loud
nirb_core.cli.main.main(["predict", "m.nirb", "mu=2", "--json"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["mu"] == {"mu": 2}
    assert sorted(done.stderr.splitlines()) == ["from C", "from Python"]


def test_help_imports_nothing_heavy():
    code = "import sys, nirb_core.cli.main; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "scipy", "rich", "pluggy", "hypothesis"} & set(loaded.stdout.split())
