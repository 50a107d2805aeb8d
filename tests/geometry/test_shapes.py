"""Meshes and domains that change with the parameters, against a closed form."""

import functools
import pickle

import attrs
import numpy as np
import pytest
from fem.meshes import box, moved
from geometry.plates import (
    POINTS,
    SPACE,
    TIMES,
    UNSEEN,
    Plate,
    bulge,
    exact,
    flatten,
    fresh,
    integral,
    same,
    shaken,
    still,
    stretch,
)
from numpy.testing import assert_allclose, assert_array_equal
from waves import errors, square

import nirb_core as nirb
from nirb_core.fem.transfer import Sampler

MAPS = nirb.Geometry(flatten, bulge)
CASES = {
    "morphed": (Plate(same, bulge), None),
    "shaken": (Plate(shaken, still), None),
    "remeshed": (Plate(fresh, still), None),
    "stretched": (Plate(fresh, stretch), None),
    "mapped": (Plate(fresh, bulge), MAPS),
}


@functools.cache
def trained(case):
    plate, geometry = CASES[case]
    return nirb.train(plate, plate.coarse, POINTS, method="basis", geometry=geometry)


@pytest.mark.parametrize("case", CASES)
def test_a_prediction_is_physical(case):
    shape, prediction = CASES[case][0].shape, trained(case).predict(UNSEEN)
    run = prediction.trajectory()
    assert_allclose(run["u"], exact(UNSEEN, run.mesh.points), atol=8e-3)
    places = shape(np.array([[0.5, 0.97], [0.99, 0.3], [0, 0]]), UNSEEN)
    assert_allclose(prediction.probe("u", places), exact(UNSEEN, places), atol=8e-3)
    total, area = integral(shape, UNSEEN)
    assert_allclose(prediction.integral("u"), total, rtol=3e-3)
    assert_allclose(prediction.mean("u"), total / area, rtol=3e-3)
    with pytest.raises(nirb.InputError, match="outside the mesh"):
        prediction.probe("u", shape(np.array([1.1, 0.5])[None], UNSEEN))


def test_a_morphed_mesh_is_the_solvers_own():
    ours = trained("morphed").predict(UNSEEN).trajectory().mesh
    theirs = CASES["morphed"][0].solve(UNSEEN).mesh
    assert_array_equal(ours.cells["triangle"], theirs.cells["triangle"])
    assert_allclose(ours.points, theirs.points, atol=1e-9)


