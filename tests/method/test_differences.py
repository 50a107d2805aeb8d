"""The stored B − A against the differences themselves."""

import numpy as np
import pytest

from nirb_core import Coefficients
from nirb_core.method.two_grid.rectifiers.differences import SMALL, correct, factorise

RUNS, N = 6, 20
LONG = SMALL // (RUNS * N) + 1


def smooth(times):
    t, random = np.linspace(0, 1, times)[:, None], np.random.default_rng(0)
    return np.sin(40 * random.random((RUNS, 1, N)) * t + np.arange(N))


def rough(times):
    return np.random.default_rng(0).standard_normal((RUNS, times, N))


def jump(times):
    return smooth(times) * (np.arange(times) > times // 3)[:, None]


def stored(D, shift=0):
    B = 10 + smooth(D.shape[1])
    training = Coefficients(B - D, B, np.arange(RUNS)[:, None], np.eye(N), (N,))
    return factorise(training, np.array([0, D.shape[1] - 1]), shift, error=1e-6)


@pytest.mark.parametrize("differences", [smooth, rough, jump])
@pytest.mark.parametrize("times", [2, 150, LONG])
@pytest.mark.parametrize("shift", [0, 7])
def test_every_step_of_every_run_comes_back(differences, times, shift):
    D, own = differences(times), np.eye(3 * RUNS)[::3] if shift else np.eye(RUNS)
    result = correct(stored(D, shift), np.zeros_like(D), np.stack([own, own]))
    np.testing.assert_allclose(result, D, atol=2e-5)


@pytest.mark.parametrize("times", [150, LONG])
def test_weights_move_linearly_between_knots_and_reach_the_shifted_copies(times):
    D, t = smooth(times), np.linspace(0, 1, times)[:, None]
    weights = np.eye(3 * RUNS)[[0, 5], None]  # from run 0, to run 1 seven steps later
    result = correct(stored(D, 7), np.zeros((1, times, N)), weights)[0]
    expected = (1 - t[:-7]) * D[0, :-7] + t[:-7] * D[1, 7:]
    np.testing.assert_allclose(result[:-64], expected[:-57], atol=2e-5)


def test_smooth_differences_are_kept_at_few_steps():
    D = smooth(LONG)
    assert sum(array.size for array in stored(D).values()) < D.size / 2
