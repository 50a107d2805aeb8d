"""The example plugins, which import only public names and need no edit to the core."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse
from scipy.special import ive

import nirb_core as nirb
from nirb_core import testing
from nirb_core.cli.main import main
from nirb_core.protocols.registry import installed

ROOT = Path(__file__).parents[1]
PLUGIN = ROOT / "examples" / "nirb-burgers"
METHOD, TUTORIAL = ROOT / "examples" / "nirb-polynomial", "tutorial-method.md"


def cole_hopf(x, t, nu, amplitude):
    """The exact solution of Burgers' equation from a sine."""
    k = np.arange(60)[:, None]
    terms = np.where(k, 2, 1) * ive(k, amplitude / (2 * np.pi * nu))
    terms = terms * np.exp(-nu * (np.pi * k) ** 2 * t)
    angles = np.pi * k * x
    return 2 * np.pi * nu * (k * terms * np.sin(angles)).sum(0) / (terms * np.cos(angles)).sum(0)


def files_of(page):
    text = (ROOT / "docs" / page).read_text()
    return dict(re.findall(r'^```\w+ title="(.+?)"\n(.*?)^```$', text, re.MULTILINE | re.DOTALL))


def sources_of(package):
    paths = [path for path in package.rglob("*") if path.suffix in (".py", ".toml")]
    return {path.relative_to(package).as_posix(): path.read_text() for path in paths}


def test_the_tutorial_shows_the_whole_method_in_under_60_lines():
    sources = sources_of(METHOD)
    assert sources.items() <= files_of(TUTORIAL).items()
    assert sum(text.count("\n") for text in sources.values()) < 60


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Makes the tutorial's study, with its package visible as pip would leave it."""
    project = tomllib.loads((METHOD / "pyproject.toml").read_text())["project"]
    ((name, module),) = project["entry-points"]["nirb"].items()
    (info := tmp_path / f"{module}-0.1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 0.1.0\n")
    (info / "entry_points.txt").write_text(f"[nirb]\n{name} = {module}\n")
    monkeypatch.syspath_prepend(METHOD)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    installed.cache_clear()

    def edited(*edits):
        text = files_of(TUTORIAL)["study.toml"]
        for old, new in edits:
            text = text.replace(old, new)
        Path("study.toml").write_text(text)
        return nirb.read_study("study.toml")

    yield edited
    installed.cache_clear()


SOURCE = "sin(4 * mu * t) + mu * (a * x + b * sin(9 * y))"
WHOLE_SOURCE = "sin(4 * mu * t) + 0 * (a + b)", SOURCE


def test_a_method_of_another_package_wins_and_serves_every_use(study):
    from nirb_heat_p1 import Heat

    (trained := study().train()).save("model.nirb")
    model = nirb.load("model.nirb")
    assert model.verdict.methods == trained.verdict.methods == {"u": {"polynomial": 1}}
    assert {"basis", "parameters", "polynomial"} <= model.verdict.alternatives["u"].keys()

    mu, place = {"mu": 1.3, "a": 0.3, "b": 0.6}, [0.5, 0.25]
    truth = Heat(cells=24, dt=0.05, window=(1, 1.2), source=SOURCE).solve(mu)
    value = truth["u"][-1, np.linalg.norm(truth.mesh.points - place, axis=1).argmin()]
    prediction, tolerance = model.predict(mu), 0.02 * np.abs(truth["u"]).max()
    assert np.array_equal(prediction.trajectory()["u"], trained.predict(mu).trajectory()["u"])
    assert prediction.probe("u", place)[-1] == pytest.approx(value, abs=tolerance)
    low, high = prediction.band("u", place)
    assert low[-1] < value < high[-1] < low[-1] + 10 * tolerance

    Path("mu.csv").write_text("mu,a,b\n1.3,0.3,0.6\n")
    sweep = "sweep model.nirb --table mu.csv --probe u@0.5,0.25 -o out.csv"
    assert CliRunner().invoke(main, sweep).exit_code == 0
    (row,) = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert float(row["u(0.5 0.25)"]) == pytest.approx(prediction.probe("u", place)[-1])

    # A distilled model needs neither the solver nor the package; the first one names the package.
    model.distill(runs=64).save("fast.nirb")
    shutil.rmtree(next(Path().glob("*.dist-info")))
    installed.cache_clear()
    fast = nirb.load("fast.nirb").predict(mu)
    assert fast.probe("u", place)[-1] == pytest.approx(value, abs=tolerance)
    with pytest.raises(nirb.InputError, match="nirb-polynomial"):
        nirb.load("model.nirb")


