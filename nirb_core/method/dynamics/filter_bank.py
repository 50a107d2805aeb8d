"""The fields as a linear readout of monomials that have passed through first-order filters.

This is a parallel Hammerstein model. Its inputs are the loads and some `drivers`: the coordinates
of a coarse run, or the state of a smaller model. The filters are fixed and stable, so no fitted
weight can make it diverge, and one set of weights serves every step of a run of any length.
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.dynamics import monomials
from nirb_core.method.dynamics.monomials import Term, of_degree
from nirb_core.method.dynamics.samples import Samples
from nirb_core.method.dynamics.search import Errors, Options, descend
from nirb_core.method.regressions.grouped_ridge import GroupedRidge

_MOST_WEIGHTS = 1000  # for each coordinate; the time to fit grows as its cube
_PROBES = 24  # they give the square root of a leverage to 15%
# For the degrees 2, 3, …: how many of the first drivers are multiplied, beside the loads.
_PRODUCTS = ((), (0,), (2, 0), (3, 1, 0), (5, 2, 1))
# The prior size of a product's weight, for each further factor. Between 0.05 and 0.3 the errors on
# four heat and flow problems hardly change.
_WEAKER = 0.1


@attrs.frozen(eq=False, repr=False)
class FilterBank:
    """x ← a x + b m(start of the step) + c m(end of the step), for each filter and monomial m.

    Attributes:
        filters: `(filters, 3)`: a, b and c.
        initial: `(filters,)`: x at time 0, as a multiple of m.
        terms, limits: The monomials, and the `limits` of their variables: drivers, then loads.
    """

    filters: Floats
    initial: Floats
    terms: Indices
    limits: Floats

    def states(self, drivers: Floats, loads: Floats) -> Floats:
        """`(runs, times, filters × terms)` from `(runs, times, r)` and `(runs, steps, 2, m)`."""
        ends = np.stack([drivers[:, :-1], drivers[:, 1:]], axis=2)
        variables = monomials.extended(np.concatenate([ends, loads], axis=3), self.limits)
        m = monomials.evaluate(self.terms, variables)
        x = np.empty((*drivers.shape[:2], len(self.filters), m.shape[3]))
        x[:, 0] = self.initial[:, None] * m[:, 0, :1]
        np.matmul(self.filters[:, 1:], m, out=x[:, 1:])
        decay = self.filters[:, :1]
        for k in range(1, x.shape[1]):
            x[:, k] += decay * x[:, k - 1]
        return x.reshape(*x.shape[:2], -1)


@attrs.frozen(eq=False, repr=False)
class Readout:
    """The states of `bank` times a matrix that is a polynomial in the constant parameters.

    Attributes:
        terms: The monomials of the parameters.
        weights: `(terms, states, L + probes)`. The last columns measure the leverage.
    """

    bank: FilterBank
    terms: Indices
    weights: Floats

    def apply(self, parameters: Floats, drivers: Floats, loads: Floats) -> tuple[Floats, Floats]:
        """The coordinates `(runs, times, L)` and the leverage `(runs, times)`."""
        W = np.tensordot(monomials.of_parameters(self.terms, parameters), self.weights, 1)
        return _split(self.bank.states(drivers, loads) @ W)

    @property
    def matrices(self) -> Floats:
        """`(terms, states, L)`."""
        return self.weights[:, :, :-_PROBES]


def _split(product: Floats) -> tuple[Floats, Floats]:
    return product[..., :-_PROBES], (product[..., -_PROBES:] ** 2).sum(axis=-1)


def fit_readout(
    samples: Samples,
    drivers: Floats,
    starts: Sequence[Options],
    narrower: Mapping[str, Sequence[int]],
) -> tuple[Readout, Floats, Floats]:
    """The readout that cross-validation prefers, and what `apply` gives for each run left out.

    Args:
        drivers: `(runs, times, r)`, the strongest first.
        starts: The options at which searches start: see `_Regression`.
        narrower: The values of those options that are not to take all of theirs.
    """
    r = drivers.shape[2]
    choices = {
        "initial": (0,) if samples.alike else (1, 2),
        "degree": (0, 1, 2, 3) if samples.parameters.size else (0,),
        "filters": (0, 1, 2, 4, 6),
        "products": (0, 1, 2, 3, 4),
        "drivers": sorted({min(r, count) for count in (4, 8, 12, 16, 24, 32)}),
        **narrower,
    }

    def errors(options: Options) -> Errors | None:
        regression = _Regression(samples, drivers, options)
        return regression.errors() if regression.size <= _MOST_WEIGHTS else None

    options, level = descend(errors, choices, [{"initial": 1, **start} for start in starts], -7)
    return _Regression(samples, drivers, options).fit(level)


class _Regression:
    """The options are:

    - initial: at time 0 the filters are empty (0), or only those without memory are full (1), or
      all are, as when a run starts from a steady state (2).
    - degree: that of the polynomial in the constant parameters.
    - filters: how many have a memory.
    - products: a row of `_PRODUCTS`.
    - drivers: how many are used.
    """

    def __init__(self, samples: Samples, drivers: Floats, options: Options) -> None:
        self.samples, self.drivers = samples, drivers
        r, m = drivers.shape[2], samples.loads.shape[3]
        scales = np.r_[np.full(r, 1 / (np.sqrt(np.mean(drivers[:, :, 0] ** 2)) or 1)), np.ones(m)]
        loads = list(range(1 + r, 1 + r + m))
        terms: list[Term] = [(), *of_degree([*range(1, 1 + options["drivers"]), *loads], 1)]
        for degree, count in enumerate(_PRODUCTS[options["products"]], 2):
            terms += of_degree([j + r + m for j in (*range(1, 1 + min(r, count)), *loads)], degree)
        filters = _filters(options["filters"], len(samples.times) - 1)
        initial = (filters[:, 0] == 0) if options["initial"] == 1 else options["initial"] / 2
        limits = np.hstack([monomials.range_of(drivers), np.outer([-1.2, 1.2], np.ones(m))])
        self.bank = FilterBank(
            filters, initial * np.ones(len(filters)), monomials.table(terms), limits
        )
        prior = monomials.evaluate(self.bank.terms, np.r_[1, scales, np.sqrt(_WEAKER) * scales])
        powers = monomials.parameter_terms(samples.parameters, options["degree"])
        self.terms = monomials.table(powers)
        # A slow filter has few independent samples in a run, and goes furthest in a longer one.
        prior = np.outer((1 - filters[:, 0]) ** 0.75, prior).ravel()
        self.prior = np.outer([_WEAKER ** len(p) for p in powers], prior)
        self.size = self.prior.size

    def _prepare(self) -> GroupedRidge:
        samples = self.samples
        self.states = self.bank.states(self.drivers, samples.loads)
        self.powers = monomials.of_parameters(self.terms, samples.parameters)
        rows = samples.rows(samples.first)

        def group(runs: Indices) -> tuple[Floats, Floats]:
            X = self.states[runs][:, rows, None] * (self.powers[runs, None, :, None] * self.prior)
            Y = samples.states[runs][:, rows]
            return X.reshape(-1, self.size), Y.reshape(-1, Y.shape[2])

        return GroupedRidge(map(group, samples.folds))

    def _unscaled(self, W: Floats) -> Floats:
        return np.asarray(W.reshape(*self.prior.shape, -1) * self.prior[:, :, None])

    def _left_out(self, weights: list[Floats]) -> Floats:
        found = np.empty((*self.states.shape[:2], weights[0].shape[1]))
        for runs, W in zip(self.samples.folds, weights, strict=True):
            found[runs] = self.states[runs] @ np.tensordot(self.powers[runs], self._unscaled(W), 1)
        return found

    def errors(self) -> Errors:
        ridge, samples = self._prepare(), self.samples

        def error(level: int) -> float:
            found = self._left_out([ridge.weights(level, k) for k in range(len(samples.folds))])
            return samples.error((found - samples.states)[:, samples.first :])

        return error

    def fit(self, level: int) -> tuple[Readout, Floats, Floats]:
        ridge = self._prepare()
        *others, whole = (
            np.hstack([ridge.weights(level, k), ridge.leverage(level, _PROBES, k)])
            for k in (*range(len(self.samples.folds)), None)
        )
        return Readout(self.bank, self.terms, self._unscaled(whole)), *_split(
            self._left_out(others)
        )


def _filters(count: int, steps: int) -> Floats:
    """A step's two ends, then τ x' = m − x, integrated exactly for an m that is linear in a step.

    The time constants τ rise geometrically from about a step to a fraction of a training run. Six
    reach half of it: a slower decay cannot be told from a drift.
    """
    longest = max(2, steps / 2 * (count / 6) ** 2)
    tau = np.geomspace(longest, 1, count)[::-1]
    a = np.exp(-1 / tau)
    c = 1 - tau * (1 - a)
    return np.vstack([[0, 0, 1], [0, 1, 0], np.transpose([a, 1 - a - c, c])])
