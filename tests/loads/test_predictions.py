"""Predictions under loads, against the fine solver."""

import csv
import functools
import json

import attrs
import numpy as np
import pytest
from click.testing import CliRunner
from tube import COARSE, FINE, SPACE, h1_error, trained, waves

import nirb_core as nirb
from nirb_core.cli.main import main


@functools.cache
def model_of(form):
    return trained("convolution").distill(24) if form == "distilled" else trained(form)


FORMS = pytest.mark.parametrize("form", ["convolution", "state-space", "distilled"])


@FORMS
def test_a_run_five_times_as_long_is_predicted_with_an_honest_estimate(form):
    mu = waves()
    true, prediction = FINE.solve(mu), model_of(form).predict(mu)
    np.testing.assert_array_equal(prediction.times, true.times)
    error = h1_error(prediction.trajectory()["T"], true["T"])
    x, coarse = true.mesh.points[:, 0], COARSE.solve(mu)
    rough = np.array([np.interp(x, coarse.mesh.points[:, 0], T) for T in coarse["T"]])
    assert error < h1_error(rough, true["T"]) / 20
    assert error / 3 < prediction.estimate.h1 < 3 * error

    low, high = prediction.band("T")
    assert np.mean((low <= true["T"]) & (true["T"] <= high)) > 0.85
    assert prediction.band("T", [0.5])[0].shape == (201,)
    outlet = prediction.outputs["outlet"]
    np.testing.assert_allclose(outlet.value, true["T"][:, -1], atol=0.02 * np.ptp(true["T"][:, -1]))
    np.testing.assert_allclose(prediction.probe("T", [1.0]), outlet.value)


@FORMS
@pytest.mark.parametrize(
    ("heat", "cause"),
    [
        (lambda t: 10 + 10 * np.sin(t / 7), "outside the trained range"),
        (lambda t: 5 + 5 * np.sin(7 * t), "faster than any in training"),
    ],
)
def test_a_load_that_training_cannot_vouch_for_raises_the_estimate(form, heat, cause):
    t, model = np.arange(0, 200.1, 0.25), model_of(form)
    with pytest.warns(nirb.NirbWarning, match=cause):
        odd = model.predict(waves() | {"heat": nirb.Signal(t, heat(t))})
    assert odd.estimate.h1 > 1.5 * model.predict(waves()).estimate.h1


@FORMS
def test_a_hold_longer_than_a_training_run_gets_a_warning(form):
    with pytest.warns(nirb.NirbWarning, match="held for 200, longer than a training run of 40"):
        model_of(form).predict({"loss": 0.03, "heat": nirb.Signal([0, 200], [5, 5]), "flow": 0.05})


def test_loads_of_several_lengths_are_predicted_and_validated_together():
    model, points = trained("convolution"), [waves(25), waves(90, 0.04), waves(40)]
    predictions = model.predict_many(points)
    assert [p.times[-1] for p in predictions] == [25, 90, 40]
    for case, mu, p in zip(
        nirb.validate(model, FINE, points).cases, points, predictions, strict=True
    ):
        error = h1_error(p.trajectory()["T"], FINE.solve(mu)["T"])
        assert case.rectified.h1 == pytest.approx(error, rel=1e-3)


def test_a_saved_model_takes_a_csv_file_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model_of("distilled").save("tube.nirb")
    (tmp_path / "a, b.csv").write_text("Time [s];heat\n0;0\n30;7,5\n55;2\n")
    words = ["predict", "tube.nirb", "loss=0.03", "heat=a, b.csv", "flow=0.05", "-o", "T.npz"]
    result = CliRunner().invoke(main, [*words, "--json"])
    assert result.exit_code == 0, result.output
    mu = {"loss": 0.03, "heat": nirb.Signal([0, 30, 55], [0, 7.5, 2]), "flow": 0.05}
    expected = model_of("distilled").predict(mu)
    np.testing.assert_allclose(nirb.read_result("T.npz")["T"], expected.trajectory()["T"], 1e-10)
    assert json.loads(result.stdout)["estimate"]["h1"] == pytest.approx(expected.estimate.h1)


