"""Outputs at their edges: zero at first, on a bound, under strange loads, or not to be had."""

import numpy as np
import pytest

import nirb_core as nirb

TIMES = np.linspace(0, 1, 11)
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the trained range")


def contact(cells):
    """A force that is zero until a gap closes."""
    x = np.linspace(0, 1, cells + 1)

    def solve(mu):
        u = np.maximum(0, mu["a"] * TIMES[:, None] * (1 + 0.3 / cells) - mu["b"] - 0.2 * x)
        series = {"force": (TIMES, u[:, 0] ** 2)}
        return nirb.Trajectory(nirb.Mesh.grid(x), TIMES, {"u": u}, series=series)

    return solve


def ramp(cells):
    """Its peak is least at a = 1.4 and n = 5."""
    x = np.linspace(0, 1, cells + 1)

    def solve(mu):
        height = 1 + (mu["a"] - 1.4) ** 2 + 0.1 * (mu["n"] - 5) ** 2
        u = height * np.outer(TIMES, np.sin(2 * x + mu["a"] / 5 + 0.1 / cells))
        return nirb.Trajectory(nirb.Mesh.grid(x), TIMES, {"u": u})

    return solve


def heated(cells):
    """Each point has a cubic loss."""
    x = np.linspace(0, 1, cells + 1)

    def solve(mu):
        steps, u = round(mu["power"].times[-1] / 0.1), [0 * x]
        for q in mu["power"]((np.arange(5 * steps) + 0.5) * 0.02):
            source = q * np.exp(-3 * x) * (1 + 1 / cells)
            u.append(u[-1] + 0.02 * (source - u[-1] - 0.002 * u[-1] ** 3))
        return nirb.Trajectory(nirb.Mesh.grid(x), 0.1 * np.arange(steps + 1), {"T": u[::5]})

    return solve


@pytest.mark.parametrize("method", ["basis", "parameters"])
def test_a_series_that_leaves_zero_at_different_times_stays_near_the_truth(method):
    space, outputs = {"a": (1, 2), "b": (0.2, 0.8)}, {"f": "series('force')"}
    model = nirb.train(
        contact(40), contact(8), nirb.sobol(space, 8), method=method, outputs=outputs
    )
    for mu in nirb.sobol(space, 40, seed=2):
        own, true = model.predict(mu).outputs["f"], contact(40)(mu).series["force"][1]
        assert np.abs(own.value - true).max() < (0.03 if method == "basis" else 0.2)
        assert (own.high - own.low).max() < 3
    told = any("With a coarse run" in line for line in model.verdict.advice)
    assert told == (method == "parameters")


@pytest.fixture(scope="module")
def ramps():
    space = nirb.ParameterSpace({"a": (1, 2), "n": nirb.Integer(2, 8)})
    outputs = {"top": "peak(max(u))", "mean": "mean(u)", "warm": "crossing(max(u), 1.7)"}
    with pytest.warns(nirb.NirbWarning, match="'warm' has no finite value"):
        return nirb.train(ramp(40), ramp(6), nirb.sobol(space, 12), method="basis", outputs=outputs)


@pytest.mark.parametrize(("constraint", "n"), [("mean >= 0", 5), ("n < 3", 2), ("5 < n", 6)])
def test_constraints_at_their_bounds(ramps, constraint, n):
    best = nirb.optimize(ramps, minimize="top", subject_to=constraint)
    assert best.mu == {"a": pytest.approx(1.4, abs=0.02), "n": n}


def test_an_infeasible_series_is_shown_at_its_worst_time(ramps):
    with pytest.raises(nirb.NirbError, match=r"mean = .* at t = 0$"):
        nirb.optimize(ramps, minimize="top", subject_to="mean >= 0.1")


@pytest.mark.filterwarnings("ignore:the fit kept away")
def test_a_level_without_a_finite_value_does_not_stop_a_calibration(ramps):
    """At n = 5 the level is never crossed."""
    mu = {"a": 1.9, "n": 2}
    data = {"field": ["warm"] * 2, "value": [1.7 / ramp(40)(mu)["u"].max()] * 2, "sigma": 0.01}
    assert nirb.calibrate(ramps, data).mu["n"] in (2, 8)


