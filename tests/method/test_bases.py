"""The builders against dense linear algebra in the coordinates u @ L, where M = L Lᵀ."""

import weakref
from collections.abc import Sequence

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nirb_core as nirb
from nirb_core import POD, Greedy, PerStepGreedy, PODGreedy
from nirb_core.testing import snapshot_sets

SHARED = [POD, Greedy, PODGreedy]
shared = pytest.mark.parametrize("builder", SHARED)
every = pytest.mark.parametrize("builder", [*SHARED, PerStepGreedy])


def root(products):
    return np.linalg.cholesky(products.mass.toarray())


def modes_at(basis, times):
    modes = basis.modes if basis.steps is None else basis.steps @ basis.modes
    return np.broadcast_to(modes, (times, *modes.shape[-2:]))


def errors(basis, runs, products):
    """Each run's largest L² error of projection, over its largest norm."""
    L = root(products)
    U, V = np.array(runs) @ L, modes_at(basis, len(runs[0])) @ L
    residuals = U - np.einsum("ktm,tmn->ktn", np.einsum("ktn,tmn->ktm", U, V), V)
    worst, size = (np.linalg.norm(x, axis=2).max(axis=1) for x in (residuals, U))
    return worst / np.where(size, size, 1)


def assert_same_span(V, W, atol=1e-7):
    np.testing.assert_allclose(V.T @ V, W.T @ W, atol=atol)


def interval(n, spare_points=0):
    cells = np.column_stack([np.arange(n - 1), np.arange(1, n)])
    return nirb.inner_products(nirb.Mesh(np.linspace(0, 1, n + spare_points), {"line": cells}))


def pulses(n, times, runs):
    """Travelling pulses, whose singular values fall slowly."""
    x, t = np.linspace(0, 1, n), np.linspace(0, 1, times)[:, None]
    return [np.exp(-(((x - speed * t) / 0.03) ** 2)) for speed in np.linspace(0.5, 1, runs)]


@every
@given(snapshots=snapshot_sets(min_rank=1, max_rank=10, smallest=1e-9))
def test_modes_are_orthonormal_in_l2_and_orthogonal_in_h1(builder, snapshots):
    M, K = snapshots.products.mass, snapshots.products.stiffness
    basis = builder(tolerance=0).build(snapshots.runs, snapshots.products)
    scale = abs(K).max() / M.diagonal().min()
    for Phi in modes_at(basis, len(snapshots.runs[0])):
        Phi = Phi[Phi.any(axis=1)]
        np.testing.assert_allclose(Phi @ M @ Phi.T, np.eye(len(Phi)), atol=1e-12)
        H = Phi @ K @ Phi.T
        np.testing.assert_allclose(H, np.diag(np.sort(np.diag(H))), atol=1e-12 * scale)
        projection = M @ Phi.T @ Phi
        np.testing.assert_allclose(projection @ projection, projection, atol=1e-11)


@every
@given(snapshots=snapshot_sets(max_rank=12, smallest=1e-10))
def test_accuracy_goes_far_beyond_a_gram_matrix_s(builder, snapshots):
    basis = builder(tolerance=0).build(snapshots.runs, snapshots.products)
    assert errors(basis, snapshots.runs, snapshots.products).max() < 2e-11


@shared
@given(snapshots=snapshot_sets(max_rank=8, smallest=1e-6))
def test_it_stops_at_the_numerical_rank(builder, snapshots):
    basis = builder(max_modes=20).build(snapshots.runs, snapshots.products)
    L = root(snapshots.products)
    assert len(basis) == snapshots.rank
    assert_same_span(basis.modes @ L, snapshots.span @ L)


@every
@given(
    snapshots=snapshot_sets(min_rank=4, max_rank=12, smallest=1e-8),
    tolerance=st.sampled_from([1e-1, 1e-3, 1e-6]),
)
def test_it_stops_at_the_tolerance_and_no_later(builder, snapshots, tolerance):
    data = snapshots.runs, snapshots.products
    basis = builder(tolerance=tolerance).build(*data)
    assert errors(basis, *data).max() <= 1.02 * tolerance
    if len(basis) > 1:
        fewer = builder(tolerance=tolerance, max_modes=len(basis) - 1).build(*data)
        assert len(fewer) == len(basis) - 1
        assert errors(fewer, *data).max() > 0.9 * tolerance


@given(snapshot_sets(min_rank=3, max_rank=8), st.integers(1, 3))
def test_pod_is_the_truncated_svd(snapshots, N):
    L = root(snapshots.products)
    Vt = np.linalg.svd(np.concatenate(snapshots.runs) @ L)[2]
    modes = POD(max_modes=N, rotate=False).build(snapshots.runs, snapshots.products).modes
    np.testing.assert_allclose(np.abs(modes @ L @ Vt[:N].T), np.eye(N), atol=1e-9)


def gram_schmidt(U, count):
    V = np.empty((0, U.shape[1]))
    for _ in range(count):
        residuals = U - U @ V.T @ V
        worst = max(residuals, key=np.linalg.norm)
        V = np.vstack([V, worst / np.linalg.norm(worst)])
    return V


