"""Each two features work together, from training to a loaded model, against a closed form."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

import nirb_core as nirb

FEATURES = ["outputs", "loads", "choices", "bounds", "moving", "vectors", "distill"]
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair != ("moving", "vectors")]


def solver(cells, features):
    """Two shapes that follow a load with first-order lags. The rate is wrong by 1 / cells."""
    x = np.linspace(0, 1, cells + 1)
    mesh = nirb.Vectors(np.eye(cells + 1) / cells) if "vectors" in features else nirb.Mesh.grid(x)

    def solve(mu):
        load = mu.get("load", nirb.Signal([0, 10], [1, 1]))
        t = np.arange(0, load.times[-1] + 0.1, 0.25)
        rate = mu["k"] * (1 + 1 / cells) * {"a": 1, "b": 1.5}[mu.get("material", "a")]
        decays = np.exp(-0.25 * rate * np.array([1, 3]))
        slow, fast = (lfilter([1 - d], [1, -d], load(t) * (t > 0)) for d in decays)
        u = 0.5 * np.outer(slow, np.sin(np.pi * x) ** 2) + 0.4 * np.outer(fast, x**4)
        motion = np.outer(1 + 0.2 * slow, x)[..., None] if "moving" in features else None
        return nirb.Trajectory(mesh, t, {"u": u}, motion=motion)

    return solve


@pytest.mark.parametrize("features", PAIRS, ids="-".join)
def test_a_pair_of_features(features, tmp_path):
    space, mu, options = {"k": (0.5, 1.5)}, {"k": 0.83}, {"method": "basis"}
    if "loads" in features:
        space["load"] = nirb.SignalRange(0, 1, duration=10, shortest=1)
        mu["load"] = nirb.Signal([0, 3, 7, 14], [0.2, 0.9, 0.1, 0.6])
        options["method"] = "convolution"
    if "choices" in features:
        space["material"], mu["material"] = nirb.Choice(["a", "b"]), "b"
    if "outputs" in features:
        options["outputs"] = {"top": "peak(max(u))"}
    if "bounds" in features:
        options["physics"] = {"u": {"bounds": (0, 1)}}

    fine, coarse = solver(32, features), solver(8, features)
    model = nirb.train(fine, coarse, nirb.sobol(space, 8), **options)
    (model.distill(runs=32) if "distill" in features else model).save(tmp_path / "model.nirb")
    model = nirb.load(tmp_path / "model.nirb", coarse=None if "distill" in features else coarse)

    prediction, truth = model.predict(mu), fine(mu)
    run = prediction.trajectory()
    assert np.abs(coarse(mu)["u"] - truth["u"][:, ::4]).max() > 5e-3
    np.testing.assert_allclose(run["u"], truth["u"], atol=5e-4)
    if "moving" in features:
        np.testing.assert_allclose(run.motion, truth.motion, atol=5e-4)
    if "outputs" in features:
        assert prediction.outputs["top"].value == pytest.approx(truth["u"].max(), abs=5e-4)
    if "bounds" in features:
        assert run["u"].min() >= 0


def test_vectors_cannot_move():
    with pytest.raises(nirb.InputError, match="Vectors"):
        solver(8, ["moving", "vectors"])({"k": 1})
