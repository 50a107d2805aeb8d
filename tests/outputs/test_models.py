"""Named outputs in a model, and in all that uses one."""

import csv
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from outputs.rod import OUTPUTS, SPACE, UNSEEN, Rod, exact, solvers, temperature, trained
from scipy import stats

import nirb_core as nirb
from nirb_core.cli.main import main

MIXED = nirb.ParameterSpace(
    {**SPACE.ranges, "metal": nirb.Choice(["steel", "copper"]), "fins": nirb.Integer(0, 3)}
)


def last_mean(run):
    return run["T"][-1].mean()


@pytest.fixture(scope="module")
def model():
    return trained(outputs={**OUTPUTS, "mine": last_mean, "meter": "series('meter')"})


@pytest.fixture(scope="module")
def mixed():
    return trained(MIXED, 24, outputs={key: OUTPUTS[key] for key in ("hot", "end", "power")})


def holds(output, truth):
    slack = 3e-4 * np.abs(truth)  # the fine solver's own error
    return np.all((output.low - slack <= truth) & (truth <= output.high + slack))


def test_values_and_intervals_against_the_exact_ones(model):
    outputs = model.predict(UNSEEN).outputs
    for name, truth in exact(UNSEEN).items():
        assert outputs[name].value == pytest.approx(truth, rel=3e-3) and outputs[name].times is None
        assert outputs[name].high - outputs[name].low < 0.02 * truth
    assert holds(outputs["hot"], exact(UNSEEN)["hot"])
    assert holds(outputs["end"], temperature(UNSEEN, model.times, np.ones(1))[:, 0])
    assert len(outputs["meter"].times) == 200
    verdict = model.verdict
    assert verdict.outputs["power"].route == "coarse" and "Output power: median" in str(verdict)
    assert all(0 < e.median <= e.worst < 0.05 for e in verdict.outputs.values())


def test_validation_measures_each_output(model):
    found = nirb.validate(model, solvers()[0], nirb.sobol(SPACE, 16, seed=3))
    assert np.mean([e.coverage for e in found.outputs.values()]) > 0.9
    for name, errors in found.outputs.items():
        assert errors.median < 5 * model.verdict.outputs[name].median
    case = found.cases[0]
    assert case.outputs["power"].true.value == pytest.approx(exact(case.mu)["power"], rel=2e-4)
    assert "Output warm" in str(found)


def test_a_saved_model_gives_the_same_and_takes_its_function_again(model, tmp_path):
    model.save(path := tmp_path / "rod.nirb")
    before, coarse = model.predict(UNSEEN).outputs, solvers()[1]
    again = nirb.load(path, coarse=coarse, outputs={"mine": last_mean})
    for name, output in pickle.loads(pickle.dumps(again.predict(UNSEEN))).outputs.items():
        np.testing.assert_allclose(
            [output.value, output.low], [before[name].value, before[name].low]
        )
    bare = nirb.load(path, coarse=coarse)
    assert bare.verdict.outputs["mine"].route == "parameters" != model.verdict.outputs["mine"].route
    assert holds(bare.predict(UNSEEN).outputs["mine"], last_mean(solvers()[0].solve(UNSEEN)))
    with pytest.raises(nirb.InputError, match="was trained as 'peak"):
        nirb.load(path, coarse=coarse, outputs={"hot": "peak(min(T))"})


@pytest.mark.parametrize(
    ("text", "cause", "fine_runs"),
    [
        ("max(T", "expected", 0),
        ("max(U)", "unknown field", 0),
        ("mean(T, rihgt)", "Did you mean 'right'", 0),
        ("at(T, 7)", "outside the mesh", 0),
        ("last(series('drag'))", "unknown series", 1),
        (lambda run: run["T"][0], "must return a number", 1),
    ],
)
def test_a_wrong_output_is_refused_before_the_fine_runs(text, cause, fine_runs):
    fine, coarse = solvers()
    with pytest.raises(nirb.InputError, match=f"the output 'x'.*{cause}"):
        nirb.train(fine, coarse, nirb.sobol(SPACE, 6), outputs={"x": text})
    assert len(fine.calls) == fine_runs


def test_adding_an_output_solves_nothing_again(tmp_path):
    fine, coarse = solvers()
    options = {"store": tmp_path, "method": "basis"}
    nirb.train(fine, coarse, nirb.sobol(SPACE, 5), **options)
    added = nirb.train(fine, coarse, nirb.sobol(SPACE, 5), outputs=OUTPUTS, **options)
    assert len(fine.calls) == len(coarse.calls) == 5 and list(added.verdict.outputs) == [*OUTPUTS]