@given(snapshot_sets(min_rank=4, max_rank=8), st.integers(1, 4))
def test_greedy_is_algorithm_2(snapshots, N):
    L = root(snapshots.products)
    V = gram_schmidt(np.concatenate(snapshots.runs) @ L, N)
    modes = Greedy(max_modes=N, rotate=False).build(snapshots.runs, snapshots.products).modes
    np.testing.assert_allclose(np.abs(modes @ L @ V.T), np.eye(N), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_pod_greedy_is_algorithm_1_in_rounds(seed):
    products, random = interval(30), np.random.default_rng(seed)
    runs, L = random.standard_normal((4, 6, 30)) * random.uniform(1, 9, (4, 1, 1)), root(products)
    U, V, unused = runs @ L, np.empty((0, 30)), []
    sizes = np.linalg.norm(U, axis=2).max(axis=1)
    for n in range(10):
        residuals = U - U @ V.T @ V
        worst = np.linalg.norm(residuals, axis=2).max(axis=1) / sizes if n else sizes
        unused = unused or list(range(4))
        unused.remove(k := max(unused, key=worst.__getitem__))
        V = np.vstack([V, np.linalg.svd(residuals[k])[2][0]])
    modes = PODGreedy(max_modes=10, rotate=False).build(list(runs), products).modes
    np.testing.assert_allclose(np.abs(modes @ L @ V.T), np.eye(10), atol=1e-9)


def test_round_off_does_not_choose_among_runs_from_one_initial_state():
    products, random = interval(30), np.random.default_rng(0)
    runs = 0.1 * random.standard_normal((6, 5, 30))
    runs[:, 0] = random.standard_normal(30)
    build = PODGreedy(max_modes=4, rotate=False).build
    first, *others = (
        build(list(runs * (1 + 1e-14 * random.standard_normal(runs.shape))), products).modes
        for _ in range(5)
    )
    for modes in others:
        assert_same_span(first, modes)


def test_per_step_greedy_is_algorithm_2_at_each_step():
    products, runs = interval(30), np.random.default_rng(0).standard_normal((5, 4, 30))
    runs[:, 0], runs[:, 1] = 0, np.outer(range(5), runs[0, 1])  # steps of rank 0 and 1
    basis, L = PerStepGreedy(max_modes=3).build(list(runs), products), root(products)
    assert basis.steps.any(axis=2).sum(axis=1).tolist() == [0, 1, 3, 3]
    for k, count in enumerate([0, 1, 3, 3]):
        assert_same_span(basis.steps[k] @ basis.modes @ L, gram_schmidt(runs[:, k] @ L, count))


@every
def test_the_rotation_changes_the_modes_and_not_their_span(builder):
    products, runs = interval(40), pulses(40, 6, 3)
    on, off = (
        modes_at(builder(max_modes=3, rotate=rotate).build(runs, products), 6)[1]
        for rotate in (True, False)
    )
    assert_same_span(on, off)
    assert np.abs(np.triu(off @ products.stiffness @ off.T, 1)).max() > 1


def test_pod_stays_near_the_optimum_when_the_frame_is_truncated():
    products, runs = interval(300), pulses(300, 120, 5)
    L = root(products)
    U, V = np.concatenate(runs) @ L, POD(max_modes=8).build(runs, products).modes @ L
    optimum = np.linalg.norm(np.linalg.svd(U, compute_uv=False)[8:])
    assert np.linalg.norm(U - U @ V.T @ V) == pytest.approx(optimum, rel=1e-3)


@every
@pytest.mark.parametrize("tolerance", [1e-2, 1e-9])
def test_the_tolerance_holds_on_long_runs_of_high_rank(builder, tolerance):
    products, runs = interval(300), pulses(300, 120, 3)
    basis = builder(tolerance=tolerance).build(runs, products)
    assert errors(basis, runs, products).max() <= 1.02 * tolerance


@every
def test_a_small_run_counts_as_much_as_a_large_one(builder):
    products, runs = interval(30), np.random.default_rng(0).standard_normal((3, 3, 30))
    runs *= np.array([1e-6, 1, 1e6])[:, None, None]
    basis = builder(tolerance=1e-3).build(list(runs), products)
    assert errors(basis, runs, products).max() <= 1e-3


@shared
def test_noise_stops_at_64_modes_by_default(builder):
    runs = list(np.random.default_rng(0).standard_normal((3, 80, 260)))
    products = interval(260)
    Phi = builder().build(runs, products).modes
    np.testing.assert_allclose(Phi @ products.mass @ Phi.T, np.eye(64), atol=1e-12)


@shared
def test_points_that_no_cell_uses_add_no_mode(builder):
    products, runs = interval(4, 3), np.random.default_rng(0).standard_normal((2, 6, 7))
    Phi = builder().build(list(runs), products).modes
    np.testing.assert_allclose(Phi @ products.mass @ Phi.T, np.eye(4), atol=1e-12)


@every
def test_runs_are_read_once_and_one_at_a_time(builder):
    runs, read = pulses(50, 10, 4), []

    class OnDisk(Sequence):
        def __len__(self):
            return len(runs)

        def __iter__(self):
            return map(self.__getitem__, range(len(runs)))

        def __getitem__(self, k):
            assert all(reference() is None for reference in read)
            read.append(weakref.ref(run := runs[k].copy()))
            return run

    builder().build(OnDisk(), interval(50))
    assert len(read) == len(runs) + 1  # the first is also checked for an offset


@pytest.mark.parametrize(
    "option", [{"max_modes": 0}, {"max_modes": 2.5}, {"tolerance": 1}, {"tolerance": np.nan}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(nirb.InputError, match=next(iter(option))):
        PODGreedy(**option)
