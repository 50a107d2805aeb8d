"""Learning an output from arrays: against refits, and against functions known in closed form."""

import numpy as np
import pytest
from scipy.stats import qmc

from nirb_core.outputs.kriging import fit_kriging
from nirb_core.outputs.learning import Table, fit_routes, predicted


def park(x):
    """Park's second function in four parameters, and a cheaper one that is no multiple of it."""
    fine = 2 / 3 * np.exp(x[:, 0] + x[:, 1]) - x[:, 3] * np.sin(x[:, 2]) + x[:, 2]
    return fine[:, None], (1.2 * fine - 1 + 0.1 * np.sin(3 * x[:, 0] * x[:, 3]))[:, None]


@pytest.mark.parametrize("guided", [False, True])
def test_leaving_out_in_closed_form_equals_a_refit(guided):
    X = qmc.Sobol(4, rng=0).random(16)[:9]
    Y, G = park(X)
    _, held_out, deviations = fit_kriging(X, Y, G if guided else None)
    for k in 0, 5:
        keep = np.arange(9) != k
        refit = fit_kriging(X[keep], Y[keep], G[keep] if guided else None)[0]
        mean, deviation = refit.predict(X[[k]], G[[k]])
        # The refit keeps fewer kernels.
        assert abs(mean[0] - held_out[k]) < 0.3 * deviations[k]
        assert deviation[0] == pytest.approx(deviations[k], rel=0.3)


@pytest.mark.parametrize("runs", [8, 20])
def test_intervals_hold_the_truth_and_are_narrow(runs):
    rows = []
    for seed in range(8):
        X = qmc.Sobol(4, rng=seed).random(64)
        Y, G = park(X)
        routes = fit_routes(Table(X[:runs], Y[:runs], {"coarse": G[:runs]}))
        value, low, high = predicted(routes, X[runs:], {"coarse": G[runs:]}.get, np.inf)
        rows.append([abs(value - Y[runs:]), (high - low) / 2, (low < Y[runs:]) & (Y[runs:] < high)])
    errors, halves, held = np.concatenate(rows, axis=1)
    assert held.mean() > 0.9
    assert np.median(halves) < 6 * np.median(errors) < 0.15


@pytest.mark.parametrize("best", ["field", "coarse", "parameters"])
def test_the_route_that_errs_least_comes_first(best):
    X = qmc.Sobol(2, rng=0).random(16)
    rough, noise = np.sin(40 * X[:, :1]), np.random.default_rng(0).normal(size=(2, 16, 1))
    Y = 3 + X[:, 1:] + (best != "parameters") * rough
    held_out = Y + noise[0] * (1e-6 if best == "field" else 0.3)
    coarse = 2 * Y + X[:, :1] + noise[1] * (best != "coarse")
    routes = fit_routes(Table(X, Y, {"field": Y, "coarse": coarse}, held_out))
    assert next(iter(routes)) in {best, "coarse" if best == "parameters" else best}
    assert abs(routes[best].held_out - Y).max() < 1e-2


def test_a_series_that_spans_decades_is_right_where_it_is_small():
    X, t = qmc.Sobol(2, rng=0).random(32), np.array([0.1, 0.3, 1])
    Y = (1 + X[:, 1:]) * np.exp(-(1 + X[:, :1]) / t)
    value, low, high = predicted(fit_routes(Table(X[:16], Y[:16], {})), X[16:], {}.get, np.inf)
    assert np.median(abs(value / Y[16:] - 1), axis=0).max() < 0.1
    assert ((low < Y[16:]) & (Y[16:] < high)).mean() > 0.85


@pytest.mark.parametrize("guides", [(), ("coarse",), ("field",)])
def test_a_crossing_beyond_the_end_is_infinite(guides):
    X = np.linspace(0, 1, 12)[:, None]

    def time(x):
        return np.where(x < 0.7, 3 + 10 * x, np.inf)

    table = Table(X, time(X), dict.fromkeys(guides, time(X)), time(X), end=10)
    routes, at = fit_routes(table), np.array([[0.33], [0.9]])
    value, low, high = predicted(routes, at, lambda _: time(at), table.end)
    assert value.ravel() == pytest.approx([6.3, np.inf], rel=1e-2)
    assert low[0] - 1e-9 < 6.3 < high[0] + 1e-9 < 7 and 9 < low[1] <= 10 and high[1] == np.inf
    assert table.relative_errors(next(iter(routes.values())).held_out).max() < 0.05


def test_a_constant_and_a_table_of_many_runs():
    X = qmc.Sobol(4, rng=0).random(128)
    for constant in 0, 7:
        routes = fit_routes(Table(X[:6], np.full((6, 1), constant), {"coarse": np.ones((6, 1))}))
        found = predicted(routes, X[6:7], lambda _: np.ones((1, 1)), np.inf)
        assert np.ravel(found) == pytest.approx([constant] * 3)
    Y = park(X)[0]
    value = predicted(fit_routes(Table(X[:100], Y[:100], {})), X[100:], {}.get, np.inf).value
    assert abs(value - Y[100:]).max() < 0.02


def test_the_deviation_of_a_smooth_output_is_not_round_off():
    X = np.random.default_rng(0).random((96, 2))
    kriging = fit_kriging(X, np.sin(X @ [[1.0], [0.5]]), None)[0]
    distance = kriging.distance(0.5 + np.linspace(0, 1e-3, 20)[:, None] * [1, 1])
    assert distance.max() < 1.05 * distance.min()