@pytest.fixture(scope="module")
def driven():
    space = nirb.ParameterSpace({"power": nirb.SignalRange(0, 10, duration=5, shortest=0.3)})
    outputs = {"top": "peak(max(T))", "late": "at(max(T), 3)"}
    return nirb.train(heated(24), heated(6), nirb.sobol(space, 6), outputs=outputs)


def test_an_interval_grows_with_a_load_beyond_training(driven):
    mu = {"power": nirb.Signal([0, 1, 4], [0, 15, 15])}
    for model in driven, driven.distill():
        top = model.predict(mu).outputs["top"]
        assert top.low < heated(24)(mu)["T"].max() < top.high < 1.5 * top.value


def test_an_output_that_cannot_be_had_does_not_cost_the_others(driven):
    mu = {"power": nirb.Signal([0, 2], [5, 5])}
    with pytest.warns(nirb.NirbWarning, match="'late': the time 3 is outside the series, 0 to 2"):
        outputs = driven.predict(mu).outputs
    assert np.isnan(outputs["late"].value)
    assert outputs["top"].value == pytest.approx(heated(24)(mu)["T"].max(), rel=1e-2)


def test_no_physics_is_suggested_that_would_rule_out_stepping(driven):
    assert "[physics]" not in str(driven.verdict)


def test_a_solver_that_no_field_needs_is_kept_for_an_output_that_does(tmp_path):
    def solver(cells):  # the coarse field is noise, and the coarse number all but exact
        x = np.linspace(0, 1, cells + 1)

        def solve(mu):
            noise = (cells < 10) * np.cos(90 * mu["a"] * x + 70 * mu["a"])
            fields = {"u": np.outer(TIMES, np.sin(mu["a"] * x) + noise)}
            series = {"y": (TIMES, TIMES * (2 + np.sin(40 * mu["a"])) * (1 + 1 / cells))}
            return nirb.Trajectory(nirb.Mesh.grid(x), TIMES, fields, series=series)

        return solve

    mu, outputs = {"a": 1.37}, {"y": "last(series('y'))"}
    true = solver(40)(mu).series["y"][1][-1]
    model = nirb.train(solver(40), solver(8), nirb.sobol({"a": (1, 2)}, 8), outputs=outputs)
    assert model.verdict.methods == {"u": {"parameters": 1}}
    assert "keeps its solver" in model.verdict.reason
    model.save(tmp_path / "model.nirb")
    loaded = nirb.load(tmp_path / "model.nirb", coarse=solver(8))
    assert loaded.predict(mu).outputs["y"].value == pytest.approx(true, rel=1e-5)
    assert loaded.function("y")([1.37]).ravel()[0] == pytest.approx(true, rel=1e-5)
    loaded.distill(128).save(tmp_path / "fast.nirb")
    fast = nirb.load(tmp_path / "fast.nirb").predict(mu)
    assert fast.outputs["y"].value == pytest.approx(true, rel=1e-2)
    assert "keeps its solver" not in str(nirb.load(tmp_path / "fast.nirb").verdict)
    run = solver(8)(mu)
    blown = nirb.Trajectory(run.mesh, TIMES, {"u": 1e4 * run["u"]}, series=run.series)
    with pytest.warns(nirb.NirbWarning, match="the coarse result differs"):
        loaded.predict(mu, coarse_result=blown)
    nirb.explore(loaded, tmp_path / "page.html", runs=16)


@pytest.mark.filterwarnings("ignore::nirb_core.NirbWarning")
def test_a_named_output_that_is_round_off_has_no_sobol_indices():
    x = np.linspace(0, 1, 21)

    def solve(mu):
        u = 300 + np.exp(-mu["k"] * TIMES[:, None]) * np.cos(np.pi * x)
        return nirb.Trajectory(nirb.Mesh.grid(x), TIMES, {"u": u})

    points = nirb.sobol({"k": (0.2, 2), "idle": (0, 1)}, 8)
    model = nirb.train(solve, None, points, outputs={"rise": "last(mean(u)) - 300"})
    assert not np.any(list(nirb.sensitivity(model, ["rise"], samples=64).total.values()))
