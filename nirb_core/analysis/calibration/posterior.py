"""Samples of a posterior in the unit cube, by emcee, for a few hundred predictions.

A chain needs tens of thousands of likelihoods, too many for a coarse solver. So about each minimum
the residuals are interpolated, and the chain runs on that. The model itself then judges some of
the samples; if it disagrees, these join the interpolation and the chain runs again. Where
that does not settle it, the samples are weighted by the model's own likelihood, and drawn anew.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from nirb_core.analysis.calibration.least_squares import Minimum, Residuals
from nirb_core.analysis.calibration.whitening import PRIOR_PRECISION
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning, import_extra
from nirb_core.method.blocks import triangular

_SAMPLES = 4096  # nearly independent: means are then good to 2% of a standard deviation
_LENGTH = 50  # autocorrelation times in a chain, as emcee's manual asks
_MOST_STEPS = 12_800  # about a minute
# The allowed scatter of the log likelihood's error; means shift by fewer standard deviations.
_AGREEMENT = 0.15
_ROUNDS = 4
_WEIGHED = 1024  # samples that a model with a solver checks at the end; one without checks all
_EFFECTIVE = 400  # the least effective sample size: means are good to 5% of a deviation
_NEGLIGIBLE = 30  # a minimum whose χ² is higher by this has a millionth of the best one's density
_TAILS = 4  # Student's degrees of freedom in the jumps, which must reach further than the posterior


def emcee_module() -> ModuleType:
    return import_extra("emcee", "posterior", "a posterior")


def sample(
    residuals: Residuals, minima: Sequence[Minimum], freedom: float, seed: int, solves: bool
) -> Floats:
    """Samples `(count, dim)` under a uniform prior.

    Args:
        residuals: Whitened ones. Rows of NaN are runs that failed.
        minima: Those of the residuals' squares.
        freedom: The measurements to spare from which the noise was estimated. It makes the
            likelihood Student's; with a known noise it is infinite.
        seed: Of all that is random.
        solves: Whether each row of residuals costs a solve.
    """
    random, dim = np.random.default_rng(seed), len(minima[0].x)
    costs = [float(minimum.residuals @ minimum.residuals) for minimum in minima]
    least, count = min(costs), 16 + 4 * math.comb(dim + 2, 2)  # some for each term of a quadratic

    def log_likelihood(squares: Floats) -> Floats:
        if math.isinf(freedom):
            return -(squares - least) / 2
        return -(freedom + dim) / 2 * np.log1p(np.maximum((squares - least) / freedom, -0.9))

    modes: list[_Mode] = []
    for k in np.argsort(costs):
        new = all(mode.distances(minima[k].x[None])[0] > 2 for mode in modes)
        if new and log_likelihood(np.array(costs[k])) > -_NEGLIGIBLE / 2:
            modes.append(_Mode(minima[k]))
            x = modes[-1].design(count, random)
            modes[-1].learn(x, residuals(x))

    def nearest(x: Floats) -> list[tuple["_Mode", NDArray[np.bool_]]]:
        choice = np.argmin([mode.distances(x) for mode in modes], axis=0)
        inside = ((x >= 0) & (x <= 1)).all(axis=1)
        return [(m, rows) for k, m in enumerate(modes) if (rows := inside & (choice == k)).any()]

    def log_density(x: Floats) -> Floats:
        result = np.full(len(x), -np.inf)
        for mode, rows in nearest(x):
            result[rows] = log_likelihood(mode.squares(x[rows]))
        return result

    def errors(x: Floats, found: Floats) -> Floats:
        return log_likelihood(np.vecdot(found, found)) - log_density(x)

    for last in np.arange(_ROUNDS) == _ROUNDS - 1:
        samples, warning = _chain(log_density, modes, random)
        x = np.unique(random.choice(samples, count), axis=0)
        found = residuals(x)
        if np.nanstd(errors(x, found)) <= _AGREEMENT:
            break
        if not last:
            for mode, rows in nearest(x):
                mode.learn(x[rows], found[rows])
            continue
        x = random.permutation(samples)[: _WEIGHED if solves else None]
        parts = np.array_split(x, len(x) // 256)  # each row is as long as the measurements
        logs = np.nan_to_num(np.concatenate([errors(y, residuals(y)) for y in parts]), nan=-np.inf)
        weights = np.exp(logs - np.logaddexp.reduce(logs))
        samples = x[weights.cumsum()[:-1].searchsorted((np.arange(len(x)) + 0.5) / len(x))]
        if (effective := 1 / (weights @ weights)) < _EFFECTIVE:
            warning = (
                f"its samples amount to only {effective:.0f} independent ones, since the outputs "
                "are too rough or too far from linear to interpolate"
            )
    if warning:
        message = f"the posterior has not converged: {warning}. Fix a parameter, or measure more"
        warnings.warn(message, NirbWarning, stacklevel=3)
    return samples


class _Mode:
    """The surroundings of a minimum, in coordinates z that make Laplace's approximation round."""

    def __init__(self, minimum: Minimum) -> None:
        self._centre, dim = minimum.x, len(minimum.x)
        prior = math.sqrt(PRIOR_PRECISION) * np.eye(dim)
        self._R = triangular(np.vstack([minimum.jacobian, prior]).T).T
        self._x, self._residuals = minimum.x[None], minimum.residuals[None]

    def distances(self, x: Floats) -> Floats:
        return np.asarray(np.linalg.norm(self._z(x), axis=1))

    def at(self, z: Floats) -> Floats:
        return np.asarray(self._centre + np.linalg.solve(self._R, z.T).T)

    def log_jump(self, x: Floats) -> Floats:
        """The log density of Student's distribution in z, up to a constant."""
        tail = (_TAILS + x.shape[1]) / 2 * np.log1p(self.distances(x) ** 2 / _TAILS)
        return np.asarray(np.log(np.abs(np.diag(self._R))).sum() - tail)

    def design(self, count: int, random: np.random.Generator) -> Floats:
        """Points of the cube, spread twice as widely as the posterior."""
        x = self.at(2 * random.standard_normal((100 * count, len(self._centre))))
        x = x[np.abs(x - x.clip(0, 1)).max(axis=1).argsort(kind="stable")[:count]]
        return np.asarray(np.abs(1 - np.abs(1 - x)).clip(0, 1))  # mirrored, if too few were inside

    def learn(self, x: Floats, residuals: Floats) -> None:
        from scipy.interpolate import RBFInterpolator

        good = np.isfinite(residuals).all(axis=1)
        self._x, first = np.unique(np.vstack([self._x, x[good]]), axis=0, return_index=True)
        self._residuals = np.vstack([self._residuals, residuals[good]])[first]
        # Only lengths matter, so many measurements shrink to as many columns as there are points.
        values = triangular(self._residuals)
        enough = len(values) > 2 * math.comb(x.shape[1] + 2, 2)
        kernel = {"kernel": "quintic", "degree": 2} if enough else {"kernel": "linear"}
        self._spline = RBFInterpolator(self._z(self._x), values, smoothing=1e-9, **kernel)

    def squares(self, x: Floats) -> Floats:
        return np.asarray(np.square(self._spline(self._z(x))).sum(axis=1))

    def _z(self, x: Floats) -> Floats:
        return np.asarray((x - self._centre) @ self._R.T)


