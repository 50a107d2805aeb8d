"""Outputs of fields that the solver writes at some steps only."""

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.analysis.sweep import sweep
from nirb_core.model.model import predictor_of
from nirb_core.model.outputs import Outputs, parse_output
from nirb_core.running.runner import Runner


class TwoSteps:
    """T = a t (1 + x) until t = 2, and then S = a (1 + x) at t = 3."""

    def solve(self, mu):
        x = np.linspace(0, 1, 5)
        u = mu["a"] * (1 + x)
        fields = {"T": np.outer([0, 1, 2, 2], u), "S": np.outer(np.ones(4), u)}
        steps = {"T": [0, 1, 2], "S": [3]}
        return nirb.Trajectory(nirb.Mesh.grid(x), [0, 1, 2, 3], fields, steps=steps)


@pytest.fixture(scope="module")
def model():
    points = nirb.grid({"a": [1, 1.5, 2, 2.5, 3]})
    return nirb.train(TwoSteps(), TwoSteps(), points, method="basis", outputs={"s": "max(S)"})


@pytest.mark.parametrize("text", ["s", "2*s/2", "max(S)"])
def test_a_function_has_only_the_times_of_its_fields(model, text):
    with pytest.raises(nirb.InputError, match="no value at t = 1"):
        model.function(text, times=[1, 3])
    function = model.function(text, times="all")
    assert function.times.tolist() == [3]
    assert function([2.0]).item() == pytest.approx(4, rel=1e-3)


def test_the_last_time_is_that_of_the_field(model):
    assert model.function("max(T)", times="last").times.tolist() == [2]
    assert model.function("peak(max(S))", times=[1])([2.0]).item() == pytest.approx(4, rel=1e-3)
    with pytest.raises(nirb.InputError, match="no value"):
        model.function(["max(T)", "s"], times="last")


def test_a_sweep_has_gaps_where_a_field_is_not_known(model):
    predictor = predictor_of(model)
    outputs = Outputs(predictor, [parse_output(x, predictor) for x in ("s", "max(T)")], [1, 3])
    with Runner() as runner, pytest.warns(nirb.NirbWarning, match="has no value at t"):
        result = sweep(model, [{"a": 2.0}], outputs, runner, None)
    exact = np.array([[np.nan, 4], [4, np.nan]])
    assert result.values[0] == pytest.approx(exact, rel=1e-3, nan_ok=True)
    assert (np.isnan(result.low[0]) == np.isnan(exact)).all()
