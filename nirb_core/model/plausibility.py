"""The check of a coarse run against those of training.

A method follows the coarse run wherever it comes from. It would not notice a run that has blown
up, that shows a pattern which training never saw, or that belongs to other parameters. Two
distances show these: from the principal components of the training runs' steps, and from what a
Gaussian process on those runs expects at the parameters. Each is judged by cross-validation.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.fitting import Inputs
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.clusters import members
from nirb_core.method.regressions.gaussian_process import GaussianProcess

FEWEST_RUNS = 4  # fewer do not show what to expect
RESOLVED = 1e-6  # of a run's size: distances are differences of squares, and lose half the digits
_NOTICED = 1e-4  # a smaller departure may be the rounding in a file
_LEEWAY = 3  # by which a sound run may exceed the largest residual of the runs left out
# Times the expected distance. A result that is handed in is more often the wrong one.
_UNLIKE, _UNLIKE_IF_GIVEN = 10, 4
_FAR, _FAR_IF_GIVEN = 0.5, 0.1  # of the deviation among the runs; a poor kernel errs by less
_NOISE = 0.3  # of the median distance; a solver's tolerances keep a run this far from any fit
_POWER = 0.3  # of each of three distances in the novelty, whose sum fits the local method's errors


class Findings(NamedTuple):
    """The `novelty` `(runs, fields)` is a spread. `departures` `(runs, fields, 2)` are relative
    errors to add to the estimate. `causes` has a run's number with what is wrong with it.
    """

    novelty: Floats | None
    departures: Floats | None
    causes: list[tuple[int, str]]


@attrs.frozen(eq=False)
class CoarseSamples:
    """The coarse training runs at the fine `steps`, in channels: one for each of the `names`.

    Attributes:
        levels: What is taken off each field's values.
        projectors: The matrices `(coarse values, m)` from those values to a channel's features.
            If there is one channel for several names, its features are their sum.
        features: `(runs, channels, steps × m)`.
        squares: The squared lengths `(runs, channels)` of the values themselves.
        residuals: The largest share `(channels,)` of a run that the others' components miss.
        shares: The weight `(channels, fields, 2)` of each channel in each fine field's norms.
        process: The regression of the features on the parameters.
        groups: The runs that are left out together have the same number.
        remeshed: Whether runs depart from what is expected even beside a training run.
        spikes: The largest `spike` `(channels,)` of a sound run; None if it is not known.
    """

    steps: Indices
    names: Sequence[str]
    levels: Floats
    projectors: Sequence[Floats]
    features: Floats
    squares: Floats
    residuals: Floats
    shares: Floats
    process: GaussianProcess
    groups: Indices
    remeshed: bool = False
    spikes: Floats | None = None

    @functools.cached_property
    def check(self) -> "Check":
        return Check(self)


class Check:
    """`left_out` `(runs, fields)` is the novelty of each training run without its group."""

    def __init__(self, samples: CoarseSamples) -> None:
        self._samples, X = samples, samples.features
        self._last: tuple[Matrix, Floats] = None, np.zeros(0)
        self._dual, self._offset = samples.process.solve(X.reshape(len(X), -1))
        self._sizes = np.sqrt(samples.squares)
        self._least = RESOLVED * self._sizes.max(axis=0) + 1e-150
        means = samples.shares[..., 1]
        self._means = means / means.sum(axis=0)
        # Ridge regression gives the distance from the combinations of the runs.
        U, sigma, V = np.linalg.svd(X.swapaxes(0, 1), full_matrices=False)
        ridge = (self._least**2)[:, None]
        self._span = V.mT * (sigma / np.sqrt(sigma**2 + ridge))[:, None]
        precision = np.linalg.inv(
            (U * sigma[:, None] ** 2) @ U.mT + ridge[..., None] * np.eye(len(X))
        )
        outside = np.maximum(samples.squares - np.vecdot(X, X), 0)
        apart = np.empty_like(outside)
        for group in members(samples.groups):
            block = np.linalg.inv(precision[:, group[:, None], group])
            apart[group] = np.abs(np.diagonal(block, axis1=1, axis2=2)).T
        held_out, deviation = samples.process.held_out(X, samples.groups)
        miss = np.sqrt(np.vecdot(X - held_out, X - held_out) + outside) + self._least
        self._scale = np.sqrt(np.mean((miss / deviation[:, None]) ** 2, axis=0))
        self._noise = np.sort(miss, axis=0)[len(X) // 2] * (1 if samples.remeshed else _NOISE)
        self._apart = np.sqrt(apart + outside).max(axis=0)
        self._variation = np.sqrt(X.var(axis=0).sum(axis=1))
        self.left_out = self._novelty(miss, deviation, apart + outside, self._sizes)

    def __call__(self, inputs: Inputs, given: bool = False) -> Findings:
        """Runs are `given` if the model has not solved them itself."""
        samples, count = self._samples, len(inputs)
        X = np.zeros((count, *samples.features.shape[1:]))
        squares, spikes = np.zeros((2, *X.shape[:2]))
        with np.errstate(over="ignore", invalid="ignore"):
            for each in zip(inputs.coarse, inputs.weights, X, squares, spikes, strict=True):
                self._measure(*each)
        if not math.isfinite(squares.sum() + spikes.sum()):
            raise InputError("the prediction overflows: the coarse run's values are far too large")
        kernel = samples.process.kernel(inputs.parameters)
        deviation = samples.process.deviation(kernel)
        expected = (kernel @ self._dual + self._offset).reshape(X.shape)
        outside, size = np.maximum(squares - np.vecdot(X, X), 0), np.sqrt(squares)
        z, X = (X[:, :, None] @ self._span)[:, :, 0], X - expected
        miss = np.sqrt(np.vecdot(X, X) + outside) + self._least
        apart = np.abs(squares - np.vecdot(z, z)) + self._least**2
        novelty = self._novelty(miss, deviation, apart, size)

        surprise = miss / np.maximum(self._scale * deviation[:, None], self._noise)
        residual = np.sqrt(outside) / np.maximum(size, 1e3 * self._least)
        if samples.spikes is not None:
            spikes /= np.maximum(size, 1e3 * self._least)
            residual = np.maximum(residual, spikes * (spikes > _UNLIKE * samples.spikes))
        unlike = surprise > _UNLIKE
        if given:
            unlike |= (surprise > _UNLIKE_IF_GIVEN) & (miss > _FAR_IF_GIVEN * self._variation)
        new = residual > _LEEWAY * samples.residuals
        if not (given or unlike.any() or new.any()):
            return Findings(novelty, None, [])
        usual = np.maximum(np.linalg.norm(expected, axis=2), 1e3 * self._least)
        if given:  # where the parameters tell little, as for moving features, the size still does
            smallest = self._sizes.min(axis=0)
            unlike |= (_UNLIKE * size < smallest) & (2 * usual > smallest)
        else:  # a kernel fitted to few runs can be sure and wrong, so a second sign is needed
            unlike &= (miss > _FAR * self._variation) | (np.sqrt(apart) > _LEEWAY * self._apart)
        wrong = np.where(unlike & (miss > _NOTICED * usual), miss / usual, 0)
        excess = np.sqrt(np.maximum(residual**2 - (_LEEWAY * samples.residuals) ** 2, 0))
        new = residual > np.maximum(_UNLIKE * samples.residuals, _UNLIKE * _NOTICED)
        causes = [
            (k, self._cause(wrong[k], (residual * new)[k], given))
            for k in np.flatnonzero((wrong + new).any(axis=1)).tolist()
        ]
        return Findings(novelty, np.tensordot(np.maximum(wrong, excess), samples.shares, 1), causes)

    def _measure(
        self, run: Trajectory, weights: Matrix, X: Floats, squares: Floats, spikes: Floats
    ) -> None:
        """Fill in one run's features, squared lengths and spikes."""
        samples, last = self._samples, self._last
        if weights is not last[0]:
            self._last = last = weights, rows_at(weights, samples.steps)
        for c, (name, level, P) in enumerate(
            zip(samples.names, samples.levels.tolist(), samples.projectors, strict=True)
        ):
            V = last[1] @ (U := run[name].reshape(len(run.times), -1))
            if samples.spikes is not None:
                spikes[c] = spike(U - level if level else U, P, len(V))
            if level:
                V -= level
            X[c % len(X)] += (V @ P).ravel()
            squares[c % len(X)] = np.vdot(V, V)
        if math.isinf(samples.residuals[0]):  # the features are not components of the values
            squares[:] = np.vecdot(X, X)

    def _novelty(self, miss: Floats, deviation: Floats, apart: Floats, size: Floats) -> Floats:
        """Three relative distances together: from what is expected, the expected value of that,
        and from all combinations of the runs, which is `apart` squared.
        """
        size = np.maximum(size, self._least)
        product = miss / size * (self._scale * deviation[:, None] / size) * (np.sqrt(apart) / size)
        return np.asarray(np.exp(_POWER * np.log(product) @ self._means))

    def _cause(self, wrong: Floats, residual: Floats, given: bool) -> str:
        c = int(np.maximum(wrong, residual).argmax())
        name = f"of {self._samples.names[c]} " * (len(wrong) == len(self._samples.names))
        if not wrong[c] or (not given and wrong[c] < min(1, 2 * residual[c])):
            return (
                f"the coarse run has a part {name}that no coarse run of training shows, "
                f"{residual[c]:.2g} of its size, and the estimate counts that. The solution may "
                "change its kind there: train with a run nearby"
            )
        advice = "The coarse solver may be unstable there, or the solution may change abruptly"
        if given:
            advice = "Check that it was solved at these parameters, and in the same units"
        return (
            f"the coarse {'result' if given else 'run'} differs by {wrong[c]:.2g} times the "
            f"expected size {name}from what the training runs lead to expect, and the estimate "
            f"counts that. {advice}"
        )


def spike(U: Floats, P: Floats, steps: int) -> float:
    """The length of a run of so many `steps`, each of which is the largest part of any step of `U`
    that the components `P` miss. It shows a fault that passes between the steps that are compared.
    """
    X = U @ P
    return math.sqrt(steps * max((np.vecdot(U, U) - np.vecdot(X, X)).max(), 0))


def rows_at(weights: Matrix, steps: Indices) -> Floats:
    """The dense weights that give a coarse run at these fine steps."""
    rows = weights[steps]
    return np.asarray(rows if isinstance(rows, np.ndarray) else rows.toarray())
