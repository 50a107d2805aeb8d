"""Fitting parameters to measurements."""

import math
import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.analysis.calibration.least_squares import (
    Minimum,
    Residuals,
    descend,
    jacobian,
    minima,
    own_effects,
)
from nirb_core.analysis.calibration.levels import best_levels, discrete
from nirb_core.analysis.calibration.measurements import Measurements, read_measurements
from nirb_core.analysis.calibration.posterior import emcee_module, sample
from nirb_core.analysis.calibration.whitening import PRIOR_PRECISION, Whitener, whiteners
from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.checks import check_count
from nirb_core.data.errors import InputError, NirbError, NirbWarning
from nirb_core.data.parameters import ParameterSpace, Point, checked_point, reals, show, show_value
from nirb_core.model.function import STEP, difference_step
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.solution import Solution
from nirb_core.model.verdict import Errors
from nirb_core.running.failures import combined
from nirb_core.running.progress import showing, track
from nirb_core.running.runner import Runner

VAGUE = 0.25  # a parameter is unidentified if the data leave it this share of its range, or more
_DISTINCT = 0.02  # of a range: fits that end closer than this have found the same minimum


@attrs.frozen(repr=False)
class Calibration:
    """The result of `calibrate`. Print it.

    Attributes:
        mu: The best fit, with the fixed parameters.
        standard_errors: Of each fitted parameter, from the noise and from the model's own error.
        unidentified: The parameters whose values the data do not determine.
        at_bounds: Those that ended at the edge of the trained range, and may belong beyond it.
        rms: The root mean square of the misfit.
        estimate: The model's estimated error at `mu`.
        samples: With `posterior=True`, 1,024 to 4,096 nearly independent values of each fitted
            parameter, row by row; else None.
    """

    mu: Point
    standard_errors: Mapping[str, float]
    unidentified: tuple[str, ...]
    at_bounds: tuple[str, ...]
    rms: float
    estimate: Errors
    samples: Mapping[str, Floats] | None = attrs.field(default=None, eq=False)

    def plot(self) -> Any:
        """The posterior's corner plot as a matplotlib figure. It needs the extra "posterior".

        Dashes bound 90% of each parameter, and contours 50% and 90% of each pair.
        """
        from nirb_core.analysis.plots.decisions import corner_plot

        if self.samples is None:
            raise InputError("there are no samples to plot: call calibrate with posterior=True")
        return corner_plot(self.samples, self.mu)

    def __str__(self) -> str:
        lines = []
        for name, value in self.mu.items():
            error = self.standard_errors.get(name)
            line = f"{name} = {show_value(value)} " + (
                "(fixed)" if error is None else f"± {error:.2g}"
            )
            if not isinstance(value, float) and error is not None:
                line = f"{name} = {value} (the best of its values)"
            if self.samples and name in self.samples:
                line += "  90% in [{:.6g}, {:.6g}]".format(
                    *np.quantile(self.samples[name], [0.05, 0.95])
                )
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
    posterior: bool = False,
) -> Calibration:
    """Fit parameters to measurements, within the trained range, by generalised least squares.

    Args:
        model: Any model.
        measurements: A CSV file, or a mapping of its columns: `time`, `x`, `y`, `z`, `field` and
            `value`; optionally `sigma`, and `component` for a vector. A row may name an output
            in place of a field: it then needs no place, and a time only for a series.
        fixed: The values of parameters that are known. Each combination of the other choices and
            integers is tried; standard errors and the posterior are those within the best.
        starts: How many descents start, from the best of some Sobol points.
        seed: Of those points, and of the posterior's samples.
        progress: Whether to draw progress bars on stderr.
        posterior: Whether to sample the posterior too, which needs the extra "posterior". The
            prior is uniform over the trained range, in the logarithm on a log scale. The
            likelihood holds the noise and the model's own error.
    """
    check_count("starts", starts, 1, 1000)
    if posterior:
        emcee_module()  # before any long work
    predictor = predictor_of(model)
    space, fixed = model.space, dict(fixed or {})
    kinds = discrete(space, fixed)
    lowest = space.from_unit(np.zeros((1, len(space.ranges))))[0]
    base = checked_point(lowest | fixed, space.ranges)
    data = read_measurements(predictor.lasting(base), measurements)
    ranges = {n: r for n, r in reals(space).items() if n not in fixed and r[0] < r[1]}
    if not ranges and not kinds:
        raise InputError("every parameter is fixed, so there is nothing to fit")
    size = float(np.linalg.norm(data.values / data.scales))
    if not ranges:
        chosen, tied = best_levels(
            kinds,
            lambda mu: data.misfit(predictor.predict({**base, **mu})),
            _error(model, data) * size,
        )
        only = predictor.predict(base | chosen)
        rms = _rms(data.misfit(only) * data.scales)
        return Calibration(only.mu, dict.fromkeys(kinds, 0.0), tuple(tied), (), rms, only.estimate)
    free = ParameterSpace(ranges, space.log & set(ranges))
    failures: list[str] = []
    spare = math.inf if data.has_sigma else len(data.values) - len(ranges)
    if posterior and spare < 1:
        raise InputError(
            f"{len(data.values)} measurements of {len(ranges)} parameters cannot show their own "
            "noise: a posterior needs the column sigma, or more of them"
        )

    def residuals(unit: Floats) -> Floats:
        """A row is NaN where the coarse solver fails, and the fit then keeps away."""
        rows = np.full((len(unit), len(data.values)), np.nan)
        with Runner() as runner:
            for k, result in predictor.stream([base | mu for mu in free.from_unit(unit)], runner):
                try:
                    if not isinstance(result, Solution):
                        raise result
                    rows[k] = data.misfit(result)  # a moving mesh may leave a sensor outside
                except NirbError as error:
                    failures.append(str(error))
        if len(unit) > 1 and np.isnan(rows).all():
            raise combined(failures[-len(unit) :], len(unit))
        return rows

    def predict(fit: Minimum) -> Solution:
        return predictor.predict(base | free.from_unit(fit.x[None])[0])

    def weighted(whiten: Whitener) -> Residuals:
        return lambda unit: whiten(residuals(unit))

    def fitted(levels: Point) -> Floats:
        base.update(levels)
        known = len(failures)
        try:
            fits = minima(residuals, step, len(ranges), min(starts, 2), seed, lambda: None)
        except NirbError:  # if no level has a result, the fit at the first one says why
            return np.full(len(data.values), np.nan)
        finally:
            del failures[known:]
        return fits[0].residuals

    samples, step, tied = None, difference_step(predictor), list[str]()
    if kinds:
        chosen, tied = best_levels(kinds, fitted, _error(model, data) * size)
        base.update(chosen)
    with showing(progress), track("fits", starts + 1 + posterior) as advance:
        plain = minima(residuals, step, len(ranges), starts, seed, advance)
        best = plain[0]
        for _ in range(2):  # the weights depend a little on the fit
            slopes = jacobian(residuals, step, best.x)
            fitting, whole = map(weighted, whiteners(predictor, data, predict(best), slopes))
            best = descend(fitting, step, best.x)
        advance()
        if posterior:
            modes = [descend(whole, step, fit.x) for fit in (best, *_distinct(plain)[1:])]
            unit = sample(whole, modes, spare, seed, predictor.needs_solver)
            points = free.from_unit(unit)
            samples = {name: frozen([mu[name] for mu in points]) for name in ranges}
            advance()
    prediction, effects = predict(best), own_effects(jacobian(whole, step, best.x))
    # A parameter without effect drifts to where the model's error is least, so the estimate there
    # is too low.
    blur = max(prediction.estimate.l2 * bool(data.groups), _error(model, data)) * size
    idle = _idle(residuals, step, plain[0], blur)
    effects = np.where(idle, np.minimum(effects, math.sqrt(PRIOR_PRECISION)), effects)
    if failures:
        message = f"the fit kept away from {len(failures)} points without a result: {failures[0]}"
        warnings.warn(message, NirbWarning, stacklevel=2)
    vague = (effects * VAGUE <= 1) | _ambiguous(plain, data, blur)

    misfit = data.misfit(prediction)
    allowed = 3 * np.hypot(1, prediction.estimate.l2 * _rms(data.values / data.scales))
    if data.has_sigma and _rms(misfit) > allowed:
        message = (
            f"the best fit misses the measurements by {_rms(misfit):.3g} times their sigma: no "
            "parameters in the trained range explain them, or sigma is too small"
        )
        warnings.warn(message, NirbWarning, stacklevel=2)

    errors = dict.fromkeys(kinds, 0.0)
    for (name, (low, high)), effect in zip(ranges.items(), effects, strict=True):
        slope = prediction.mu[name] * math.log(high / low) if name in free.log else high - low
        errors[name] = float(slope / effect) if effect > 0 and spare > 0 else math.inf
    names = np.array(list(ranges))
    return Calibration(
        prediction.mu,
        errors,
        (*names[vague].tolist(), *tied),
        tuple(names[np.minimum(best.x, 1 - best.x) < STEP / 10].tolist()),
        _rms(misfit * data.scales),
        prediction.estimate,
        samples,
    )


