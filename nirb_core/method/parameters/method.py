"""Gaussian-process regression of each field's coefficients on the parameters."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.method.blocks import triangular
from nirb_core.method.clusters import members
from nirb_core.method.metric import sobolev_metric
from nirb_core.method.regressions.gaussian_process import GaussianProcess, fit_gaussian_process
from nirb_core.method.regressions.parameter_map import ParameterMap, fit_field_map, map_of, state_of

_RUNS_TO_REFIT = range(5, 33)  # fewer leave no kernel to search for; among more, one matters little
_MOST_LOSS = 5  # of a search without the run, in the mean; more is the chance of a few runs
_ONE_FEWER = 1.1  # such a search also has one run fewer than the model, which costs about this
_STEPS = 16  # at which a prediction's size is taken
_SEARCHES = 8  # runs share a search of the kernel where there are more
_FAR_BEHIND = 2  # times the best error so far: a further search could only confirm the loss

_Fitted = Mapping[str, tuple[ParameterMap, Floats]]  # with the least size of each field


@attrs.frozen
class Interpolation:
    """One Matérn kernel for each field. The spread is the posterior standard deviation."""

    needs: ClassVar = ("common times",)
    pilot: ClassVar = None  # the whole fit is quick

    def fit(self, training: TrainingRuns, /) -> Fit:
        state, bases, held_out, spread, expected = {}, {}, {}, {}, {}
        mu, bounds = training.inputs.parameters, training.bounds
        for name in training.wanted:
            projection = training.fields[name].projection()
            B, K = projection.coefficients, projection.stiffness
            fitted = fit_field_map(mu, B, K, bounds)
            alpha, deviation = fitted.process.held_out(B, training.groups)
            W = sobolev_metric(B, K, 1)
            error = np.median(_sizes((B - alpha) @ W) / (_sizes(B @ W) + 1e-300))
            best = max(training.to_beat.get(name, [np.inf]))
            if len(mu) in _RUNS_TO_REFIT and B.size and error < _FAR_BEHIND * best:
                closed, alpha = alpha, _cross_validate(mu, B, W, bounds, training.groups)
                deviation = deviation * _chance(*(_sizes((B - a) @ W) for a in (closed, alpha)))
            state[name] = field_state(fitted, _sizes(B))
            bases[name], held_out[name] = projection.basis, alpha
            spread[name] = deviation / np.maximum(_sizes(alpha), state[name]["least"])
            expected[name] = deviation[:, None] * _likeliest_scale(fitted.process, B, K)
        if len(mu) == 1:  # no kernel can be fitted, so the distance is the only spread
            return Fit(state, bases, held_out)
        return Fit(state, bases, held_out, spread, expected)

    def prepare(self, state: Mapping[str, State]) -> _Fitted:
        return {name: (map_of(own), own["least"]) for name, own in state.items()}

    def predict(self, fitted: _Fitted, inputs: Inputs, /) -> tuple[Any, Any]:
        coordinates, spread = {}, {}
        for name, (each, least) in fitted.items():
            kernel = each.process.kernel(inputs.parameters)
            coordinates[name] = alpha = each.at(kernel)
            if len(each.process.centres) > 1:
                spread[name] = each.process.deviation(kernel) / np.maximum(_sizes(alpha), least)
        return coordinates, spread

    def parameter_maps(self, fitted: _Fitted) -> dict[str, ParameterMap]:
        """The maps themselves, into which probes are folded, and which a page evaluates."""
        return {name: each for name, (each, _) in fitted.items()}


def field_state(fitted: ParameterMap, sizes: Floats) -> State:
    """The state of one field, whose training runs have these L² norms."""
    return state_of(fitted) | {"least": np.array(1e-6 * sizes.max() + 1e-150)}


def _sizes(alpha: Floats) -> Floats:
    """The largest norms over time `(runs,)` of the coefficients `(runs, times, N)`."""
    steps = alpha[:, :: -1 - alpha.shape[1] // _STEPS]
    return np.asarray(np.sqrt(np.vecdot(steps, steps).max(axis=1)))


def _chance(before: Floats, after: Floats) -> Floats:
    """The factor on each run's error, `before` and `after` a new search, that new points lack.

    What one search loses is mostly chance. Only the mean loss belongs in the estimate's scale.
    """
    losses = (after + 1e-12) / (before + 1e-12)
    return np.asarray(_ONE_FEWER * losses / np.exp(np.log(losses).mean()).clip(1, _MOST_LOSS))


def _likeliest_scale(process: GaussianProcess, B: Floats, stiffness: Floats) -> Floats:
    """The relative errors `(runs, 2)` for a unit of deviation, by maximum likelihood."""

    def squares(alpha: Floats) -> Floats:
        both = np.vecdot(alpha, alpha), np.vecdot(alpha @ stiffness, alpha)
        return np.asarray(np.abs(np.stack(both, axis=-1)))

    white = np.tensordot(process.factor.T, B - B.mean(axis=0), 1)
    variance = squares(white).sum(axis=0).max(axis=0) / max(len(B) - 1, 1)
    sizes = squares(B).max(axis=1)
    return np.asarray(np.sqrt(variance / np.maximum(sizes, 1e-12 * sizes.max(axis=0) + 1e-300)))


def _cross_validate(
    parameters: Floats, B: Floats, metric: Floats, bounds: Floats, groups: Indices
) -> Floats:
    """Each run from the others, with a kernel that is chosen without it too.

    A kernel that was chosen with a run in view predicts that run better than a new one.
    """
    Y = triangular(((B - B.mean(axis=0)) @ metric).reshape(len(B), -1))
    weights = np.zeros((len(B), len(B)))
    order = sorted(members(groups), key=lambda group: parameters[group[0]].tolist())
    for fold in (np.concatenate(order[i::_SEARCHES]) for i in range(min(_SEARCHES, len(order)))):
        others = np.delete(np.arange(len(B)), fold)
        process = fit_gaussian_process(parameters[others], Y[others], bounds)
        try:
            weights[fold] = process.on(parameters).held_out(np.eye(len(B)), groups)[0][fold]
        except np.linalg.LinAlgError:  # that kernel cannot tell a run of the fold from another
            dual, offset = process.solve(np.eye(len(others)))
            weights[fold[:, None], others] = process.kernel(parameters[fold]) @ dual + offset
    mean = B.mean(axis=0)
    return np.asarray(mean + np.tensordot(weights, B - mean, 1))