@pytest.mark.parametrize("edit", [WHOLE_SOURCE, ("degree = 1", "degree = 0")])
def test_it_loses_to_a_good_coarse_run_and_with_a_poor_option(study, edit):
    verdict = study(edit).train().verdict
    assert verdict.methods["u"] != {"polynomial": 1}
    assert verdict.alternatives["u"]["polynomial"] > verdict.median.h1


def test_the_verdict_names_a_listed_method_that_loses_its_pilot(study):
    verdict = study(WHOLE_SOURCE, ("[1.0, 1.2]", "[1.0, 1.5]")).train().verdict
    assert "polynomial" not in verdict.alternatives["u"]
    assert any("polynomial" in line and "pilot" in line for line in verdict.advice)


def test_it_keeps_the_protocol(study):
    testing.check_method(installed().find("method", "polynomial").value(degree=2), examples=6)


class Average:
    """The mean of the fine runs, as a prolongator."""

    def fit(self, training):
        runs = np.array([np.reshape(run, (len(run), -1)) for run in training.fine])
        others = (runs.sum(axis=0) - runs) / max(len(runs) - 1, 1)
        functions = sparse.eye_array(runs.shape[2], format="csr")
        return nirb.Prolongation(functions, {"mean": runs.mean(axis=0)}, others)

    def apply(self, state, coarse, parameters):
        return state["mean"].copy()


class Negated(Average):
    def apply(self, state, coarse, parameters):
        return -state["mean"]


def decay(cells, slope=1):
    x = np.linspace(0, 1, cells + 1)
    return lambda mu: nirb.Trajectory(
        nirb.Mesh.grid(x), [0], {"u": [np.exp(-mu["k"] * (1 / cells + slope * x))]}
    )


POINTS = nirb.sobol({"k": (0.5, 2)}, 6)


def test_a_prolongator_is_reported_under_its_own_name(tmp_path):
    model = nirb.train(decay(40), decay(6), POINTS, method=Average())
    model.save(tmp_path / "own.nirb")
    for each in model, nirb.load(tmp_path / "own.nirb", coarse=decay(6), method=Average()):
        assert each.verdict.methods == {"u": {"Average": 1}}
        assert "Average" in str(each.verdict)


def test_a_named_method_serves_a_uniform_field():
    verdict = nirb.train(decay(40, 0), decay(6, 0), POINTS, method=Average()).verdict
    assert verdict.methods == {"u": {"Average": 1}}


def test_the_verdict_says_when_a_named_method_leaves_a_field_to_another():
    class Idle:
        needs = ()

        def fit(self, training):
            return nirb.Fit({}, {}, {})

        def predict(self, state, inputs):
            return {}, {}

    verdict = nirb.train(decay(40), decay(6), POINTS, method=Idle()).verdict
    assert "Idle" not in verdict.methods["u"]
    assert any("Idle" in sentence for sentence in verdict.advice)


def test_the_check_fails_a_method_whose_predictions_contradict_its_held_out_runs():
    testing.check_prolongator(Average(), examples=4)
    with pytest.raises(testing.ConformanceError) as caught:
        testing.check_prolongator(Negated())
    assert caught.value.invariant == "predicts what held_out says"


