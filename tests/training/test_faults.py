import attrs
import numpy as np
import pytest
from waves import COARSE, FINE, POINTS, UNSEEN, Waves, changed, counting, with_fields

import nirb_core as nirb


def late(change):
    """A fine solver that goes wrong for large a only."""
    return changed(FINE, lambda run, mu: change(run) if mu["a"] > 1.9 else run)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r: nirb.Trajectory(r.mesh, r.times, {"u": r["u"] * np.nan}), "NaN"),
        (lambda r: nirb.Trajectory(r.mesh, r.times, {"u": r["u"].T}), "shape"),
        (lambda r: nirb.Trajectory(r.mesh, r.times[::-1], r.point_data), "times must increase"),
        (lambda r: nirb.Trajectory(r.mesh, r.times[:-1], {"u": r["u"][:-1]}), "times|steps"),
        (lambda r: r["u"], "Trajectory"),
    ],
)
def test_a_faulty_run_is_named_with_its_cause(change, cause):
    with pytest.raises(nirb.SolverError, match=cause) as raised:
        nirb.train(late(change), COARSE, POINTS)
    assert "a=1.9" in str(raised.value)


def test_failed_runs_can_be_skipped():
    with pytest.warns(nirb.NirbWarning, match="of 12 runs failed"):
        model = nirb.train(late(lambda run: 1 / 0), COARSE, map(dict, POINTS), skip_failed=True)
    assert list(model.points) == [mu for mu in POINTS if mu["a"] <= 1.9]
    assert model.space.ranges["a"][1] <= 1.9


def shifted(run, mu):
    return nirb.Trajectory(
        nirb.Mesh(run.mesh.points + 0.5, run.mesh.cells), run.times, run.point_data
    )


@pytest.mark.parametrize(
    ("coarse", "cause"),
    [
        (with_fields(COARSE, v=lambda u, mu: u), "field 'u', but the coarse one only 'v'"),
        (with_fields(COARSE, u=lambda u, mu: np.stack([u, u], 2)), "1 component"),
        (changed(COARSE, shifted), "does not fit the fine one"),
        (attrs.evolve(COARSE, end=0.8), "ends at t = 0.8"),
        (
            changed(COARSE, lambda r, mu: nirb.Trajectory(r.mesh, [1], {"u": r["u"][-1:]})),
            "one time",
        ),
        (Waves, "must be an instance"),
        ("heat_p2", "Did you mean 'heat_p1'"),
    ],
)
def test_a_coarse_solver_that_does_not_fit_is_refused(coarse, cause):
    with pytest.raises(nirb.InputError, match=cause):
        nirb.train(FINE, coarse, POINTS[:3])


def test_a_gap_below_one_step_is_extrapolated_with_a_warning():
    with pytest.warns(nirb.NirbWarning, match="ends at t = 0.9 .* extrapolated"):
        model = nirb.train(FINE, attrs.evolve(COARSE, end=0.9), POINTS)
    with pytest.warns(nirb.NirbWarning, match="extrapolated"):
        u = model.predict(UNSEEN).trajectory()["u"]
    np.testing.assert_allclose(u, FINE.solve(UNSEEN)["u"], atol=3e-3)


@pytest.mark.parametrize(
    ("points", "cause"),
    [([], "empty"), (UNSEEN, "list of points"), ([UNSEEN, {"a": 1}], "missing parameter 'b'")],
)
def test_a_bad_design_is_refused(points, cause):
    with pytest.raises(nirb.InputError, match=cause):
        nirb.train(FINE, COARSE, points)


class Skewed:
    def build(self, snapshots, products):
        return nirb.Basis(snapshots[0][:2])


class Poisoned:
    def fit(self, training):
        return {}

    def apply(self, state, coarse, parameters):
        return coarse * np.nan


class Short:
    def weights(self, source, target):
        return np.eye(len(source))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"basis": Skewed()}, "not L²-orthonormal"),
        ({"rectifier": Poisoned()}, "returned NaN"),
        ({"interpolator": Short()}, r"shape \(7, 7\), not \(13, 7\)"),
    ],
)
def test_a_faulty_component_never_gives_a_model(options, cause):
    with pytest.raises(nirb.NirbError, match=cause):
        nirb.train(FINE, COARSE, POINTS[:3], **options)


@pytest.mark.parametrize(
    "coarse",
    [with_fields(COARSE, v=lambda u, mu: u), changed(COARSE, shifted), Waves(5, 6, end=0.8)],
)
def test_a_misfit_between_the_levels_costs_one_fine_run(coarse):
    calls = []
    with pytest.raises(nirb.InputError):
        nirb.train(counting(calls), coarse, POINTS)
    assert len(calls) == 1


def test_a_failure_without_a_store_says_that_the_runs_are_gone(tmp_path):
    for store in None, tmp_path:
        with pytest.raises(nirb.SolverError) as raised:
            nirb.train(late(lambda run: 1 / 0), COARSE, POINTS, store=store)
        assert ("are not kept" in str(raised.value)) == (store is None)


def test_coarse_times_in_another_unit_get_a_warning():
    slow = changed(COARSE, lambda r, mu: nirb.Trajectory(r.mesh, 2 * r.times, r.point_data))
    with pytest.warns(nirb.NirbWarning, match="end at t = 2, long after"):
        nirb.train(FINE, slow, POINTS)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_verdict_names_a_coarse_field_in_another_unit(unit):
    model = nirb.train(FINE, with_fields(COARSE, u=lambda u, mu: unit * u), POINTS)
    assert "in the same units" in str(model.verdict)


def test_a_run_that_has_diverged_without_overflow_is_named():
    def blown_up(factor):
        return late(lambda r: nirb.Trajectory(r.mesh, r.times, {"u": factor * r["u"]}))

    assert "At a=1.9" in str(nirb.train(blown_up(1e6), COARSE, POINTS).verdict)
    assert "unlike" not in str(nirb.train(FINE, COARSE, POINTS).verdict)
    with pytest.raises(nirb.SolverError, match=r"a=1.9.* reaches .*e\+200"):
        nirb.train(blown_up(1e200), COARSE, POINTS)


def test_masked_values_are_not_read_as_data():
    run = FINE.solve(UNSEEN)
    nirb.Trajectory(run.mesh, run.times, {"u": np.ma.masked_less(run["u"], -999)})
    with pytest.raises(nirb.InputError, match="masked values"):
        nirb.Trajectory(run.mesh, run.times, {"u": np.ma.masked_less(run["u"], 0)})


def test_validating_at_training_points_gets_a_warning():
    model = nirb.train(FINE, COARSE, POINTS)
    with pytest.warns(nirb.NirbWarning, match="2 of the 3 points.* are training points"):
        nirb.validate(model, FINE, [UNSEEN, *POINTS[:2]])
