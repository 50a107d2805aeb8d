"""The error estimate of every method: its spread, scaled by the errors of the runs left out.

For each field and norm, the relative error at μ is put at

    √( (c(μ) s(μ))² + f(μ)² ).

s is the method's spread, and c the ratio of error to spread among the nearby runs when each was
left out. f is the error at those runs when they are not left out.
"""

import functools

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.method.distances import separations, shepard_weights
from nirb_core.method.norms import with_total

_TINY = 1e-300
# A smooth error is smaller in l2 than in h1. One that is this much larger is a jump in the mean.
_JUMP = 2


@attrs.frozen(eq=False)
class Estimator:
    """What training measured. Each array is `(runs, fields, 2)`, for `l2` and `h1`.

    Attributes:
        cube: The runs' positions, as `unit_cube` gives them.
        left_out: Each run's relative error when it is left out; NaN if its field is zero.
        spread: Its spread then.
        fitted: Its relative error when it is not left out.
        shares: Each field's share of the squared norm of all fields.
    """

    cube: State
    left_out: Floats
    spread: Floats
    fitted: Floats
    shares: Floats

    def errors(self, parameters: Floats, spread: Floats) -> Floats:
        """The relative errors `(count, columns)`, given the spreads `(count, fields, 2)`."""
        # Among very many runs, the inverse square would let the far ones outweigh the near.
        power = 2 if len(self.shares) <= 64 else 2 * parameters.shape[1] + 2
        near = shepard_weights(separations(self.cube, parameters), power)
        table = self.table
        means = (near @ table.reshape(len(table), -1)).reshape(len(near), *table.shape[1:])
        log_scale, log_floor, shares = means.swapaxes(0, 1)
        errors = np.hypot(spread * np.exp(log_scale), np.exp(log_floor))
        columns = with_total(errors**2)
        columns[:, :2] = (shares * errors**2).sum(axis=1)
        return np.asarray(np.sqrt(columns))

    @functools.cached_property
    def table(self) -> Floats:
        """`(runs, 3, fields, 2)`: log c, log f and the shares, which are interpolated."""
        left_out, floor = _filled(self.left_out), _filled(self.fitted)
        l2, h1 = np.moveaxis(left_out, 2, 0)
        # NumPy's quantiles would import the masked arrays, which slows the start of a prediction.
        ratios, middle = np.sort(l2 / np.where(h1 > 1e-7, h1, np.inf), axis=0), len(l2) // 2
        jumps = ratios[3 * len(l2) // 4] > _JUMP
        floor[..., 0] = np.maximum(
            floor[..., 0], jumps * np.hypot(l2, np.sort(l2, axis=0)[middle]) / 2
        )
        excess = np.sqrt(np.maximum(left_out**2 - floor**2, (left_out / 2) ** 2))
        scale = _filled(np.where(np.isnan(self.left_out), np.nan, excess / (self.spread + _TINY)))
        return np.stack([np.log(scale + _TINY), np.log(floor + _TINY), self.shares], axis=1)


def distance_spread(cube: State, parameters: Floats | None = None) -> Floats:
    """The spread `(count,)` of a method that gives none; by default of each run left out."""
    if parameters is None:
        squares = np.square(cube["positions"][:, None] - cube["positions"]).sum(axis=2)
        np.fill_diagonal(squares, np.inf if len(squares) > 1 else 1)
    else:
        squares = separations(cube, parameters).sum(axis=2)
    # The root of a smooth minimum of the distances: a coarse run makes up for part of a distance.
    return np.asarray((1 / (squares + 1e-4) ** 2).sum(axis=1) ** -0.125)


def _filled(values: Floats) -> Floats:
    """`values` with each NaN replaced by the largest of the other runs."""
    return np.where(np.isnan(values), np.nan_to_num(values).max(axis=0), values)