def test_points_may_follow_the_parameters_along_a_curve():
    def turn(points, mu):
        c, s = np.cos(mu["b"]), np.sin(mu["b"])
        return points * [mu["a"] ** 2, 1] @ [[c, s], [-s, c]]

    plate = Plate(same, turn, n=8)
    model = nirb.train(plate, plate.coarse, nirb.sobol(SPACE, 20), method="basis")
    mesh = model.predict(UNSEEN).trajectory().mesh
    assert_allclose(mesh.points, plate.solve(UNSEEN).mesh.points, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_validation_measures_on_the_runs_own_mesh(case):
    plate, model = CASES[case][0], trained(case)
    found, *more = nirb.validate(model, plate, [UNSEEN, *nirb.sobol(SPACE, 4, seed=1)]).cases
    run, coarse = plate.solve(UNSEEN), plate.coarse.solve(UNSEEN)
    ours = model.predict(UNSEEN).probe("u", run.mesh.points)
    assert_allclose(found.rectified, errors(ours, run["u"], run.mesh), rtol=1e-3, atol=1e-8)
    rough = coarse["u"] @ Sampler(coarse.mesh).matrix(run.mesh.points).T
    assert_allclose(found.coarse, errors(rough, run["u"], run.mesh), rtol=1e-3)
    assert found.rectified.l2 < found.coarse.l2 / 50
    assert found.parameters.l2 < found.coarse.l2 / 10
    ratios = np.median([np.divide(each.estimate, each.rectified) for each in (found, *more)], 0)
    if case != "morphed":  # whose errors are near round-off
        assert_allclose(np.log(ratios), 0, atol=np.log(2.5))
        assert model.verdict.coarse == pytest.approx(found.coarse, rel=0.2)


@pytest.mark.parametrize("case", ["morphed", "mapped"])
def test_cell_data_moves_too(case):
    plate, geometry = CASES[case]
    plate = attrs.evolve(plate, on_cells=True)
    model = nirb.train(plate, plate.coarse, POINTS, method="basis", geometry=geometry)
    assert_allclose(model.predict(UNSEEN).integral("u"), integral(bulge, UNSEEN)[0], rtol=1e-2)
    (found,) = nirb.validate(model, plate, [UNSEEN]).cases
    assert found.rectified.l2 < found.coarse.l2 / 10


@pytest.mark.parametrize("kind", ["line", "quad", "polygon", "tetra", "polyhedron"])
def test_every_kind_of_cell_can_be_remeshed_on_a_stretched_box(kind):
    def solver(divisions):
        def solve(mu):
            unit = box(kind, round(divisions * mu["a"]))
            mesh = moved(unit, lambda x: x * [mu["a"], 1, 1][: unit.dim])
            return nirb.Trajectory(mesh, [0], {"u": [mesh.points.sum(axis=1)]})

        return solve

    model = nirb.train(solver(2), solver(1), nirb.sobol({"a": (1, 2)}, 5), method="basis")
    run = model.predict({"a": 1.37}).trajectory()
    assert run.mesh.points[:, 0].max() == pytest.approx(1.37)
    assert_allclose(run["u"][0], run.mesh.points.sum(axis=1), atol=1e-6)


def test_leave_one_out_and_an_adaptive_design_take_remeshed_runs():
    plate = Plate(fresh, stretch, n=12)
    found = nirb.leave_one_out(plate, plate.coarse, POINTS[:6], method="basis")
    others = attrs.evolve(POINTS, points=tuple(POINTS[1:6]))
    model = nirb.train(plate, plate.coarse, others, method="basis")
    assert_allclose(found.cases[0].rectified, nirb.validate(model, plate, POINTS[:1]).worst)
    design = nirb.Adaptive(SPACE, 8, candidates=12)
    model = nirb.train(plate, plate.coarse, design, method="basis")
    (case,) = nirb.validate(model, plate, [UNSEEN]).cases
    assert case.rectified.l2 < case.coarse.l2 / 10


def test_a_mesh_too_coarse_for_the_runs_reaches_the_estimate_and_the_verdict():
    plate = Plate(fresh, still)
    geometry = nirb.Geometry(mesh=square(5))
    model = nirb.train(plate, plate.coarse, POINTS, method="basis", geometry=geometry)
    assert model.mesh.matches(square(5))
    (found,) = nirb.validate(model, plate, [UNSEEN]).cases
    assert_allclose(found.estimate, found.rectified, rtol=0.3)
    assert "Resampling the fine runs is what limits" in str(model.verdict)
    assert "Resampling" not in str(trained("morphed").verdict)


def test_the_verdict_does_not_scale_the_error_of_resampling_to_a_new_points_gaps():
    plate, geometry = Plate(fresh, still), nirb.Geometry(mesh=square(5))
    model = nirb.train(plate, plate.coarse, POINTS, method="parameters", geometry=geometry)
    true = nirb.validate(model, plate, nirb.sobol(SPACE, 4, seed=1)).median
    assert model.verdict.median.h1 == pytest.approx(true.h1, rel=0.2)


@pytest.mark.parametrize("case", CASES)
def test_a_saved_model_predicts_the_same_and_takes_a_coarse_result(case, tmp_path):
    (plate, geometry), expected = CASES[case], trained(case).predict(UNSEEN)
    trained(case).save(tmp_path / "m.nirb")
    model = nirb.load(tmp_path / "m.nirb", geometry=geometry)
    nirb.write_result(tmp_path / "coarse.npz", plate.coarse.solve(UNSEEN))
    prediction = model.predict(UNSEEN, coarse_result=tmp_path / "coarse.npz")
    assert prediction.estimate == pytest.approx(expected.estimate)
    pickle.loads(pickle.dumps(prediction)).write(tmp_path / "u.pvd")
    run = nirb.read_result(tmp_path / "u.pvd")
    assert run.mesh.matches(expected.trajectory().mesh)
    assert_allclose(run["u"], expected.trajectory()["u"], atol=1e-12)
    if geometry:
        with pytest.raises(nirb.InputError, match=r"load\(path, geometry=...\)"):
            nirb.load(tmp_path / "m.nirb", coarse=plate.coarse).predict(UNSEEN)


@pytest.mark.parametrize("case", ["morphed", "mapped"])
def test_decisions_are_physical(case):
    model, place = trained(case), np.array([[0.6, 0.8]])

    def true(mu):
        return np.array([exact(mu, place)[-1, 0], integral(bulge, mu)[0][-1]])

    fast = model.distill(runs=32)
    slopes = [(true(UNSEEN | {k: v + 1e-6}) - true(UNSEEN)) / 1e-6 for k, v in UNSEEN.items()]
    for each in model, fast:
        f = each.function(["u@0.6,0.8", "integral(u)"], times="last")
        assert_allclose(f(UNSEEN)[0], true(UNSEEN), rtol=4e-3)
        assert_allclose(f.jacobian(UNSEEN)[0], np.transpose(slopes), atol=0.1)
    low, high = model.predict(UNSEEN).band("u", place, level=0.99)
    assert (low < high).all()
    assert_allclose((low + high) / 2, exact(UNSEEN, place), atol=5e-3)

    places = np.array([[0.6, 0.8], [0.9, 0.2]])
    t, x, y = (np.ravel(a) for a in np.broadcast_arrays(TIMES[:, None], *places.T))
    data = {"time": t, "x": x, "y": y, "value": exact(UNSEEN, places).ravel()}
    assert nirb.calibrate(fast, data).mu == pytest.approx(UNSEEN, abs=0.02)


def test_a_sensor_that_some_shapes_leave_outside_still_fixes_the_shape():
    places = np.array([[0.6, 1.2], [1.3, 0.2]])
    t, x, y = (np.ravel(a) for a in np.broadcast_arrays(TIMES[:, None], *places.T))
    data = {"time": t, "x": x, "y": y, "value": exact(UNSEEN, places).ravel()}
    with pytest.warns(nirb.NirbWarning, match="outside the mesh"):
        fit = nirb.calibrate(trained("mapped"), data, starts=1)
    assert fit.mu == pytest.approx(UNSEEN, abs=0.02)
    assert "cannot identify" not in str(fit)


def dented(mu):
    """A plate whose run at the largest `a` has one point far out of place."""
    run = Plate(same, stretch, n=8).solve(mu)
    points = run.mesh.points.copy()
    points[40, 0] += 0.6 * (mu == WIDEST)
    return nirb.Trajectory(nirb.Mesh(points, run.mesh.cells), TIMES, run.point_data)


WIDEST = max(POINTS, key=lambda mu: mu["a"])


def test_an_inverted_cell_is_refused_with_its_run():
    with pytest.raises(nirb.InputError, match=rf"fine run at a={WIDEST['a']:.6g}.* inverted"):
        nirb.train(dented, Plate(same, stretch).coarse, POINTS)


@pytest.mark.parametrize("odd", [0, 1, 5, 11])
def test_the_one_run_on_another_domain_is_named(odd):
    def notched(mu):
        run = Plate(fresh, still, n=12).solve(mu)
        cells = run.mesh.cells["triangle"]
        kept = (run.mesh.points[cells].mean(axis=1) < 0.6).any(axis=1) | (mu != POINTS[odd])
        return nirb.Trajectory(
            nirb.Mesh(run.mesh.points, {"triangle": cells[kept]}), TIMES, run.point_data
        )

    cause = rf"a={POINTS[odd]['a']:.6g}.* (another|the same) domain"
    with pytest.raises(nirb.InputError, match=cause):
        nirb.train(notched, Plate(same, still).coarse, POINTS)


def test_a_run_in_another_unit_is_named_and_solved_again_once_corrected(tmp_path):
    plate, unit = Plate(same, stretch, n=8), tmp_path / "unit"

    def fine(mu):
        factor = float(unit.read_text()) if mu == WIDEST else 1
        return attrs.evolve(plate, shape=lambda x, mu: factor * stretch(x, mu)).solve(mu)

    options = {"method": "basis", "store": tmp_path / "store"}
    unit.write_text("1000")
    with pytest.raises(nirb.InputError, match=rf"at a={WIDEST['a']:.6g}.* extents differ"):
        nirb.train(fine, plate.coarse, POINTS, **options)
    unit.write_text("1")
    assert nirb.train(fine, plate.coarse, POINTS, **options).verdict.worst.l2 < 1e-2


def folded(points, mu):
    """Its own inverse, which swaps two strips of the plate."""
    x = points[:, :1]
    return np.hstack([np.where(np.abs(x - 0.5) < 0.3, 1 - x, x), points[:, 1:]])


@pytest.mark.parametrize(
    ("maps", "cause"),
    [
        ((), "another domain .* to_reference and from_reference"),
        ((flatten, stretch), "from_reference is not the inverse of to_reference"),
        ((still, still), "to_reference does not take it to the domain"),
        ((folded, folded), "to_reference leaves .* inverted"),
        ((lambda x, mu: x.T, bulge), "to_reference returned the shape"),
        ((lambda x, mu: x * np.nan, bulge), "NaN"),
        ((lambda x, mu: mu["c"], bulge), "to_reference failed: KeyError"),
    ],
)
def test_bad_maps_are_refused_with_the_run_after_one_fine_run(maps, cause):
    calls, plate = [], Plate(fresh, bulge, n=12)

    def fine(mu):
        calls.append(mu)
        return plate.solve(mu)

    with pytest.raises(nirb.InputError, match=rf"run at a=.*{cause}"):
        nirb.train(fine, attrs.evolve(plate, lag=0.1), POINTS, geometry=nirb.Geometry(*maps))
    assert len(calls) == 1


def test_a_reference_mesh_of_another_domain_is_refused():
    plate, far = Plate(fresh, still, n=8), nirb.Mesh.grid([0, 1, 2], [0, 1])
    with pytest.raises(nirb.InputError, match=r"mesh of \[geometry\].* fits no fine run"):
        nirb.train(plate, plate.coarse, POINTS[:4], geometry=nirb.Geometry(mesh=far))


def bar(cells, field):
    """On [0, length]."""

    def solve(mu):
        x = np.linspace(0, mu["length"], cells(mu) + 1)
        return nirb.Trajectory(nirb.Mesh.grid(x), [0], {"u": [field(x, mu["length"])]})

    return solve


LENGTHS = nirb.grid({"length": np.linspace(1, 2, 8)})


def test_runs_that_differ_in_their_points_alone_are_not_identical():
    solvers = (bar(lambda mu, n=n: n, lambda x, _: np.linspace(0, 1, len(x))) for n in (20, 5))
    prediction = nirb.train(*solvers, LENGTHS).predict({"length": 1.6})
    assert prediction.probe("u", [0.4]) == pytest.approx([0.25], abs=1e-4)


def test_differences_keep_a_probe_inside_a_wall_that_moves():
    solvers = (
        bar(lambda mu, n=n: round(n * mu["length"]), lambda x, end: np.sin(x / end))
        for n in (80, 20)
    )
    f = nirb.train(*solvers, LENGTHS, method="basis").function("u@1.55")
    assert f.jacobian([1.6]).item() == pytest.approx(-1.55 / 1.6**2 * np.cos(1.55 / 1.6), rel=0.05)
    with pytest.raises(nirb.InputError, match=r"at length=1\.2: .* outside the mesh"):
        f([1.2])


def test_the_local_method_warns_of_a_mesh_coarser_than_all_it_has_seen(tmp_path):
    def field(x, end):
        return np.sin(5 * x)

    fine, coarse = (bar(lambda mu, n=n: round(n * mu["length"]), field) for n in (80, 12))
    nirb.train(fine, coarse, LENGTHS, method="local").save(tmp_path / "m.nirb")
    model, mu = nirb.load(tmp_path / "m.nirb", coarse=coarse), {"length": 1.3}
    with pytest.warns(nirb.NirbWarning) as caught:
        coarser = model.predict(mu, coarse_result=bar(lambda mu: 7, field)(mu))
    assert any("far fewer cells than any in training" in str(w.message) for w in caught)
    assert coarser.estimate.h1 > 0.9 * model.verdict.coarse.h1 > 2 * model.predict(mu).estimate.h1
