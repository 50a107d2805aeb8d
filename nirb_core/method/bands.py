"""Pointwise error bands, calibrated on the runs left out.

The half-width at level p is q(p) · e · τ(t) · s(x, t). e is the prediction's estimated absolute L²
error. τ s is the root mean square of the left-out errors, each scaled to e = 1: τ at every step, s
for a few stretches of time. q(p) is the quantile of those errors in units of τ s, with each run
measured against the pattern of the others.
"""

from collections.abc import Iterable

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices

_STRETCHES = 4  # of time; s takes that many fields' room in a model
_PROBES = 1500  # values of a field at which q is measured
# The log deviation of the estimate about the true error is 0.6 over all problems. A band must hold
# on each, and the estimate's level on one problem is less sure the fewer its runs.
_SCATTER, _SCATTER_PER_RUN = 0.85, 2.5
_FLOOR = 0.2  # of the mean s; a new run may err where no training run did
LEVELS = 1 - np.geomspace(1, 1e-4, 65)


@attrs.frozen(eq=False)
class Band:
    """`tau` `(times,)`, `spread` `(stretches, values)`, and q at the `LEVELS`."""

    tau: Floats
    spread: Floats
    quantiles: Floats

    def half_width(self, level: float, spread: Floats) -> Floats:
        """For e = 1, `(times, values)`, where `spread` is the own or one interpolated from it."""
        q = np.interp(-np.log1p(-level), -np.log1p(-LEVELS), self.quantiles)
        return np.asarray(q * self.tau[:, None] * spread[_stretches(len(self.tau))])


def fit_band(residuals: Iterable[Floats], times: int, values: int, timeless: bool = False) -> Band:
    """From each run's left-out error `(times, values)`, divided by its largest L² norm.

    A `timeless` band has one τ and one stretch, for runs whose errors follow their loads.
    """
    random, stretch = np.random.default_rng(0), _stretches(times) * (not timeless)
    probes = random.permutation(values)[:_PROBES]
    starts = np.unique(stretch, return_index=True)[1]
    by_time, by_place, probed = np.zeros(times), np.zeros((len(starts), values)), []
    for residual in residuals:
        by_time += np.vecdot(residual, residual) / values
        for row, block in zip(by_place, np.split(residual, starts[1:]), strict=True):
            row += np.einsum("tv,tv->v", block, block)
        probed.append(np.abs(residual[:, probes]).astype(np.float32))
        del residual, block
    tau = np.sqrt(by_time / len(probed) + 1e-6 * by_time.mean() / len(probed) + 1e-300)
    if timeless:
        tau[:] = np.sqrt(np.mean(tau**2))

    def pattern(sums: Floats, runs: int) -> Floats:
        s2 = np.maximum(sums, 0) / (max(runs, 1) * np.add.reduceat(tau**2, starts))[:, None]
        return np.asarray(np.sqrt(s2 + _FLOOR**2))

    ratios = []
    for R in probed:
        own = np.add.reduceat(R.astype(float) ** 2, starts) if len(probed) > 1 else 0
        ratio = R / (tau[:, None] * pattern(by_place[:, probes] - own, len(probed) - 1)[stretch])
        ratios.append(random.choice(ratio.ravel(), 4000))
    scatter = _SCATTER + _SCATTER_PER_RUN / max(len(ratios), 4)
    scattered = np.array(ratios) * random.lognormal(0, scatter, (len(ratios), 4000))
    spread: Floats = pattern(by_place, len(probed)).astype(np.float32)
    return Band(tau[:1] if timeless else tau, spread, np.quantile(scattered, LEVELS))


def _stretches(times: int) -> Indices:
    return np.arange(times) * min(_STRETCHES, times) // times
