"""The choice of method for each field, from whole runs left out; and the estimate of the mix.

A field is predicted as θ₀ basis + θ₁ parameters + θ₂ local, with weights that sum to 1.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.method.distances import nearness, separations, unit_cube
from nirb_core.method.norms import ProjectedRuns, of_fields

METHODS = ("basis", "parameters", "local")
BASIS, PARAMETERS, LOCAL = range(3)

FEWEST_RUNS = 4  # with fewer, a left-out error says nothing of which method is better
_EXACT = 1e-6  # relative errors below this count alike: solvers' files hold no more digits
# How much better a method must be to be worth its cost online, each against the one before.
_MARGINS = {PARAMETERS: 1.0, BASIS: 1.1, LOCAL: 1.2}
_MIX_MARGIN = 1.05  # and a mix, against its better part
_L2_SHARE = 0.2  # of the merit; h1 is the harder norm, but is blind to a field's level
# A method's error grows as this power of the Gaussian process's deviation, which measures how far
# a point is from the runs. A coarse run makes up for some of the distance. The figures fit 24
# problems; the first is halved, since the rectifier's settings have seen the run left out.
_SENSITIVITY = np.array([0.3, 0.85, 0.6])
_CLOSEST, _FARTHEST = 0.15, 3  # the local method is no interpolant: it errs even at its own runs
_TINY = 1e-300


def choose(products: Floats, allowed: Sequence[int]) -> Floats:
    """The weights `(3,)` of one field.

    `products` `(runs, times, 2, 3, 3)` holds, in both norms, the products of the methods' relative
    left-out errors. Few runs can favour a method by chance. So a dearer method or a mix must win
    by a margin, and by the standard error of its gain over the runs.
    """

    def merits(weights: Floats) -> Floats:
        """The log error `(candidates, runs)` of each run."""
        logs = np.log(mixed_errors(products, weights).max(axis=2) + _EXACT)
        return np.asarray(logs @ [_L2_SHARE, 1 - _L2_SHARE])

    def margin(weights: Floats) -> float:
        used = np.flatnonzero(weights).tolist()
        return max(_MARGINS[m] for m in used) * (_MIX_MARGIN if len(used) > 1 else 1)

    single = np.eye(3)[list(allowed)]
    if len(single) == 1 or len(products) < FEWEST_RUNS:
        return np.asarray(single[0])
    scores = merits(single)
    costs = scores.mean(axis=1) + np.log([margin(w) for w in single])
    # Where nothing is left to gain, the two-grid method stays: it also knows of what is new.
    best = 0 if scores[0].mean() < np.log(10 * _EXACT) else int(costs.argmin())
    mixes = np.array([w for w in _TENTHS if not np.delete(w, allowed).any()])
    mixed = merits(mixes)
    chance = (mixed - scores[best]).std(axis=1, ddof=1) / np.sqrt(len(products))
    mixed_costs = mixed.mean(axis=1) + np.log([margin(w) for w in mixes])
    sure = mixed_costs + chance < costs[best]
    return np.asarray(mixes[sure][mixed_costs[sure].argmin()] if sure.any() else single[best])


_TENTHS = (
    np.array([(a, b, 10 - a - b) for a in range(10) for b in range(10) if 0 < a + b <= 10]) / 10
)


def mixed_errors(products: Floats, weights: Floats) -> Floats:
    """The relative errors `(..., runs, times, 2)` of the mixes `weights` `(..., 3)`."""
    pairs = weights[..., :, None] * weights[..., None, :]
    return np.asarray(np.sqrt(np.maximum(np.tensordot(pairs, products, ((-2, -1), (-2, -1))), 0)))


def gap_factors(weights: Floats, left_out: Floats, new: Floats) -> Floats:
    """Each field's typical error at a new point, as a multiple of that of a run left out.

    Leaving a run out opens a gap twice as wide as those of the design, unless it lies on a grid.
    `left_out` `(runs, fields)` and `new` `(points, fields)` are the process's deviations.
    """
    ratios = np.median(new, axis=0) / np.median(left_out, axis=0)
    return np.asarray(ratios.clip(0.01, _FARTHEST) ** (weights @ _SENSITIVITY))


@attrs.frozen(eq=False)
class Mixture:
    """The `weights` `(fields, 3)`, and what the estimate of their mix needs.

    Each method has an estimate of its own, for each field and norm. That of "basis" is in
    `estimator`. That of "parameters" is the process's deviation times `per_deviation`, with `rest`
    for what the basis lacks. That of "local" is its left-out error `local`, by a power of the
    deviation's ratio to the left-out `deviations`. These, and each field's `share` of the squared
    norm, are known at the training runs, `(runs, fields, 2)`, and are interpolated between them, in
    `cube`. Errors of different methods partly cancel, by the factor `cancelling`.
    """

    weights: Floats
    cube: State
    per_deviation: Floats
    rest: Floats
    local: Floats
    share: Floats
    cancelling: Floats
    deviations: Floats | None = None

    def uses(self, method: int) -> bool:
        return bool(self.weights[:, method].any())

    def estimate(self, parameters: Floats, basis: Floats | None, deviations: Floats) -> Floats:
        """The relative errors `(count, columns)`, given those of "basis" and `(count, fields)`."""
        # Among very many runs, the inverse square would let the far ones outweigh the near.
        power = 2 if len(self.rest) <= 64 else 2 * parameters.shape[1] + 2
        near = nearness(separations(self.cube, parameters), power)

        def typical(values: Floats) -> Floats:
            return np.exp(np.tensordot(near, np.log(values + _TINY), 1))

        errors = np.hypot(deviations[:, :, None] * typical(self.per_deviation), typical(self.rest))
        errors *= self.weights[:, PARAMETERS, None]
        if self.deviations is not None:
            gap = (deviations / typical(self.deviations)).clip(_CLOSEST, _FARTHEST)
            local = typical(self.local) * gap[:, :, None] ** _SENSITIVITY[LOCAL]
            errors += self.weights[:, LOCAL, None] * local
        if basis is not None:
            errors += self.weights[:, BASIS, None] * of_fields(basis)
        errors *= self.cancelling
        total = np.sqrt((np.tensordot(near, self.share, 1) * errors**2).sum(axis=1))
        return np.hstack([total, errors.reshape(len(errors), -1)])


def fit_mixture(
    weights: Floats, products: Floats, runs: ProjectedRuns, deviations: Floats
) -> Mixture:
    """From the `products` of each field, as for `choose`, and the left-out `deviations`."""
    each = np.sqrt(np.maximum(np.einsum("frtnmm->frtnm", products), 0)).max(axis=2).swapaxes(0, 1)
    mixed = np.stack(
        [mixed_errors(P, w).max(axis=1) for P, w in zip(products, weights, strict=True)], 1
    )
    apart = np.vecdot(each, weights[:, None])
    peaks = runs.size.max(axis=1)
    return Mixture(
        weights,
        unit_cube(runs.parameters),
        each[..., PARAMETERS] / deviations[:, :, None],
        of_fields(runs.relative(runs.rest).max(axis=1)),
        each[..., LOCAL],
        of_fields(peaks) / (peaks[:, None, :2] + _TINY),
        np.exp(np.log((mixed + _TINY) / (apart + _TINY)).mean(axis=0)),
        deviations if weights[:, LOCAL].any() else None,
    )
