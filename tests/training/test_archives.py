"""Runs that exist, paired or not; and the error against the number of runs."""

import numpy as np
import pytest
import waves
from waves import COARSE, FINE, SPACE

import nirb_core as nirb

POINTS = nirb.sobol(SPACE, 40)
UNSEEN = nirb.sobol({"a": (1.1, 1.9), "b": (0.15, 0.9)}, 8, seed=3)


def runs(solver, held):
    return [solver.solve(mu) if k in held else None for k, mu in enumerate(POINTS)]


def error(model, given=False):
    def one(mu):
        prediction = model.predict(mu, coarse_result=COARSE.solve(mu) if given else None)
        return waves.errors(prediction.trajectory()["u"], (run := FINE.solve(mu))["u"], run.mesh)[1]

    return np.median([one(mu) for mu in UNSEEN])


def test_pairs_give_the_model_that_training_gives(tmp_path):
    fine = [FINE.solve(mu) for mu in POINTS[:8]]
    nirb.write_result(tmp_path / "first.npz", fine[0])
    coarse = map(COARSE.solve, POINTS[:8])
    model = nirb.fit([tmp_path / "first.npz", *fine[1:]], coarse, POINTS[:8], method="basis")
    trained = nirb.train(FINE, COARSE, POINTS[:8], method="basis")
    assert error(model, given=True) == pytest.approx(error(trained), rel=1e-9)
    with pytest.raises(nirb.NirbError, match="coarse_result="):
        model.predict(UNSEEN[0])


def test_fine_runs_alone_need_no_coarse_ones(tmp_path):
    nirb.fit(runs(FINE, range(12)), None, POINTS).save(tmp_path / "m.nirb")
    model = nirb.load(tmp_path / "m.nirb")
    assert (model.verdict.coarse, model.verdict.gain, len(model.points)) == (None, None, 12)
    assert error(model) < 0.01
    (case,) = nirb.validate(model, FINE, UNSEEN[:1]).cases
    assert case.coarse is None and case.rectified.h1 < 0.02


def test_the_estimate_from_a_single_fine_run_grows_away_from_it():
    model = nirb.fit(runs(FINE, [0]), None, POINTS)
    (case,) = nirb.validate(model, FINE, [{"a": 1.9, "b": 0.2}]).cases
    assert 1 / 3 < case.estimate.h1 / case.rectified.h1 < 3


def test_an_optimum_of_runs_made_elsewhere_is_predicted(tmp_path):
    rows = ["a,b,path"]
    for k, mu in enumerate(POINTS[:8]):
        nirb.write_result(tmp_path / f"{k}.npz", FINE.solve(mu))
        rows.append(f"{mu['a']},{mu['b']},{k}.npz")
    (tmp_path / "fine.csv").write_text("\n".join(rows))
    (tmp_path / "study.toml").write_text(
        '[parameters]\na = [1, 2]\nb = [0.1, 1]\n[fine]\nuse = "files"\ntable = "fine.csv"'
    )
    study = nirb.read_study(tmp_path / "study.toml")
    best = nirb.optimize(study.train(), minimize="last(mean(u))", fine=study.fine)
    assert not best.solved and best.mu["a"] > 1.8


def test_extra_coarse_runs_improve_the_model_that_needs_no_solver(tmp_path):
    fine, coarse = runs(FINE, range(6)), runs(COARSE, range(40))
    nirb.fit(fine, coarse, POINTS).save(tmp_path / "m.nirb")
    model, alone = nirb.load(tmp_path / "m.nirb"), error(nirb.fit(fine, None, POINTS))
    assert error(model) < alone / 3 and error(model, given=True) < alone / 3
    assert "When it is given a coarse result" in model.verdict.reason
    assert error(nirb.fit(fine, coarse, POINTS, method="parameters")) < alone / 3


@pytest.mark.parametrize("method", ["auto", "basis"])
def test_a_fine_run_without_a_partner_is_used(method):
    coarse = runs(COARSE, range(4))
    model = nirb.fit(runs(FINE, range(16)), coarse, POINTS, method=method)
    fewer = nirb.fit(runs(FINE, range(4)), coarse, POINTS, method=method)
    assert len(model.points) == 16
    if method == "auto":
        assert error(model) < error(fewer, given=True) / 3
    else:
        assert len(model.bases["u"]) > len(fewer.bases["u"])


