"""The fine coefficients as a linear function of the cheap run's, now and in its recent past.

The cheap run has a basis of its own, so it may have any domain, dimension and fields. What it lacks
is often a state that lags behind it, such as the temperature across a fin. First-order filters of
its coefficients stand for that state.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.data.reduced import columns
from nirb_core.method.bases.coarse_basis import coarse_coefficients, coarse_modes
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.metric import score, sobolev_metric
from nirb_core.method.multifidelity.regression import Regression

_FEATURES = 24  # principal directions of the cheap runs; more gained nothing on the benchmarks
_JUDGED = 16  # principal directions of the fine runs, by which settings are compared
_LAGS = np.array([0.02, 0.08, 0.3])  # the filters' time constants, as shares of the time span
_LENGTHS = (64, 8, 4, 2, 1, 0.5)  # ℓ, in widths of the ranges; the first is all but one fixed map
_DELTAS = 10.0 ** np.arange(-2, -14, -1.5)
_CONSTANT = 0.1  # beside runs of size 1: most maps need no offset
_LOG_RATIO = 3  # coefficients of a PDE act by factors; on the fin, logarithms cut the error by 3
_CHANCE = 0.985  # few runs cannot tell a smaller gain in the score from chance


class _Setting(NamedTuple):
    """Whether there are filters; the power to which weak directions are raised; each parameter's ℓ."""

    lagged: bool
    whitening: float
    lengths: tuple[float, ...]


@attrs.frozen
class Multifidelity:
    """One regression for all steps of a field. Leave-one-out chooses its settings."""

    needs: ClassVar = ("coarse", "no transfer", "common times")

    def fit(self, training: TrainingRuns, /) -> Fit:
        inputs, modes = training.inputs, coarse_modes(training.inputs)
        A = coarse_coefficients([each.projector for each in modes], inputs)
        state: dict[str, Any] = {"fields": np.array(len(modes))}
        for f, (own, (P, K)) in enumerate(
            zip(columns(len(K) for _, K in modes), modes, strict=True)
        ):
            state[f"projector/{f}"] = P @ sobolev_metric(A[..., own], K, order=1, level=1)
        A, cube = (
            _coefficients(state, inputs),
            unit_cube(inputs.parameters, training.bounds, _LOG_RATIO),
        )
        state |= {f"cube/{key}": array for key, array in cube.items()}
        apart = separations(cube, inputs.parameters)
        signals = functools.cache(lambda lagged: _signals(A, inputs.times, lagged))
        directions = functools.cache(lambda lagged, power: _directions(signals(lagged), power))

        @functools.lru_cache(4)
        def regression(s: _Setting) -> Regression:
            X = signals(s.lagged) @ directions(s.lagged, s.whitening)
            return Regression(X, _likeness(apart, np.array(s.lengths)))

        bases, held_out = {}, {}
        for name in training.wanted:
            p = training.fields[name].projection()
            setting, delta = _search(regression, p.coefficients, p.stiffness, apart.shape[2])
            state[name] = {
                "lagged": np.array(setting.lagged),
                "directions": directions(setting.lagged, setting.whitening),
                "lengths": np.array(setting.lengths),
                "maps": regression(setting).maps(p.coefficients, delta),
            }
            bases[name] = p.basis
            held_out[name] = regression(setting).held_out(p.coefficients, delta)
        return Fit(state, bases, held_out)

    def predict(self, state: Mapping[str, Any], inputs: Inputs, /) -> tuple[Any, Any]:
        A, coordinates = _coefficients(state, inputs), {}
        cube = {key[5:]: array for key, array in state.items() if key.startswith("cube/")}
        apart = separations(cube, inputs.parameters)
        for name, own in state.items():
            if isinstance(own, Mapping):
                X = _signals(A, inputs.times, bool(own["lagged"])) @ own["directions"]
                likeness = _likeness(apart, own["lengths"])
                coordinates[name] = X @ np.tensordot(likeness, own["maps"], 1)
        return coordinates, {}


def _coefficients(state: State, inputs: Inputs) -> Floats:
    projectors = [state[f"projector/{f}"] for f in range(int(state["fields"]))]
    return coarse_coefficients(projectors, inputs)


def _likeness(apart: Floats, lengths: Floats) -> Floats:
    return np.asarray(np.exp(-apart @ (0.5 / lengths**2)))


def _signals(A: Floats, times: Floats, lagged: bool) -> Floats:
    """A constant, `A` `(runs, times, n)`, and if `lagged` its excess over each filter of it."""
    parts = [np.full((*A.shape[:2], 1), _CONSTANT), A]
    if lagged:
        steps = np.diff(times)[:, None] / (np.ptp(times) * _LAGS)
        decays, gains = np.exp(-steps), -np.expm1(-steps) / steps  # exact for a linear A(t)
        excess = np.zeros((len(times), len(A), A.shape[2], len(_LAGS)))
        for n, change in enumerate(np.diff(A, axis=1).swapaxes(0, 1)):
            excess[n + 1] = decays[n] * excess[n] + gains[n] * change[..., None]
        parts.append(excess.swapaxes(0, 1).reshape(*A.shape[:2], -1))
    return np.concatenate(parts, axis=2)


def _directions(signals: Floats, whitening: float) -> Floats:
    """The principal directions, each divided by a power of its singular value."""
    _, sigma, Vt = np.linalg.svd(np.linalg.qr(np.concatenate(signals), mode="r"), False)
    r = min(_FEATURES, np.count_nonzero(sigma > 1e-7 * sigma[0]))
    return np.asarray(Vt[:r].T / sigma[:r] ** whitening)


def _search(
    regression: Callable[[_Setting], Regression], B: Floats, stiffness: Floats, d: int
) -> tuple[_Setting, float]:
    """The features first, at a middling ℓ; then one ℓ for all; then each of the `d` own, given enough runs."""
    Y = B @ sobolev_metric(B, stiffness, order=1)
    Y = Y @ np.linalg.svd(np.linalg.qr(np.concatenate(Y), mode="r"), False)[2][:_JUDGED].T
    sizes = np.maximum(np.linalg.norm(Y, axis=2).max(axis=1), 1e-6)
    least, best, delta = np.inf, _Setting(False, 0, (4,) * d), _DELTAS[0]

    def attempt(setting: _Setting) -> None:
        nonlocal least, best, delta
        for each in _DELTAS:
            errors = np.linalg.norm(Y - regression(setting).held_out(Y, each), axis=2)
            if (found := score(errors.T, sizes)) < _CHANCE * least:
                least, best, delta = found, setting, each

    for lagged, whitening in itertools.product([False, True][: B.shape[1]], (0, 0.5)):
        attempt(_Setting(lagged, whitening, best.lengths))
    for length in _LENGTHS:
        attempt(best._replace(lengths=(length,) * d))
    for i, factor in itertools.product(range(d), (8, 0.4)) if len(B) >= 3 * d else ():
        old = best.lengths
        attempt(best._replace(lengths=(*old[:i], factor * old[i], *old[i + 1 :])))
    return best, float(delta)