def test_a_study_without_a_coarse_solver_trains_and_loads(tmp_path):
    (tmp_path / "rod.py").write_text(
        "import numpy as np, nirb_core as nirb\n"
        "x = np.linspace(0, 1, 41)\n"
        "def solve(mu):\n"
        "    return nirb.Trajectory(nirb.Mesh.grid(x), [0], {'u': [np.exp(-mu['k'] * x)]})\n"
    )
    (tmp_path / "study.toml").write_text(
        'parameters = { k = [0.5, 2.0] }\ntraining = { use = "sobol", size = 8 }\n'
        'method = { use = "parameters" }\nfine = { use = "python", function = "rod.py:solve" }\n'
    )
    nirb.read_study(tmp_path).train().save(tmp_path / "rod.nirb")
    value = nirb.load(tmp_path / "rod.nirb").predict({"k": 1.2}).probe("u", [0.5]).item()
    assert value == pytest.approx(np.exp(-0.6), abs=1e-3)


def test_the_example_plugin_passes_its_own_tests():
    command = sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"
    done = subprocess.run(command, cwd=PLUGIN, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_plugin_from_installation_to_removal(tmp_path):
    # No path into the checkout; and let scipy be compiled once, not by every command.
    env = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/nirb"

    def run(*words, status=0, stderr=False):
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert (done.returncode != 0) == status, done.stdout + done.stderr
        return done.stderr if status or stderr else done.stdout

    uv = sys.executable, "-m", "uv"
    run(*uv, "venv", "--no-project", "--python", sys.executable, "venv")
    run(*uv, "build", "--wheel", "--python", python, "--out-dir", "dist", ROOT)
    run(*uv, "pip", "install", "--python", python, *tmp_path.glob("dist/*.whl"), PLUGIN)

    report = json.loads(run(command, "check", "burgers", "--examples", "3", "--json"))
    assert (report["passed"], report["failed"], report["skipped"]) == (5, 0, 0)

    run(command, "init", "burgers", "-o", "study")
    run(command, "train", "study/study.toml", "-o", "burgers.nirb")
    predict = "predict", "burgers.nirb", "nu=0.08", "amplitude=1.2", "-o", "u.npz"
    run(command, *predict)
    run(command, "solve", "study/study.toml", "--level", "coarse", *predict[2:5], "coarse.npz")

    def error(name):
        result = nirb.read_result(tmp_path / name)
        exact = [cole_hopf(result.mesh.points[:, 0], t, 0.08, 1.2) for t in result.times]
        return np.abs(result["u"] - exact).max()

    # The fine solver's own error is 3.5e-3.
    assert error("u.npz") < 5e-3 < error("coarse.npz") / 10

    # The plugin's file format is written, read, and blamed.
    run(command, *predict[:-1], "u.profiles")
    run(command, "inspect", "u.profiles", "-o", "back.npz")
    assert error("back.npz") == pytest.approx(error("u.npz"), rel=1e-9)
    (tmp_path / "bad.profiles").write_text("0 1\n2 x\n")
    message = run(command, "inspect", "bad.profiles", status=1)
    assert "bad.profiles" in message and "plugin burgers" in message

    # An edit that is installed under the same version must not meet the old code's runs.
    assert json.loads(run(command, "store", "study/study.toml", "--json"))["others"] == 0
    assert not run(command, *predict, stderr=True).count("has changed")
    (source,) = tmp_path.glob("venv/lib/*/site-packages/nirb_burgers/solver.py")
    text = source.read_text()
    source.unlink()  # it may be a link into uv's cache
    source.write_text(f"{text}\nEDITED = True\n")
    assert json.loads(run(command, "store", "study/study.toml", "--json"))["runs"] == []
    assert "nirb-burgers has changed since" in run(command, *predict, stderr=True)

    run(*uv, "pip", "uninstall", "--python", python, "nirb-burgers")
    message = run(command, *predict, status=1)
    assert "'nirb-burgers': install that package" in " ".join(message.split())
    assert "Traceback" not in message
