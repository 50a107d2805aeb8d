import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nirb_core import Linear, Quadratic
from nirb_core.testing import time_grids

SHARES = st.lists(st.floats(-0.05, 1.05), min_size=1, max_size=10).map(np.sort)


@pytest.mark.parametrize(("interpolator", "degree"), [(Linear(), 1), (Quadratic(), 2)])
@given(source=time_grids(min_size=3), shares=SHARES)
def test_polynomials_are_exact_over_uneven_steps(interpolator, degree, source, shares):
    span = source[-1] - source[0]
    W = interpolator.weights(source, source[0] + span * shares)
    powers = np.arange(degree + 1)
    values = ((source[:, None] - source[0]) / span) ** powers
    np.testing.assert_allclose(W @ values, shares[:, None] ** powers, atol=1e-11)


@given(time_grids(min_size=3), st.sampled_from([0.5, 0.01, 0.99]))
def test_interval_m_has_the_parabola_through_the_paper_s_levels(source, share):
    u = np.random.default_rng(0).standard_normal(len(source))
    target = source[:-1] + share * np.diff(source)
    expected = []
    for m, t in enumerate(target, 1):
        levels = [0, 1, 2] if m == 1 else [m - 2, m - 1, m]
        expected.append(np.polynomial.Polynomial.fit(source[levels], u[levels], 2)(t))
    np.testing.assert_allclose(Quadratic().weights(source, target) @ u, expected, atol=1e-10)


@given(time_grids(min_size=2), SHARES)
def test_linear_is_numpy_s_interpolation(source, shares):
    u = np.random.default_rng(0).standard_normal(len(source))
    target = source[0] + (source[-1] - source[0]) * shares.clip(0, 1)
    expected = np.interp(target, source, u)
    np.testing.assert_allclose(Linear().weights(source, target) @ u, expected, atol=1e-10)


@pytest.mark.parametrize(("interpolator", "order"), [(Linear(), 2), (Quadratic(), 3)])
def test_order_of_convergence(interpolator, order):
    target, steps = np.linspace(0, 1, 2001), np.array([20, 40, 80])
    errors = [
        np.abs(interpolator.weights(t, target) @ np.sin(3 * t) - np.sin(3 * target)).max()
        for t in (np.linspace(0, 1, n + 1) for n in steps)
    ]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


def test_the_parabola_falls_back_on_too_few_levels():
    target = np.array([0.25, 1.0])
    line = Quadratic().weights(np.array([0.0, 1.0]), target)
    assert line.toarray().tolist() == [[0.75, 0.25], [0, 1]]
    assert Quadratic().weights(np.array([1.0]), target).toarray().tolist() == [[1], [1]]
