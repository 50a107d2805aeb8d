import numpy as np
import pytest
from scipy.optimize import curve_fit
from waves import COARSE, FINE, POINTS, SPACE, UNSEEN, exact, square, with_fields

import nirb_core as nirb
from nirb_brusselator import Brusselator, CoarseBrusselator

NODES, TIMES = square(16).points[20::23], np.array([0.25, 0.6, 1.0])


@pytest.fixture(scope="module")
def model():
    return nirb.train(FINE, COARSE, nirb.sobol(SPACE, 24))


def samples(mu, points=NODES, times=TIMES):
    x, y = np.tile(points, (len(times), 1)).T
    return {
        "time": np.repeat(times, len(points)),
        "x": x,
        "y": y,
        "value": exact(mu, times, points).ravel(),
    }


def test_noise_free_samples_give_the_parameters(model):
    fit = nirb.calibrate(model, samples(UNSEEN))
    assert fit.mu == pytest.approx(UNSEEN, rel=1e-3)
    assert fit.unidentified == fit.at_bounds == ()


def test_standard_errors_agree_with_a_fit_of_the_closed_form(model):
    data = samples(UNSEEN)
    data["value"] += np.random.default_rng(0).normal(0, 0.02, len(data["value"]))
    best, covariance = curve_fit(
        lambda _, a, b: samples({"a": a, "b": b})["value"], None, data["value"], [1.5, 0.5]
    )
    fit = nirb.calibrate(model, data)
    assert list(fit.mu.values()) == pytest.approx(best, rel=1e-3)
    assert list(fit.standard_errors.values()) == pytest.approx(
        np.sqrt(np.diag(covariance)), rel=0.02
    )
    wider = nirb.calibrate(model, {**data, "sigma": 0.2}).standard_errors
    scatter = fit.rms * np.sqrt(len(data["value"]) / (len(data["value"]) - 2))
    assert wider["a"] == pytest.approx(0.2 / scatter * fit.standard_errors["a"], rel=0.01)


def test_a_parameter_that_the_data_cannot_see_is_reported(model):
    fit = nirb.calibrate(model, samples(UNSEEN, square(16).points[:17:2]))  # a has no say at x = 0
    assert fit.unidentified == ("a",)
    assert fit.mu["b"] == pytest.approx(UNSEEN["b"], rel=1e-3)
    assert "cannot identify" in str(fit)


def test_one_measurement_cannot_fix_two_parameters(model):
    data = samples(UNSEEN, NODES[5:6], TIMES[:1])
    assert nirb.calibrate(model, data).unidentified == ("a", "b")
    assert nirb.calibrate(model, data, fixed={"a": UNSEEN["a"]}).mu == pytest.approx(
        UNSEEN, rel=1e-2
    )


def test_a_fit_stays_in_the_range_and_says_when_it_touches_it(model):
    fit = nirb.calibrate(model, samples({"a": 2.2, "b": 0.5}))
    assert fit.mu["a"] == pytest.approx(2)
    assert fit.at_bounds == ("a",)


def test_vectors_are_measured_by_component():
    vector = {"w": lambda u, mu: np.stack([0 * u, u], axis=2)}
    model = nirb.train(with_fields(FINE, **vector), with_fields(COARSE, **vector), POINTS)
    assert nirb.calibrate(model, {**samples(UNSEEN), "component": 1}).mu == pytest.approx(
        UNSEEN, rel=5e-3
    )
    with pytest.raises(nirb.InputError, match="add a column 'component'"):
        nirb.calibrate(model, samples(UNSEEN))


def test_a_scalar_beside_a_vector_needs_no_component(tmp_path):
    fields = {"u": lambda u, mu: u, "w": lambda u, mu: np.stack([0 * u, u], axis=2)}
    model = nirb.train(with_fields(FINE, **fields), with_fields(COARSE, **fields), POINTS)
    (first, second), path = exact(UNSEEN, [1], [[0.5, 0], [1, 0.5]])[0], tmp_path / "m.csv"
    header = "time,x,y,field,component,value"
    path.write_text(f"{header}\n1,0.5,0,u,,{first}\n1,1,0.5,w,1,{second}")
    assert nirb.calibrate(model, path).mu == pytest.approx(UNSEEN, rel=2e-2)
    path.write_text(f"{header}\n1,0.5,0,u,,{first}\n1,1,0.5,w,,{second}")
    with pytest.raises(nirb.InputError, match="line 3: the component of 'w'"):
        nirb.calibrate(model, path)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2,0.5,0.5,u,1,1", "line 3: the time 2 is outside"),
        ("1,5,0.5,u,1,1", "line 3: the point .* is outside the mesh"),
        ("1,0.5,0.5,U,1,1", "line 3: unknown field 'U'"),
        ("1,0.5,0.5,u,1,0", "line 3: sigma must be above 0"),
        ("1,0.5,0.5,u,nan,1", "line 3"),
    ],
)
def test_a_bad_measurement_is_named_by_its_line(model, tmp_path, row, cause):
    good = "0.5,0.5,0.5,u,1,1"
    (tmp_path / "m.csv").write_text("\n".join(["time,x,y,field,value,sigma", good, row, good]))
    with pytest.raises(nirb.InputError, match=cause):
        nirb.calibrate(model, tmp_path / "m.csv")


