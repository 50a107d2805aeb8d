"""The quick and the compact forms give the numbers of the plain ones."""

import attrs
import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.method.local import patches
from nirb_core.method.neighbourhoods import lift, stored_lift
from nirb_core.method.network.method import Network
from nirb_core.method.regressions import folded
from nirb_core.method.regressions.gaussian_process import GaussianProcess
from nirb_core.model.model import predictor_of
from nirb_core.model.storage import archive, model_file


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("matern", "rank", "width"), [([1, 1], 3, 40), ([1 / 3, 1, 1], 5, 2)])
def test_a_folded_map_is_its_process(compiled, matern, rank, width, monkeypatch):
    if compiled:
        pytest.importorskip("numba")
        assert folded._loops()
    else:
        monkeypatch.setattr(folded, "_loops", lambda: None)
    rng, two, none = np.random.default_rng(0), np.ones(2), np.empty(0)
    axes = -0.1 * two, two, np.array([0.5, -1]), 3 * two
    process = GaussianProcess(*axes, rng.normal(0, 4, (150, 2)), np.array(matern), none, none)
    dual, offset, G = (rng.normal(size=shape) for shape in [(150, rank), rank, (rank, width)])
    X = np.vstack([rng.uniform(0, 9, (300, 2)), [1e6, -1]])
    fast, wanted = folded.FoldedMap(process, dual, offset, G), process.kernel(X) @ dual + offset
    np.testing.assert_allclose(fast.many(X), wanted @ G, rtol=0, atol=1e-11)
    np.testing.assert_allclose(fast.one([*X[7]], (width,)), wanted[7] @ G, rtol=0, atol=1e-11)


@attrs.frozen
class Bump:
    nodes: int

    def solve(self, mu):
        mesh, t = nirb.Mesh.grid(*[np.linspace(0, 1, self.nodes)] * 2), np.linspace(0, 1, 3)
        x, y = mesh.points.T
        u = np.exp(-20 * ((x - 0.2 - mu["speed"] * t[:, None]) ** 2 + (y - 0.5) ** 2))
        return nirb.Trajectory(mesh, t, {"u": np.stack([u, x * u], axis=2)})


@pytest.mark.filterwarnings("ignore::nirb_core.NirbWarning")
@pytest.mark.parametrize("method", ["local", Network(steps=40)], ids=["local", "network"])
def test_a_compact_file_holds_the_same_model(method, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_lift, "_FEWEST", 0)
    monkeypatch.setattr(patches, "_FEW_MODES", np.inf)
    monkeypatch.setattr(archive, "_CHUNK", 512)
    for module in lift, stored_lift:
        monkeypatch.setattr(module, "BLOCK", 200)
    points, mu = nirb.grid({"speed": [0.2, 0.3, 0.4, 0.5]}), {"speed": 0.35}
    model = nirb.train(Bump(25), Bump(7), points, method=method)
    model.save(whole := tmp_path / "whole.nirb")
    monkeypatch.setattr(model_file, "_SMALL", 0)
    model.save(compact := tmp_path / "compact.nirb")
    assert compact.stat().st_size < whole.stat().st_size - 8 * 2 * 25**2 * 20  # the lift at least
    again = nirb.load(compact, coarse=Bump(7))
    (ours,), (theirs,) = (predictor_of(m).data.fields for m in (model, again))
    assert abs(ours.functions - theirs.functions).max() < 1e-7
    u = again.predict(mu).trajectory()["u"]
    np.testing.assert_allclose(u, model.predict(mu).trajectory()["u"], rtol=0, atol=1e-7)
    assert np.abs(u - Bump(25).solve(mu)["u"]).max() < 0.1

    monkeypatch.setattr(stored_lift, "lift_alone", lambda *given: 1.01 * lift.lift_alone(*given))
    with pytest.raises(nirb.NirbError, match="the lift is not that of its training"):
        nirb.load(compact)
