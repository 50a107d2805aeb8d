"""A field's coefficients as a function of the parameters, by Gaussian-process regression."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.method.blocks import triangular
from nirb_core.method.metric import sobolev_metric
from nirb_core.method.regressions.gaussian_process import GaussianProcess, fit_gaussian_process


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
    bounds: Floats | None = None,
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
    process = fit_gaussian_process(parameters, U[:, :r] * sigma[:r], bounds)
    dual, offset = process.solve(U[:, :r])
    core = np.concatenate([mean[None], np.tensordot(U[:, :r].T, centred, 1)])
    # The mean is the first direction, with the constant score 1.
    return ParameterMap(process, np.pad(dual, [(0, 0), (1, 0)]), np.append(1, offset), core)


def fit_field_map(
    parameters: Floats, B: Floats, stiffness: Floats, bounds: Floats | None = None
) -> ParameterMap:
    """The map of the coefficients `B` `(runs, times, N)`, whose kernel is chosen in H¹."""
    return fit_map(parameters, B, sobolev_metric(B, stiffness, 1), bounds=bounds)


def state_of(fitted: ParameterMap) -> dict[str, Floats]:
    """A map as named arrays."""
    items = (attrs.asdict(fitted.process) | attrs.asdict(fitted)).items()
    return {key: value for key, value in items if isinstance(value, np.ndarray)}


def map_of(state: State) -> ParameterMap:
    """The inverse of `state_of`. Other arrays in `state` are not read."""
    process, own = (
        {key: state[key] for key in attrs.fields_dict(kind) if key in state}
        for kind in (GaussianProcess, ParameterMap)
    )
    return ParameterMap(GaussianProcess(**process), **own)