def test_a_level_that_is_not_crossed_is_infinite_and_is_told():
    with pytest.warns(nirb.NirbWarning, match="'late' has no finite value at .* not crossed"):
        model = trained(outputs={"late": "crossing(max(T), 1.3)"})
    assert model.verdict.outputs["late"].undefined > 0
    with pytest.warns(nirb.NirbWarning, match="not crossed"):
        never = model.predict({"a": 1.1, "b": 0.6}).outputs["late"]
    assert never.value == never.high == np.inf and never.low <= 2
    soon = model.predict({"a": 2.5, "b": 1.5}).outputs["late"]
    assert soon.value == pytest.approx(-np.log(1 - 1.3 / 2.5) / 1.5, rel=0.01)
    with pytest.raises(nirb.InputError, match="no variance"):
        nirb.sensitivity(model, "late", samples=16)


@pytest.mark.parametrize("runs", [2, 8])
def test_fine_runs_alone_and_very_few(runs):
    model = nirb.train(solvers()[0], None, nirb.sobol(SPACE, runs), outputs=OUTPUTS)
    assert holds(model.predict(UNSEEN).outputs["power"], exact(UNSEEN)["power"])


def test_a_distilled_model_keeps_the_outputs_and_their_errors(model):
    fast = model.distill(48)
    for name, truth in exact(UNSEEN).items():
        assert fast.predict(UNSEEN).outputs[name].value == pytest.approx(truth, rel=0.01)
        assert fast.verdict.outputs[name].median >= model.verdict.outputs[name].median
    assert holds(fast.predict(UNSEEN).outputs["power"], exact(UNSEEN)["power"])


def test_function_takes_names_and_expressions(model):
    f = model.function(["power", "meter", "hot / a", "max(T) - min(T)"], [0.5, 1.01])
    a, b = UNSEEN.values()
    rise = 1 - np.exp(-b * np.array([0.5, 1.01, 2]))
    wanted = [[a * a * b] * 2, a * a * b * f.times / 2, [rise[2]] * 2, a * rise[:2] / 2]
    np.testing.assert_allclose(f(UNSEEN).T, wanted, rtol=3e-3)
    np.testing.assert_allclose(f.jacobian(UNSEEN)[0, 0], [2 * a * b, a * a], rtol=0.02)
    with pytest.raises(nirb.InputError, match="named in training"):
        model.function("last(series('meter'))")


def test_the_fast_path_agrees_with_the_predicted_fields():
    model = trained(method="parameters", outputs=None)
    f = model.function(["mean(2 * T, right) - flux(grad(T), right)", "max(T**2)"], "last")
    u = model.predict(UNSEEN).trajectory()["T"][-1]
    assert f(UNSEEN)[0] == pytest.approx([2 * u[-1] - 100 * (u[-1] - u[-2]), u.max() ** 2])
    x, h = np.array([*UNSEEN.values()]), 1e-3 * np.eye(2)
    np.testing.assert_allclose(f.jacobian(x)[0].T, (f(x + h) - f(x - h))[:, 0] / 2e-3, atol=1e-3)


def test_calibration_from_named_outputs(model, tmp_path):
    truth = exact(UNSEEN)
    rows = ["field,time,x,value", f"hot,,,{truth['hot']}", f"power,,,{truth['power']}"]
    rows += [f"meter,1,,{truth['power'] / 2}", f"T,2,1,{truth['hot']}", f"warm,,,{truth['warm']}"]
    (tmp_path / "m.csv").write_text("\n".join(rows))
    assert nirb.calibrate(model, tmp_path / "m.csv", starts=1).mu == pytest.approx(UNSEEN, rel=0.01)
    with pytest.raises(nirb.InputError, match="'meter' needs a time"):
        nirb.calibrate(model, {"output": "meter", "value": [1.0]})


def test_choices_and_integers_in_function_sensitivity_and_calibration(mixed):
    mu = {**UNSEEN, "metal": "copper", "fins": 2}
    f = mixed.function("hot", "last")
    assert f(mu) == f([1.7, 1.2, 1, 2]) == f([[1.7, 1.2, "copper", 2]])[0]
    assert f(mu).item() == pytest.approx(exact(mu)["hot"], rel=0.01)
    assert (f.jacobian(mu)[0, 0] != 0).tolist() == [True, True, False, False]
    for row in [1.7, 1.2, 0.5, 2], [1.7, 1.2, 1, 2.5]:
        with pytest.raises(nirb.InputError, match=r"must be (one of|a whole)"):
            f(row)
    laws = {**UNSEEN, "fins": stats.randint(0, 4)}
    found = nirb.sensitivity(mixed, "hot", times="last", distributions=laws, samples=256)
    gains = np.outer([1, 1.5], [1, 1.1, 1.2, 1.3])
    assert found.first["metal"].item() == pytest.approx(gains.mean(1).var() / gains.var(), abs=0.05)
    data = {"output": ["hot", "power"], "value": [exact(mu)["hot"], exact(mu)["power"]]}
    fit = nirb.calibrate(mixed, data, fixed={"b": 1.2}, starts=1)
    assert (fit.mu["metal"], fit.mu["fins"], fit.unidentified) == ("copper", 2, ())
    assert "metal = copper (the best" in str(fit)
    assert nirb.calibrate(mixed, data, fixed=UNSEEN).mu == mu


