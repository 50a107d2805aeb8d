"""The estimate holds when things go wrong: odd coarse runs, poor designs, the ends of ranges."""

import warnings

import drawn
import numpy as np
import pytest

import nirb_core as nirb
from nirb_heat_p1 import CoarseHeat, Heat

TIMES = np.linspace(0, 1, 6)


def solvers(u, levels=(60, 12)):
    """The fine and the coarse solver of the closed form `u(x, t, h, **mu)`."""

    def solver(cells):
        x = np.linspace(0, 1, cells + 1)
        mesh = nirb.Mesh.grid(x)
        return lambda mu: nirb.Trajectory(mesh, TIMES, {"u": u(x, TIMES[:, None], 1 / cells, **mu)})

    return [solver(cells) for cells in levels]


def error_and_ratio(model, fine, mu):
    prediction = model.predict(mu)
    error = drawn.true_errors(prediction, fine(mu))[0, 0]
    return error, prediction.estimate.l2 / error


def even(x, t, h, k, q):
    return q * np.exp(-(k + h) * t * 4 * (x - 0.5) ** 2) * (1 + t)


POINTS = nirb.sobol({"k": (1, 3), "q": (0.5, 1)}, 8)
BEYOND = {"k": 2, "q": 0.999}  # above the q of every training point


@pytest.mark.parametrize("method", ["basis", "local"])
def test_a_coarse_run_that_blows_up_is_counted_and_named(method):
    def u(x, t, h, k, q):
        return even(x, t, h, k, q) + (q > 0.995 and h > 0.05) * 100 * t**8 * np.cos(np.pi * x / h)

    fine, coarse = solvers(u)
    model = nirb.train(fine, coarse, POINTS, method=method)
    with pytest.warns(nirb.NirbWarning, match="q=0.999.*unstable"):
        error, ratio = error_and_ratio(model, fine, BEYOND)
    assert error > 1
    assert ratio > 1 / 4
    with pytest.warns(nirb.NirbWarning, match="unstable"):
        model.function("mean(u)")([[2, 0.7], [2, 0.999]])


@pytest.mark.parametrize("size", [0.3, 0.01])
@pytest.mark.parametrize("offset", [0, 300])
def test_a_pattern_that_training_never_saw_is_counted_and_named(size, offset, tmp_path):
    def u(x, t, h, k, q):
        return offset + even(x, t, h, k, q) + (q > 0.995) * size * t * np.cos(np.pi * x)

    fine, coarse = solvers(u, (60, 30))
    nirb.train(fine, coarse, POINTS, method="basis").save(tmp_path / "m.nirb")
    with pytest.warns(nirb.NirbWarning, match="no coarse run of training shows"):
        _, ratio = error_and_ratio(nirb.load(tmp_path / "m.nirb", coarse=coarse), fine, BEYOND)
    assert 1 / 3 < ratio < 3


def test_the_local_method_knows_of_a_new_pattern_too():
    def u(x, t, h, k, q):
        return even(x, t, h, k, q) + max(q - 0.995, 0) ** 0.5 * t * np.cos(3 * np.pi * x)

    fine, coarse = solvers(u)
    model = nirb.train(fine, coarse, POINTS, method="local")
    with pytest.warns(nirb.NirbWarning, match="no coarse run of training shows"):
        assert error_and_ratio(model, fine, BEYOND)[1] > 1 / 3


def test_the_result_of_other_parameters_is_noticed():
    fine, coarse = solvers(even)
    model = nirb.train(fine, coarse, POINTS, method="basis")
    points = nirb.sobol(model.space, 8, seed=1)
    for mu, other in zip(points, points[::-1], strict=True):
        assert model.predict(mu, coarse_result=coarse(mu)).estimate == model.predict(mu).estimate
        with pytest.warns(nirb.NirbWarning, match="solved at these parameters"):
            prediction = model.predict(mu, coarse_result=coarse(other))
        error = drawn.true_errors(prediction, fine(mu))[0, 0]
        assert 1 / 3 < prediction.estimate.l2 / error < 3


