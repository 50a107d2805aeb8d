"""The fine coefficients as a linear function of the cheap run's, now and in its recent past.

The cheap run has a basis of its own, so it may have any domain, dimension and fields. What it lacks
is often a state that lags behind it, such as the temperature across a fin. First-order filters of
its coefficients stand for that state.

Where components come in pairs, as the parts of complex values do, the map may be complex. Each run
then teaches its multiples by any phase too.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.fitting import FineField, Fit, Inputs, TrainingRuns
from nirb_core.data.reduced import columns
from nirb_core.method.bases.coarse_basis import coarse_coefficients, coarse_modes
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.metric import score, sobolev_metric
from nirb_core.method.multifidelity.regression import Regression
from nirb_core.method.states import prefixed, under

_FEATURES = 24  # principal directions of the cheap runs; 36 gained a tenth, at twice the cost
_JUDGED = 16  # principal directions of the fine runs, by which settings are compared
_LAGS = np.array([0.02, 0.08, 0.3])  # the filters' time constants, as shares of the time span
_LENGTHS = (64, 8, 4, 2, 1, 0.5)  # ℓ, in widths of the ranges; the first is all but one fixed map
_DELTAS = 10.0 ** np.arange(-2, -14, -1.5)
_CONSTANT = 0.1  # beside runs of size 1: most maps need no offset
_LOG_RATIO = 3  # coefficients of a PDE act by factors; on the fin, logarithms cut the error by 3
_CHANCE = 0.985  # few runs cannot tell a smaller gain in the score from chance


class _Setting(NamedTuple):
    """Whether the map is `complex`, and `lagged`; the power that raises weak directions; each ℓ."""

    complex: bool
    lagged: bool
    whitening: float
    lengths: tuple[float, ...]


@attrs.frozen
class Multifidelity:
    """One regression for all steps of a field. Leave-one-out chooses its settings."""

    needs: ClassVar = ("coarse", "algebraic", "common times")

    def fit(self, training: TrainingRuns, /) -> Fit:
        inputs, modes = training.inputs, coarse_modes(training.inputs)
        cube = unit_cube(inputs.parameters, training.bounds, _LOG_RATIO)
        state: dict[str, Any] = prefixed("cube", cube)
        A, first = coarse_coefficients([P for P, _ in modes], inputs), inputs.coarse[0]
        each = zip(sorted(first.fields), columns(len(K) for _, K in modes), modes, strict=True)
        for f, (name, own, (P, K)) in enumerate(each):
            P = P @ sobolev_metric(A[..., own], K, order=1, level=1)
            paired = math.prod(first[name].shape[2:]) % 2 == 0
            state[f"projector/{f}"] = P + 1j * _times_i(P.T).T if paired else P
        A, apart = _coefficients(state, inputs), separations(cube, inputs.parameters)

        @functools.cache
        def features(complex_: bool, lagged: bool, whitening: float) -> tuple[Floats, Floats]:
            signals = _signals(A if complex_ else A.real, inputs.times, lagged)
            sigma, V = _principal(signals, _FEATURES if len(inputs.times) > 1 else len(inputs))
            return signals @ (V := V / sigma**whitening), V

        @functools.lru_cache(4)
        def regression(s: _Setting) -> Regression:
            return Regression(features(*s[:3])[0], _likeness(apart, np.array(s.lengths)))

        functions, held_out = {}, {}
        for name in training.wanted:
            field = training.fields[name]
            basis, B = field.basis(), field.projection().coefficients
            paired = np.iscomplexobj(A) and field.components % 2 == 0 and basis.steps is None
            setting, delta = _search(regression, _judged(field, paired), paired, apart.shape[2])
            state[name] = {
                "lagged": np.array(setting.lagged),
                "directions": features(*setting[:3])[1],
                "lengths": np.array(setting.lengths),
                "maps": regression(setting).maps(B, delta),
            }
            held_out[name] = _real(regression(setting).held_out(B, delta))
            Phi = basis.modes
            functions[name] = np.vstack([Phi, _times_i(Phi)]) if setting.complex else basis
        return Fit(state, functions, held_out)

    def predict(self, state: Mapping[str, Any], inputs: Inputs, /) -> tuple[Any, Any]:
        A, coordinates = _coefficients(state, inputs), {}
        apart = separations(under("cube", state), inputs.parameters)
        for name, own in state.items():
            if isinstance(own, Mapping):
                seen = A if np.iscomplexobj(own["directions"]) else A.real
                X = _signals(seen, inputs.times, bool(own["lagged"])) @ own["directions"]
                L = np.tensordot(_likeness(apart, own["lengths"]), own["maps"], 1)
                coordinates[name] = _real(X @ L)
        return coordinates, {}


def _coefficients(state: State, inputs: Inputs) -> Floats:
    projectors = under("projector", state)
    return coarse_coefficients([projectors[str(f)] for f in range(len(projectors))], inputs)


def _times_i(rows: Floats) -> Floats:
    """`rows` `(m, values)` whose adjacent values are real and imaginary parts, times i."""
    return np.asarray((1j * np.ascontiguousarray(rows).view(complex)).view(float))


def _real(alpha: Floats) -> Floats:
    """Complex coefficients of the modes as real ones, of the modes and of i times the modes."""
    return np.concatenate([alpha.real, alpha.imag], axis=2) if np.iscomplexobj(alpha) else alpha


def _likeness(apart: Floats, lengths: Floats) -> Floats:
    return np.asarray(np.exp(-apart @ (0.5 / lengths**2)))


def _signals(A: Floats, times: Floats, lagged: bool) -> Floats:
    """A constant, `A` `(runs, times, n)`, and if `lagged` its excess over each filter of it."""
    parts = [np.full((*A.shape[:2], 1), _CONSTANT), A]
    if lagged:
        steps = np.diff(times)[:, None] / (np.ptp(times) * _LAGS)
        decays, gains = np.exp(-steps), -np.expm1(-steps) / steps  # exact for a linear A(t)
        excess = np.zeros((len(times), len(A), A.shape[2], len(_LAGS)), A.dtype)
        for n, change in enumerate(np.diff(A, axis=1).swapaxes(0, 1)):
            excess[n + 1] = decays[n] * excess[n] + gains[n] * change[..., None]
        parts.append(excess.swapaxes(0, 1).reshape(*A.shape[:2], -1))
    return np.concatenate(parts, axis=2)


def _principal(runs: Floats, most: int) -> tuple[Floats, Floats]:
    """The singular values `(r,)` and directions `(n, r)` of the steps of `(runs, times, n)`."""
    _, sigma, Vh = np.linalg.svd(np.linalg.qr(np.concatenate(runs), mode="r"), False)
    r = min(most, np.count_nonzero(sigma > 1e-7 * sigma.max(initial=0)))
    return sigma[:r], Vh[:r].conj().T


def _judged(field: FineField, paired: bool) -> Floats:
    """The fine runs in a few coordinates whose length is about their H¹ norm, and at most 1.

    Modes that are orthogonal as real vectors are not so as complex ones, if values are `paired`.
    """
    Phi, p = field.basis().modes, field.projection()
    B = p.coefficients
    if not B.any():
        return B
    # The seminorm is blind to a field's mean, so a little of the L² norm is added.
    level = 0.01 * np.vdot(B, B @ p.stiffness) / np.vdot(B, B) or 1
    gram = p.stiffness + level * np.eye(len(Phi))
    if paired:
        weighted = (field.products.stiffness + level * field.products.mass) @ Phi.T
        gram = gram + 1j * weighted.T @ _times_i(Phi).T
    energy, U = np.linalg.eigh(gram)
    Y = B @ (U * np.sqrt(np.maximum(energy, 0)))
    return np.asarray(Y @ _principal(Y, _JUDGED)[1] / np.linalg.norm(Y, axis=2).max())


def _search(
    regression: Callable[[_Setting], Regression], Y: Floats, paired: bool, d: int
) -> tuple[_Setting, float]:
    """The features first; then one ℓ for all `d` parameters; then, with enough runs, each one's."""
    sizes = np.maximum(np.linalg.norm(Y, axis=2).max(axis=1), 1e-6)
    least, best, delta = np.inf, _Setting(False, False, 0, (4,) * d), _DELTAS[0]

    def attempt(setting: _Setting) -> None:
        nonlocal least, best, delta
        for each in _DELTAS:
            errors = np.linalg.norm(Y - regression(setting).held_out(Y, each), axis=2)
            if (found := score(errors.T, sizes)) < _CHANCE * least:
                least, best, delta = found, setting, each

    for lagged, whitening in itertools.product([False, True][: Y.shape[1]], (0, 0.5)):
        attempt(best._replace(lagged=lagged, whitening=whitening))
    for whitening in (0, 0.5) if paired else ():
        attempt(best._replace(complex=True, whitening=whitening))
    for length in _LENGTHS:
        attempt(best._replace(lengths=(length,) * d))
    for i, factor in itertools.product(range(d), (8, 0.4)) if len(Y) >= 3 * d else ():
        old = best.lengths
        attempt(best._replace(lengths=(*old[:i], factor * old[i], *old[i + 1 :])))
    return best, float(delta)
