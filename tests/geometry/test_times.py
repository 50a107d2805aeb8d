"""Runs with steps of their own, early ends and iteration counts, against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from waves import COARSE, FINE, POINTS, UNSEEN, errors, exact, square

import nirb_core as nirb
from nirb_core.method.lagrange import centred_weights
from nirb_core.model.model import predictor_of
from nirb_core.model.outputs import Outputs

MESH, COARSE_MESH = square(8), square(4)


def solver(times, mesh=MESH, lag=0.0, clock=lambda t, mu: t):
    """The waves at the `clock`'s readings, saved under `times(mu)`."""

    def solve(mu):
        t = np.asarray(times(mu), float)
        return nirb.Trajectory(mesh, t, {"u": exact(mu, clock(t, mu), mesh.points, lag)})

    return solve


def own_steps(count):
    return lambda mu: np.linspace(0, 1, round(count * mu["a"])) ** (1 + mu["b"] / 2)


def error(model, clock=lambda t, mu: t):
    run = model.predict(UNSEEN).trajectory()
    return errors(run["u"], exact(UNSEEN, clock(run.times, UNSEEN), MESH.points), MESH)[0]


def train(fine, coarse, **options):
    return nirb.train(fine, coarse, POINTS, method="basis", **options)


def test_resampling_in_time_has_the_fourth_order():
    target, counts, misses = np.linspace(0, 1, 301), (20, 40, 80), []
    for count in counts:
        t = np.linspace(0, 1, count) ** 1.3
        misses.append(np.abs(centred_weights(t, target) @ np.sin(5 * t) - np.sin(5 * target)).max())
    assert np.polyfit(np.log(counts), np.log(misses), 1)[0] == pytest.approx(-4, abs=0.2)


def test_a_tiny_step_magnifies_neither_a_jump_nor_rounding():
    t = np.sort(np.r_[np.linspace(0, 1, 11), 0.5 + 1e-9, 1 + 1e-7])
    target = np.linspace(0, 1 + 1e-7, 38)
    values = centred_weights(t, target) @ (np.exp(t) + (t > 0.5)).round(6)
    assert_allclose(values, np.exp(target) + (target > 0.5), atol=2e-5)


def test_fine_runs_with_their_own_steps_need_no_key():
    fine, coarse = solver(own_steps(12)), solver(own_steps(5), COARSE_MESH, 0.1)
    model = train(fine, coarse)
    assert len(model.times) == max(len(own_steps(12)(mu)) for mu in POINTS)
    (case,) = nirb.validate(model, fine, [UNSEEN]).cases
    assert error(model) < case.coarse.l2 / 50
    assert case.rectified.l2 == pytest.approx(error(model), rel=0.05)
    assert nirb.leave_one_out(fine, coarse, POINTS, method="basis").median.l2 < case.coarse.l2 / 20


@pytest.mark.parametrize(
    ("grid", "times"),
    [({"count": 5}, [0, 0.25, 0.5, 0.75, 1]), ({"values": [0.1, 0.3]}, [0.1, 0.3])],
)
def test_the_models_times_can_be_chosen(grid, times, tmp_path):
    train(FINE, COARSE, time=nirb.TimeGrid(**grid)).save(tmp_path / "m.nirb")
    model = nirb.load(tmp_path / "m.nirb", coarse=COARSE)
    run = model.predict(UNSEEN).trajectory()
    assert_allclose(run.times, times)
    assert_allclose(run["u"], exact(UNSEEN, times, run.mesh.points), atol=2e-3)
    assert nirb.validate(model, FINE, [UNSEEN]).worst.l2 < 1e-3


def test_too_few_steps_reach_the_estimate_and_the_verdict():
    def fast(t, mu):
        return 6 * t

    fine = solver(own_steps(7), clock=fast)
    model = train(fine, solver(lambda mu: np.linspace(0, 1, 41), COARSE_MESH, 0.1, fast))
    assert 0.25 < model.predict(UNSEEN).estimate.l2 / error(model, fast) < 6
    assert "Resampling the fine runs is what limits" in str(model.verdict)
    assert "save more steps" in str(model.verdict)
    enough = train(solver(own_steps(40)), COARSE)
    assert "Resampling" not in str(enough.verdict)


def test_a_run_with_far_fewer_steps_is_named():
    fine = solver(lambda mu: np.linspace(0, 1, 2 if mu == POINTS[3] else 11))
    assert f"run at a={POINTS[3]['a']:.6g}" in str(train(fine, COARSE).verdict)


def stop(mu):
    return 0.3 + 0.35 * mu["a"]


