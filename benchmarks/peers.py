"""nirb beside surrogates that interpolate in the parameters, on the same fine runs."""

import itertools
import warnings

import numpy as np
from pages import STORE, fill, table
from problems import COARSE, DESIGNS, FINE, PAPER_POINT, UNSEEN, medians, model
from pymor.algorithms.ml.vkoga import GaussianKernel, VKOGARegressor
from pymor.core.logger import set_log_levels
from pymor.parameters.base import Mu
from pymor.reductors.data_driven import DataDrivenReductor
from scipy.interpolate import RBFInterpolator

import nirb_core as nirb
from nirb_core.model.model import predictor_of
from nirb_core.protocols.recipes import as_component
from nirb_core.running.runner import Runner
from nirb_core.training.grids import operators_of
from nirb_core.training.pairs import run_pairs
from nirb_core.training.projection import project_runs

WIDTHS = (0.25, 0.5, 1, 2, 4, 8)
STRETCHES = (0.15, 0.4, 1)  # of α's axis, along which the solutions change least


def main():
    set_log_levels({"pymor": "ERROR"})
    rows = []
    for name in DESIGNS:
        ours = model(name)
        result = nirb.validate(ours, FINE, UNSEEN, store=STORE)
        pod = nirb.train(FINE, COARSE, ours.points, basis="pod", rectifier="none", store=STORE)
        known, unseen = _measured(pod, ours.points), _measured(pod, UNSEEN)
        found = [
            ("nirb", [result.median.h1, result.worst.h1], lambda m=ours: m.predict(PAPER_POINT))
        ]
        for label, family in (("pyMOR, data-driven", _pymor), ("POD with RBF", _rbf)):
            found.append((label, *_best(family(known), unseen, pod)))
        seconds = medians(*(work for *_, work in found), rounds=30)
        for (label, errors, _), time in zip(found, seconds, strict=True):
            rows.append(
                [
                    name * (label == "nirb"),
                    label,
                    *(f"{e:.1e}" for e in errors),
                    f"{1e3 * time:.2f}",
                ]
            )
    fill(
        "benchmarks.md",
        "peers",
        table(["Design, runs", "Method", "Median", "Worst", "Online, ms"], rows),
    )


def _measured(pod, points):
    with Runner(STORE) as runner:
        pairs = run_pairs(
            runner, as_component("fine", FINE), as_component("coarse", COARSE), points
        )
        predictor = predictor_of(pod)
        data = predictor.data
        return project_runs(
            pairs.fine, pairs.coarse, data.fields, operators_of(data.grids), predictor.time_transfer
        )


def _best(surrogates, unseen, pod):
    """The best median and the best worst error of any setting, judged on the unseen runs."""
    scores = []
    for predict in surrogates:
        alpha = np.array([predict(mu) for mu in unseen.parameters])
        errors = unseen.relative(unseen.errors(alpha, predictor_of(pod).norms)).max(axis=1)[:, 1]
        scores.append((np.median(errors), errors.max(), predict))
    median, _, predict = min(scores, key=lambda score: score[0])
    mu = np.array(list(PAPER_POINT.values()))
    return [median, min(score[1] for score in scores)], lambda: predict(mu)


def _scalings():
    """Maps of the parameters to about the unit cube, with α by its value, root or logarithm."""
    for f, stretch in itertools.product((np.log, np.sqrt, np.positive), STRETCHES):
        width = (f(0.05) - f(0.001)) / stretch
        yield lambda mu, f=f, width=width: np.array([mu[0] / 2, mu[1] / 3, f(mu[2]) / width])


def _rbf(known):
    settings = [(kernel, 1) for kernel in ("thin_plate_spline", "cubic", "quintic")]
    settings += [(kernel, 1 / w) for kernel in ("gaussian", "multiquadric") for w in WIDTHS]
    for scale, (kernel, epsilon) in itertools.product(_scalings(), settings):
        try:
            x = [scale(mu) for mu in known.parameters]
            rbf = RBFInterpolator(x, known.fine, kernel=kernel, epsilon=epsilon)
        except np.linalg.LinAlgError:
            continue
        yield lambda mu, rbf=rbf, scale=scale: rbf(scale(mu)[None])[0]


def _pymor(known):
    runs, times, _ = known.fine.shape
    mean = known.fine.mean(axis=0)
    for scale, width in itertools.product(_scalings(), WIDTHS):
        regressor = VKOGARegressor(GaussianKernel(width), max_centers=runs, tol=1e-12, reg=1e-10)
        parameters, snapshots = (
            [Mu(x=scale(mu)) for mu in known.parameters],
            np.concatenate(known.fine - mean),
        )
        with warnings.catch_warnings(action="ignore"):
            rom = DataDrivenReductor(
                parameters, snapshots, regressor, T=5.0, time_vectorized=True
            ).reduce()
        yield (
            lambda mu, rom=rom, scale=scale: mean + rom.solve(Mu(x=scale(mu))).to_numpy().T[:times]
        )


if __name__ == "__main__":
    main()
