"""nirb beside surrogates that interpolate in the parameters, on the same fine runs."""

import functools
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
from scipy.linalg import block_diag

import nirb_core as nirb
from nirb_core.model.model import predictor_of
from nirb_core.protocols.recipes import as_component
from nirb_core.running.runner import Runner

WIDTHS = (0.25, 0.5, 1, 2, 4, 8)
STRETCHES = (0.15, 0.4, 1)  # of α's axis, along which the solutions change least
PROBE = (0.3, 0.6)


def main():
    rows = []
    for name in DESIGNS:
        ours = model(name)
        result = nirb.validate(ours, FINE, UNSEEN, store=STORE)
        found = [
            ("nirb", [result.median.h1, result.worst.h1], lambda m=ours: m.predict(PAPER_POINT))
        ]
        found += [row[:3] for row in rivals(ours.points, PEERS)]
        seconds = medians(*(work for *_, work in found), rounds=30)
        for (label, errors, _), time in zip(found, seconds, strict=True):
            figures = [*(f"{e:.1e}" for e in errors), f"{1e3 * time:.2f}"]
            rows.append([name * (label == "nirb"), label, *figures])
    header = ["Design, runs", "Method", "Median", "Worst", "Online, ms"]
    fill("benchmarks.md", "peers", table(header, rows))


def rivals(points, families):
    """For each family: its label, its errors, a prediction, and one of u1 at `PROBE` alone.

    The errors are the best median and the best worst case of any setting, on the unseen runs.
    """
    set_log_levels({"pymor": "ERROR"})
    pod = nirb.train(FINE, COARSE, points, basis="pod", rectifier="none", store=STORE)
    known, unseen, predictor = _Runs(pod, points), _Runs(pod, UNSEEN), predictor_of(pod)
    at_probe = predictor.fine_space.modes_at("u1", [PROBE])[:, 0]
    probed, mu = known.fine[..., : len(at_probe)] @ at_probe, np.array([*PAPER_POINT.values()])
    for label, family in families.items():
        scores = []
        for fit, scale in itertools.product(family(), _scalings()):
            x = np.array([scale(row) for row in known.parameters])
            try:
                with warnings.catch_warnings(action="ignore"):
                    predict = fit(x, known.fine)
            except np.linalg.LinAlgError:
                continue
            alpha = np.array([predict(scale(row)) for row in unseen.parameters])
            errors = unseen.errors(alpha)
            scores.append((np.median(errors), errors.max(), fit, x, scale(mu)))
        median, _, fit, x, at = min(scores, key=lambda score: score[0])
        with warnings.catch_warnings(action="ignore"):
            works = [functools.partial(fit(x, values), at) for values in (known.fine, probed)]
        yield label, [median, min(score[1] for score in scores)], *works


class _Runs:
    """The fine runs at `points`, as coefficients `fine` in the bases of `pod`."""

    def __init__(self, pod, points):
        self.parameters = pod.space.encode(points)
        products = nirb.inner_products(pod.mesh)
        K, bases = products.stiffness, pod.bases.items()
        self._gram = block_diag(*(basis.modes @ K @ basis.modes.T for _, basis in bases))
        each = []
        with Runner(STORE) as runner:
            for run in runner.run(as_component("fine", FINE), list(points), "fine runs"):
                alpha = np.hstack([basis.project(run[name], products) for name, basis in bases])
                cross = np.hstack([run[name] @ (K @ basis.modes.T) for name, basis in bases])
                each.append((alpha, cross, sum(np.vecdot(run[n] @ K, run[n]) for n, _ in bases)))
        self.fine, self._cross, self._squares = map(np.array, zip(*each, strict=True))

    def errors(self, alpha):
        """The relative h1 error of each run's coefficients."""
        squares = self._squares + np.vecdot(alpha @ self._gram - 2 * self._cross, alpha)
        return np.sqrt(squares.max(axis=1) / self._squares.max(axis=1))


def _scalings():
    """Maps of the parameters to about the unit cube, with α by its value, root or logarithm."""
    for f, stretch in itertools.product((np.log, np.sqrt, np.positive), STRETCHES):
        width = (f(0.05) - f(0.001)) / stretch
        yield lambda mu, f=f, width=width: np.array([mu[0] / 2, mu[1] / 3, f(mu[2]) / width])


# A family yields its settings, each as a function that fits values `(runs, times, N)` at points.
def _rbf():
    def fit(x, values, **options):
        rbf = RBFInterpolator(x, values, **options)
        return lambda at: rbf(at[None])[0]

    settings = [(kernel, 1) for kernel in ("thin_plate_spline", "cubic", "quintic")]
    settings += [(kernel, 1 / w) for kernel in ("gaussian", "multiquadric") for w in WIDTHS]
    return [functools.partial(fit, kernel=kernel, epsilon=epsilon) for kernel, epsilon in settings]


def _pymor():
    def fit(x, values, width):
        mean = values.mean(axis=0)
        regressor = VKOGARegressor(GaussianKernel(width), max_centers=len(x), tol=1e-12, reg=1e-10)
        parameters, snapshots = [Mu(x=row) for row in x], np.concatenate(values - mean)
        rom = DataDrivenReductor(
            parameters, snapshots, regressor, T=5.0, time_vectorized=True
        ).reduce()
        return lambda at: mean + rom.solve(Mu(x=at)).to_numpy().T[: len(mean)]

    return [functools.partial(fit, width=width) for width in WIDTHS]


def kriging():
    """SMT's, of the trajectories' principal components."""
    from smt.surrogate_models import KRG

    def fit(x, values, kernel):
        mean = values.mean(axis=0)
        U, sigma, Vt = np.linalg.svd((values - mean).reshape(len(x), -1), full_matrices=False)
        kept = sigma > 1e-6 * sigma[0]
        surrogate, directions = KRG(corr=kernel, n_start=2, print_global=False), Vt[kept]
        surrogate.set_training_values(x, (U * sigma)[:, kept])
        surrogate.train()
        return lambda at: (
            mean + (surrogate.predict_values(at[None]) @ directions).reshape(mean.shape)
        )

    return [functools.partial(fit, kernel=kernel) for kernel in ("squar_exp", "matern52")]


PEERS = {"pyMOR, data-driven": _pymor, "POD with RBF": _rbf}

if __name__ == "__main__":
    main()
