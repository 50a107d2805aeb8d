"""Rectification by any rectifier, with an error estimate: the paper's steps 4 and 6."""

from collections.abc import Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State, seal
from nirb_core.data.errors import NirbError, call_plugin
from nirb_core.data.reduced import Coefficients
from nirb_core.method.estimator import calibrate_estimate, estimate, regressed
from nirb_core.method.held_out import refitted, without_own_modes
from nirb_core.method.norms import ModalNorms, ProjectedRuns
from nirb_core.method.two_grid.rectifiers.differences import correct
from nirb_core.method.two_grid.rectifiers.kernel import fit_kernel, regress_held_out
from nirb_core.method.two_grid.rectifiers.windowed import Windowed
from nirb_core.protocols.components import Rectifier


@attrs.frozen(eq=False)
class Rectification:
    """The fitted states of the `rectifier`, of the estimator's `kernel` regression, and of the
    `estimator`. `rectifier` is None for one that is itself that regression.
    """

    rectifier: State | None
    kernel: State
    estimator: State

    def apply(
        self, rectifier: Rectifier, norms: ModalNorms, coarse: Floats, parameters: Floats
    ) -> tuple[Floats, Floats]:
        """The rectified coefficients `(runs, times, N)`, and their estimates `(runs, columns)`.

        A writeable `coarse` is used up.
        """
        coarse = norms.confine(coarse)
        spare = coarse if coarse.flags.writeable and self.rectifier is None else coarse.copy()
        regression = regressed(self.kernel, norms, spare, parameters)
        alpha = regression.alpha
        if self.rectifier is not None:
            alpha = norms.confine(apply_rectifier(rectifier, self.rectifier, coarse, parameters))
        errors = estimate(self.estimator, self.kernel["knots"], norms, regression, alpha)
        if not np.isfinite(errors).all():
            raise NirbError("the prediction overflows: the coarse run's values are far too large")
        return alpha, errors


def fit_rectification(
    rectifier: Rectifier, runs: ProjectedRuns, norms: ModalNorms
) -> tuple[Rectification, Floats]:
    """The rectification, and each run as it is predicted from the others."""
    training = coefficients_of(runs, norms)
    state = _fit(rectifier, training)
    shared = type(rectifier) is Windowed  # the same regression need not be fitted and applied twice
    kernel = state if shared else checked_state(fit_kernel(training), fit_kernel)
    weights, variance = regress_held_out(kernel)
    alpha = correct(kernel, training.coarse.copy(), weights)
    alpha = without_own_modes(alpha, training.fine, norms)
    estimator = checked_state(calibrate_estimate(kernel, runs, norms, alpha, variance), estimate)
    if not shared:
        alpha = _held_out_by_refitting(rectifier, runs, norms)
    return Rectification(None if shared else state, kernel, estimator), alpha


def _held_out_by_refitting(rectifier: Rectifier, runs: ProjectedRuns, norms: ModalNorms) -> Floats:
    """Each of the training `runs`, predicted from the others by any rectifier."""

    def predict(others: Coefficients, out: Coefficients) -> Floats:
        return apply_rectifier(rectifier, _fit(rectifier, others), out.coarse, out.parameters)

    training = coefficients_of(runs, norms)
    return without_own_modes(refitted(training, predict), training.fine, norms)


def coefficients_of(runs: ProjectedRuns, norms: ModalNorms) -> Coefficients:
    from scipy.linalg import block_diag

    A, B = seal(norms.confine(runs.coarse)), seal(norms.confine(runs.fine))
    sizes = tuple(map(len, norms.stiffnesses))
    return Coefficients(A, B, runs.parameters, block_diag(*norms.stiffnesses), sizes)


def _fit(rectifier: Rectifier, training: Coefficients) -> State:
    return checked_state(call_plugin(rectifier, "fit", training), rectifier)


def checked_state(state: object, owner: object) -> State:
    """A read-only copy of what `owner` has fitted, if a model file can hold it."""
    if not isinstance(state, Mapping):
        raise NirbError(f"{owner!r}.fit returned {type(state).__name__}, not a mapping")
    arrays = {key: seal(np.array(value, order="C")) for key, value in state.items()}
    for key, array in arrays.items():
        if not isinstance(key, str) or array.dtype.kind not in "fiubc":
            raise NirbError(f"the state {key!r} of {owner!r} is not a named array of numbers")
        if np.isnan(array).any():
            raise NirbError(f"the state {key!r} of {owner!r} holds NaN")
    return arrays


def apply_rectifier(
    rectifier: Rectifier, state: State, coarse: Floats, parameters: Floats
) -> Floats:
    alpha = np.array(
        call_plugin(rectifier, "apply", state, seal(coarse), seal(parameters)), dtype=float
    )
    if alpha.shape != coarse.shape:
        raise NirbError(f"{rectifier!r} returned the shape {alpha.shape}, not {coarse.shape}")
    if not np.isfinite(alpha).all():
        raise NirbError(f"{rectifier!r} returned NaN or infinity")
    return alpha
