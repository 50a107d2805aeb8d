import json
import resource
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from waves import COARSE, FINE, POINTS, UNSEEN, with_fields

import nirb_core as nirb
from nirb_heat_p1 import CoarseHeat, Heat

FIXTURES = Path(__file__).parents[1] / "fixtures"
MUS = [{"mu": mu} for mu in (1, 2, 4)]


@pytest.fixture(scope="module")
def model():
    return nirb.train(Heat(8, 0.25), CoarseHeat(4, 0.5), MUS)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "heat.nirb")
    return tmp_path / "heat.nirb"


@settings(max_examples=12)
@given(
    st.sampled_from(["pod-greedy", "per-step-greedy"]),
    st.sampled_from(["windowed", "per-step", "global", "none"]),
    st.sampled_from(["linear", "quadratic"]),
    st.text(st.characters(exclude_categories=["C"]), min_size=1, max_size=5),
)
def test_save_then_load_predicts_the_same(tmp_path_factory, basis, rectifier, interpolator, name):
    fields = {f"{name}/": lambda u, mu: u, "zero": lambda u, mu: 0 * u}
    fine, coarse = with_fields(FINE, **fields), with_fields(COARSE, **fields)
    model = nirb.train(
        fine, coarse, POINTS, basis=basis, rectifier=rectifier, interpolator=interpolator
    )
    model.save(path := tmp_path_factory.mktemp("model") / "m.nirb")
    loaded = nirb.load(path, coarse=coarse)
    before, after = model.predict(UNSEEN), loaded.predict(UNSEEN)
    np.testing.assert_array_equal(after.trajectory()[f"{name}/"], before.trajectory()[f"{name}/"])
    assert (after.estimate, loaded.verdict, loaded.space) == (
        before.estimate,
        model.verdict,
        model.space,
    )


def test_a_registered_solver_is_rebuilt_with_its_options(model, saved):
    assert nirb.load(saved).predict({"mu": 3}).estimate == model.predict({"mu": 3}).estimate


def test_an_unregistered_component_must_be_passed_again(tmp_path):
    class Halve:
        def fit(self, training):
            return {"by": np.array(2)}

        def apply(self, state, coarse, parameters):
            return coarse / state["by"]

    model = nirb.train(FINE, COARSE, POINTS[:3], rectifier=Halve())
    model.save(path := tmp_path / "m.nirb")
    with pytest.raises(nirb.InputError, match=r"Halve.*load\(path, rectifier=...\)"):
        nirb.load(path)
    loaded, mu = nirb.load(path, rectifier=Halve()), POINTS[0]
    with pytest.raises(nirb.InputError, match=r"Waves.*load\(path, coarse=...\)"):
        loaded.predict(mu)
    assert loaded.predict(mu, coarse_result=COARSE.solve(mu)).estimate == model.predict(mu).estimate


def test_every_stored_format_version_opens():
    from nirb_core.model.storage.archive import FORMAT_VERSION

    for version in range(1, FORMAT_VERSION):
        estimates = json.loads((FIXTURES / f"model-{version}" / "estimates.json").read_text())
        for name in estimates:
            model = nirb.load(FIXTURES / f"model-{version}" / f"{name}.nirb")
            expected = nirb.read_result(FIXTURES / f"model-{version}" / f"{name}.npz")
            prediction = model.predict({"mu": 3})
            run, slack = prediction.trajectory(), 1e-4 if name == "local" else 1e-9  # in singles
            np.testing.assert_allclose(run["u"], expected["u"], atol=slack)
            np.testing.assert_allclose(run.mesh.points, expected.mesh.points)
            assert 0 < prediction.estimate.h1 < 0.1
            # The estimates of an earlier format are made anew, from the errors that it holds.
            ratios = np.divide(prediction.estimate, estimates[name])
            if name == "windowed":  # the stored estimate is 18 times the true error
                exact = Heat(6, 1 / (len(run.times) - 1)).solve({"mu": 3})["u"]
                miss, size = (np.linalg.norm(u, axis=1).max() for u in (run["u"] - exact, exact))
                ratios = prediction.estimate.l2 * size / miss
            assert np.abs(np.log(ratios)).max() < np.log(3), (name, ratios)
            assert model.verdict.gain > 5


def test_a_truncated_or_altered_file_never_loads_as_another_model(model, saved):
    whole, expected = saved.read_bytes(), model.predict({"mu": 3})
    for size in np.linspace(0, len(whole) - 1, 20).astype(int):
        saved.write_bytes(whole[:size])
        with pytest.raises(nirb.InputError, match="truncated or damaged"):
            nirb.load(saved)
    noticed = 0
    for place in np.linspace(8, len(whole) - 1, 80).astype(int):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            prediction = nirb.load(saved).predict({"mu": 3})
        except nirb.InputError:
            noticed += 1
        else:  # the byte was padding
            np.testing.assert_array_equal(prediction.trajectory()["u"], expected.trajectory()["u"])
    assert noticed > 20


def test_a_newer_or_foreign_file_is_named(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(nirb.InputError, match="version 99, from a newer nirb"):
        nirb.load(saved)
    h5py.File(saved, "w").close()
    with pytest.raises(nirb.InputError, match="not a nirb model"):
        nirb.load(saved)
    saved.write_text("[fine]")
    with pytest.raises(nirb.InputError, match="not a nirb model"):
        nirb.load(saved)


def test_a_model_cannot_point_into_another_file(model, saved):
    model.save(other := saved.with_name("other.nirb"))
    with h5py.File(saved, "r+") as file:
        del file["arrays/0"]
        file["arrays/0"] = h5py.ExternalLink(str(other), "arrays/0")
    with pytest.raises(nirb.InputError, match="damaged"):
        nirb.load(saved)


def test_the_old_file_survives_a_failed_write(model, saved):
    before, limits = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(nirb.NirbError, match="cannot write"):
            model.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


SCRIPT = """
import sys, numpy as np
k, x = float(sys.argv[1]), np.linspace(0, 1, 4)
open(sys.argv[2], "a").write(".")
cells = {"cells.line": [[0, 1], [1, 2], [2, 3]], "point_data.u": [k * x**2]}
np.savez("u.npz", times=[0], points=x, **cells)
"""


def test_an_external_program_travels_with_the_model_and_needs_trust(tmp_path):
    study, calls = tmp_path / "my study", tmp_path / "calls.log"
    study.mkdir()
    (study / "solve.py").write_text(SCRIPT)
    run = [sys.executable, "{study_dir}/solve.py", "{k}", str(calls)]
    solver = nirb.Command(run, "u.npz", study_dir=study)
    nirb.train(solver, solver, [{"k": 1}, {"k": 3}]).save(tmp_path / "m.nirb")
    (study / "solve.py").unlink()
    calls.unlink()

    model = nirb.load(tmp_path / "m.nirb")
    for use in (
        lambda: model.predict({"k": 2}),
        lambda: model.predict_many([{"k": 2}]),
        lambda: nirb.validate(model, solver, [{"k": 2}]),
    ):
        with pytest.raises(nirb.InputError, match=r"(?s)solve\.py.*--trust"):
            use()
    assert not calls.exists()
    prediction = nirb.load(tmp_path / "m.nirb", trust=True).predict({"k": 2})
    assert prediction.probe("u", [1.0]) == pytest.approx([2])