def _chain(
    log_density: Callable[[Floats], Floats], modes: Sequence[_Mode], random: np.random.Generator
) -> tuple[Floats, str]:
    """Thinned samples, and the reason for a warning, if any."""
    emcee, starts = emcee_module(), np.vstack([mode.design(256, random) for mode in modes])
    dim = starts.shape[1]
    walkers = max(64, 4 * dim)

    def jump(x: Floats, _: object) -> tuple[Floats, Floats]:
        """Draw afresh near any mode, so that each gets its due share of the walkers."""
        z = random.standard_normal(x.shape) / np.sqrt(
            random.chisquare(_TAILS, (len(x), 1)) / _TAILS
        )
        y = np.array([m.at(z) for m in modes])[
            random.integers(len(modes), size=len(x)), range(len(x))
        ]
        old, new = (np.logaddexp.reduce([m.log_jump(v) for m in modes]) for v in (x, y))
        return y, old - new

    moves = [
        (emcee.moves.MHMove(jump), 0.4),
        (emcee.moves.DEMove(), 0.4),
        (emcee.moves.StretchMove(), 0.2),
    ]
    sampler = emcee.EnsembleSampler(walkers, dim, log_density, moves=moves, vectorize=True)
    seeded = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(starts[np.argsort(-log_density(starts))[:walkers]], random_state=seeded)
    while True:
        state = sampler.run_mcmc(state, sampler.iteration or 400, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 4)
        with np.errstate(invalid="ignore"):  # a walker that never moved has no autocorrelation
            tau = np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=len(chain)).max()
        converged = len(chain) >= tau * max(_LENGTH, _SAMPLES / walkers)
        if converged or sampler.iteration >= _MOST_STEPS:
            break
    kept = chain[np.linspace(0, len(chain) - 1, -(-_SAMPLES // walkers)).astype(int)]
    short = f"the chain is only {len(chain) / tau:.0f} autocorrelation times long"
    return kept.reshape(-1, dim), "" if converged else short
