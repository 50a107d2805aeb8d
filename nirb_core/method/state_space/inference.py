"""Operator inference in discrete time: the next reduced state, regressed on the last.

See Peherstorfer and Willcox, "Data-driven operator inference for nonintrusive projection-based
model reduction" (2016). Here the operators are polynomials in the loads and in the constant
parameters, and are chosen by the error of whole simulations of runs left out.
"""

import itertools

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.dynamics import monomials
from nirb_core.method.dynamics.monomials import Term, of_degree
from nirb_core.method.dynamics.recurrence import Recurrence
from nirb_core.method.dynamics.samples import Samples
from nirb_core.method.dynamics.search import Errors, Options, descend
from nirb_core.method.regressions.grouped_ridge import GroupedRidge

_MOST_WEIGHTS = 700  # for each state; the time to fit grows as its cube
_WEAKER = 0.3  # the prior size of a product's weight, for each further factor


def infer(samples: Samples) -> tuple[Recurrence, Floats]:
    """The recurrence that cross-validation prefers, and its simulation of each run left out."""
    rows = samples.states[:, samples.first :].reshape(-1, len(samples.metric)) @ samples.metric
    energy, vectors = np.linalg.eigh(rows.T @ rows)
    rank = max(1, int((energy > 1e-11 * energy[-1]).sum()))
    z = samples.states @ (samples.metric @ vectors[:, ::-1][:, :rank])
    z /= np.linalg.norm(z, axis=2).max() or 1
    choices = {
        "bilinear": (0, 1, 2, 3),
        "forcing": (1, 2, 4),
        "nonlinear": (0, 1, 2, 3, 4),
        "degree": (0, 1, 2, 3) if samples.parameters.size else (0,),
        "states": sorted({min(rank, count) for count in (2, 4, 8, 12, 16, 24, 32)}),
    }
    start = {"bilinear": 0, "forcing": 1, "nonlinear": 0, "degree": 1, "states": 12}
    starts = [start, start | {"bilinear": 1, "forcing": 4, "nonlinear": 2}]

    def errors(options: Options) -> Errors | None:
        regression = _Regression(samples, z, options)
        return regression.errors() if regression.size <= _MOST_WEIGHTS else None

    options, level = descend(errors, choices, starts, -8)
    return _Regression(samples, z, options).fit(level)


