"""Bands, and the tables of `sweep` and `predict` that carry them."""

import csv

import numpy as np
import pytest
from click.testing import CliRunner
from waves import COARSE, FINE, POINTS, SPACE, UNSEEN, changed

import nirb_core as nirb
from nirb_core.cli.main import main


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Runs a command on a model, whose solver no plugin need offer, and reads what it wrote."""
    monkeypatch.chdir(tmp_path)

    def run(model, command, options, exit_code=0):
        monkeypatch.setattr("nirb_core.model.storage.load.load", lambda *_, **__: model)
        done = CliRunner().invoke(main, [command, "m.nirb", *options.split(), "-o", "out.csv"])
        assert done.exit_code == exit_code, done.stderr
        return list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))

    return run


def test_bands_cover_the_truth_and_are_not_vast(any_model):
    shares, widths, errors = [], [], []
    for p in any_model.predict_many(nirb.sobol(SPACE, 16, seed=7)):
        u, bands = FINE.solve(p.mu)["u"], [p.band("u", level=level) for level in (0.5, 0.95)]
        shares.append([np.mean((low <= u) & (u <= high)) for low, high in bands])
        widths.append(np.mean(bands[1][1] - bands[1][0]) / 2)
        errors.append(np.abs(p.trajectory()["u"] - u).mean())
    half, most = np.mean(shares, axis=0)
    assert half < most >= 0.85
    assert np.mean(widths) < 20 * np.mean(errors)


def test_a_band_at_points_is_shaped_like_their_probe(fast):
    p, nodes = fast.predict(UNSEEN), fast.mesh.points
    assert np.array(p.band("u", nodes[[3, 40]])) == pytest.approx(
        np.array(p.band("u"))[..., [3, 40]]
    )
    assert p.band("u", nodes[3])[0].shape == p.probe("u", nodes[3]).shape == (13,)
    with pytest.raises(nirb.InputError, match="level must be a probability"):
        p.band("u", level=95)
    with pytest.raises(nirb.InputError, match="unknown field 'v'"):
        p.band("v")


def test_a_sweep_carries_bands_and_keeps_labels(any_model, table, tmp_path):
    (tmp_path / "in.csv").write_text('case,a,b\n"first, best",1.37,0.43\n007x,1.9,0.2\n')
    rows = table(any_model, "sweep", "--table in.csv --probe u@0.3,0.6 --mean u --max u")
    assert [row["case"] for row in rows] == ["first, best", "007x"]
    p, row = any_model.predict(UNSEEN), rows[0]
    found = [float(row[f"u(0.3 0.6){end}"]) for end in ("", "_low", "_high")]
    expected = [p.probe("u", [0.3, 0.6]), *p.band("u", [0.3, 0.6])]
    assert found == pytest.approx([values[-1] for values in expected], abs=1e-7)
    assert float(row["max(u)_low"]) < FINE.solve(UNSEEN)["u"][-1].max() < float(row["max(u)_high"])
    assert float(row["mean(u)_low"]) < float(row["mean(u)"]) < float(row["mean(u)_high"])


def test_predict_writes_probes_as_csv(any_model, table):
    rows = table(any_model, "predict", "a=1.37 b=0.43 --probe u@0.3,0.6 --level 0.9")
    p, found = any_model.predict(UNSEEN), np.array([list(row.values()) for row in rows], float)
    assert list(rows[0]) == ["time", "u(0.3 0.6)", "u(0.3 0.6)_low", "u(0.3 0.6)_high"]
    expected = p.times, p.probe("u", [0.3, 0.6]), *p.band("u", [0.3, 0.6], 0.9)
    assert found == pytest.approx(np.column_stack(expected), abs=1e-7)


@pytest.mark.parametrize("fault", ["raises", "other field"])
def test_one_bad_point_costs_no_other_its_result(table, tmp_path, fault):
    def spoil(run, mu):
        if mu["a"] != 1.5:
            return run
        return 1 / 0 if fault == "raises" else nirb.Trajectory(run.mesh, run.times, {"v": run["u"]})

    model = nirb.train(FINE, changed(COARSE, spoil), POINTS, method="basis")
    points = [{"a": a, "b": 0.5} for a in (1.2, 1.5, 1.7)]
    with pytest.raises(nirb.SolverError, match=r"a=1\.5") as caught:
        model.predict_many(points)
    assert [p and p.mu["a"] for p in caught.value.predictions] == [1.2, None, 1.7]
    with pytest.warns(nirb.NirbWarning, match=r"a=1\.5"):
        assert [p.mu["a"] for p in model.predict_many(points, skip_failed=True)] == [1.2, 1.7]
    (tmp_path / "in.csv").write_text("a,b\n1.2,0.5\n1.7,0.5\n1.5,0.5\n")
    rows = table(model, "sweep", "--table in.csv", exit_code=1)
    assert [bool(row["error"]) for row in rows] == [False, False, True]
    assert float(rows[1]["mean(u)"]) == pytest.approx(model.predict(points[2]).mean("u")[-1])


def test_statistics_are_those_of_the_fields(any_model):
    predictions = any_model.predict_many(POINTS[:5])
    fields, found = [p.trajectory()["u"] for p in predictions], nirb.statistics(predictions)
    assert found["u_mean"] == pytest.approx(np.mean(fields, axis=0), abs=1e-6)
    assert found["u_variance"] == pytest.approx(np.var(fields, axis=0), abs=1e-6)