def test_a_design_aimed_at_an_output_stops_at_its_target():
    fine, coarse = solvers()
    design = nirb.Adaptive(SPACE, 20, target=0.01, candidates=32, output="power")
    model = nirb.train(fine, coarse, design, outputs=OUTPUTS, method="basis")
    assert 6 < len(fine.calls) == len(model.points) < 20
    assert nirb.validate(model, fine, nirb.sobol(SPACE, 8, seed=5)).outputs["power"].worst < 0.01
    with pytest.raises(nirb.InputError, match="unknown output 'powr'"):
        nirb.train(fine, coarse, nirb.Adaptive(SPACE, output="powr"), outputs=OUTPUTS)


def test_the_optimum_is_feasible_and_is_the_true_one(model):
    fine = solvers()[0]
    best = nirb.optimize(model, maximize="hot", subject_to=["power <= 4"], fine=fine)
    b = np.linspace(0.5, 2, 2000)
    true = (np.sqrt(4 / b) * (1 - np.exp(-2 * b))).max()
    assert best.solved and list(best.runs) == fine.calls and len(fine.calls) <= 4
    assert 3.98 < best.outputs["power"].value == fine.solve(best.mu).series["meter"][1][-1] <= 4
    assert best.outputs["hot"].value == pytest.approx(true, rel=3e-3)
    assert best.model.predict(best.mu).outputs["power"].value == pytest.approx(4, rel=5e-3)
    assert "solved; predicted" in str(best)


def test_without_a_fine_solver_the_optimum_is_on_the_safe_side(model):
    limits = ["1 <= last(end)", "a * b >= 1.5", "mean(T) <= 5"]
    best = nirb.optimize(model, minimize="power", subject_to=limits)
    assert not best.solved and "not checked" in str(best)
    assert 1 <= best.outputs["last(end)"].low < 1.01 and best.mu["a"] * best.mu["b"] >= 1.5


def test_optimising_choices_and_integers(mixed):
    options = {"subject_to": "hot <= 3", "fixed": {"a": 2.0, "b": 1.0}, "fine": solvers()[0]}
    best = nirb.optimize(mixed, maximize="last(mean(T))", **options)
    assert (best.mu["metal"], best.mu["fins"]) == ("copper", 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"subject_to": "hot <= 0.1"}, "no point is feasible"),
        ({"subject_to": "hot <= 0.1", "fine": Rod(100, 40)}, "nothing .* is feasible.*a=1, b=0.5"),
        ({"subject_to": "hot == 1"}, "with <= or >="),
        ({"minimize": "end"}, "is a series"),
        ({"maximize": "hot"}, "one output"),
        ({"fixed": {"c": 1}}, "unknown parameter"),
    ],
)
def test_an_optimisation_that_cannot_be_done_says_why(model, options, cause):
    with pytest.raises(nirb.NirbError, match=cause):
        nirb.optimize(model, **{"minimize": "power", **options})


STUDY = """
[parameters]
a = [1.0, 3.0]
b = [0.5, 2.0]
metal = { choices = ["steel", "copper"] }
[training]
use = "sobol"
size = 12
[fine]
use = "python"
function = "levels.py:fine"
[coarse]
use = "python"
function = "levels.py:coarse"
[method]
use = "basis"
[outputs]
hot = "peak(max(T))"
end = "mean(T, right)"
"""


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    solve = "def {}(mu): return Rod({}, {}).solve(mu)\n".format
    code = "from outputs.rod import Rod\n" + solve("fine", 100, 40) + solve("coarse", 4, 10)
    Path("levels.py").write_text(code)

    def run(*words):
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            done = CliRunner().invoke(main, [*words, "--json"], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    assert run("train", "study.toml")["verdict"]["outputs"]["hot"]["worst"] < 0.02
    hot = run("predict", "study.nirb", "a=1.7,b=1.2", "metal=copper", "--trust")["outputs"]["hot"]
    assert hot.keys() == {"value", "low", "high"}
    assert hot["value"] == pytest.approx(exact({**UNSEEN, "metal": "copper"})["hot"], rel=0.01)
    asked = "--quantity", "hot", "--quantity", "max(T) - min(T)"
    run("sweep", "study.nirb", "--grid", "2", "-o", "out.csv", "--trust", *asked)
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert len(rows) == 8 and {row["metal"] for row in rows} == {"steel", "copper"}
    for row in rows:
        truth = exact({"a": float(row["a"]), "b": float(row["b"]), "metal": row["metal"]})["hot"]
        assert float(row["hot"]) == pytest.approx(truth, rel=0.03)
        assert float(row["max(T) - min(T)_low"]) < float(row["max(T) - min(T)"])
    best = run("optimize", "study.toml", "--minimize", "a", "--subject-to", "hot >= 2")
    assert best["mu"]["metal"] == "copper" and 2 <= best["outputs"]["hot"]["value"] < 2.01
