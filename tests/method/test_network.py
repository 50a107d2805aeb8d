"""The method "network", on fronts with a closed form that the coarse runs smear."""

import subprocess
import sys

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.transfer import transfer
from nirb_core.method.network import knots, perceptron
from nirb_core.method.network.method import Network

SPACE = nirb.ParameterSpace({"start": (0.15, 0.4), "speed": (0.2, 0.45)})
NEW = {"start": 0.31, "speed": 0.37}


def box(dim, cells):
    return nirb.Mesh.grid(*[np.linspace(0, 1, cells + 1)] * dim)


def jittered(cells):
    from scipy.spatial import Delaunay

    x = box(2, cells).points.copy()
    x += (x % 1 != 0) * np.random.default_rng(cells).uniform(-0.25, 0.25, x.shape) / cells
    return nirb.Mesh(x, {"triangle": Delaunay(x).simplices})


def front(mesh, width, steps, location="cell", fields=lambda u: {"u": u}):
    x = mesh.points if location == "point" else volumes_and_centroids(mesh)[1]
    t, s = np.linspace(0, 1, steps + 1), x[:, 0] + 0.2 * (x[:, 1:] - 0.5).sum(axis=1)

    def solve(mu):
        u = 0.5 - 0.5 * np.tanh((s - mu["start"] - mu["speed"] * t[:, None]) / width)
        return nirb.Trajectory(mesh, t, **{f"{location}_data": fields(u)})

    return solve


def gains(model, fine):
    """The errors of the coarse run at a new point, over those of the prediction: l2 and h1."""
    (case,) = nirb.validate(model, fine, [NEW]).cases
    return np.divide(case.coarse, case.rectified)


@pytest.fixture
def counted(monkeypatch):
    """The length of each training of a network."""
    lengths, train = [], perceptron.train
    monkeypatch.setattr(perceptron, "train", lambda *a: lengths.append(a[3]) or train(*a))
    return lengths


@pytest.fixture(scope="module")
def shock():
    """The fine runs have three steps for each coarse one, in which the front crosses cells."""
    fine, coarse = front(box(1, 160), 0.004, 33), front(box(1, 32), 0.05, 11)
    methods = ["basis", "parameters", "coarse", Network(steps=1000)]
    return nirb.train(fine, coarse, nirb.sobol(SPACE, 8), method=methods), fine, coarse


def test_the_gradients_are_those_of_the_loss():
    rng = np.random.default_rng(0)
    layers = [rng.normal(size=shape) / 2 for shape in ((6, 5), (6, 4), (6, 4), (2, 4))]
    x, y = rng.normal(size=(4, 7)), rng.normal(size=(2, 7))
    directions = [rng.normal(size=W.shape) for W in layers]

    def loss(h):
        moved = [W + h * D for W, D in zip(layers, directions, strict=True)]
        return np.sqrt(1 + ((perceptron.evaluate(moved, x) - y) ** 2).sum(axis=0)).sum()

    found = perceptron.gradients(layers, x, y)
    slope = sum(np.vdot(G, D) for G, D in zip(found, directions, strict=True))
    assert slope == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-4)


def test_it_is_chosen_at_a_shock_and_is_sharp_between_the_coarse_times(shock):
    model, fine, _ = shock
    assert model.verdict.methods["u"].get("network", 0) > 0.7
    prediction, u = model.predict(NEW), fine(NEW)["u"]
    assert np.abs(prediction.trajectory()["u"] - u).max() < 0.25  # the coarse run errs by 0.45
    assert gains(model, fine)[0] > 5
    (case,) = nirb.validate(model, fine, [NEW]).cases
    assert 1 / 3 < prediction.estimate.l2 / case.rectified.l2 < 4


def test_a_saved_model_predicts_the_same(shock, tmp_path):
    model, _, coarse = shock
    model.save(tmp_path / "m.nirb")
    again = nirb.load(tmp_path / "m.nirb").predict(NEW, coarse_result=coarse(NEW))
    assert np.array_equal(again.trajectory()["u"], model.predict(NEW).trajectory()["u"])


def test_its_prediction_imports_no_scipy():
    script = "import sys, nirb_core.method.network.ensemble; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


@pytest.mark.parametrize(
    ("meshes", "location"),
    [((jittered(24), jittered(8)), "point"), ((box(3, 12), box(3, 5)), "cell")],
    ids=["triangles", "hexahedra"],
)
def test_any_mesh_with_a_vector_and_a_large_offset(meshes, location):
    def fields(u):
        return {"p": 1e5 + u, "v": 1e-6 * np.stack([u, u * u], axis=2)}

    fine, coarse = (
        front(m, w, 5, location, fields) for m, w in zip(meshes, (0.05, 0.2), strict=True)
    )
    model = nirb.train(fine, coarse, nirb.sobol(SPACE, 6), method=Network(steps=400))
    found, truth, rough = model.predict(NEW).trajectory(), fine(NEW), coarse(NEW)
    carry = transfer(meshes[1], location, meshes[0], location)
    for name in "pv":
        before = np.array([carry @ step for step in rough[name]]) - truth[name]
        assert np.linalg.norm(found[name] - truth[name]) < 0.25 * np.linalg.norm(before)


def test_a_steady_front_and_the_seed():
    def steady(solve):
        return lambda mu: nirb.Trajectory((r := solve(mu)).mesh, [0], cell_data={"u": r["u"][-1:]})

    fine, coarse = steady(front(box(1, 80), 0.01, 1)), steady(front(box(1, 20), 0.06, 1))
    models = [
        nirb.train(fine, coarse, nirb.sobol(SPACE, 16), method=Network(steps=200, seed=seed))
        for seed in (0, 0, 1)
    ]
    first, same, other = (model.predict(NEW).trajectory()["u"] for model in models)
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)
    assert gains(models[0], fine)[0] > 2


def test_only_a_pilot_is_trained_where_it_cannot_win(counted):
    """The fine runs share a pattern that no coarse stencil shows, and that one mode holds."""
    mesh, t = box(1, 120), np.linspace(0, 1, 41)
    noise = np.random.default_rng(0).standard_normal((len(t), 120))
    smooth, coarse = front(mesh, 0.3, 40), front(box(1, 30), 0.3, 40)

    def fine(mu):
        return nirb.Trajectory(mesh, t, cell_data={"u": smooth(mu)["u"] + noise})

    class Eager(Network):
        reach = None

    model = nirb.train(fine, coarse, nirb.sobol(SPACE, 8), method=["parameters", Eager()])
    assert list(model.verdict.alternatives["u"]) == ["coarse", "parameters"]
    assert len(counted) == 1
    assert counted[0] <= 300


def test_nothing_is_trained_where_another_method_gains_much(counted):
    fine, coarse = front(box(1, 120), 0.3, 40), front(box(1, 30), 0.4, 40)
    assert nirb.train(fine, coarse, nirb.sobol(SPACE, 8)).verdict.gain > 10
    assert counted == []


def test_knots_crowd_where_the_runs_change_fast():
    t = np.linspace(0, 1, 1001)
    histories = 1e3 * np.tanh((t[:, None] - 0.7) / 0.01)
    chosen = knots.choose(t, histories, 200)
    found = knots.interpolated(*knots.cubic(t[chosen], t), histories[chosen, None])[:, 0]
    assert np.abs(found - histories).max() <= 1
    assert len(chosen) < 80
    assert len(knots.choose(t, histories, 30)) == 30
