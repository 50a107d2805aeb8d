"""A `Case` is a plain value, also where some of its errors are computed on first use."""

import pickle

import attrs
import numpy as np
import pulses
import pytest

import nirb_core as nirb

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
