"""Kriging of one output from a few runs, with an optional cheaper `guide` to it:

    y(μ, t) = ρ(t) guide(μ, t) + β(t) + σ(t) Z(μ).

This is the autoregressive model of Kennedy and O'Hagan (2000), with the guide known at every μ.
ρ, β and σ have flat priors. One number from each of 6 to 20 runs does not settle the kernel of Z,
so predictions are averaged over a sample of kernels, each weighted by its likelihood. Leaving a
run out then has a closed form, for the weights too: no kernel is chosen with the help of that run.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats

_KERNELS = 1024  # twice as many change the errors by under a tenth
_FEW = 48  # runs on which all are weighed; the cost of each grows with the cube
_WORK = 2e9  # kernels × runs³ for those that are then weighed on all runs: under a second
_KEPT = 16  # kernels for predictions
_TIMES = 12  # of a series, at which the kernels are weighed
_NUGGETS = (-11, -4)  # log10 of Z's variance: from round-off to the six digits of a solver's file


class Prior(NamedTuple):
    """A sample of kernels for the runs `X`.

    Attributes:
        settings: `(kernels, 2 d + 2)`, as `correlations` takes them.
        precisions: Q `(kernels, runs, runs)`, the inverse covariance with the mean taken out.
        log_determinants: Of the covariances, likewise.
        roots: W `(kernels, runs − 1, runs)`, with Q = WᵀW. A variance by Q would lose its digits.
    """

    X: Floats
    settings: Floats
    precisions: Floats
    log_determinants: Floats
    roots: Floats


def correlations(settings: Floats, A: Floats, B: Floats) -> Floats:
    """`(kernels, a, b)` between rows of the unit cube.

    A kernel's settings are d inverse lengths, d bends, its smoothness, and its nugget. A bend c
    turns x into (e^{cx} − 1) / (e^c − 1). The kernel is Gaussian, or else Matérn's with ν = 5/2.
    """
    d = A.shape[1]
    scales, bends = settings[:, None, :d], settings[:, None, d : 2 * d]
    a, b = (scales * np.expm1(bends * x.clip(-3, 4)) / np.expm1(bends) for x in (A, B))
    squares = np.zeros((len(settings), len(A), len(B)))
    for i in range(d):
        squares += (a[:, :, None, i] - b[:, None, :, i]) ** 2
    K, rough = np.exp(-squares / 2), settings[:, -2] == 0
    r = np.sqrt(5 * squares[rough])
    K[rough] = (1 + r + r * r / 3) * np.exp(-r)
    return K


@functools.lru_cache(maxsize=2)
def _prior(rows: bytes, d: int) -> Prior:
    """All outputs of the same runs share it."""
    X, random, count = np.frombuffer(rows).reshape(-1, d), np.random.default_rng(0), _KERNELS
    # Outputs are mostly smooth across the whole range, and depend on some parameters far more.
    scales = np.exp(random.normal(-1, 1, (count, 1)) + random.normal(0, 0.8, (count, d)))
    bends = random.normal(0, 0.7, (count, d))
    smooth, nuggets = random.random(count) < 0.6, 10 ** random.uniform(*_NUGGETS, count)
    return prepared(X, np.column_stack([scales, bends, smooth, nuggets]))


def prepared(X: Floats, settings: Floats) -> Prior:
    K = correlations(settings, X, X) + settings[:, -1, None, None] * np.eye(len(X))
    # On a basis of the vectors of zero mean, since a smooth kernel is nearly constant.
    V = np.linalg.qr(np.ones((len(X), 1)), mode="complete")[0][:, 1:]
    L = np.linalg.cholesky(V.T @ K @ V)
    W = np.linalg.solve(L, V.T[None])
    return Prior(X, settings, W.mT @ W, 2 * np.log(np.diagonal(L, 0, 1, 2)).sum(axis=1), W)


class _Fit(NamedTuple):
    """For each kernel. `dual`, `precision` and `Qg` are `(kernels, runs, times)`; the others have
    one row for the runs."""

    rho: Floats
    dual: Floats
    misfit: Floats
    precision: Floats
    gQg: Floats
    Qg: Floats


def _fit(Q: Floats, Y: Floats, G: Floats | None) -> _Fit:
    """Generalised least squares at each time."""
    Y, G = Y - Y.mean(axis=0), 0 * Y if G is None else G - G.mean(axis=0)
    Qy, Qg = Q @ Y, Q @ G
    gQg = (G * Qg).sum(axis=1, keepdims=True)
    gQg = np.where(np.ptp(G, axis=0) > 1e-12 * np.abs(Y).max(), gQg, np.inf)  # a constant guide
    rho = (G * Qy).sum(axis=1, keepdims=True) / gQg
    dual, diagonal = Qy - rho * Qg, np.diagonal(Q, 0, 1, 2)[:, :, None]
    misfit = ((Y - rho * G) * dual).sum(axis=1, keepdims=True).clip(min=1e-300)
    return _Fit(rho, dual, misfit, np.maximum(diagonal - Qg**2 / gQg, 1e-12 * diagonal), gQg, Qg)


def _weights(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max(axis=0))
    return np.asarray(weights / weights.sum(axis=0))


@attrs.frozen(eq=False, slots=False)
class Kriging:
    """The runs' values `Y` and guides `G` `(runs, times)`; the likeliest kernels' `settings`."""

    X: Floats
    Y: Floats
    G: Floats | None
    settings: Floats
    weights: Floats

    def predict(self, X: Floats, guide: Floats | None = None) -> tuple[Floats, Floats]:
        """The mean and the standard deviation `(count, times)` at the rows `X`."""
        fit, (centred, variance) = self._solved[2], self._covariances(X)
        mean = self.Y.mean(axis=0) + centred @ fit.dual
        if self.G is not None and guide is not None:
            g = guide - self.G.mean(axis=0)
            mean, variance = mean + fit.rho * g, variance + (g - centred @ fit.Qg) ** 2 / fit.gQg
        centre = np.tensordot(self.weights, mean, 1)
        variance = variance * fit.misfit / _freedom(self.Y, self.G) + (mean - centre) ** 2
        return centre, np.sqrt(np.tensordot(self.weights, variance, 1))

    def distance(self, X: Floats | None = None) -> Floats:
        """How far `(count, 1)` each row is from the runs; or by default, each run from the others.

        It is the deviation of Z there, divided by that which is typical of a run left out.
        """
        own = 1 / np.square(self._solved[0]).sum(axis=1)[:, :, None]
        logs = np.log(own if X is None else self._covariances(X)[1])
        return np.exp(np.tensordot(self.weights, logs - np.log(own).mean(1, keepdims=True), 1) / 2)

    def held_out(self) -> Floats:
        """Each run's values as the others predict them, with the kernels' weights as they are."""
        fit = self._solved[2]
        return np.asarray(self.Y - np.tensordot(self.weights, fit.dual / fit.precision, 1))

    def _covariances(self, X: Floats) -> tuple[Floats, Floats]:
        """Z's with the runs `(kernels, count, runs)`, centred; and its variance given them."""
        (W, means, _), k = self._solved, correlations(self.settings, X, self.X)
        centred = k - means[:, None]
        variance = 1 - 2 * k.mean(axis=2) + means.mean(axis=1, keepdims=True)
        variance = (variance - np.square(centred @ W.mT).sum(axis=2)).clip(min=0)
        return centred, (variance + self.settings[:, -1:])[:, :, None]

    @functools.cached_property
    def _solved(self) -> tuple[Floats, Floats, _Fit]:
        prior = prepared(self.X, self.settings)
        means = correlations(self.settings, self.X, self.X).mean(axis=1)
        means += self.settings[:, -1:] / len(self.X)
        return prior.roots, means, _fit(prior.precisions, self.Y, self.G)


