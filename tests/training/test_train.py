import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from waves import COARSE, FINE, POINTS, SPACE, UNSEEN, Waves, changed, counting, errors, with_fields

import nirb_core as nirb

BASES = ["pod-greedy", "greedy", "pod", "per-step-greedy"]
RECTIFIERS = ["windowed", "per-step", "global", "none"]


def case(fine, coarse, points=POINTS, **options):
    (found,) = nirb.validate(nirb.train(fine, coarse, points, **options), fine, [UNSEEN]).cases
    return found


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("rectifier", RECTIFIERS)
def test_components_compose_and_validation_tells_the_truth(basis, rectifier):
    model = nirb.train(FINE, COARSE, POINTS, basis=basis, rectifier=rectifier)
    truth, prediction = FINE.solve(UNSEEN), model.predict(UNSEEN)
    (found,) = nirb.validate(model, FINE, [UNSEEN]).cases
    assert found.rectified == pytest.approx(
        errors(prediction.trajectory()["u"], truth["u"], truth.mesh), rel=1e-5
    )
    assert found.estimate == pytest.approx(prediction.estimate, rel=1e-4)
    if rectifier == "none":
        assert found.rectified == pytest.approx(found.plain)
        assert 0.5 < found.estimate.h1 / found.rectified.h1 < 2
    else:
        assert found.rectified.h1 < found.coarse.h1 / 20


def test_the_coarse_error_is_that_of_the_coarse_run():
    coarse, truth = attrs.evolve(FINE, lag=0.1), FINE.solve(UNSEEN)
    expected = errors(coarse.solve(UNSEEN)["u"], truth["u"], truth.mesh)
    assert case(FINE, coarse).coarse == pytest.approx(expected, rel=1e-9)


def test_delta_zero_recovers_the_training_runs():
    model = nirb.train(FINE, COARSE, POINTS[:4], rectifier=nirb.PerStep(delta=0))
    with pytest.warns(nirb.NirbWarning, match="are training points"):
        cases = nirb.validate(model, FINE, POINTS[:4]).cases
    for found in cases:
        assert found.rectified.h1 < 1e-5 * found.plain.h1 + 2 * found.projection.h1


def two_fields(solver, scale):
    return with_fields(solver, u=lambda u, mu: scale * u, v=lambda u, mu: np.sin(u))


@settings(max_examples=8)
@given(st.sampled_from([1e-9, 1e9]), st.sampled_from(RECTIFIERS[:3]))
def test_the_units_of_one_field_change_no_prediction(scale, rectifier):
    plain, scaled = (
        nirb.train(two_fields(FINE, s), two_fields(COARSE, s), POINTS, rectifier=rectifier)
        .predict(UNSEEN)
        .trajectory()
        for s in (1, scale)
    )
    np.testing.assert_allclose(scaled["u"] / scale, plain["u"], atol=1e-6)
    np.testing.assert_allclose(scaled["v"], plain["v"], atol=1e-6)


def renumbered(solver, seed, scale):
    def change(run, mu):
        order = np.random.default_rng(seed).permutation(run.mesh.n_points)
        cells = {"triangle": np.argsort(order)[run.mesh.cells["triangle"]]}
        mesh = nirb.Mesh(run.mesh.points[order], cells)
        return nirb.Trajectory(mesh, run.times, {"u": scale * run["u"][:, order]})

    return changed(solver, change)


@settings(max_examples=12)
@given(
    st.integers(0, 99),
    st.sampled_from([1e-9, 1, 1e9]),
    st.permutations(list(POINTS)),
    st.sampled_from(BASES),
    st.sampled_from(RECTIFIERS),
)
def test_errors_ignore_scale_numbering_and_order(seed, scale, points, basis, rectifier):
    options = {"basis": basis, "rectifier": rectifier}
    before = case(FINE, COARSE, **options)
    after = case(renumbered(FINE, seed, scale), renumbered(COARSE, seed, scale), points, **options)
    for name in ("coarse", "plain", "rectified", "estimate"):
        assert getattr(after, name) == pytest.approx(getattr(before, name), rel=0.02, abs=1e-7)


def test_a_zero_field_and_a_uniform_field_do_no_harm():
    fields = {
        "u": lambda u, mu: u,
        "zero": lambda u, mu: 0 * u,
        "flat": lambda u, mu: 0 * u + mu["a"],
    }
    fine, coarse = with_fields(FINE, **fields), with_fields(COARSE, **fields)
    prediction = nirb.train(fine, coarse, POINTS).predict(UNSEEN)
    assert not prediction.trajectory()["zero"].any()
    assert not prediction.probe("zero", [0.5, 0.5]).any()
    np.testing.assert_allclose(prediction.mean("flat"), UNSEEN["a"])
    assert nirb.leave_one_out(fine, coarse, POINTS[:8]).median.h1 < 0.02


