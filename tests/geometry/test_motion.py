"""A domain that moves in time, against its closed form."""

import numpy as np
import pytest

import nirb_core as nirb

TIMES = np.linspace(0, 1, 11)
SPACE = {"speed": (0.2, 0.6), "rate": (0.5, 2)}
MU = {"speed": 0.47, "rate": 1.1}


def exact(mu, x, y, t, lag=0):
    return np.exp(-mu["rate"] * (1 + lag) * t) * np.sin(2 * x + y) + 2


def solver(cells, lag):
    mesh = nirb.Mesh.grid(*[np.linspace(0, 1, cells + 1)] * 2)

    def solve(mu):
        (x, y), t = mesh.points.T, TIMES[:, None]
        x = x * (1 + np.sin(2 * mu["speed"] * t) * (1 + 0.2 * y))
        motion = np.stack(np.broadcast_arrays(x, y), axis=2)
        return nirb.Trajectory(mesh, TIMES, {"u": exact(mu, x, y, t, lag)}, motion=motion)

    return solve


FINE, COARSE = solver(24, 0), solver(5, 0.1)


@pytest.fixture(scope="module", params=["basis", "parameters"])
def model(request):
    return nirb.train(FINE, COARSE, nirb.sobol(SPACE, 10), method=request.param)


def test_the_shape_the_field_and_a_fixed_probe_are_predicted(model):
    prediction, truth = model.predict(MU), FINE(MU)
    run = prediction.trajectory()
    assert list(run.fields) == ["u"]
    np.testing.assert_allclose(run.mesh_at(7).points, truth.mesh_at(7).points, atol=2e-3)
    np.testing.assert_allclose(run["u"], truth["u"], atol=2e-3)
    probe = exact(MU, 0.9, 0.3, TIMES)
    np.testing.assert_allclose(prediction.probe("u", [0.9, 0.3]), probe, atol=4e-3)
    low, high = prediction.band("u", [0.9, 0.3])
    assert (low < high).all()


def test_integrals_are_over_the_domain_of_their_time(model):
    prediction = model.predict(MU)
    area = 1 + 1.1 * np.sin(2 * MU["speed"] * TIMES)
    np.testing.assert_allclose(prediction.integral("u") / prediction.mean("u"), area, rtol=2e-3)


def test_a_probe_that_the_domain_has_not_reached_is_refused(model):
    with pytest.raises(nirb.InputError, match="at t = 0"):
        model.predict(MU).probe("u", [1.3, 0.5])
    with pytest.raises(nirb.InputError, match="at t = 0, the point"):
        model.function("u@1.3,0.5")(np.array([*MU.values()]))


def test_fixed_sensors_give_the_parameters_also_where_the_domain_arrives_late(model):
    x, t = np.array([0.3, 0.9, 0.6, 1.2]), np.array([0.25, 0.5, 1, 0.93])
    sensors = {"time": t, "x": x, "y": 0.3, "value": exact(MU, x, 0.3, t)}
    fit = nirb.calibrate(model, sensors, fixed={"speed": MU["speed"]}, starts=1)
    assert fit.mu["rate"] == pytest.approx(MU["rate"], rel=0.01) and fit.rms < 3e-3


def test_statistics_are_shown_on_the_mean_mesh_of_each_step(model):
    points = [MU, {"speed": 0.3, "rate": 1.5}]
    result, runs = nirb.statistics(model.predict_many(points)), [*map(FINE, points)]
    assert list(result.fields) == ["u_mean", "u_variance"]
    np.testing.assert_allclose(result.motion, (runs[0].motion + runs[1].motion) / 2, atol=2e-3)


def test_it_is_saved_written_and_validated(model, tmp_path):
    model.save(tmp_path / "m.nirb")
    nirb.load(tmp_path / "m.nirb", coarse=COARSE).predict(MU).write(tmp_path / "u.pvd")
    written = nirb.read_result(tmp_path / "u.pvd")
    np.testing.assert_allclose(written.motion, FINE(MU).motion, atol=2e-3)
    (case,) = nirb.validate(model, FINE, [MU]).cases
    assert case.rectified.h1 < case.coarse.h1 / 20


def test_a_moving_coarse_run_is_refused_by_a_model_at_rest():
    def still(solver):
        return lambda mu: nirb.Trajectory((r := solver(mu)).mesh, TIMES, r.point_data)

    model = nirb.train(still(FINE), still(COARSE), nirb.sobol(SPACE, 4), method="basis")
    with pytest.raises(nirb.InputError, match="moves in time"):
        model.predict(MU, coarse_result=COARSE(MU))
