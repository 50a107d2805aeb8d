import tracemalloc

import numpy as np
import pytest
from waves import COARSE, FINE, POINTS, SPACE, UNSEEN, Waves, changed, exact, with_fields

import nirb_core as nirb


@pytest.fixture(scope="module")
def model():
    return nirb.train(FINE, COARSE, POINTS)


def test_outputs_match_the_closed_form(model):
    prediction, t, (a, b) = model.predict(UNSEEN), model.times, UNSEEN.values()
    points = [[0.31, 0.77], [1.0, 0.0]]
    np.testing.assert_allclose(prediction.probe("u", points), exact(UNSEEN, t, points), atol=6e-3)
    assert prediction.probe("u", points[0]).shape == t.shape
    wave = np.exp(-b * t) * (np.cos(t) - np.cos(2 * a + t)) / (2 * a)
    np.testing.assert_allclose(
        prediction.integral("u"), wave + b * (1 + t) * np.sin(3) / 3, atol=3e-3
    )


def test_a_mean_is_the_integral_over_the_volume():
    def stretch(run, mu):
        mesh = nirb.Mesh(run.mesh.points * [2, 3], run.mesh.cells)
        return nirb.Trajectory(mesh, run.times, {"w": np.stack([run["u"], 0 * run["u"] + 7], 2)})

    prediction = nirb.train(changed(FINE, stretch), changed(COARSE, stretch), POINTS).predict(
        UNSEEN
    )
    np.testing.assert_allclose(prediction.mean("w")[:, 1], 7, rtol=1e-4)
    np.testing.assert_allclose(prediction.integral("w")[:, 1], 42, rtol=1e-4)
    np.testing.assert_allclose(prediction.probe("w", [2, 3]), prediction.trajectory()["w"][:, -1])


def peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_outputs_and_writing_never_hold_the_fine_fields(tmp_path):
    model = nirb.train(Waves(cells=150, steps=100), COARSE, POINTS[:3], basis=nirb.POD(max_modes=5))
    step = 8 * model.mesh.n_points

    def outputs():
        prediction = model.predict(POINTS[0])
        return prediction.probe("u", [0.5, 0.5]), prediction.integral("u"), prediction.mean("u")

    outputs()  # builds the search tree
    assert peak(outputs) < step
    assert peak(lambda: model.predict(POINTS[0]).write(tmp_path / "u.npz")) < 30 * step


@pytest.mark.parametrize("name", ["u.pvd", "u.xdmf", "u.npz"])
def test_what_is_written_is_the_trajectory(model, tmp_path, name):
    prediction = model.predict(UNSEEN)
    prediction.write(tmp_path / name)
    run = nirb.read_result(tmp_path / name)
    np.testing.assert_allclose(run["u"], prediction.trajectory()["u"], atol=1e-13)
    np.testing.assert_allclose(run.times, model.times)


def test_many_predictions_equal_single_ones(model):
    points = nirb.sobol(SPACE, 20, seed=3)
    for mu, prediction in zip(points, model.predict_many(points), strict=True):
        single = model.predict(mu)
        assert prediction.mu == mu
        np.testing.assert_allclose(
            prediction.coefficients["u"], single.coefficients["u"], atol=1e-7
        )
        assert prediction.estimate == pytest.approx(single.estimate, rel=0.01)


def test_a_coarse_result_stands_in_for_the_solver(model, tmp_path):
    nirb.write_result(tmp_path / "coarse.pvd", COARSE.solve(UNSEEN))
    given = model.predict(UNSEEN, coarse_result=tmp_path / "coarse.pvd")
    np.testing.assert_allclose(given.coefficients["u"], model.predict(UNSEEN).coefficients["u"])
    with pytest.raises(nirb.InputError, match="another mesh"):
        model.predict(UNSEEN, coarse_result=FINE.solve(UNSEEN))


def test_the_estimate_follows_the_true_error(model):
    cases = nirb.validate(model, FINE, nirb.sobol(SPACE, 32, seed=9)).cases
    ratios = np.array([np.divide(case.estimate, case.rectified) for case in cases])
    assert ratios.min() > 1 / 4
    assert (ratios < 4).mean() >= 0.9


def test_the_estimate_includes_what_the_basis_misses():
    model = nirb.train(FINE, COARSE, POINTS, basis=nirb.POD(max_modes=3))
    (case,) = nirb.validate(model, FINE, [UNSEEN]).cases
    assert case.projection.h1 > 0.9 * case.rectified.h1
    assert case.estimate.h1 == pytest.approx(case.rectified.h1, rel=0.5)


def test_outside_the_range_warns_and_the_estimate_grows(model):
    estimates = [model.predict({"a": 2, "b": 0.5}).estimate.h1]
    for a in (2.1, 2.5, 4):
        with pytest.warns(nirb.NirbWarning, match=f"a={a} is outside the trained range"):
            estimates.append(model.predict({"a": a, "b": 0.5}).estimate.h1)
    assert estimates == sorted(estimates)
    assert estimates[-1] > 20 * estimates[0]


@pytest.mark.parametrize(
    ("mu", "cause"),
    [
        ({"a": 1}, "missing parameter 'b'"),
        ({**UNSEEN, "A": 1}, "unknown parameter 'A'. Did you mean 'a'"),
        ({"a": np.nan, "b": 1}, "finite number"),
        ({"a": "1", "b": 1}, "finite number"),
    ],
)
def test_bad_parameters_are_named(model, mu, cause):
    with pytest.raises(nirb.InputError, match=cause):
        model.predict(mu)


def test_bad_outputs_are_named(model):
    with pytest.raises(nirb.InputError, match="Did you mean 'u'"):
        model.predict(UNSEEN).mean("U")
    with pytest.raises(nirb.InputError, match="outside the mesh"):
        model.predict(UNSEEN).probe("u", [2, 0])


def test_reprs_are_one_short_line(model):
    prediction = model.predict(UNSEEN)
    values = [model, prediction, model.verdict, model.points, model.bases, prediction.trajectory()]
    assert all(len(repr(value)) < 120 and "\n" not in repr(value) for value in values)
    assert "a=1.37" in repr(prediction)


def test_the_estimate_is_not_fooled_by_runs_that_differ_by_a_factor():
    def scaled(solver):
        return lambda mu: with_fields(solver, u=lambda u, _: mu["s"] * u)({"b": 0.5, **mu})

    points = nirb.grid({"a": [1, 1.5, 2], "s": [1, 2]})
    model = nirb.train(scaled(FINE), scaled(COARSE), points)
    (case,) = nirb.validate(model, scaled(FINE), [{"a": 1.25, "s": 1.5}]).cases
    assert model.verdict.median.h1 > case.rectified.h1 / 3
    assert "On a grid" in str(model.verdict)
    assert 1 / 4 < case.estimate.h1 / case.rectified.h1 < 10


def test_another_coarse_time_step_warns(model):
    with pytest.warns(nirb.NirbWarning, match="13 steps against 7"):
        model.predict(UNSEEN, coarse_result=Waves(5, 12, 0.1).solve(UNSEEN))


def test_points_are_copies_and_ranges_may_be_a_mapping():
    design = nirb.sobol({"a": (0, 1)}, 2)
    design[0]["a"] = 9
    assert max(mu["a"] for mu in design + [{"a": 1}]) == 1  # noqa: RUF005