def test_extra_coarse_runs_teach_an_output_of_the_solvers_own_table():
    def drag(mu):
        return 3 + np.cos(6 * mu["a"]) * mu["b"]

    def tabled(solver, factor):
        def change(run, mu):
            series = {"drag": (run.times, factor * drag(mu) * run.times)}
            return nirb.Trajectory(run.mesh, run.times, run.point_data, series=series)

        return waves.changed(solver, change)

    fine = [*map(tabled(FINE, 1), POINTS[:6]), *[None] * 34]
    options = {"outputs": {"drag": "last(series('drag'))"}, "method": "basis"}
    model = nirb.fit(fine, map(tabled(COARSE, 1.1), POINTS), POINTS, **options)
    found = [model.predict(mu).outputs["drag"].value for mu in UNSEEN]
    assert found == pytest.approx([*map(drag, UNSEEN)], rel=0.01)


def test_runs_that_cannot_serve_are_refused_with_the_cause():
    with pytest.raises(nirb.InputError, match="no fine run has a coarse run at the same"):
        nirb.fit(runs(FINE, range(4)), runs(COARSE, range(4, 8)), POINTS, method="basis")
    coarse = [*runs(COARSE, range(6))[:-1], waves.Waves(5, 6, end=0.5).solve(POINTS[-1])]
    with pytest.raises(nirb.InputError, match=f"at a={POINTS[-1]['a']:g}.*no fine run.*ends at"):
        nirb.fit(runs(FINE, range(6)), coarse, POINTS, method="basis")


def test_too_few_pairs_leave_the_fine_runs_alone():
    with pytest.warns(nirb.NirbWarning, match="only 1 fine runs have a coarse run"):
        model = nirb.fit(runs(FINE, range(8)), runs(COARSE, range(7, 12)), POINTS)
    assert len(model.points) == 8 and model.verdict.methods == {"u": {"parameters": 1}}


def test_a_study_takes_two_tables_with_other_rows(tmp_path):
    for level, solver, count in ("fine", FINE, 6), ("coarse", COARSE, 24):
        rows = ["a,b,path"]
        for k, mu in enumerate(POINTS[:count]):
            nirb.write_result(tmp_path / f"{level}{k}.npz", solver.solve(mu))
            rows.append(f"{mu['a']!r},{mu['b']!r},{level}{k}.npz")
        (tmp_path / f"{level}.csv").write_text("\n".join(rows))
    (tmp_path / "study.toml").write_text(
        'parameters = { a = [1, 2], b = [0.1, 1] }\nfine = { use = "files", table = "fine.csv" }\n'
        'coarse = { use = "files", table = "coarse.csv" }\n'
    )
    model = nirb.read_study(tmp_path).train()
    assert "distilled from 24" in model.verdict.reason and len(model.points) == 6


@pytest.mark.parametrize(
    ("fine", "points", "cause"),
    [
        ([None, None], POINTS[:2], "at least one fine run"),
        ([None], POINTS[:2], "2 points, but 1 fine runs"),
        ([np.zeros(3), None], POINTS[:2], "fine run 0 must be a Trajectory"),
        ([None, None], [POINTS[0], POINTS[0]], "given twice"),
    ],
)
def test_a_faulty_archive_is_refused(fine, points, cause):
    with pytest.raises(nirb.InputError, match=cause):
        nirb.fit(fine, None, points)


@pytest.mark.parametrize("method", ["basis", "parameters"])
def test_the_curve_follows_models_with_fewer_runs(method):
    verdict = nirb.train(FINE, COARSE, POINTS[:16], method=method).verdict
    assert list(verdict.curve) == [8, 12, 16] and "8 more would likely lower it" in str(verdict)
    half = nirb.train(FINE, COARSE, POINTS[:8], method=method).verdict.curve[8]
    assert verdict.curve[16].h1 < verdict.curve[8].h1 and 1 / 4 < verdict.curve[8].h1 / half.h1 < 4
