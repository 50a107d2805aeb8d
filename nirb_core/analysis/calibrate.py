"""Fitting parameters to measurements."""

import math
import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.analysis.least_squares import STEP, Minimum, descend, minima, own_effects
from nirb_core.analysis.measurements import Measurements, read_measurements
from nirb_core.analysis.whitening import whitener
from nirb_core.data.arrays import Floats
from nirb_core.data.checks import check_count
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import ParameterSpace, Point, checked_point, show
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.solution import Solution
from nirb_core.model.verdict import Errors
from nirb_core.running.failures import combined
from nirb_core.running.progress import showing, track
from nirb_core.running.runner import Runner

VAGUE = 0.25  # a parameter is unidentified if the data leave it this share of its range, or more


@attrs.frozen(repr=False)
class Calibration:
    """The fit `mu`, the `rms` of its misfit, and the model's error `estimate` there.

    `standard_errors` allow for the measurements' noise and for the model's own error.
    The data cannot tell the values of the `unidentified` parameters. Those `at_bounds` ended at
    the edge of the trained range, and may belong beyond it.
    """

    mu: Point
    standard_errors: Mapping[str, float]
    unidentified: tuple[str, ...]
    at_bounds: tuple[str, ...]
    rms: float
    estimate: Errors

    def __str__(self) -> str:
        lines = []
        for name, value in self.mu.items():
            error = self.standard_errors.get(name)
            line = f"{name} = {value:.6g} " + ("(fixed)" if error is None else f"± {error:.2g}")
            if name in self.unidentified:
                line += "  the data cannot identify it"
            elif name in self.at_bounds:
                line += "  at the edge of the trained range; it may lie beyond"
            lines.append(line)
        lines.append(f"Root mean square misfit: {self.rms:.3g}")
        lines.append(f"Estimated error of the model there: l2 {self.estimate.l2:.1e}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Calibration({show(self.mu)}; rms {self.rms:.2g})"


def calibrate(
    model: Model,
    measurements: str | PathLike[str] | Mapping[str, Any],
    *,
    fixed: Point | None = None,
    starts: int = 4,
    seed: int = 0,
    progress: bool = False,
) -> Calibration:
    """Fit the parameters that are not `fixed`, within the trained range, by least squares.

    `measurements` is a CSV file or a mapping of its columns: `time`, `x`, `y`, `z`, `field` and
    `value`; optionally `sigma`, and `component` for a vector.
    """
    check_count("starts", starts, 1, 1000)
    predictor = predictor_of(model)
    data, space = read_measurements(predictor.fine_space, measurements), model.space
    base = checked_point(
        {n: low for n, (low, _) in space.ranges.items()} | dict(fixed or {}), space.ranges
    )
    ranges = {n: r for n, r in space.ranges.items() if n not in (fixed or {}) and r[0] < r[1]}
    if not ranges:
        raise InputError("every parameter is fixed, so there is nothing to fit")
    free = ParameterSpace(ranges, space.log & set(ranges))
    failures: list[str] = []

    def residuals(unit: Floats) -> Floats:
        """A row is NaN where the coarse solver fails, and the fit then keeps away."""
        rows = np.full((len(unit), len(data.values)), np.nan)
        with Runner() as runner:
            for k, result in predictor.stream([base | mu for mu in free.from_unit(unit)], runner):
                if isinstance(result, Solution):
                    rows[k] = data.misfit(result.coordinates)
                else:
                    failures.append(str(result))
        if len(unit) > 1 and np.isnan(rows).all():
            raise combined(failures[-len(unit) :], len(unit))
        return rows

    def predict(fit: Minimum) -> Solution:
        return predictor.predict(base | free.from_unit(fit.x[None])[0])

    def reweighted(fit: Minimum) -> Minimum:
        at = predict(fit)
        whiten = whitener(predictor.data, data, at, data.misfit(at.coordinates), len(ranges))
        return descend(lambda unit: whiten(residuals(unit)), fit.x)

    with showing(progress), track("fits", starts + 1) as advance:
        plain = minima(residuals, len(ranges), starts, seed, advance)
        best = reweighted(reweighted(plain[0]))
        advance()
    if failures:
        message = f"the fit kept away from {len(failures)} failed runs, the first: {failures[0]}"
        warnings.warn(message, NirbWarning, stacklevel=2)
    prediction, effects = predict(best), own_effects(best.jacobian)
    vague = (effects * VAGUE <= 1) | _blurred(plain, data, prediction.estimate.l2)

    misfit = data.misfit(prediction.coordinates)
    allowed = 3 * np.hypot(1, prediction.estimate.l2 * _rms(data.values / data.scales))
    if data.has_sigma and _rms(misfit) > allowed:
        message = (
            f"the best fit misses the measurements by {_rms(misfit):.3g} times their sigma: no "
            "parameters in the trained range explain them, or sigma is too small"
        )
        warnings.warn(message, NirbWarning, stacklevel=2)

    errors, enough = {}, data.has_sigma or len(data.values) > len(ranges)
    for (name, (low, high)), effect in zip(ranges.items(), effects, strict=True):
        slope = prediction.mu[name] * math.log(high / low) if name in free.log else high - low
        errors[name] = float(slope / effect) if effect > 0 and enough else math.inf
    names = np.array(list(ranges))
    return Calibration(
        prediction.mu,
        errors,
        tuple(names[vague].tolist()),
        tuple(names[np.minimum(best.x, 1 - best.x) < STEP / 10].tolist()),
        _rms(misfit * data.scales),
        prediction.estimate,
    )


def _blurred(fits: list[Minimum], data: Measurements, estimate: float) -> NDArray[np.bool_]:
    """The unknowns whose whole effect is within the model's error, which even an idle one has."""
    best, misfit = fits[0], float(np.linalg.norm(fits[0].residuals))
    blur = estimate * float(np.linalg.norm(data.values / data.scales))
    noise = max(misfit / math.sqrt(len(data.values)), float(data.has_sigma))
    vague = own_effects(best.jacobian) <= blur
    for other in fits[1:]:  # another start may have ended elsewhere, and as well
        if np.linalg.norm(other.residuals) <= math.hypot(misfit, blur, noise):
            vague |= np.abs(other.x - best.x) > VAGUE
    return vague


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
