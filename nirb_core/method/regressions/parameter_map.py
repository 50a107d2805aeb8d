"""The parameters-only method: the fine runs' coefficients, interpolated with no coarse run."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.reduced import Coefficients
from nirb_core.method.blocks import triangular
from nirb_core.method.metric import sobolev_metric
from nirb_core.method.regressions.gaussian_process import GaussianProcess, fit_gaussian_process

_RUNS_TO_REFIT = range(5, 65)  # fewer leave no kernel to search for; among more, one run is idle
_REFITS = 16  # each costs a search
_MOST_OPTIMISM = 5  # more is the chance of a few runs


@attrs.frozen(eq=False)
class ParameterMap:
    """One field's coefficients as a function of the parameters:

        α(μ) = temporal @ Σⱼ sⱼ(μ) core[j],    s(μ) = k(μ) @ dual + offset.

    `core` is `(r, q, N)`. `temporal` `(times, q)` keeps a map of many runs small; None stands for
    the identity.
    """

    process: GaussianProcess
    dual: Floats
    offset: Floats
    core: Floats
    temporal: Floats | None = None

    def at(self, kernel: Floats) -> Floats:
        """The coefficients `(count, times, N)` for these rows of the process's kernel."""
        return self.expand(kernel @ self.dual + self.offset)

    def expand(self, scores: Floats) -> Floats:
        alpha = np.tensordot(scores, self.core, 1)
        return np.asarray(alpha if self.temporal is None else self.temporal @ alpha)

    def folded(self, functional: Floats) -> Floats:
        """G `(r, times, outputs)`, for which s(μ) · G is α(μ) @ `functional` `(N, outputs)`."""
        G = self.core @ functional
        return np.asarray(G if self.temporal is None else self.temporal @ G)


def fit_map(
    parameters: Floats,
    values: Floats,
    metric: Floats,
    tolerance: float = 0,
    most: int | None = None,
) -> ParameterMap:
    """Interpolate `values` `(runs, q, N)`, whose errors count by the length of `values @ metric`.

    Directions are kept until a typical run is within `tolerance`, or up to `most` of them.
    """
    mean = values.mean(axis=0)
    centred = values - mean
    weighted = (centred @ metric).reshape(len(values), -1)
    U, sigma, _ = np.linalg.svd(triangular(weighted), full_matrices=False)
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2)[::-1] / len(values))
    r = int(np.count_nonzero((sigma > 1e-12 * sigma[:1]) & (tails > tolerance)))
    r = min(r, most or r)
    process = fit_gaussian_process(parameters, U[:, :r] * sigma[:r])
    dual, offset = process.solve(U[:, :r])
    core = np.concatenate([mean[None], np.tensordot(U[:, :r].T, centred, 1)])
    # The mean is the first direction, with the constant score 1.
    return ParameterMap(process, np.pad(dual, [(0, 0), (1, 0)]), np.append(1, offset), core)


def fit_maps(training: Coefficients) -> list[ParameterMap]:
    """A map for each field of the fine runs."""
    return [
        fit_map(training.parameters, B, sobolev_metric(B, training.stiffness[field, field], 1))
        for field in training.fields
        for B in [training.fine[..., field]]
    ]


def optimism(training: Coefficients, field: slice, fitted: ParameterMap) -> float:
    """By how much the `fitted` map's left-out errors flatter it: its kernel has seen those runs.

    So some runs are left out of the search for the kernel too.
    """
    mu, B = training.parameters, training.fine[..., field]
    if len(mu) not in _RUNS_TO_REFIT or not B.size:
        return 1.0
    weighted = (B - B.mean(axis=0)) @ sobolev_metric(B, training.stiffness[field, field], 1)
    Y = triangular(weighted.reshape(len(B), -1))
    flattered, logs = np.linalg.norm(fitted.process.held_out(Y)[0] - Y, axis=1), []
    for k in np.lexsort(mu.T)[:: -(-len(mu) // _REFITS)]:
        others = np.delete(Y, k, axis=0)
        process = fit_gaussian_process(np.delete(mu, k, axis=0), others)
        dual, offset = process.solve(others)
        miss = np.linalg.norm(process.kernel(mu[[k]]) @ dual + offset - Y[k])
        logs.append(np.log((miss + 1e-12) / (flattered[k] + 1e-12)))
    return float(np.exp(np.mean(logs)).clip(1, _MOST_OPTIMISM))


def state_of(maps: Sequence[ParameterMap]) -> State:
    return {
        f"{f}/{key}": value
        for f, each in enumerate(maps)
        for key, value in {**attrs.asdict(each.process), **attrs.asdict(each)}.items()
        if isinstance(value, np.ndarray)
    }


def maps_of(state: State) -> list[ParameterMap]:
    """The inverse of `state_of`."""
    groups: dict[str, dict[str, Floats]] = {}
    for name, array in state.items():
        field, _, key = name.partition("/")
        groups.setdefault(field, {})[key] = array
    keys = attrs.fields_dict(GaussianProcess)
    return [
        ParameterMap(GaussianProcess(**{key: group.pop(key) for key in keys}), **group)
        for group in groups.values()
    ]


@attrs.frozen
class Parametric:
    """A rectifier that ignores the coarse run: Gaussian-process regression of the fine runs.

    `train(method="parameters")` uses it without solving anything online.
    """

    def fit(self, training: Coefficients, /) -> State:
        """The regression of `training.fine` on `training.parameters`."""
        varied = np.ptp(training.parameters, axis=0).any()  # else nothing is learnt from them
        return state_of(fit_maps(training)) if varied else {}

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """`state`'s fit `(runs, times, N)` at `parameters` `(runs, d)`; `coarse` is not used."""
        if not state:
            return coarse.copy()
        return np.concatenate([m.at(m.process.kernel(parameters)) for m in maps_of(state)], axis=2)
