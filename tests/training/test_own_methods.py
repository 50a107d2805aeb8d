"""Methods written in a script: their pilots, their slips, and loading them again."""

import numpy as np
import pytest

import nirb_core as nirb

X, T = np.linspace(0, 1, 41), np.linspace(0, 1, 25)[:, None]
POINTS, UNSEEN = nirb.sobol(dict.fromkeys("abc", (1, 2)), 12), dict.fromkeys("abc", 1.3)


def waves(mu):
    u = mu["a"] * np.sin(3 * X - 6 * T) + mu["b"] * np.sin(7 * X - 11 * T)
    return nirb.Trajectory(nirb.Mesh.grid(X), T[:, 0], {"u": u + mu["c"] * X * np.exp(-2 * T)})


class Stepping:
    """Dynamic mode decomposition, which is exact for these waves on even steps."""

    needs = ("common times",)

    def __init__(self, slip=lambda coordinates: (coordinates, {})):
        self.slip = slip

    def fit(self, training):
        field, inputs = training.fields["u"], training.inputs
        B = field.projection().coefficients

        def state(runs):
            before, after = (np.concatenate(each) for each in (B[runs, :-1], B[runs, 1:]))
            start = np.linalg.lstsq(inputs.parameters[runs], B[runs, 0])[0]
            return {"step": np.linalg.lstsq(before, after, rcond=1e-10)[0], "start": start}

        runs = np.arange(len(B))
        held_out = np.vstack([self.run(state(runs != k), inputs.take([k])) for k in runs])
        return nirb.Fit(state(runs), {"u": field.basis()}, {"u": held_out})

    def run(self, state, inputs):
        powers = (np.linalg.matrix_power(state["step"], n) for n in range(len(inputs.times)))
        return np.stack([inputs.parameters @ state["start"] @ A for A in powers], axis=1)

    def predict(self, state, inputs):
        return self.slip({"u": self.run(state, inputs)})


def test_a_method_that_steps_passes_its_pilot_and_loads_from_the_same_list(tmp_path):
    methods = ["auto", Stepping()]
    nirb.train(waves, None, POINTS, method=methods).save(tmp_path / "model.nirb")
    model = nirb.load(tmp_path / "model.nirb", method=methods)
    assert model.verdict.methods == {"u": {"Stepping": 1}}
    u = model.predict(UNSEEN).trajectory()["u"]
    np.testing.assert_allclose(u, waves(UNSEEN)["u"], atol=1e-9)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda c: c, "two mappings by field"),
        (lambda c: (c, None), "two mappings by field"),
        (lambda c: (c, {"u": -np.ones(len(c["u"]))}), "a negative spread"),
        (lambda c: ({"u": 1j * c["u"]}, {}), "complex coordinates"),
    ],
)
def test_a_slip_in_a_prediction_is_named(slip, cause):
    with pytest.raises(nirb.NirbError, match=cause):
        nirb.train(waves, None, POINTS, method=Stepping(slip))