class _Regression:
    """The options are:

    - bilinear: the degree in the loads of the matrix that multiplies the state.
    - forcing: the degree in the loads of the term that does not.
    - nonlinear: no products of states (0), or those of more and more of the first ones.
    - degree: that of the polynomial in the constant parameters.
    - states: how many there are.
    """

    def __init__(self, samples: Samples, z: Floats, options: Options) -> None:
        r, m = options["states"], samples.loads.shape[3]
        self.samples, self.all, self.z = samples, z, z[:, :, :r].copy()
        self.z[:, 0] = 0
        # The variables of `Recurrence`, and the same ones clipped.
        n = r + 2 * m + 1
        state, mean, rise = (
            list(range(1 + a, 1 + b)) for a, b in itertools.pairwise((0, r, r + m, r + 2 * m))
        )
        state_, mean_, rise_ = ([j + n for j in each] for each in (state, mean, rise))

        factors: list[Term] = [()]
        if options["bilinear"]:
            factors += of_degree(mean_, 1)
        if options["bilinear"] > 1:
            factors += [*of_degree(mean_, 2), *of_degree(rise_, 1)]
        if options["bilinear"] > 2:
            factors += [(j,) * 3 for j in mean_]
        linear = [(j, *factor) for factor in factors for j in state]

        forcing: list[Term] = [(), *of_degree(mean + rise, 1)]
        if options["forcing"] > 1 or options["bilinear"]:
            forcing += of_degree(mean_ + rise_, 2)
        if options["forcing"] > 2:
            for pair, degree in itertools.product(zip(mean_, rise_, strict=True), (3, 4)):
                forcing += of_degree(pair, degree)
            forcing += [term for term in of_degree(mean_, 3) if len(set(term)) > 1]
        squares, cubes = ((0, 0), (2, 0), (4, 2), (6, 3), (10, 4))[options["nonlinear"]]
        forcing += [*of_degree(state_[:squares], 2), *of_degree(state_[:cubes], 3)]
        if not samples.alike:
            forcing += [(n,), *((n, j) for j in mean)]

        self.terms, self.linear = monomials.table(linear + forcing), len(linear)
        loads = np.outer([-1, 1], np.r_[[1.2] * m, [2.4] * m, 1])
        self.limits = np.hstack([monomials.range_of(self.z), loads])
        prior = np.r_[1, np.ones(n), np.full(r, _WEAKER**0.5), np.full(n - r, _WEAKER)]
        powers = monomials.parameter_terms(samples.parameters, options["degree"])
        self.parameter_terms = monomials.table(powers)
        self.prior = np.outer(
            [_WEAKER ** len(p) for p in powers], monomials.evaluate(self.terms, prior)
        )
        self.size = self.prior.size

    def _recurrence(self, W: Floats) -> Recurrence:
        weights = W.reshape(*self.prior.shape, -1) * self.prior[:, :, None]
        return Recurrence(self.terms, self.linear, self.limits, self.parameter_terms, weights)

    def _prepare(self) -> GroupedRidge:
        samples = self.samples
        powers = monomials.of_parameters(self.parameter_terms, samples.parameters)
        steps = samples.rows(1) - 1
        values = np.concatenate([self.z[:, :-1], Recurrence.inputs(samples.loads)], axis=2)
        m = monomials.evaluate(self.terms, monomials.extended(values[:, steps], self.limits))

        def group(runs: Indices) -> tuple[Floats, Floats]:
            X = m[runs, :, None] * (powers[runs, None, :, None] * self.prior)
            return X.reshape(-1, self.size), self.z[runs][:, steps + 1].reshape(-1, self.z.shape[2])

        return GroupedRidge(map(group, samples.folds))

    def _left_out(self, ridge: GroupedRidge, level: int) -> Floats:
        samples = self.samples
        W = np.empty((len(self.z), self.terms.shape[1], self.z.shape[2]))
        for k, runs in enumerate(samples.folds):
            recurrence = self._recurrence(ridge.weights(level, k))
            W[runs] = recurrence.matrices(samples.parameters[runs])
        return recurrence.simulate(W, samples.loads)

    def _decays(self, recurrence: Recurrence) -> bool:
        """Whether every eigenvalue of the linear part is inside the unit circle.

        It is checked at the corners of the ranges and at points inside them.
        """
        d, m = self.samples.parameters.shape[1], self.samples.loads.shape[3]
        random = np.random.default_rng(0).uniform(-1, 1, (16, d + m))
        points = np.unique(np.vstack([np.sign(random), random[:4]]), axis=0)
        A = recurrence.linear_parts(points[:, :d], points[:, d:])
        return bool(np.abs(np.linalg.eigvals(A)).max() < 1)

    def errors(self) -> Errors:
        ridge, r = self._prepare(), self.z.shape[2]
        # The readout recovers most of what the states leave out.
        neglected = 0.1 * (self.all[:, 1:, r:] ** 2).sum(axis=2)

        def error(level: int) -> float:
            if not self._decays(self._recurrence(ridge.weights(level))):
                return float("inf")
            squares = ((self._left_out(ridge, level) - self.z)[:, 1:] ** 2).sum(axis=2) + neglected
            return float(np.sqrt(squares.mean(axis=1)).mean())

        return error

    def fit(self, level: int) -> tuple[Recurrence, Floats]:
        ridge = self._prepare()
        return self._recurrence(ridge.weights(level)), self._left_out(ridge, level)
