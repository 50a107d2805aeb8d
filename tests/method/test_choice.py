"""The choice among methods, on errors whose truth is known; and the Gaussian process."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc

from nirb_core.method.regressions.gaussian_process import fit_gaussian_process
from nirb_core.method.selection import choose

MARGINS = np.array([1.1, 1, 1.2])


def products(sizes, seed=0, runs=12, values=400, scatter=0.0):
    """Of independent errors with these typical sizes, which `scatter` varies from run to run."""
    random = np.random.default_rng(seed)
    sizes = np.multiply(sizes, random.lognormal(0, scatter, (runs, 1, 1, 3)))
    errors = random.normal(size=(runs, 1, 2, 3, values)) * sizes[..., None] / values**0.5
    return errors @ errors.mT


@pytest.mark.parametrize("best", range(3))
def test_a_clear_winner_stands_alone(best):
    sizes = np.where(np.arange(3) == best, 1e-3, 1e-1)
    assert choose(products(sizes), MARGINS).tolist() == np.eye(3)[best].tolist()


@pytest.mark.parametrize(("first", "weights"), [(5e-6, [0, 1, 0]), (5e-7, [1, 0, 0])])
def test_an_exact_method_is_not_mixed_with_a_nearly_exact_first(first, weights):
    assert choose(products([first, 1e-14, 1]), MARGINS).tolist() == weights


def test_independent_errors_of_one_size_are_averaged():
    assert choose(products([0.01, 0.01, 1]), MARGINS).tolist() == [0.5, 0.5, 0]


def test_a_costlier_method_must_win_by_a_margin():
    same = np.ones((12, 1, 2, 1, 1)) * np.outer(*[[0.0100, 0.0104, 0.0095]] * 2)
    assert choose(same, MARGINS).tolist() == [0, 1, 0]


def test_chance_seldom_gives_weight_to_a_far_worse_method():
    weights = [
        choose(products([0.01, 0.06, 0.06], seed, runs=8, values=2, scatter=0.5), MARGINS)
        for seed in range(100)
    ]
    assert np.mean(weights, axis=0)[0] > 0.97


def family(mu):
    x = np.linspace(0, 1, 40)
    return np.exp(-x / mu[:, :1] ** 0.5) * np.cos(mu[:, 1:] * x)


def design(count, seed):
    return qmc.scale(qmc.Sobol(2, seed=seed).random(count), [0.05, 0], [2, 3])


def test_the_process_interpolates_and_beats_a_tuned_rbf():
    runs, unseen = design(16, 0), design(64, 1)
    process = fit_gaussian_process(runs, family(runs))
    dual, offset = process.solve(family(runs))
    np.testing.assert_allclose(process.kernel(runs) @ dual + offset, family(runs), atol=1e-3)

    def error(values):
        return np.median(np.linalg.norm(values - family(unseen), axis=1))

    rivals = [
        RBFInterpolator(scale(runs), family(runs), kernel=kernel)(scale(unseen))
        for kernel in ("cubic", "quintic", "thin_plate_spline")
        for scale in (lambda m: m, lambda m: np.c_[np.log(m[:, 0]), m[:, 1]])
    ]
    assert error(process.kernel(unseen) @ dual + offset) < min(map(error, rivals))


def test_its_closed_form_leave_one_out_is_kriging_without_the_run():
    runs = design(8, 2)
    values = family(runs)
    process = fit_gaussian_process(runs, values)
    K = process.kernel(runs) + process.prior[-1] * np.eye(8)
    system = np.block([[K[1:, 1:], np.ones((7, 1))], [np.ones(7), 0]])
    weights = np.linalg.solve(system, np.append(K[0, 1:], 1))[:7]
    np.testing.assert_allclose(process.held_out(values)[0][0], weights @ values[1:], atol=1e-6)
