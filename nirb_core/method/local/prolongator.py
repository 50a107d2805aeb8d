"""The local method, as a component."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.checks import check_count
from nirb_core.data.prolongation import FieldRuns, Prolongation

# The filter's gates are drawn at random, and on a small coarse mesh the error varies by a quarter
# with the draw. A fit is cheap there, so several are averaged.
_SMALL, _SMALL_FINE, _DRAWS = 100, 4000, 3


@attrs.frozen(kw_only=True)
class Local:
    """Learns the fine field from neighbourhoods of the coarse one: for features that move.

    u = S (v + filter(v)) + Σₚ regressionₚ(v), where v is the coarse run and S lifts it by splines.
    One filter serves all the coarse nodes; each patch p of the domain has its own regression.

    Args:
        folds: Runs are left out in at most this many groups, to choose the regularisation and to
            measure the error. Training's time and memory grow with it. The default is 16.
    """

    folds: int = attrs.field(default=16, validator=lambda _, f, n: check_count(f.name, n, 2, 256))

    def fit(self, training: FieldRuns, /) -> Prolongation:
        """Learn the field of `training`. Its fine runs are read a few times, one at a time."""
        from scipy import sparse

        from nirb_core.method.local import stages

        values = training.products.mass.shape[0] * training.components
        if training.coarse.shape[2] > _SMALL or values > _SMALL_FINE:
            fit = stages.fit(training, self.folds, seed=0)
            return attrs.evolve(fit, state={f"0/{key}": a for key, a in fit.state.items()})
        fits = [stages.fit(training, self.folds, seed) for seed in range(_DRAWS)]
        return Prolongation(
            sparse.vstack([fit.functions / _DRAWS for fit in fits]),
            {f"{i}/{key}": a for i, fit in enumerate(fits) for key, a in fit.state.items()},
            np.concatenate([fit.held_out for fit in fits], axis=2),
        )

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The coordinates `(times, L)` of one run. The arguments are as in `Prolongator.apply`."""
        from nirb_core.method.local import stages

        draws: dict[str, dict[str, Floats]] = {}
        for name, array in state.items():
            draw, _, key = name.partition("/")
            draws.setdefault(draw, {})[key] = array
        parts = [stages.apply(draws[i], coarse, parameters) for i in sorted(draws)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)
