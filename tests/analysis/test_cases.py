"""What earlier releases gave is still given for a model that has no global basis."""

import json
import pickle

import attrs
import numpy as np
import pulses
import pytest
from click.testing import CliRunner

import nirb_core as nirb
from nirb_core.cli.main import main

NAMES = ["mu", "coarse", "plain", "rectified", "projection", "estimate", "parameters"]


@pytest.fixture(scope="module")
def model():
    return nirb.train(pulses.FINE, pulses.COARSE, pulses.POINTS[:4], method="local")


@pytest.mark.parametrize(
    "copied",
    [
        lambda case: pickle.loads(pickle.dumps(case)),
        lambda case: nirb.Case(**attrs.asdict(case, recurse=False)),
        lambda case: nirb.Case(*(getattr(case, name) for name in NAMES)),
    ],
)
def test_a_copy_has_every_error_and_printing_solves_nothing(model, copied):
    def fine(mu):
        calls.append(mu)
        return pulses.FINE.solve(mu)

    calls, mu = [], {"start": 0.37, "speed": 0.13, "height": 1.4}
    (case,) = (validation := nirb.validate(model, fine, [mu])).cases
    assert "projection" not in f"{validation} {case}" and len(calls) == 1
    copy = copied(case)
    assert copy == case and "projection" in str(validation)
    modes, exact = np.vstack([pulses.FINE.solve(p)["u"] for p in model.points]), fine(mu)["u"]
    best = np.linalg.lstsq(modes.T, exact.T)[0].T @ modes
    assert copy.projection.h1 == pytest.approx(pulses.h1(best, exact), rel=0.05)


def test_inspect_keeps_the_keys_of_earlier_releases(model, tmp_path):
    model.save(path := tmp_path / "m.nirb")
    held = json.loads(CliRunner().invoke(main, ["inspect", str(path), "--json"]).stdout)
    assert held["modes"] == {"u": 0} and held["functions"]["u"] > 100
    assert [held["components"][key]["use"] for key in ("method", "rectifier")] == ["local", None]
