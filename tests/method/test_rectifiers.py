"""The rectifiers against the normal equations, and against leaving runs out by brute force."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nirb_core import Coefficients, Global, Identity, InputError, PerStep, Windowed
from nirb_core.method.metric import balanced, run_sizes, score
from nirb_core.method.two_grid.rectifiers.ridge import RELATIVE_DELTAS

SEEDS, COUNTS = st.integers(0, 999), st.integers(1, 6)
DELTAS = st.sampled_from([1e-4, 0.1, 30])


def noisy(seed, runs, times, sizes, noise=0.1):
    """B = A R + noise."""
    random, N = np.random.default_rng(seed), sum(sizes)
    A = random.standard_normal((runs, times, N))
    B = A @ (np.eye(N) + 0.3 * random.standard_normal((N, N)))
    B += noise * random.standard_normal(A.shape)
    return Coefficients(A, B, random.random((runs, 2)), np.diag(np.arange(N) + 1.0), sizes)


def rectified(rectifier, training, test):
    return rectifier.apply(rectifier.fit(training), test.coarse, test.parameters)


def in_units(training, units):
    return attrs.evolve(training, coarse=training.coarse * units, fine=training.fine * units)


def ridge(A, B, delta):
    return np.linalg.solve(A.T @ A + delta * np.eye(A.shape[1]), A.T @ B)


@given(SEEDS, COUNTS, COUNTS, COUNTS, DELTAS)
def test_a_numeric_delta_is_the_paper_s_formula(seed, runs, times, N, delta):
    training, test = noisy(seed, runs, times, (N, 1)), noisy(seed + 1, 2, times, (N, 1))
    A, B = training.coarse, training.fine
    steps = [test.coarse[:, n] @ ridge(A[:, n], B[:, n], delta) for n in range(times)]
    result = rectified(PerStep(delta=delta), training, test)
    np.testing.assert_allclose(result, np.stack(steps, axis=1), atol=1e-8)
    R = ridge(np.concatenate(A), np.concatenate(B), delta)
    result = rectified(Global(delta=delta), training, test)
    np.testing.assert_allclose(result, test.coarse @ R, atol=1e-8)


@given(SEEDS, COUNTS, COUNTS, st.sampled_from([1, 1e-9, 1e9]))
def test_delta_zero_recovers_independent_training_runs(seed, runs, times, unit):
    for rectifier, samples in [(PerStep(delta=0), runs), (Global(delta=0), runs * times)]:
        training, units = noisy(seed, runs, times, (samples, 1)), np.r_[[1] * samples, unit]
        scaled = in_units(training, units)
        result = rectified(rectifier, scaled, scaled) / units
        np.testing.assert_allclose(result, training.fine, atol=1e-9)


@pytest.mark.parametrize("rectifier", [PerStep(delta=0), Global(delta=0)], ids=repr)
def test_delta_zero_keeps_the_digits_that_the_normal_equations_lose(rectifier):
    training = noisy(0, 6, 1, (6,))
    U, _, Vt = np.linalg.svd(training.coarse[:, 0])
    A = (U * np.geomspace(1, 1e-10, 6) @ Vt)[:, None]
    training = attrs.evolve(training, coarse=A)
    np.testing.assert_allclose(rectified(rectifier, training, training), training.fine, atol=1e-4)


@pytest.mark.parametrize("rectifier", [PerStep(delta=0), Global(delta=0)], ids=repr)
def test_delta_zero_with_a_repeated_run_is_the_pseudo_inverse(rectifier):
    training, test = noisy(0, 3, 1, (5,)).take([0, 1, 2, 2]), noisy(1, 2, 1, (5,))
    R = np.linalg.pinv(training.coarse[:, 0], rcond=1e-12) @ training.fine[:, 0]
    np.testing.assert_allclose(rectified(rectifier, training, test), test.coarse @ R, atol=1e-10)


@given(SEEDS, st.integers(2, 8), COUNTS, st.sampled_from([0.03, 0.5]))
def test_the_automatic_delta_is_the_best_under_brute_force_leave_one_out(seed, runs, N, noise):
    training, test = noisy(seed, runs, 3, (N,), noise), noisy(seed + 1, 2, 3, (N,))
    A, B, W = training.coarse, training.fine, balanced(training, order=1)

    def predict(share, kept, coarse):
        # Least squares on [A; √δ I], so that the smallest δ stay accurate.
        steps = []
        for n in range(3):
            damping = np.sqrt(share) * np.linalg.norm(A[:, n], 2) * np.eye(N)
            system = np.vstack([A[kept, n], damping]), np.vstack([B[kept, n], 0 * damping])
            steps.append(coarse[..., n, :] @ np.linalg.lstsq(*system, rcond=1e-13)[0])
        return np.stack(steps, axis=-2)

    def left_out(share):
        errors = [predict(share, np.arange(runs) != k, A[k]) - B[k] for k in range(runs)]
        return score(np.linalg.norm(errors @ W, axis=2).T, run_sizes(training, W))

    scores = np.array([left_out(share) for share in RELATIVE_DELTAS])
    result = rectified(PerStep(), training, test)
    assert any(
        np.allclose(result, predict(share, slice(None), test.coarse), atol=1e-6)
        for share in RELATIVE_DELTAS[scores <= scores.min() * (1 + 1e-4)]
    )


@pytest.mark.parametrize("rectifier", [PerStep(), Global()], ids=repr)
def test_the_automatic_delta_learns_an_exact_map(rectifier):
    runs = noisy(0, 12, 4, (3, 2), noise=0)
    training, test = runs.take(range(9)), runs.take(range(9, 12))
    np.testing.assert_allclose(rectified(rectifier, training, test), test.fine, atol=1e-9)


@pytest.mark.parametrize(("kind", "runs", "times"), [(PerStep, 12, 6), (Global, 6, 2)])
def test_the_automatic_delta_damps_noise(kind, runs, times):
    def error(rectifier, seed):
        data = noisy(seed, 40, times, (11,), noise=1)
        training, test = data.take(range(runs)), data.take(range(runs, 40))
        return np.linalg.norm(rectified(rectifier, training, test) - test.fine)

    assert np.median([error(kind(), s) / error(kind(delta=0), s) for s in range(9)]) < 0.7


@pytest.mark.parametrize("rectifier", [PerStep(), Global(), Windowed()], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_units_and_the_order_of_the_runs_do_not_matter(rectifier, seed):
    training, test = noisy(seed, 8, 4, (2, 3), noise=0.3), noisy(seed + 1, 2, 4, (2, 3))
    units, order = np.repeat([1e-9, 1e9], (2, 3)), np.random.default_rng(seed).permutation(8)
    other = rectified(rectifier, in_units(training, units).take(order), in_units(test, units))
    np.testing.assert_allclose(other / units, rectified(rectifier, training, test), atol=1e-6)


@pytest.mark.parametrize("rectifier", [PerStep(), Global(), Windowed()], ids=repr)
@pytest.mark.parametrize("sizes", [(2, 0), (0,)])
def test_a_field_may_have_no_modes(rectifier, sizes):
    training = noisy(0, 6, 3, sizes, noise=0)
    result = rectified(rectifier, training, training)
    np.testing.assert_allclose(result, training.fine, atol=1e-3, strict=True)


def test_none_returns_the_coarse_coefficients():
    training = noisy(0, 3, 2, (2,))
    np.testing.assert_array_equal(rectified(Identity(), training, training), training.coarse)


@pytest.mark.parametrize("delta", [-1, np.inf, "Auto", True, None])
def test_a_bad_delta_is_named(delta):
    with pytest.raises(InputError, match='delta must be "auto" or a number'):
        PerStep(delta=delta)
