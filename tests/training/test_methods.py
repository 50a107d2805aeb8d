"""The choice of method, and what each method must offer."""

import functools
import json

import numpy as np
import pulses
import pytest
import waves
from click.testing import CliRunner
from waves import COARSE, FINE, POINTS, UNSEEN, with_fields

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.training.methods import entries_of

METHODS = ["basis", "parameters", "local"]


@functools.cache
def pulse_model(method):
    return nirb.train(pulses.FINE, pulses.COARSE, pulses.POINTS, method=method)


def true_errors(model):
    return np.array(
        [
            pulses.h1(model.predict(mu).trajectory()["u"], pulses.FINE.solve(mu)["u"])
            for mu in pulses.UNSEEN
        ]
    )


def scrambled(solver):
    """A coarse solver whose amplitude has nothing to do with the fine run's."""
    return waves.with_fields(solver, u=lambda u, mu: u * (1.5 + np.sin(1e4 * mu["a"])))


def test_a_moving_feature_gets_the_local_method_and_beats_every_alternative():
    model = pulse_model("auto")
    assert model.verdict.methods["u"]["local"] > 0.7
    errors = true_errors(model)
    for other in ("basis", "parameters"):
        assert np.median(errors) < np.median(true_errors(pulse_model(other))) / 3
    cases = nirb.validate(model, pulses.FINE, pulses.UNSEEN).cases
    np.testing.assert_allclose([case.rectified.h1 for case in cases], errors, rtol=1e-6)
    assert all(case.rectified.h1 < case.coarse.h1 / 3 < case.parameters.h1 for case in cases)
    assert 0.5 < model.verdict.median.h1 / np.median(errors) < 2


@pytest.mark.parametrize("method", METHODS)
def test_the_estimate_and_the_bands_hold_under_each_method(method):
    model = pulse_model(method)
    predictions = model.predict_many(pulses.UNSEEN)
    ratios = np.array([p.estimate.h1 for p in predictions]) / true_errors(model)
    assert ratios.min() > 1 / 4 and 1 / 2 < np.median(ratios) < 2
    covered = []
    for mu, prediction in zip(pulses.UNSEEN, predictions, strict=True):
        (low, high), u = prediction.band("u"), pulses.FINE.solve(mu)["u"]
        covered.append(np.mean((low <= u) & (u <= high)))
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("method", METHODS)
def test_coefficients_probes_and_files_agree_with_the_field_under_each_method(method, tmp_path):
    model, mu = pulse_model(method), pulses.UNSEEN[0]
    prediction = model.predict(mu)
    run = prediction.trajectory()
    modes, mass = model.bases["u"].modes, nirb.inner_products(run.mesh).mass
    np.testing.assert_allclose(modes @ mass @ modes.T, np.eye(len(modes)), atol=1e-7)
    np.testing.assert_allclose(prediction.coefficients["u"] @ modes, run["u"], atol=1e-4)
    np.testing.assert_allclose(
        prediction.probe("u", run.mesh.points[::7]), run["u"][:, ::7], atol=1e-6
    )
    model.save(tmp_path / "m.nirb")
    loaded = nirb.load(tmp_path / "m.nirb", coarse=pulses.COARSE)
    np.testing.assert_array_equal(loaded.predict(mu).trajectory()["u"], run["u"])
    assert (loaded.verdict, loaded.predict(mu).estimate) == (model.verdict, prediction.estimate)


def test_a_useless_coarse_run_is_named_and_never_solved_online():
    calls, coarse = [], scrambled(waves.COARSE)
    model = nirb.train(waves.FINE, lambda mu: calls.append(mu) or coarse(mu), waves.POINTS)
    assert model.verdict.methods == {"u": {"parameters": 1}}
    assert "The coarse run adds nothing" in str(model.verdict)
    calls.clear()
    exact = waves.FINE.solve(waves.UNSEEN)
    u = model.predict(waves.UNSEEN).trajectory()["u"]
    assert waves.errors(u, exact["u"], exact.mesh)[1] < 5e-3 and not calls


def test_each_field_gets_its_own_method():
    def both(solver):
        def solve(mu):
            run = solver.solve(mu)
            x, t = run.mesh.points[:, 0], run.times[:, None]
            noise = (solver is pulses.COARSE) * np.sin(1e4 * mu["speed"]) * np.cos(7 * x)
            smooth = mu["height"] * (1 + t) * np.sin(3 * x) + noise
            return nirb.Trajectory(run.mesh, run.times, {"u": run["u"], "smooth": smooth})

        return solve

    model = nirb.train(both(pulses.FINE), both(pulses.COARSE), pulses.POINTS)
    methods = model.verdict.methods
    assert methods["u"]["local"] > 0.7 and methods["smooth"] == {"parameters": 1}
    estimates = model.predict(pulses.UNSEEN[0]).field_estimates
    assert estimates["smooth"].h1 < estimates["u"].h1 / 10


