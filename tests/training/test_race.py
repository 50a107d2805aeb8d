"""Methods are tried on a small budget first, and a slow fit is not done twice."""

import json
import logging

import numpy as np
import pulses
import pytest
from click.testing import CliRunner
from waves import COARSE, FINE, POINTS, with_fields

import nirb_core as nirb
from nirb_core.cli.main import main


class Mean:
    """The mean of the other runs. It notes how many steps each fit had."""

    needs = ("common times",)

    def __init__(self):
        self.steps = []

    def fit(self, training):
        self.steps.append(len(training.inputs.times))
        runs = np.array(training.fields["u"].runs)
        others = (runs.sum(axis=0) - runs) / (len(runs) - 1)
        return nirb.Fit({"mean": runs.mean(axis=0)}, {"u": np.eye(runs.shape[2])}, {"u": others})

    def predict(self, state, inputs):
        return {"u": np.array([state["mean"]] * len(inputs))}, {}


def test_a_method_that_loses_its_pilot_is_never_fitted_whole():
    model = nirb.train(FINE, COARSE, POINTS, method=["basis", mean := Mean()])
    assert mean.steps == [3] and model.verdict.methods == {"u": {"basis": 1}}


def test_a_method_that_passes_its_pilot_is_fitted_whole():
    fixed = with_fields(FINE, u=lambda u, mu: FINE.solve(POINTS[0])["u"] + 1e-3 * u)
    model = nirb.train(fixed, COARSE, POINTS, method=["coarse", mean := Mean()])
    assert mean.steps[:2] == [3, 13] and model.verdict.methods == {"u": {"Mean": 1}}


def test_a_finished_fit_is_taken_from_the_store_until_a_run_changes(tmp_path, caplog):
    def train(points, **options):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            model = nirb.train(*solvers, points, method="local", store=tmp_path, **options)
        return model.predict(pulses.UNSEEN[0]).trajectory()["v"], caplog.text.count("the fit of")

    fields = {"u": lambda u, _: u, "v": lambda u, _: u**2}
    solvers = [with_fields(solver, **fields) for solver in (pulses.FINE, pulses.COARSE)]
    (first, none), (second, both) = train(pulses.POINTS[:4]), train(pulses.POINTS[:4])
    assert (none, both) == (0, 2)
    np.testing.assert_array_equal(first, second)
    for path in (tmp_path / "fits").iterdir():
        path.write_bytes(path.read_bytes()[:999])
    again, reused = train(pulses.POINTS[:4], jobs=2)
    assert reused == 0 and again == pytest.approx(first, abs=1e-5)
    assert train(pulses.POINTS[1:5])[1] == 0


def test_a_stored_fit_is_not_taken_for_other_runs_of_equal_norms(tmp_path):
    def predicted(sign, store):
        fine, coarse = (
            with_fields(solver, u=lambda u, _: sign * (1 + u))
            for solver in (pulses.FINE, pulses.COARSE)
        )
        runs = (map(solver, pulses.POINTS[:5]) for solver in (fine, coarse))
        model = nirb.fit(*runs, pulses.POINTS[:5], method="local", store=store)
        return model.predict(mu, coarse_result=coarse(mu)).trajectory()["u"]

    mu = pulses.POINTS[0]
    predicted(1, tmp_path)
    np.testing.assert_allclose(predicted(-1, tmp_path), predicted(-1, None), atol=1e-6)


def test_the_command_store_shows_and_clears_the_fits(tmp_path):
    def store(*options):
        return json.loads(CliRunner().invoke(main, ["store", str(tmp_path), *options]).stdout)

    nirb.train(pulses.FINE, pulses.COARSE, pulses.POINTS[:4], method="local", store=tmp_path)
    (notes := tmp_path / "fits" / "notes.h5").write_text("mine")
    assert store("--json")["fits"] == store("--json", "--clear")["fits"] == 1
    assert list(notes.parent.iterdir()) == [notes]


def test_progress_is_written_to_a_log_file_as_lines(capsys):
    nirb.train(FINE, COARSE, POINTS[:4], method="basis", progress=True)
    assert "fine runs: 4/4 after" in (log := capsys.readouterr().err) and "\x1b" not in log