@pytest.mark.parametrize(("end", "cause"), [(0.5, "must last until 1"), (2e9, "count from 0")])
def test_a_load_that_is_too_short_or_too_long_is_refused(end, cause):
    with pytest.raises(nirb.InputError, match=cause):
        trained("convolution").predict(
            waves() | dict.fromkeys(SPACE.loads, nirb.Signal([0, end], [0, 0]))
        )


def test_a_coarse_run_that_stops_before_its_loads_is_refused():
    with pytest.raises(nirb.InputError, match="ends at t = 40, but its loads last until 200"):
        trained("convolution").predict(waves(), coarse_result=COARSE.solve(waves(40)))


def test_training_loads_of_different_lengths_are_refused_before_any_solve():
    with pytest.raises(nirb.InputError, match="equally long"):
        nirb.train(FINE, COARSE, [waves(40), waves(50, 0.04)])


@attrs.frozen
class Lag:
    """τ y' = u − y, exactly, times one shape. It saves at `times`, and may start in balance."""

    times: object
    steady: bool = False
    rate: float = 0.25

    def solve(self, mu):
        from scipy.signal import lsim

        t = np.arange(0, mu["u"].times[-1] + 1e-9, 0.05)
        start = mu["u"](0) * self.steady
        y = lsim(([[-self.rate]], [[self.rate]], [[1]], [[0]]), mu["u"](t + 1e-2), t, X0=start)[1]
        x, saved = np.linspace(0, 1, 4), self.times(t[-1])
        fields = {"T": np.outer(np.interp(saved, t, y), 1 + x), "zero": np.zeros((len(saved), 4))}
        return nirb.Trajectory(nirb.Mesh.grid(x), saved, point_data=fields)


@pytest.mark.parametrize(
    "solver",
    [
        Lag(lambda end: np.arange(1, end + 0.5)),
        Lag(lambda end: np.arange(end + 0.5), steady=True),
        Lag(lambda end: np.union1d(np.arange(end + 0.5), [0.25, 0.5, 7.5])),
    ],
    ids=["no state at time 0", "a steady start", "uneven steps"],
)
def test_runs_may_start_and_be_saved_in_any_way(solver):
    space = nirb.ParameterSpace({"u": nirb.SignalRange(1, 2, duration=30, shortest=2)})
    mu = {"u": nirb.Signal([0, 10, 12, 70], [1.8, 1.1, 2, 1.2])}
    prediction = nirb.train(solver, None, nirb.sobol(space, 5)).predict(mu)
    true = attrs.evolve(solver, times=lambda _: prediction.times).solve(mu)
    assert prediction.times[-1] == 70
    np.testing.assert_allclose(prediction.trajectory()["T"], true["T"], atol=0.02)


def test_a_system_too_slow_for_its_training_runs_warns_of_a_longer_run():
    space = nirb.ParameterSpace({"u": nirb.SignalRange(-1, 1, duration=20, shortest=2)})
    solver, t = Lag(lambda end: np.arange(end + 0.5), rate=0.01), np.arange(101.0)
    model = nirb.train(solver, None, nirb.sobol(space, 4))
    model.predict({"u": nirb.Signal(t[:26], np.sin(t[:26] / 3))})
    with pytest.warns(nirb.NirbWarning, match="more slowly than a training run of 20"):
        model.predict({"u": nirb.Signal(t, np.sin(t / 3))})


def test_a_training_load_spans_its_range_and_has_its_corners_on_a_grid():
    for kind in (nirb.SignalRange(-1, 3, 100, 2), nirb.SignalRange(0, 1, 7.3, 0.4)):
        for mu in nirb.sobol(nirb.ParameterSpace({"u": kind}), 8):
            load, ticks = mu["u"], mu["u"].times[:-1] / (kind.shortest / 2)
            assert (load.times[0], load.times[-1]) == (0, kind.duration)
            assert (load.values.min(), load.values.max()) == (kind.low, kind.high)
            np.testing.assert_allclose(ticks, ticks.round(), atol=0.002)


