"""Bounds and conservation, on a slug of dye with a closed form: its integral is its `length`."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nirb_core as nirb
from nirb_core.method.constraints import Constraint

SPACE = nirb.ParameterSpace({"length": (0.15, 0.3), "speed": (0.2, 0.45)})
POINTS, NEW = nirb.sobol(SPACE, 10), {"length": 0.21, "speed": 0.37}
PHYSICS = {"dye": {"bounds": (0, 1), "conserve": True}}
TIMES, CENTRES = np.linspace(0, 1, 6), (np.arange(80) + 0.5) / 80
ANYWHERE = np.linspace(0, 1, 333)[:, None]


def slug(cells, loss=1.0, scale=lambda mu: 1.0):
    x = np.linspace(0, 1, cells + 1)

    def solve(mu):
        tail = 0.1 + mu["speed"] * TIMES[:, None]
        dye = cells * np.diff(x.clip(tail, tail + mu["length"]))
        dye = np.minimum(dye, 1) * loss ** TIMES[:, None]
        data = {"dye": dye, "flux": np.stack([dye, -2 * dye], axis=2)}
        return nirb.Trajectory(nirb.Mesh.grid(scale(mu) * x), TIMES, cell_data=data)

    return solve


FINE, COARSE = slug(80), slug(16, loss=0.8)


def trained(physics, method="basis", fine=FINE, coarse=COARSE, **options):
    return nirb.train(fine, coarse, POINTS, method=method, physics=physics, **options)


def within(*arrays):
    return all(np.min(a) >= 0 and np.max(a) <= 1 for a in arrays)


@pytest.fixture(scope="module")
def free():
    return trained(None)


@pytest.fixture(scope="module")
def model():
    return trained(PHYSICS, outputs={"top": "peak(max(dye))", "mass": "integral(dye)"})


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.sampled_from([(0, 1), (0, np.inf), (-np.inf, 1), (-np.inf, np.inf)])
)
def test_restoring_meets_any_goal_that_the_bounds_allow(seed, bounds):
    rng, constraint = np.random.default_rng(seed), Constraint(*bounds, True)
    u = rng.normal(0.5, 10 ** rng.uniform(-2, 2), (3, 12, 2))
    weights = rng.uniform(0.01, 1, 12)
    goals = weights @ rng.uniform(size=u.shape) ** rng.uniform(0.1, 9)
    found = constraint.restore(u, weights, goals)
    assert bounds[0] <= found.min() and found.max() <= bounds[1]
    assert weights @ found == pytest.approx(goals, rel=1e-9)


def test_mass_is_restored_at_the_interface_and_the_bounds_win():
    u, fraction = np.array([[-0.2], [0], [0.5], [1.1]]), Constraint(0, 1, True)
    assert fraction.restore(u, np.ones(4), np.array([1.7])).ravel() == pytest.approx([0, 0, 0.7, 1])
    assert fraction.restore(u, np.ones(4), np.array([5.0])).ravel().tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize("method", ["basis", "parameters", "coarse", "local"])
def test_every_method_keeps_them(method):
    without = trained(None, method).predict(NEW).trajectory()["dye"]
    assert not within(without) or np.abs(without.mean(axis=1) - 0.21).max() > 0.01
    dye = trained(PHYSICS, method).predict(NEW).trajectory()["dye"]
    assert within(dye)
    assert dye.mean(axis=1) == pytest.approx(0.21, rel=1e-3)


@pytest.mark.parametrize("physics", [PHYSICS, {"dye": {"bounds": (0, 1)}}], ids=["both", "bounds"])
def test_all_readings_agree_with_the_trajectory(physics, tmp_path):
    model = trained(physics)
    prediction = model.predict(NEW)
    dye = prediction.trajectory()["dye"]
    prediction.write(tmp_path / "u.npz")
    assert np.array_equal(nirb.read_result(tmp_path / "u.npz")["dye"], dye)
    assert prediction.probe("dye", CENTRES[:, None]) == pytest.approx(dye, abs=1e-12)
    assert prediction.integral("dye") == pytest.approx(dye.mean(axis=1))
    texts = [f"dye@{CENTRES[30]}", "mean(dye)", "min(dye)", "integral(dye**2)"]
    expected = [dye[:, 30], dye.mean(axis=1), dye.min(axis=1), (dye**2).mean(axis=1)]
    assert pytest.approx(np.array(expected), abs=1e-12) == model.function(texts)(NEW).T
    assert nirb.statistics([prediction] * 2)["dye_mean"] == pytest.approx(dye)
    (case,) = nirb.validate(model, FINE, [NEW]).cases
    run, truth = prediction.trajectory(), FINE(NEW)
    miss, size = (
        sum((np.atleast_3d(u) ** 2).sum(axis=(1, 2)) for u in each).max()
        for each in ([run[f] - truth[f] for f in run.fields], [truth[f] for f in run.fields])
    )
    assert case.rectified.l2 == pytest.approx(np.sqrt(miss / size))

    # Between the centres and between the steps, interpolation would overshoot.
    assert within(prediction.probe("dye", ANYWHERE), *prediction.band("dye", ANYWHERE))
    assert within(*prediction.band("dye"))
    places = [f"dye@{x}" for x in (0.203, 0.331, 0.452)]
    assert within(model.function([*places, "max(dye)"], np.linspace(0, 1, 23))(NEW))


def test_a_probe_of_a_bounded_field_builds_no_field(monkeypatch):
    model = trained({"dye": {"bounds": (0, 1)}})
    monkeypatch.setattr("nirb_core.model.fields.ReducedField.expand", None)
    assert within(model.predict(NEW).probe("dye", [0.4]), model.function("dye@0.4")(NEW))


def test_named_outputs_keep_them(model):
    prediction = model.predict(NEW)
    top, mass = prediction.outputs["top"], prediction.outputs["mass"]
    assert within(top.low, top.value, top.high)
    assert mass.value == pytest.approx(prediction.integral("dye"), rel=1e-4)


@pytest.mark.filterwarnings("ignore:This problem does not distil well")
def test_a_saved_and_a_distilled_model_keep_them(model, tmp_path):
    model.save(tmp_path / "m.nirb")
    loaded = nirb.load(tmp_path / "m.nirb", coarse=COARSE)
    assert np.array_equal(*(m.predict(NEW).trajectory()["dye"] for m in (model, loaded)))
    loaded.distill(24).save(tmp_path / "fast.nirb")
    fast = nirb.load(tmp_path / "fast.nirb")
    dye = fast.predict(NEW).trajectory()["dye"]
    assert within(dye, fast.function([f"dye@{x}" for x in CENTRES[::4]])(NEW))
    assert dye.mean(axis=1) == pytest.approx(0.21, rel=1e-3)
    slopes = fast.function("integral(dye)", "last").jacobian(NEW)
    assert slopes.ravel() == pytest.approx([1, 0], abs=0.02)


def test_a_vector_from_fine_runs_alone_with_an_integral_that_changes():
    model = trained({"flux": {"conserve": True}}, "auto", slug(80, loss=0.5), None)
    expected = 0.21 * 0.5 ** TIMES[:, None] * [1, -2]
    assert model.predict(NEW).trajectory()["flux"].mean(axis=1) == pytest.approx(expected, rel=1e-3)


def test_the_integral_is_that_on_the_shape_of_its_parameters():
    fine, coarse = (slug(n, scale=lambda mu: 1 + 2 * mu["speed"]) for n in (80, 16))
    prediction = trained(PHYSICS, fine=fine, coarse=coarse).predict(NEW)
    run = prediction.trajectory()
    assert run["dye"] @ np.diff(run.mesh.points[:, 0]) == pytest.approx(0.21 * 1.74, rel=3e-3)
    assert within(run["dye"])


def test_the_verdict_suggests_what_the_runs_keep(free, model):
    def suggested(model):
        return tomllib.loads(
            re.search(r"\[physics\]: (.*)", str(model.verdict))[1].replace("; ", "\n")
        )

    flux = {"bounds": [-2, 1], "conserve": True}
    assert suggested(free) == {"dye": {"bounds": [0, 1], "conserve": True}, "flux": flux}
    assert suggested(model) == {"flux": flux}
    assert suggested(trained(None, fine=slug(80, loss=0.99)))["dye"] == {"bounds": [0, 1]}


def test_a_bound_that_the_runs_pass_gets_a_warning():
    with pytest.warns(nirb.NirbWarning, match="dye range from 0 to 1, beyond its bounds"):
        model = trained({"dye": {"bounds": (None, 0.5)}})
    assert model.predict(NEW).trajectory()["dye"].max() == 0.5


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        (["dye"], "must map each field"),
        ({"dye": (0, 1)}, "must be a table"),
        ({"dye": {"bound": (0, 1)}}, "Did you mean 'bounds'"),
        ({"dye": {"bounds": (1, 0)}}, "not below"),
        ({"dye": {"bounds": (0, np.nan)}}, "two numbers"),
        ({"dye": {"bounds": 1}}, "two numbers"),
        ({"dye": {"conserve": "yes"}}, "true or false"),
        ({"die": {"conserve": True}}, "unknown field 'die'"),
    ],
)
def test_faults_are_named_before_the_fine_runs_are_spent(physics, message):
    solved = []
    with pytest.raises(nirb.InputError, match=message):
        trained(physics, fine=lambda mu: solved.append(mu) or FINE(mu))
    assert len(solved) <= 1


def test_a_mesh_that_moves_in_time_keeps_bounds_and_refuses_conservation():
    def moving(solve):
        def moved(mu):
            run = solve(mu)
            motion = run.mesh.points * (1 + 0.2 * TIMES[:, None, None])
            return nirb.Trajectory(run.mesh, TIMES, cell_data=run.cell_data, motion=motion)

        return moved

    solvers = {"fine": moving(FINE), "coarse": moving(COARSE)}
    with pytest.raises(nirb.InputError, match="cannot be conserved on a mesh that moves in time"):
        trained(PHYSICS, **solvers)
    prediction = trained({"dye": {"bounds": (0, 1)}}, **solvers).predict(NEW)
    assert within(prediction.trajectory()["dye"], prediction.probe("dye", ANYWHERE))


def test_a_study_declares_them(tmp_path):
    (tmp_path / "study.toml").write_text(
        """
        parameters = { mu = [0.5, 9.5] }
        training = { use = "sobol", size = 4 }
        fine = { use = "heat_p1", cells = 6, dt = 0.25 }
        coarse = { use = "heat_p1", cells = 3, dt = 0.5 }
        physics = { u = { bounds = [1e-3, inf] } }
        """
    )
    with pytest.warns(nirb.NirbWarning, match="beyond its bounds"):
        model = nirb.read_study(tmp_path).train()
    assert model.predict({"mu": 3}).trajectory()["u"].min() == 1e-3


@pytest.mark.parametrize("conserve", [False, True])
def test_calibration_reads_the_field_that_keeps_its_bounds(conserve):
    def solve(mu):
        x = np.linspace(0, 1, 41)
        u = 0.5 + 0.5 * np.tanh(40 * (x - mu["at"]))
        return nirb.Trajectory(nirb.Mesh.grid(x), [0], {"u": u[None]})

    physics = {"u": {"bounds": (0, 1), "conserve": conserve}}
    model = nirb.train(solve, None, nirb.sobol({"at": (0.3, 0.7)}, 6), physics=physics)
    x = np.linspace(0.2, 0.8, 13)
    values = model.predict({"at": 0.43}).probe("u", x[:, None])[0]
    fit = nirb.calibrate(model, {"x": x, "value": values}, starts=1)
    assert fit.mu["at"] == pytest.approx(0.43, abs=1e-5) and fit.rms < 1e-4