def _freedom(Y: Floats, G: Floats | None) -> int:
    return max(len(Y) - 1 - (G is not None), 1)


def _weighed(prior: Prior, Y: Floats, G: Floats | None) -> tuple[Floats, Floats]:
    """The kernels' log likelihoods `(kernels,)`, and those `(kernels, runs)` without each run."""
    freedom, varied = _freedom(Y, G), np.flatnonzero(np.ptp(Y, axis=0))
    some = varied[:: 1 + len(varied) // _TIMES] if len(varied) else np.arange(1)
    fit = _fit(prior.precisions, Y[:, some], None if G is None else G[:, some])
    # A series counts as one observation: its times are far from independent.
    shared = np.log(np.where(np.isfinite(fit.gQg), fit.gQg, 1).clip(min=1e-300)).mean(axis=2)
    shared = shared + prior.log_determinants[:, None]
    whole = -(freedom * np.log(fit.misfit).mean(axis=2) + shared)[:, 0] / 2
    logs = (freedom - 1) * np.log(_without(fit)) + np.log(fit.precision)
    return whole, -(logs.mean(axis=2) + shared) / 2


def fit_kriging(X: Floats, Y: Floats, G: Floats | None) -> tuple[Kriging, Floats, Floats]:
    """The fit; and each run's values as the others predict them, with the deviation there."""
    prior = _prior(X[:_FEW].tobytes(), X.shape[1])
    if len(X) > _FEW:
        order = np.argsort(-_weighed(prior, Y[:_FEW], None if G is None else G[:_FEW])[0])
        prior = prepared(X, prior.settings[order[: int(np.clip(_WORK / len(X) ** 3, 2, 64))]])
    whole, each = map(_weights, _weighed(prior, Y, G))
    used = np.argsort(-each.max(axis=1))[: 4 * _KEPT]
    each = (each[used] / each[used].sum(axis=0).clip(min=1e-300))[:, :, None]
    fit = _fit(prior.precisions[used], Y, G)
    errors = fit.dual / fit.precision
    error = (each * errors).sum(axis=0)
    variance = _without(fit) / max(_freedom(Y, G) - 1, 1) / fit.precision + (errors - error) ** 2
    kept = np.argsort(-whole)[:_KEPT]
    kept = kept[whole[kept] > 1e-3 * whole.max()]
    kriging = Kriging(prior.X, Y, G, prior.settings[kept], whole[kept] / whole[kept].sum())
    return kriging, Y - error, np.sqrt((each * variance).sum(axis=0))


def _without(fit: _Fit) -> Floats:
    """The misfit of the other runs, for each run left out."""
    return np.maximum(fit.misfit - fit.dual**2 / fit.precision, 1e-12 * fit.misfit)