def test_constants_are_studied_under_loads_that_are_fixed(tmp_path):
    model, mu = trained("state-space"), waves(90, loss=0.04)
    fixed, true = {name: mu[name] for name in SPACE.loads}, FINE.solve(mu)["T"]
    rows = [f"{t},{n / 40},{true[t, n]}" for t in (20, 55, 70, 90) for n in (12, 30)]
    (tmp_path / "measured.csv").write_text("\n".join(["time,x,value", *rows]))
    found = nirb.calibrate(model, tmp_path / "measured.csv", fixed=fixed)
    assert found.mu["loss"] == pytest.approx(0.04, rel=0.02)
    best = nirb.optimize(model, minimize="peak(hottest)", fixed=fixed)
    assert best.mu["loss"] == pytest.approx(0.05)
    assert model.function("outlet", [85.0])(mu).item() == pytest.approx(true[85, -1], rel=0.01)
    indices = nirb.sensitivity(model, "outlet", times="last", distributions=fixed, samples=32)
    assert indices.times.tolist() == [90]


@pytest.mark.parametrize(
    "use",
    [
        lambda model, _: nirb.sensitivity(model, "outlet"),
        lambda model, _: nirb.optimize(model, minimize="last(outlet)"),
    ],
)
def test_what_cannot_vary_a_load_says_so(use, tmp_path):
    with pytest.raises(nirb.InputError, match="load"):
        use(trained("state-space"), tmp_path)


def test_a_sweep_reads_each_row_s_load_from_a_file_beside_its_table(tmp_path):
    trained("state-space").save(model := tmp_path / "tube.nirb")
    (tmp_path / "up.csv").write_text("t,heat\n0,0\n70,9\n")
    (tmp_path / "down.csv").write_text("t,heat\n0,9\n70,0\n")
    (table := tmp_path / "cases.csv").write_text(
        "loss,heat,flow\n0.03,up.csv,0\n0.04,down.csv,0.1\n"
    )
    result = CliRunner().invoke(
        main, ["sweep", str(model), "--table", str(table), "-o", str(tmp_path / "out.csv")]
    )
    assert result.exit_code == 0, result.output
    mu = {
        "loss": 0.04,
        "heat": nirb.Signal([0, 70], [9, 0]),
        "flow": nirb.Signal([0, 70], [0.1] * 2),
    }
    *_, last = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert float(last["outlet"]) == pytest.approx(FINE.solve(mu)["T"][-1, -1], rel=0.01)


def test_vectors_with_a_cheap_model_of_another_kind_are_distilled_and_stepped():
    class Bare:
        def __init__(self, tube, name):
            self.tube, self.name = tube, name

        def solve(self, mu):
            run = self.tube.solve(mu)
            return nirb.Trajectory(nirb.Vectors(), run.times, {self.name: run["T"]})

    model = nirb.train(
        Bare(FINE, "T"), Bare(COARSE, "c"), nirb.sobol(SPACE, 4), method="convolution"
    )
    twin = model.distill(8).stepper({"loss": 0.03})
    twin.step(30, {"heat": 6, "flow": 0.04})
    mu = {
        "loss": 0.03,
        "heat": nirb.Signal([0, 30], [6, 6]),
        "flow": nirb.Signal([0, 30], [0.04] * 2),
    }
    np.testing.assert_allclose(twin.field("T"), FINE.solve(mu)["T"][-1], rtol=0.02)


def test_a_model_with_loads_has_a_report(tmp_path):
    nirb.report(trained("convolution"), tmp_path / "report.html")
    assert "convolution" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("method", ["convolution", "state-space"])
def test_the_estimate_holds_for_a_solver_that_does_not_save_time_zero(method):
    def late(solver):
        def solve(mu):
            run = solver.solve(mu)
            return nirb.Trajectory(run.mesh, run.times[1:], {"T": run["T"][1:]})

        return solve

    coarse = late(COARSE) if method == "convolution" else None
    prediction = nirb.train(late(FINE), coarse, nirb.sobol(SPACE, 6), method=method).predict(
        waves()
    )
    error = h1_error(prediction.trajectory()["T"], FINE.solve(waves())["T"][1:])
    assert error / 3 < prediction.estimate.h1 < 3 * error
