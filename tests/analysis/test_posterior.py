import json
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from waves import COARSE, FINE, SPACE, exact, square

import nirb_core as nirb
from nirb_core.analysis.calibration import posterior
from nirb_core.cli.main import main

X = np.linspace(0, 1, 11)
A = np.column_stack([np.ones(11), X])
NOISY = A @ [1, 2] + np.random.default_rng(1).normal(0, 0.1, 11)


def rod(values, space):
    def solve(mu):
        return nirb.Trajectory(nirb.Mesh.grid(X), [0], {"u": [values(**mu)]})

    return nirb.train(solve, solve, nirb.sobol(space, 16), method="basis")


@pytest.fixture(scope="module")
def line():
    return rod(lambda a, b: a + b * X, {"a": (0, 2), "b": (0, 4)})


def stacked(fit):
    return np.column_stack(list(fit.samples.values()))


def test_a_linear_problem_has_its_gaussian_posterior(line):
    fit = nirb.calibrate(line, {"x": X, "value": NOISY, "sigma": 0.1}, posterior=True)
    mean, covariance = np.linalg.lstsq(A, NOISY)[0], 0.01 * np.linalg.inv(A.T @ A)
    white = (stacked(fit) - mean) @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert white.mean(axis=0) == pytest.approx([0, 0], abs=0.07)
    assert np.cov(white.T) == pytest.approx(np.eye(2), abs=0.1)
    assert stats.kstest(white[:, 0], "norm").statistic < 0.04
    assert "90% in" in str(fit)


def test_an_unknown_noise_gives_students_posterior(line):
    fit = nirb.calibrate(line, {"x": X, "value": NOISY}, posterior=True)
    mean, squares = np.linalg.lstsq(A, NOISY)[:2]
    scale = np.sqrt(squares[0] / 9 * np.linalg.inv(A.T @ A)[1, 1])
    ends = np.quantile(fit.samples["b"], [0.05, 0.95])
    assert ends == pytest.approx(stats.t.interval(0.9, 9, mean[1], scale), abs=0.2 * scale)


def test_the_range_cuts_the_posterior(line):
    data = {"x": X, "value": 2 + X, "sigma": 0.1}
    a = nirb.calibrate(line, data, fixed={"b": 1}, posterior=True).samples["a"]
    assert stats.kstest(2 - a, stats.halfnorm(0, 0.1 / np.sqrt(11)).cdf).statistic < 0.04


def test_two_minima_get_their_shares():
    model = rod(lambda a: a**2 * (1 + X), {"a": (-1, 1.2)})
    data = {"x": X, "value": 0.5 * (1 + X), "sigma": 0.1}
    a = nirb.calibrate(model, data, posterior=True).samples["a"]
    assert np.mean(a > 0) == pytest.approx(0.5, abs=0.05)


def test_an_interpolant_that_stays_wrong_is_overruled_by_the_model(line, monkeypatch):
    squares = posterior._Mode.squares
    monkeypatch.setattr(posterior._Mode, "squares", lambda mode, x: 0.4 * squares(mode, x))
    data = {"x": X, "value": NOISY, "sigma": 0.1}
    a = nirb.calibrate(line, data, fixed={"b": 2}, posterior=True).samples["a"]
    assert a.std() == pytest.approx(0.1 / np.sqrt(11), rel=0.08)


def test_the_models_own_error_widens_the_errors_and_the_posterior():
    """On clean data the noise alone would give errors that are far too small."""
    model = nirb.train(FINE, COARSE, nirb.sobol(SPACE, 6), method="basis")
    nodes, times = square(16).points[20::9], np.linspace(0.25, 1, 4)
    x, y = np.tile(nodes, (4, 1)).T
    scores = []
    for mu in nirb.sobol(SPACE, 6, seed=4):
        values = exact(mu, times, nodes).ravel()
        data = {"time": times.repeat(len(nodes)), "x": x, "y": y, "value": values, "sigma": 1e-7}
        fit = nirb.calibrate(model, data, starts=1, posterior=not scores)
        scores += [abs(fit.mu[name] - mu[name]) / fit.standard_errors[name] for name in mu]
        if fit.samples:
            assert stacked(fit).std(axis=0) == pytest.approx(
                [*fit.standard_errors.values()], rel=0.15
            )
    assert max(scores) < 4
    assert np.median(scores) > 0.05


def test_the_command_writes_the_samples_and_a_corner_plot(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line.distill(32).save("m.nirb")
    rows = (f"{x},{value},0.1" for x, value in zip(X, NOISY, strict=True))
    (tmp_path / "m.csv").write_text("\n".join(["x,value,sigma", *rows]))
    words = "calibrate m.nirb m.csv --posterior p.csv --plot p.png --json"
    figures = json.loads(CliRunner().invoke(main, words.split()).stdout)
    samples = np.genfromtxt("p.csv", delimiter=",", names=True)
    assert samples["b"].mean() == pytest.approx(np.linalg.lstsq(A, NOISY)[0][1], abs=0.01)
    assert figures["posterior"]["a"]["std"] == pytest.approx(samples["a"].std())
    assert (tmp_path / "p.png").read_bytes()[1:4] == b"PNG"


def test_a_chain_that_is_too_short_warns(line, monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_STEPS", 400)
    monkeypatch.setattr(posterior, "_LENGTH", 10_000)
    with pytest.warns(nirb.NirbWarning, match="has not converged: the chain is only"):
        nirb.calibrate(line, {"x": X, "value": NOISY}, posterior=True)


def test_the_missing_extra_is_named(line, monkeypatch):
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(nirb.NirbError, match=r"\[posterior\]"):
        nirb.calibrate(line, {"x": X, "value": NOISY}, posterior=True)
