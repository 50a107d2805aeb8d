"""Each kind of run, with each feature: it works, or is refused as docs/limits.md says."""

import itertools

import numpy as np
import pytest

import nirb_core as nirb

FEATURES = ["outputs", "loads", "choices", "bounds", "motion", "vectors", "distill"]
RUNS = ["shapes", "complex", "archive", "alone"]
PAIRS = [*itertools.product(FEATURES, RUNS), *itertools.combinations(RUNS, 2)]
PAIRS.remove(("vectors", "shapes"))  # bare vectors have no points to move
REFUSED = {("bounds", "complex"): "has no bounds"}


def solver(features, cells):
    s = np.linspace(0, 1, cells + 1)

    def solve(mu):
        rate = mu["rate"] * (1 + 1 / cells) * (1.3 if mu.get("metal") == "copper" else 1)
        load = mu.get("power", nirb.Signal([0, 10], [1, 1]))
        times = np.arange(0, load.times[-1] + 0.1, 0.5)
        state = np.zeros((len(times), 2))
        for n in range(1, len(times)):
            keep = np.exp(-0.5 * rate * np.array([1, 3]))
            state[n] = keep * state[n - 1] + (1 - keep) * load(times[n])
        u = state @ [1 + np.cos(2 * s), np.sin(3 * s) ** 2]
        u = u * np.exp(1j * s) if "complex" in features else u
        if "vectors" in features:
            return nirb.Trajectory(nirb.Vectors(np.eye(cells + 1) / cells), times, {"u": u})
        x = s * (1 + 0.2 * mu["rate"] * ("shapes" in features))
        motion = (x * (1 + 0.2 * state[:, :1]))[..., None] if "motion" in features else None
        return nirb.Trajectory(nirb.Mesh.grid(x), times, {"u": u}, motion=motion)

    return solve


def use(features, path):
    ranges, mu, options = {"rate": (0.3, 0.6)}, {"rate": 0.47}, {}
    if "choices" in features:
        ranges["metal"], mu["metal"] = nirb.Choice(["steel", "copper"]), "copper"
    if "loads" in features:
        ranges["power"] = nirb.SignalRange(0, 1, duration=10, shortest=1)
        mu["power"] = nirb.Signal([0, 4, 9, 14], [0.2, 0.9, 0.3, 0.7])
    if "outputs" in features:
        options["outputs"] = {"top": "max(abs(u))"}
    if "bounds" in features:
        options["physics"] = {"u": {"bounds": (0, 3)}}
    fine, coarse = solver(features, 24), None if "alone" in features else solver(features, 6)
    points = nirb.sobol(ranges, 8)
    if "archive" in features:
        extra = points + nirb.sobol(ranges, 8, seed=1)
        fine_runs = [*map(fine, points), *[None] * 8]
        model = nirb.fit(fine_runs, coarse and map(coarse, extra), extra, **options)
    else:
        model = nirb.train(fine, coarse, points, **options)
    if "distill" in features:
        model = model.distill(32)
    model.save(path)
    given = {"coarse_result": coarse(mu)} if {"archive", "loads"} <= features else {}
    prediction = nirb.load(path, coarse=coarse).predict(mu, **given)
    run, truth = prediction.trajectory(), fine(mu)
    np.testing.assert_allclose(run["u"], truth["u"], atol=0.02)
    assert 0 < prediction.estimate.l2 < 0.2
    if features & {"motion", "shapes"}:
        np.testing.assert_allclose(run.mesh_at(-1).points, truth.mesh_at(-1).points, atol=5e-3)
    if "outputs" in features:
        top = prediction.outputs["top"]
        np.testing.assert_allclose(top.value, np.abs(truth["u"]).max(axis=1), atol=0.02)
    if "bounds" in features:
        assert run["u"].min() >= 0
    if not given:
        assert nirb.validate(model, fine, [mu]).median.l2 < 0.02


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_of_features(pair, tmp_path):
    if cause := REFUSED.get(pair):
        with pytest.raises(nirb.InputError, match=cause):
            use(set(pair), tmp_path / "m.nirb")
    elif pair == ("loads", "archive"):
        with pytest.warns(nirb.NirbWarning, match="With loads, they are not used"):
            use(set(pair), tmp_path / "m.nirb")
    else:
        use(set(pair), tmp_path / "m.nirb")