def test_a_plane_vector_may_have_a_third_component_on_one_side():
    fine = with_fields(FINE, w=lambda u, mu: np.stack([u, u**2], axis=2))
    coarse = with_fields(COARSE, w=lambda u, mu: np.stack([u, u**2, 0 * u], axis=2))
    w = nirb.train(fine, coarse, POINTS).predict(UNSEEN).trajectory()["w"]
    np.testing.assert_allclose(w, fine(UNSEEN)["w"], atol=2e-2)


def test_cell_data_can_be_predicted_from_point_data():
    def on_cells(run, mu):
        values = run["u"][:, run.mesh.cells["triangle"]].mean(axis=2)
        return nirb.Trajectory(run.mesh, run.times, cell_data={"u": values})

    fine = changed(FINE, on_cells)
    run = nirb.train(fine, COARSE, POINTS).predict(UNSEEN).trajectory()
    np.testing.assert_allclose(run.cell_data["u"], fine(UNSEEN)["u"], atol=3e-3)


def test_coarse_times_may_differ_from_run_to_run():
    found = case(FINE, lambda mu: Waves(5, int(12 * mu["a"]), 0.1).solve(mu))
    assert found.rectified.h1 < found.coarse.h1 / 20


@pytest.mark.parametrize("rectifier", RECTIFIERS)
@pytest.mark.parametrize("count", [1, 2])
def test_very_few_runs_give_a_model_that_says_so(count, rectifier):
    model = nirb.train(FINE, COARSE, map(dict, POINTS[:count]), rectifier=rectifier)
    assert "train on more" in str(model.verdict)
    with pytest.warns(nirb.NirbWarning, match="outside"):
        assert model.predict({"a": 1.0, "b": 0.1}).estimate.h1 > 0.01


def test_the_verdict_agrees_with_a_full_leave_one_out():
    verdict, full = (
        nirb.train(FINE, COARSE, POINTS).verdict,
        nirb.leave_one_out(FINE, COARSE, POINTS),
    )
    assert 1 / 3 < verdict.median.h1 / full.median.h1 < 3
    assert verdict.coarse.h1 == pytest.approx(np.median([c.coarse.h1 for c in full.cases]))


@pytest.mark.parametrize(
    ("coarse", "options", "advice"),
    [
        (COARSE, {"basis": nirb.POD(max_modes=2)}, "raise max_modes"),
        (COARSE, {"rectifier": "none"}, "keep the default rectifier"),
        (FINE, {}, "nearly the same result"),
    ],
)
def test_a_poor_gain_comes_with_its_remedy(coarse, options, advice):
    assert advice in str(nirb.train(FINE, coarse, POINTS, **options).verdict)


def test_the_library_prints_nothing_unless_asked(capfd):
    nirb.train(FINE, COARSE, POINTS).predict_many(POINTS)
    assert capfd.readouterr() == ("", "")
    nirb.train(FINE, COARSE, POINTS, progress=True)
    out, err = capfd.readouterr()
    assert "fine runs" in err
    assert not out


def test_an_adaptive_design_grows_by_adding_runs():
    small, large = (
        nirb.train(FINE, COARSE, nirb.Adaptive(SPACE, n, candidates=32)) for n in (6, 14)
    )
    assert list(large.points)[:6] == list(small.points)
    assert len({tuple(mu.values()) for mu in large.points}) == 14
    assert large.space == SPACE
    corners = nirb.grid({"a": [1.03, 1.97], "b": [0.11, 0.95]})
    sobol = nirb.train(FINE, COARSE, nirb.sobol(SPACE, 14))
    assert (
        nirb.validate(large, FINE, corners).worst.h1 < nirb.validate(sobol, FINE, corners).worst.h1
    )


def test_an_adaptive_design_stops_at_its_target():
    calls = []
    model = nirb.train(
        counting(calls), COARSE, nirb.Adaptive(SPACE, 32, target=5e-3, candidates=32)
    )
    assert len(calls) == len(model.points) < 32
    assert nirb.validate(model, FINE, nirb.sobol(SPACE, 16, seed=5)).worst.h1 < 5e-3
    with pytest.warns(nirb.NirbWarning, match="above the target"):
        nirb.train(FINE, COARSE, nirb.Adaptive(SPACE, 4, target=1e-9, candidates=8))


def test_a_large_offset_costs_no_accuracy():
    offset = {"u": lambda u, mu: u + 1e5}
    shifted = case(with_fields(FINE, **offset), with_fields(COARSE, **offset))
    assert shifted.rectified.h1 < 3 * case(FINE, COARSE).rectified.h1


def test_the_verdict_names_a_field_that_larger_ones_hide():
    fields = {"T": lambda u, mu: u + 300, "U": lambda u, mu: u}
    advice = nirb.train(
        with_fields(FINE, **fields), with_fields(COARSE, **fields), POINTS
    ).verdict.advice
    assert [line.split(" in ")[0] for line in advice if "hide" in line] == ["Larger fields hide U"]
