"""The kit passes a plain prolongator, and names the slip in each broken one."""

import attrs
import numpy as np
import pytest
import waves
from scipy import sparse

import nirb_core as nirb
from nirb_core.testing import ConformanceError, check_method, check_prolongator


class Mean:
    """Predicts the mean of the fine runs."""

    def fit(self, training):
        runs = np.array(training.fine).reshape(len(training.fine), len(training.times), -1)
        others = (runs.sum(axis=0) - runs) / max(len(runs) - 1, 1)
        functions = sparse.eye_array(runs.shape[2])
        return nirb.Prolongation(functions, {"mean": runs.mean(axis=0)}, others)

    def apply(self, state, coarse, parameters):
        return state["mean"]


class Peeks(Mean):
    def fit(self, training):
        fit = super().fit(training)
        return attrs.evolve(fit, held_out=np.reshape(training.fine, fit.held_out.shape))


class Remembers(Mean):
    def fit(self, training):
        self.last = super().fit(training)
        return self.last

    def apply(self, state, coarse, parameters):
        return self.last.state["mean"]


class Transposes(Mean):
    def apply(self, state, coarse, parameters):
        return state["mean"].T


class Jitters(Mean):
    def apply(self, state, coarse, parameters):
        return state["mean"] * np.random.default_rng().uniform(1, 2)


def test_a_plain_prolongator_passes_and_trains():
    check_prolongator(Mean(), examples=30)
    model = nirb.train(waves.FINE, waves.COARSE, waves.POINTS, method=Mean())
    mean = np.mean([waves.FINE.solve(mu)["u"] for mu in waves.POINTS], axis=0)
    np.testing.assert_allclose(model.predict(waves.UNSEEN).trajectory()["u"], mean, atol=1e-6)


@pytest.mark.parametrize(
    ("broken", "invariant"),
    [
        (Peeks, "leaves each run out"),
        (Remembers, "keeps no hidden state"),
        (Transposes, "returns the shapes of its protocol"),
        (Jitters, "is repeatable"),
    ],
)
def test_a_slip_is_named_with_its_parameters(broken, invariant):
    with pytest.raises(ConformanceError) as caught:
        check_prolongator(broken())
    assert caught.value.invariant == invariant
    assert ".parameters =" in str(caught.value)


class Prepares:
    """A method that predicts zero, but for `drift` times its earlier calls."""

    needs = ()

    def __init__(self, drift):
        self.drift = drift

    def fit(self, training):
        zero = np.zeros((len(training.inputs), len(training.inputs.times), 1))
        return nirb.Fit({}, {"u": np.ones((1, training.fields["u"].runs[0].shape[1]))}, {"u": zero})

    def prepare(self, state):
        return []

    def predict(self, calls, inputs):
        calls.append(len(inputs))
        return {"u": np.full((len(inputs), len(inputs.times), 1), self.drift * len(calls[1:]))}, {}


def test_a_prepared_state_may_change_if_the_predictions_do_not():
    check_method(Prepares(0.0), examples=3)
    with pytest.raises(ConformanceError, match="two predictions from one state"):
        check_method(Prepares(1.0), examples=3)