def test_a_run_that_ends_early_keeps_its_last_state_if_it_may():
    def until(step):
        return lambda mu: np.append(np.arange(0, stop(mu) - step / 3, step), stop(mu))

    def stopped(t, mu):
        return np.minimum(t, stop(mu))

    fine, coarse = solver(until(0.05)), solver(until(0.1), COARSE_MESH, 0.1)
    with pytest.raises(nirb.SolverError, match=r'\[time\] early_end = "hold"'):
        train(fine, coarse)
    time = nirb.TimeGrid(early_end="hold")
    model = train(fine, coarse, time=time)
    assert model.times[-1] == max(map(stop, POINTS))
    (case,) = nirb.validate(model, fine, [UNSEEN]).cases
    assert error(model, stopped) < case.coarse.l2 / 20
    assert case.rectified.l2 == pytest.approx(error(model, stopped), rel=0.05)


@pytest.mark.parametrize(
    "saved", [np.arange, lambda n: [n], lambda n: [0, n], lambda n: [0, 100, 200, n]]
)
def test_only_the_last_iteration_of_a_steady_run_counts(saved):
    def converged(t, mu):
        return np.where(t == t[-1], 1.0, 0.0)

    def iterations(mu):
        return saved(round(250 + 10 * mu["a"]))

    fine = solver(iterations, clock=converged)
    coarse = solver(lambda mu: [0, 300], COARSE_MESH, 0.1, converged)
    with pytest.raises(nirb.NirbError, match=r"\[time\] steady = true"):
        train(fine, coarse if len(saved(9)) > 1 else solver(lambda mu: [300], COARSE_MESH))
    steady = nirb.TimeGrid(steady=True)
    coarse = solver(lambda mu: range(round(9 * mu["a"])), COARSE_MESH, 0.1, converged)
    model = train(fine, coarse, time=steady)
    assert error(model, converged) < 1e-3
    (case,) = nirb.validate(model, fine, [UNSEEN]).cases
    assert case.rectified.l2 == pytest.approx(error(model, converged), rel=1e-3)


def test_an_adaptive_design_and_leave_one_out_take_steady_runs():
    def converged(t, mu):
        return (t + 1) / (t[-1] + 1)

    def iterations(mu):
        return range(round(9 * mu["a"]))

    levels = solver(iterations, clock=converged), solver(iterations, COARSE_MESH, 0.1, converged)
    design, time = nirb.Adaptive(POINTS.space, 10, candidates=24), nirb.TimeGrid(steady=True)
    assert error(nirb.train(*levels, design, method="basis", time=time), converged) < 2e-3
    assert nirb.leave_one_out(*levels, POINTS, method="basis", time=time).median.l2 < 2e-3


def test_a_validation_run_that_ends_early_is_refused():
    with pytest.raises(nirb.InputError, match=r"their times .* early_end"):
        nirb.validate(train(FINE, COARSE), lambda mu: short(FINE.solve(mu)), [UNSEEN])


def short(run):
    return nirb.Trajectory(run.mesh, run.times[:-1], {"u": run["u"][:-1]})


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({"count": 1}, "count"),
        ({"count": 2.5}, "count"),
        ({"count": 5, "values": [0, 1]}, "only one of"),
        ({"values": [1, 0]}, "must increase"),
        ({"values": [0, 2]}, "share only the span from 0 to 1"),
        ({"early_end": "keep"}, "hold"),
        ({"steady": "yes"}, "true or false"),
    ],
)
def test_a_bad_time_grid_is_refused(grid, cause):
    with pytest.raises(nirb.InputError, match=cause):
        train(FINE, COARSE, time=nirb.TimeGrid(**grid))


def test_a_run_that_outlasts_the_model_gets_a_warning():
    def times(mu):
        return np.linspace(0, mu["a"] ** 2, 20)

    short = [mu for mu in POINTS if mu["a"] < 1.6] + [{"a": 1.6, "b": 0.5}]
    solvers = solver(times), solver(times, COARSE_MESH, 0.1)
    model = nirb.train(*solvers, short, method="basis", time=nirb.TimeGrid(early_end="hold"))
    with pytest.warns(nirb.NirbWarning) as caught:
        model.predict({"a": 1.9, "b": 0.5})
    assert any("changes after the model's last time, 2.56," in str(w.message) for w in caught)


def test_a_band_between_the_models_times_holds_the_true_value():
    model, t = nirb.train(FINE, COARSE, POINTS, time=nirb.TimeGrid(count=4)), [0.15, 0.5, 0.85]
    predictor = predictor_of(model)
    outputs, solution = (
        Outputs.named(predictor, "u@0.5,0.25", t),
        predictor.predict(UNSEEN),
    )
    misses = np.abs(outputs.of(solution) - exact(UNSEEN, t, [[0.5, 0.25]]))
    value, _, high = outputs.intervals(solution, 0.95)
    widths = high - value
    assert (misses < widths).all() and widths.max() < 10 * misses.max()
