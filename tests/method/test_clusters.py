"""Groups of runs, and the closed forms that leave a group out."""

import numpy as np
import pytest
from scipy.stats import qmc

from nirb_core.method.clusters import Coverage, groups_of, members, shape_of
from nirb_core.method.regressions.gaussian_process import fit_gaussian_process

X = np.linspace(0, 1, 700)


def grouped(runs):
    return sorted(g.tolist() for g in members(groups_of(shape_of(run[None]) for run in runs)))


def test_multiples_and_near_repeats_are_grouped_and_others_are_not():
    ks = np.linspace(1, 5, 6)
    assert grouped(np.sin(k * X) for k in ks) == [[k] for k in range(6)]
    runs = [*(np.sin(k * X) for k in ks), 1e9 * np.sin(X), np.sin(5.001 * X), 0 * X]
    assert grouped(runs) == [[0, 6], [1], [2], [3], [4], [5, 7], [8]]


def test_a_group_is_never_most_of_the_runs():
    runs = [np.sin(k * X) for k in (1, 1.001, 1.002, 1.003, 1.004, 3, 5, 7)]
    assert len(grouped(runs)) == len(runs)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_sobol_points_cover_the_cube_and_a_line_does_not(d):
    unseen = np.vstack([qmc.Sobol(d, seed=1).random(64), np.zeros(d), np.ones(d)])
    assert not len(Coverage.of(qmc.Sobol(d, seed=0).random(8)).lacks(unseen))
    line = Coverage.of(np.tile(np.linspace(0, 1, 12)[:, None], d))
    assert not len(line.lacks(np.tile(unseen[:, :1], d)))
    assert d == 1 or len(line.lacks(unseen)) > 40


def test_a_group_left_out_in_closed_form_is_kriging_without_it():
    runs = qmc.Sobol(2, seed=0).random(8) + 1
    values = np.sin(3 * runs @ [[1.0, 2], [2, -1]])
    process = fit_gaussian_process(runs, values)
    K = process.kernel(runs) + process.prior[-1] * np.eye(8)
    system = np.block([[K[2:, 2:], np.ones((6, 1))], [np.ones(6), 0]])
    right = np.vstack([K[2:, :2], np.ones(2)])
    weights = np.linalg.solve(system, right)
    predicted, deviation = process.held_out(values, np.array([0, 0, 1, 2, 3, 4, 5, 6]))
    np.testing.assert_allclose(predicted[:2], weights[:6].T @ values[2:], atol=1e-6)
    variance = K.diagonal()[:2] - np.vecdot(weights.T, right.T)
    np.testing.assert_allclose(deviation[:2] ** 2, variance, rtol=1e-5)
