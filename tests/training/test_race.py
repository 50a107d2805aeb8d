"""Methods are tried on a small budget first, and a slow fit is not done twice."""

import logging

import numpy as np
import pulses
import pytest
from waves import COARSE, FINE, POINTS, with_fields

import nirb_core as nirb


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


def test_progress_is_written_to_a_log_file_as_lines(capsys):
    nirb.train(FINE, COARSE, POINTS[:4], method="basis", progress=True)
    assert "fine runs: 4/4 after" in (log := capsys.readouterr().err) and "\x1b" not in log