def test_a_point_beside_a_line_of_runs_is_warned_of():
    fine, coarse = solvers(even)
    line = [{"k": 1 + 2 * s, "q": 0.5 + s / 2} for s in np.linspace(0, 1, 10)]
    model = nirb.train(fine, coarse, line, method="parameters")
    assert "on a line" in str(model.verdict)
    assert error_and_ratio(model, fine, {"k": 2, "q": 0.75})[0] < 1e-4
    with pytest.warns(nirb.NirbWarning, match="on a line"):
        model.predict({"k": 2, "q": 0.8})
    assert "on a line" in drawn.quietly(nirb.sensitivity, model, "mean(u)", samples=64)[1][0]


@pytest.mark.parametrize("method", ["basis", "parameters", "local"])
def test_runs_that_differ_by_an_idle_parameter_do_not_flatter_the_errors(method):
    def u(x, t, h, k, weak):
        return np.exp(-(k + 2 * h) * t) * np.sin(k * (4 * x - t)) * (1 + 1e-6 * weak)

    fine, coarse = solvers(u)
    ks = np.linspace(0.5, 2, 5)
    pairs = [{"k": k, "weak": low + k / 10} for k in ks for low in (0, 0.7)]
    model = nirb.train(fine, coarse, pairs, method=method)
    each = [error_and_ratio(model, fine, {"k": k, "weak": 0.5}) for k in (0.7, 1.05, 1.4, 1.8)]
    error, ratio = np.median(each, axis=0)
    assert 1 / 3 < ratio < 10
    assert model.verdict.median.l2 > error / 3


def test_a_run_that_is_zero_does_not_erase_the_estimate():
    def u(x, t, h, load):
        return load * np.exp(-(1 + 2 * h) * t) * np.sin((3 + load / 4) * x * (1 + t))

    fine, coarse = solvers(u)
    loads = [{"load": load} for load in np.linspace(0, 2, 7)]
    model = nirb.train(fine, coarse, loads, method="parameters", basis=nirb.POD(max_modes=2))
    for load in 0.05, 0.2, 1.15:
        assert 1 / 3 < error_and_ratio(model, fine, {"load": load})[1] < 3


def test_a_distilled_model_is_right_in_every_decade_and_at_zero():
    def u(x, t, h, k, c):
        return np.sin(3 * x + np.log10(k) * (1 + t) / 2) * (1 + h * x) + 0.1 * c * x

    fine, coarse = solvers(u)
    table = [{"k": k, "c": n * 5 % 16 / 15} for n, k in enumerate(np.geomspace(1e-4, 1e2, 16))]
    fast = nirb.train(fine, coarse, table, method="basis").distill(96)
    for k in 2e-4, 3e-3, 0.05, 30:
        error, ratio = error_and_ratio(fast, fine, {"k": k, "c": 0})
        assert error < 5e-3
        assert ratio > 0.1


def test_beside_a_jump_a_distilled_model_knows_its_error():
    def u(x, t, h, k, q):
        return even(x, t, h, k, q) + (k > 2.1) * np.cos(np.pi * x)

    fine, coarse = solvers(u)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This problem does not distil well")
        fast = nirb.train(fine, coarse, nirb.sobol(POINTS.space, 12), method="basis").distill(128)
    for k, q in np.random.default_rng(0).uniform([2.05, 0.5], [2.15, 1], (40, 2)):
        assert error_and_ratio(fast, fine, {"k": k, "q": q})[1] > 0.1


def test_unstable_fine_runs_are_named_though_the_coarse_ones_are_rough():
    def u(x, t, h, nu):
        layer = np.exp(-x / 0.03) * min(1 / (30 * h), 1)
        return t * (0.2 * np.sin(nu * x) + layer + (h < 0.05 and nu > 4) * 1e3 * np.cos(nu * x / h))

    points = nirb.grid({"nu": [1.1, 1.9, 2.7, 3.5, 4.375, 4.875]})
    verdict = str(nirb.train(*solvers(u), points, method="basis").verdict)
    assert "nu=4." in verdict
    assert "refine their mesh" not in verdict