def _error(model: Model, data: Measurements) -> float:
    """The model's typical relative error in what is measured."""
    verdict = model.verdict
    each = [verdict.outputs[name].median for name in data.outputs]
    return max([*each, verdict.median.l2 * bool(data.groups)])


def _distinct(fits: list[Minimum]) -> list[Minimum]:
    return [
        fit
        for k, fit in enumerate(fits)
        if all(np.abs(fit.x - other.x).max() > _DISTINCT for other in fits[:k])
    ]


def _idle(residuals: Residuals, step: float, fit: Minimum, blur: float) -> NDArray[np.bool_]:
    """The unknowns whose whole effect is within `blur`, the model's error in the residuals.

    Over a short `step` that error can have a steep slope, so a borderline unknown is measured
    again.
    """
    effects = own_effects(fit.jacobian)
    if ((blur < effects) & (effects <= blur / step)).any():
        secants = np.linalg.norm(jacobian(residuals, VAGUE, fit.x), axis=0)
        effects = np.where(effects <= blur / step, np.minimum(effects, VAGUE * secants), effects)
    return effects <= blur


def _ambiguous(fits: list[Minimum], data: Measurements, blur: float) -> NDArray[np.bool_]:
    """The unknowns for which another start has ended elsewhere, and fits as well."""
    best, misfit = fits[0], float(np.linalg.norm(fits[0].residuals))
    noise = max(misfit / math.sqrt(len(data.values)), float(data.has_sigma))
    vague = np.zeros(len(best.x), bool)
    for other in fits[1:]:
        if np.linalg.norm(other.residuals) <= math.hypot(misfit, blur, noise):
            vague |= np.abs(other.x - best.x) > VAGUE
    return vague


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
