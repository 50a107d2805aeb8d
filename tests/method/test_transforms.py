"""The transforms of the parameters are safe on the whole closed range."""

import attrs
import numpy as np
import pytest
from scipy.stats import qmc

from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.regressions.gaussian_process import fit_gaussian_process


def design(bounds, seed, count=16):
    return qmc.scale(qmc.Sobol(2, seed=seed).random(count), *bounds)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("low", [0, -0.01, 1e-9])
@pytest.mark.parametrize("slope", [0, 0.5])
def test_values_and_slopes_are_right_at_the_end_of_a_range(seed, low, slope):
    bounds = np.array([[0.1, low], [0.6, 1]])
    runs = design(bounds, seed)
    process = fit_gaussian_process(runs, 1 / (1.2 - runs[:, :1]) + slope * runs[:, 1:], bounds)
    dual, offset = process.solve(1 / (1.2 - runs[:, :1]) + slope * runs[:, 1:])
    end = np.array([[0.2, low]])
    assert (process.kernel(end) @ dual + offset).item() == pytest.approx(1 + slope * low, abs=5e-3)
    assert process.gradient(end)[0, :, 1] @ dual[:, 0] == pytest.approx(slope, abs=0.05)
    assert separations(unit_cube(runs, bounds), end).sum(axis=2).min() < 0.4**2


def test_a_fast_change_near_zero_is_still_followed():
    bounds = np.array([[0.0, 1], [100, 2]])
    runs, unseen = design(bounds, 0, 32), design(bounds, 1)
    process = fit_gaussian_process(runs, np.log(runs[:, :1] + 4) * runs[:, 1:], bounds)
    dual, offset = process.solve(np.log(runs[:, :1] + 4) * runs[:, 1:])
    exact = np.log(unseen[:, :1] + 4) * unseen[:, 1:]
    np.testing.assert_allclose(process.kernel(unseen) @ dual + offset, exact, rtol=3e-3)


def test_the_bounds_of_ordinary_ranges_change_nothing():
    bounds = np.array([[0.5, -1], [9, 1]])
    runs = design(bounds, 0)
    values = np.cos(runs[:, 1:]) / runs[:, :1]
    fits = (attrs.astuple(fit_gaussian_process(runs, values, b)) for b in (None, bounds))
    for plain, bounded in zip(*fits, strict=True):
        np.testing.assert_array_equal(plain, bounded)