def test_a_fit_keeps_away_from_runs_that_fail(model, tmp_path):
    model.save(tmp_path / "m.nirb")
    flaky = nirb.load(
        tmp_path / "m.nirb", coarse=lambda mu: COARSE.solve(mu) if mu["a"] < 1.8 else 1 / 0
    )
    with pytest.warns(nirb.NirbWarning, match="kept away"):
        assert nirb.calibrate(flaky, samples(UNSEEN)).mu == pytest.approx(UNSEEN, rel=1e-3)


def test_a_misfit_beyond_sigma_warns(model):
    data = samples(UNSEEN)
    with pytest.warns(nirb.NirbWarning, match="times their sigma"):
        nirb.calibrate(model, {**data, "value": 1.5 * data["value"], "sigma": 1e-3})


@pytest.mark.parametrize(("offset", "noise"), [(0, 0.002), (1e5, 0.002), (0, 0.2)])
def test_without_sigma_each_field_counts_by_its_own_noise(offset, noise):
    """Only p knows a, and only c knows b."""

    def solver(waves):
        def solve(mu):
            p, c = waves.solve({**mu, "b": 0.5}), waves.solve({**mu, "a": 1.5})
            return nirb.Trajectory(p.mesh, p.times, {"p": offset + p["u"], "c": c["u"]})

        return solve

    model, random = nirb.train(solver(FINE), solver(COARSE), POINTS), np.random.default_rng(0)
    p, c = samples({**UNSEEN, "b": 0.5}), samples({**UNSEEN, "a": 1.5})
    data, count = {key: np.r_[p[key], c[key]] for key in p}, len(p["value"])
    sigma = np.repeat([0.002, noise], count)
    data["value"] += np.repeat([offset, 0], count) + random.normal(0, sigma)
    data["field"] = np.repeat(["p", "c"], count)
    fit, told = nirb.calibrate(model, data), nirb.calibrate(model, {**data, "sigma": sigma})
    assert fit.mu["a"] == pytest.approx(UNSEEN["a"], rel=2e-3)
    assert fit.standard_errors == pytest.approx(told.standard_errors, rel=0.35)
    assert fit.unidentified == ()


def test_every_method_calibrates(any_model):
    fit = nirb.calibrate(any_model, samples(UNSEEN), starts=1)
    assert fit.mu == pytest.approx(UNSEEN, rel=5e-3)
    assert all(abs(fit.mu[name] - x) < 4 * fit.standard_errors[name] for name, x in UNSEEN.items())


def test_an_empty_sigma_column_is_absent(model, tmp_path):
    data = samples(UNSEEN)
    rows = [",".join(map(str, row)) + "," for row in zip(*data.values(), strict=True)]
    (tmp_path / "m.csv").write_text("\n".join(["time,x,y,value,sigma", *rows]))
    assert nirb.calibrate(model, tmp_path / "m.csv") == nirb.calibrate(model, data)


def test_a_weak_parameter_is_fitted_far_better_than_its_standard_error():
    """A small α acts far from linearly, so a descent must not discount the slopes it follows."""
    fine, coarse = Brusselator(20, 0.05), CoarseBrusselator(10, 0.1)
    space = nirb.ParameterSpace({"a": (2, 4), "b": (1, 4), "alpha": (0.001, 0.05)}, log=["alpha"])
    model = nirb.train(fine, coarse, nirb.sobol(space, 16), method="basis")
    mu = {"a": 2.47, "b": 2.91, "alpha": 0.00166}
    run = fine.solve(mu)
    field, step, node = np.meshgrid([0, 1], [2, 6, 12, 20, 30, 40, 60, 100], range(2, 441, 52))
    field, step, node = field.ravel(), step.ravel(), node.ravel()
    x, y = run.mesh.points[node].T
    values = np.array([run["u1"], run["u2"]])[field, step, node]
    data = {"field": np.array(["u1", "u2"])[field], "time": run.times[step], "x": x, "y": y}
    fit = nirb.calibrate(model, data | {"value": values})
    assert fit.mu["alpha"] == pytest.approx(mu["alpha"], rel=0.02)
    assert abs(fit.mu["alpha"] - mu["alpha"]) < fit.standard_errors["alpha"]


@pytest.mark.parametrize(
    ("runs", "between", "sensors"),
    [(6, False, 3), (8, False, 3), (10, False, 3), (10, True, 3), (8, False, 61)],
)
def test_standard_errors_match_the_misses_on_clean_data(runs, between, sensors):
    def wave(mu, x, t, cells):
        return np.exp(-(mu["a"] + 1 / cells) * t) * np.sin(4 * x - mu["b"] * t * (1 + 1 / cells))

    def solver(cells):
        x = np.linspace(0, 1, cells + 1)
        mesh = nirb.Mesh.grid(x)
        return lambda mu: nirb.Trajectory(mesh, times, {"u": wave(mu, x, times[:, None], cells)})

    times, scores = np.linspace(0, 1, 21), []
    points = nirb.sobol({"a": (0.5, 2), "b": (3, 6)}, runs)
    model = nirb.train(solver(100), solver(10), points, method="basis")
    places = np.linspace(0.2, 0.8, sensors)
    t, x = (each.ravel() for each in np.meshgrid(times[1:] - between * 0.025, places))
    for mu in nirb.sobol({"a": (0.7, 1.8), "b": (3.3, 5.7)}, 4, seed=3):
        fit = nirb.calibrate(model, {"time": t, "x": x, "value": wave(mu, x, t, 100)}, starts=1)
        scores += [abs(fit.mu[name] - mu[name]) / fit.standard_errors[name] for name in mu]
    assert max(scores) < 3
    assert np.median(scores) > 0.1