@pytest.mark.parametrize("named", [{"basis": "pod-greedy"}, {"rectifier": "windowed"}])
def test_a_named_basis_or_rectifier_means_the_two_grid_method(named):
    model = nirb.train(pulses.FINE, pulses.COARSE, pulses.POINTS, **named)
    assert model.verdict.methods == {"u": {"basis": 1}}
    np.testing.assert_array_equal(true_errors(model), true_errors(pulse_model("basis")))


def test_the_verdict_allows_for_the_gap_that_a_run_left_out_leaves():
    space = nirb.ParameterSpace({"a": (1, 4)})
    fine = lambda mu: waves.FINE.solve({**mu, "b": 0.5})  # noqa: E731
    model = nirb.train(fine, fine, nirb.grid({"a": np.linspace(1, 4, 7)}), method="parameters")
    unseen = nirb.validate(model, fine, nirb.sobol(space, 16)).median.h1
    assert model.verdict.alternatives["u"]["parameters"] > 8 * unseen
    assert 1 / 3 < model.verdict.median.h1 / unseen < 3
    assert "a new point lies nearer" in str(model.verdict)


@pytest.mark.parametrize("method", ["auto", "basis", "parameters"])
def test_an_arbitrary_offset_counts_in_the_estimate_and_spoils_no_other_field(method):
    def train(jump):
        def with_pressure(solver, rate):
            offset = lambda mu: jump * np.sin(rate * mu["a"])  # noqa: E731
            return waves.with_fields(solver, u=lambda u, _: u, p=lambda u, mu: u**2 + offset(mu))

        fine = with_pressure(waves.FINE, 1e7)
        return nirb.train(fine, with_pressure(waves.COARSE, 3e7), waves.POINTS, method=method), fine

    (model, fine), (clean, _) = train(0.5), train(0)
    ratios, spoilt = [], []
    for mu in [{**mu, "a": 0.99 * mu["a"] + 0.015} for mu in waves.POINTS]:
        exact, prediction = fine(mu), model.predict(mu)
        run, before = prediction.trajectory(), clean.predict(mu).trajectory()
        l2 = waves.errors(run["p"], exact["p"], exact.mesh)[0]
        ratios.append(prediction.field_estimates["p"].l2 / l2)
        spoilt.append([waves.errors(r["u"], exact["u"], exact.mesh)[1] for r in (run, before)])
    assert min(ratios) > 1 / 4
    assert np.divide(*np.median(spoilt, axis=0)) < 2


@pytest.mark.parametrize("extra", ["round-off", "constant"])
def test_a_field_of_round_off_or_a_constant_changes_no_other(extra):
    def noise(u, mu):
        return 1e-16 * np.random.default_rng(int(1e9 * mu["a"]) + u.size).normal(size=u.shape)

    fields = {"u": lambda u, _: u, "z": noise if extra == "round-off" else lambda u, _: 0 * u + 3}
    solvers = [waves.with_fields(solver, **fields) for solver in (waves.FINE, waves.COARSE)]
    ours = nirb.train(*solvers, waves.POINTS).predict(waves.UNSEEN)
    alone = nirb.train(waves.FINE, waves.COARSE, waves.POINTS).predict(waves.UNSEEN)
    np.testing.assert_allclose(ours.trajectory()["u"], alone.trajectory()["u"], atol=1e-6)
    assert ours.estimate.h1 == pytest.approx(alone.estimate.h1, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "basis"])
def test_near_duplicates_do_not_lower_the_verdict(method):
    twins = [{name: round(value, 5) for name, value in mu.items()} for mu in waves.POINTS]
    once, twice = (
        nirb.train(waves.FINE, waves.COARSE, points, method=method).verdict
        for points in (waves.POINTS, [*waves.POINTS, *twins])
    )
    assert twice.median == pytest.approx(once.median, rel=0.1)
    assert "all but repeat" in str(twice)


def test_a_coarse_run_in_other_units_or_of_other_parameters_is_noticed():
    model, mu = nirb.train(waves.FINE, waves.COARSE, waves.POINTS, method="basis"), waves.UNSEEN
    assert model.predict(mu, coarse_result=waves.COARSE.solve(mu)).estimate.h1 < 0.01
    scaled = waves.with_fields(waves.COARSE, u=lambda u, _: 1000 * u)(mu)
    for run in (scaled, waves.COARSE.solve({"a": 1.9, "b": 0.2})):
        with pytest.warns(nirb.NirbWarning, match="same units"):
            assert model.predict(mu, coarse_result=run).estimate.h1 > 0.1