def test_an_error_at_the_floor_of_the_basis_is_not_counted_twice():
    fine, space = Heat(20, 0.05), nirb.ParameterSpace({"mu": (0.5, 9.5)}, log=["mu"])
    model = nirb.train(fine, CoarseHeat(5, 0.2), nirb.grid({"mu": np.geomspace(0.5, 9.5, 10)}))
    cases = nirb.validate(model, fine, nirb.sobol(space, 8, seed=3)).cases
    assert 0.8 < np.median([case.estimate.h1 / case.rectified.h1 for case in cases]) < 2.2


def test_drawn_problems_are_not_misjudged_in_silence():
    """benchmarks/estimate.py does the same on 200 problems."""
    outcomes = [
        (problem.seed, drawn.outcome(model, problem, count=6))
        for problem in (drawn.draw(seed) for seed in range(8, 14))
        for model in drawn.models(problem, drawn.METHODS[1:]).values()
    ]
    misled, warned = (np.hstack([getattr(o, k) for _, o in outcomes]) for k in ("misled", "warned"))
    assert (misled & ~warned).mean() < 0.02
    assert warned[~misled].mean() < 0.05
    smooth = np.hstack([o.ratios.ravel() for seed, o in outcomes if seed % 2 == 0])
    assert np.mean(np.abs(np.log(smooth[np.isfinite(smooth)])) < np.log(3)) > 0.8
    assert np.median([(o.scores <= 1).mean() for _, o in outcomes]) > 0.95


@pytest.mark.parametrize("method", ["basis", "local"])
def test_a_coarse_run_that_rings_in_its_first_steps_is_counted_and_named(method):
    def solver(cells):
        x, t = np.linspace(0, 1, cells + 1), np.linspace(0, 1, 41)

        def solve(mu):
            u = even(x, t[:, None], 1 / cells, **mu)
            u[1:3] += (cells < 20 and mu == BEYOND) * np.outer([2, -1], (-1) ** np.arange(len(x)))
            return nirb.Trajectory(nirb.Mesh.grid(x), t, {"u": u})

        return solve

    model = nirb.train(solver(40), solver(12), POINTS, method=method)
    with pytest.warns(nirb.NirbWarning, match="that no coarse run of training shows"):
        assert error_and_ratio(model, solver(40), BEYOND)[1] > 0.3


def test_an_output_is_no_surer_than_the_field_that_it_is_taken_from():
    def stalled(x, t, h, k, q):
        return even(x, t, h, k, q) * (h < 0.05 or q != BEYOND["q"])

    (fine, coarse), outputs = solvers(stalled), {"end": "last(at(u, 0.5))"}
    model = nirb.train(fine, coarse, POINTS, method="local", outputs=outputs)
    with pytest.warns(nirb.NirbWarning, match="the coarse run"):
        end = model.predict(BEYOND).outputs["end"]
    assert end.low < fine(BEYOND)["u"][-1, 30] < end.high


def test_the_intervals_of_a_distilled_model_count_its_interpolation():
    fine, coarse = solvers(lambda x, t, h, k, w: np.exp(-(k + h) * t) * (1.2 + np.sin(w * x - t)))
    space, outputs = {"k": (0.2, 2), "w": (1, 8)}, {"end": "last(at(u, 0.9))"}
    model = nirb.train(fine, coarse, nirb.sobol(space, 16), method="basis", outputs=outputs)
    fast, held = model.distill(32), []
    for mu in nirb.sobol(space, 30, seed=3):
        end = fast.predict(mu).outputs["end"]
        held.append(end.low < fine(mu)["u"][-1, 54] < end.high)
    assert np.mean(held) > 0.85


def test_a_coarse_run_that_blew_up_does_not_spoil_an_archive():
    (fine, coarse), points = solvers(even), nirb.sobol({"k": (1, 3), "q": (0.5, 1)}, 24)
    runs = [coarse(mu) for mu in points]
    runs[12] = nirb.Trajectory(runs[12].mesh, TIMES, {"u": 1e4 * runs[12]["u"]})
    with pytest.warns(nirb.NirbWarning, match="1 of the coarse runs are left out"):
        model = nirb.fit(
            [fine(mu) for mu in points[:8]] + [None] * 16, runs, points, method="basis"
        )
    assert error_and_ratio(model, fine, {"k": 2, "q": 0.7})[0] < 1e-3
