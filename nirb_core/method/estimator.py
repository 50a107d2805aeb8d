"""The error estimate of a two-grid prediction, whichever rectifier made it.

A kernel regression of B − A on the coarse runs has a predictive variance v(t), which grows as a
coarse run gets less like those of training. In each norm, the squared relative error is put at

    max_t [ s(t) ρ² v(t) + ‖α(t) − α̃(t)‖² ] / max_t ‖α(t)‖²  +  doubt  +  rest.

α is the prediction and α̃ the regression's own. s(t) is the squared leave-one-out error that went
with a unit of variance, and ρ the factor by which the nearby runs departed from that. `doubt` is
a share of those runs' leave-one-out errors, and `rest` what the model misses of them though it
has seen them.
"""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.method.distances import nearness, separations
from nirb_core.method.norms import ModalNorms, ProjectedRuns
from nirb_core.method.two_grid.rectifiers.differences import correct, samples
from nirb_core.method.two_grid.rectifiers.kernel import regress

_DOUBT = 0.45  # a kernel can be sure and wrong: keep this share of the neighbours' left-out errors
_TWINS = 1e-2  # left-out errors this far below what the runs' own spread implies are not believed
_TINY = 1e-300


@attrs.frozen(eq=False)
class Regressed:
    """The regression at some runs: its coefficients `alpha` `(runs, times, N)`, their `variance`
    `(knots, runs)`, and the runs' squared distances `apart` `(runs, training runs, d)`.
    """

    alpha: Floats
    variance: Floats
    apart: Floats


def regressed(kernel: State, norms: ModalNorms, coarse: Floats, parameters: Floats) -> Regressed:
    """The regression `kernel` at these runs. `coarse` is used up: a copy would slow a sweep."""
    apart = separations(kernel, parameters)
    weights, variance = regress(kernel, coarse, apart)
    return Regressed(norms.confine(correct(kernel, coarse, weights)), variance, apart)


def calibrate_estimate(
    kernel: State, runs: ProjectedRuns, norms: ModalNorms, held_out: Floats, variance: Floats
) -> State:
    """Learn from the regression's `held_out` predictions how much error a unit of variance means.

    `scale` `(knots, columns)` is that over all runs; `ratio` `(runs, columns)` is a run's factor.
    """
    knots, variance = kernel["knots"], variance.T[:, :, None]
    best, A = norms.confine(runs.fine), norms.confine(runs.coarse)
    fitted = regressed(kernel, norms, A.copy(), runs.parameters)
    misses = norms.squares(best[:, knots] - held_out[:, knots])
    # A mean of roots, or the run that is least like the others would decide alone.
    scale = np.mean(np.sqrt(misses / variance), axis=0) ** 2
    ratio = np.sqrt(misses.max(axis=1) / ((variance * scale).max(axis=1) + _TINY))
    likeliest = _likeliest_scale(kernel, runs, norms)
    doubted = (scale.sum(axis=0) < _TWINS * likeliest.sum(axis=0)).reshape(-1, 2).any(axis=1)
    if (doubted := doubted.repeat(2)).any():
        # Runs that differ only by a factor, or by an idle parameter, predict each other exactly.
        # The twins dilute the likeliest scale too, hence the 2.
        scale, ratio = np.where(doubted, likeliest, scale), np.where(doubted, 2, ratio)
    distances = fitted.apart.sum(axis=2) + 1e-20
    np.fill_diagonal(distances, distances.max() + 1)
    return {
        "scale": scale,
        "ratio": ratio,
        "log_miss": np.log(runs.relative(misses).max(axis=1) ** 2 + _TINY),
        "gap": distances.min(axis=1),
        "rest": runs.relative(runs.errors(fitted.alpha, norms)).max(axis=1) ** 2,
        "least": 1e-12 * runs.size.max(axis=(0, 1)) + _TINY,
    }


def _likeliest_scale(kernel: State, runs: ProjectedRuns, norms: ModalNorms) -> Floats:
    """The kernel's own maximum-likelihood scale, which leaves nothing out."""
    D = samples(norms.confine(runs.fine - runs.coarse), kernel["knots"], int(kernel["shift"]))
    return np.asarray(norms.squares(kernel["factor"].mT @ D).mean(axis=1))


def estimate(
    state: State, knots: Indices, norms: ModalNorms, regression: Regressed, alpha: Floats
) -> Floats:
    """The relative errors `(runs, columns)` of the predictions `alpha`."""
    apart, variance = regression.apart, regression.variance
    distances = apart.sum(axis=2) + 1e-20
    near = nearness(apart)
    squares = variance.T[:, :, None] * state["scale"] * (near @ state["ratio"])[:, None] ** 2
    if alpha is not regression.alpha:
        squares += norms.squares(alpha[:, knots] - regression.alpha[:, knots])
    size = np.maximum(norms.squares(alpha.take(knots, axis=1)).max(axis=1), state["least"])
    remoteness = np.minimum(distances.min(axis=1) / (near @ state["gap"]), 1)
    doubt = _DOUBT**2 * remoteness[:, None] * np.exp(near @ state["log_miss"])
    if (beyond := np.sqrt(apart.max(axis=(1, 2))) - 1).max() > 0:
        # Past the outermost runs, the nearest one's error is a fair guide: it too was extrapolated.
        k = distances.argmin(axis=1)
        reach = np.clip(2 * beyond / np.sqrt(state["gap"][k]), 0, 1)
        doubt += reach[:, None] ** 2 * np.exp(state["log_miss"][k])
    # What the model misses of the nearest runs, though it has seen them, it will miss here too.
    rest = near**2 @ state["rest"] / np.vecdot(near, near)[:, None]
    return np.asarray(np.sqrt(squares.max(axis=1) / size + doubt + rest))
