"""Stepping, against the fine solver and against whole predictions."""

import json

import attrs
import numpy as np
import pytest
from tube import FINE, held, loads_at, trained, waves

import nirb_core as nirb
from nirb_core.method.dynamics.recurrence import CONTRACTION, RADIUS
from nirb_core.model.model import predictor_of

LOADS = {"heat": 6.0, "flow": 0.04}


def stepper(outputs=None):
    return trained("state-space").stepper({"loss": 0.03}, outputs)


def test_steps_follow_the_fine_solver_and_agree_with_a_prediction():
    mu, twin = waves(), stepper()
    assert twin.outputs == pytest.approx({"outlet": 20, "hottest": 20})
    steps = [twin.step(1, loads_at(mu, t)) for t in range(200)]
    true, predicted = FINE.solve(held(mu))["T"][1:], trained("state-space").predict(held(mu))
    np.testing.assert_allclose([s["hottest"] for s in steps], true.max(axis=1), rtol=0.01)
    np.testing.assert_allclose([s["outlet"] for s in steps], predicted.probe("T", [1.0])[1:], 1e-7)
    np.testing.assert_allclose(twin.field("T"), predicted.trajectory()["T"][-1], rtol=1e-7)
    assert twin.time == 200


def test_the_result_does_not_depend_on_how_the_time_is_divided():
    one, many, random = stepper(), stepper(), np.random.default_rng(0)
    for length, heat in (0.3, 9.0), (2.45, 1.0), (0.01, 4.0), (17.24, 8.0), (0.5, 0.0):
        expected = one.step(length, LOADS | {"heat": heat})
        for share in random.dirichlet(np.ones(7)):
            found = many.step(share * length, LOADS | {"heat": heat})
        assert found == pytest.approx(expected, rel=1e-9)


def test_a_pulse_within_one_step_keeps_its_energy():
    twin, load = stepper(), nirb.Signal([0, 0.25, 0.2501, 0.75, 0.7501, 6], [0, 0, 10, 10, 0, 0])
    for length, heat in (0.25, 0), (0.5, 10), (5.25, 0):
        found = twin.step(length, LOADS | {"heat": heat})
    true = FINE.solve({"loss": 0.03, "heat": load, "flow": nirb.Signal([0, 6], [0.04] * 2)})
    assert found["hottest"] - 20 == pytest.approx(true["T"][-1].max() - 20, rel=0.1)


def test_one_huge_step_gives_the_steady_state():
    mu = {name: nirb.Signal([0, 300], [x, x]) for name, x in LOADS.items()}
    true = FINE.solve({"loss": 0.03} | mu)["T"][-1]
    assert stepper().step(1e12, LOADS)["hottest"] == pytest.approx(true.max(), rel=0.01)


def test_random_loads_for_100_training_runs_keep_the_outputs_within_their_physical_bounds():
    twin, random = stepper(), np.random.default_rng(1)
    most = stepper().step(1e3, {"heat": 10, "flow": 0})["hottest"]
    while twin.time < 4000:
        loads = {"heat": random.uniform(0, 10), "flow": random.uniform(0, 0.1)}
        assert 19 < twin.step(10 ** random.uniform(-1, 1.5), loads)["hottest"] < most + 1


def test_the_recurrence_is_bounded_whatever_its_weights():
    recurrence = predictor_of(trained("state-space")).system.recurrence
    random = np.random.default_rng(0)
    wild = attrs.evolve(recurrence, weights=random.standard_normal(recurrence.weights.shape))
    W = wild.matrices(np.zeros((1, 1)))
    z = wild.simulate(W, random.uniform(-1, 1, (1, 2000, 2, 2)))
    assert (
        np.abs(np.linalg.eigvals(wild.linear_parts(np.zeros((1, 1)), np.zeros((1, 2))))).max() > 1
    )
    assert np.abs(z).max() < RADIUS + 16 * np.abs(W[0, wild.linear :]).sum() / (1 - CONTRACTION)


def test_a_saved_state_goes_through_json_and_restores_all():
    twin, other = stepper(), stepper()
    twin.step(7.3, LOADS)
    twin.correct({"outlet": 22.0}, noise=0.1)
    other.restore(json.loads(json.dumps(twin.state)))
    for each in twin, other:
        each.step(2.1, LOADS)
        each.correct({"outlet": 23.0}, noise=0.1)
    assert (other.time, other.outputs) == (twin.time, twin.outputs)
    with pytest.raises(nirb.InputError, match="other parameters"):
        trained("state-space").stepper({"loss": 0.04}).restore(twin.state)
    with pytest.raises(nirb.InputError, match="not the state"):
        other.restore(twin.state | {"state": [1.0]})


@pytest.mark.parametrize(("dt", "every"), [(1, 1), (0.4, 5)])
def test_three_noisy_sensors_correct_a_load_that_the_model_is_not_told_of(dt, every):
    told, t, random = held(waves(120)), np.arange(121.0), np.random.default_rng(0)
    extra = 0.6 * told["heat"].values + 3 * (told["heat"].times > 30)
    true = FINE.solve(told | {"heat": nirb.Signal(told["heat"].times, extra)})["T"]
    plain, corrected, errors = stepper(), stepper(), []
    for k in range(1, round(120 / dt) + 1):
        for twin in plain, corrected:
            twin.step(dt, loads_at(told, (k - 0.5) * dt))
        if k % every == 0:
            T = true[np.abs(t - k * dt).argmin()]
            readings = {f"T@{n / 40}": T[n] + 0.1 * random.standard_normal() for n in (8, 20, 36)}
            corrected.correct(readings, noise=0.1)
            errors.append([np.linalg.norm(twin.field("T") - T) for twin in (plain, corrected)])
    before, after = np.mean(errors, axis=0)
    assert after < before / 5


def test_outputs_that_need_the_whole_run_are_refused():
    with pytest.raises(nirb.InputError, match=r"cannot be stepped: peak\(…\) needs the whole run"):
        stepper("peak(hottest)")


@pytest.mark.parametrize(
    ("dt", "loads", "cause"),
    [
        (0, LOADS, "dt must be"),
        (np.nan, LOADS, "dt must be"),
        ("1", LOADS, "dt must be"),
        (1, {"heat": 1.0}, "missing load 'flow'"),
        (1, LOADS | {"haet": 1.0}, "Did you mean 'heat'"),
        (1, LOADS | {"heat": np.nan}, "finite number"),
        (1, LOADS | {"heat": [1.0]}, "finite number"),
        (1, LOADS | {"heat": 1e300}, "far outside"),
        (1, 3.0, "must map"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(dt, loads, cause):
    before = (twin := stepper()).state
    with pytest.raises(nirb.InputError, match=cause):
        twin.step(dt, loads)
    assert twin.state == before


def test_a_load_outside_its_range_gets_one_warning():
    twin = stepper()
    with pytest.warns(nirb.NirbWarning, match=r"heat=15 is outside its trained range \[0, 10\]"):
        twin.step(1, LOADS | {"heat": 15})
    twin.step(1, LOADS | {"heat": 15})


def test_a_model_that_needs_a_solver_is_told_to_distil():
    with pytest.raises(nirb.InputError, match=r"distill\(\)"):
        trained("convolution").stepper({"loss": 0.03})