def test_a_coarse_run_that_fails_its_check_widens_the_outputs_intervals():
    model = nirb.train(FINE, COARSE, POINTS, method="basis", outputs={"mean": "last(mean(u))"})
    sound = model.predict(UNSEEN).outputs["mean"]
    with pytest.warns(nirb.NirbWarning, match="coarse"):
        wrong = model.predict(UNSEEN, coarse_result=COARSE.solve({"a": 1.9, "b": 0.2}))
    assert wrong.outputs["mean"].low < sound.value < wrong.outputs["mean"].high


def test_a_run_that_blew_up_is_named_and_stops_no_training():
    bad = pulses.POINTS[2]
    fine = waves.with_fields(pulses.FINE, u=lambda u, mu: u * (1e26 if mu == bad else 1))
    with pytest.warns(nirb.NirbWarning, match=f"diverge at start={bad['start']:g}"):
        verdict = nirb.train(fine, pulses.COARSE, pulses.POINTS).verdict
    assert verdict.methods == {"u": {"coarse": 1}} and "No method gains" in str(verdict)


def test_the_command_line_shows_the_alternatives(tmp_path):
    (tmp_path / "study.toml").write_text(
        '[parameters]\nmu = [1, 4]\n[fine]\nuse = "heat_p1"\ncells = 8\ndt = 0.25\n'
        '[coarse]\nuse = "heat_p1"\ncells = 4\ndt = 0.5\n[training]\nuse = "sobol"\nsize = 5\n'
        '[method]\nuse = "local"\nfolds = 3\n'
    )
    study = str(tmp_path / "study.toml")
    trained = CliRunner().invoke(main, ["train", study], catch_exceptions=False).stdout
    assert "Method for u: local (h1 of each: coarse" in trained and "parameters" not in trained
    for where in (["--at", "mu=2.2"], ["--loo"]):
        result = CliRunner().invoke(main, ["validate", study, *where, "--json"])
        case = json.loads(result.stdout)["cases"][0]
        assert max(case["parameters"]["h1"], case["rectified"]["h1"]) < case["coarse"]["h1"]
    checked = CliRunner().invoke(main, ["check", study, "--examples", "2"]).stdout
    assert "passed   method        local" in checked


def test_a_large_offset_costs_no_accuracy():
    def error(offset):
        fine, coarse = (with_fields(s, u=lambda u, mu: u + offset) for s in (FINE, COARSE))
        model = nirb.train(fine, coarse, POINTS, method="basis")
        miss = model.predict(UNSEEN).trajectory()["u"] - fine(UNSEEN)["u"]
        return np.abs(miss.mean(axis=1)).max()

    assert error(1e5) < 2 * error(0)


def test_a_uniform_field_is_not_given_to_the_local_method():
    def level(u, mu):
        return 0 * u + u.mean(axis=1, keepdims=True)

    solvers = (with_fields(s, u=lambda u, mu: u, level=level) for s in (FINE, COARSE))
    model = nirb.train(*solvers, POINTS[:6], method="local")
    assert model.verdict.methods == {"u": {"local": 1}, "level": {"basis": 1}}


def test_the_estimate_of_a_very_smooth_problem_is_not_lowered_by_its_kernel():
    x, space = np.linspace(0, 1, 37), nirb.ParameterSpace({"a": (0.5, 2), "b": (1, 2)}, log=["a"])

    def solve(mu):
        u = 2 + np.exp(-mu["a"] / 2) * np.sin(mu["b"] * x + 0.5 + 0.3 * mu["a"])
        return nirb.Trajectory(nirb.Mesh.grid(x), [0], {"u": [u]})

    ratios = []
    for seed in range(4):
        model = nirb.train(solve, solve, nirb.sobol(space, 10, seed=seed), method="parameters")
        cases = nirb.validate(model, solve, nirb.sobol(space, 16, seed=7)).cases
        ratios += [case.rectified.l2 / case.estimate.l2 for case in cases]
    assert 1 / 2 < np.median(ratios) < 2


@pytest.mark.parametrize("use", [["auto", "local"], ["local", "auto"], ["local", "local"]])
def test_a_method_that_is_listed_twice_competes_once_with_its_options(use):
    entries = entries_of(use, None, {"local": {"folds": 4}})
    assert [e.given.value.folds for e in entries if e.name.startswith("local")] == [4]
