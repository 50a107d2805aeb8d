"""The local method, as a component."""

import attrs

from nirb_core.data.arrays import Floats, State
from nirb_core.data.checks import check_count
from nirb_core.data.prolongation import FieldRuns, Prolongation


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
        from nirb_core.method.local import stages  # it imports SciPy

        return stages.fit(training, self.folds)

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The coordinates `(times, L)` of one run. The arguments are as in `Prolongator.apply`."""
        from nirb_core.method.local import stages

        return stages.apply(state, coarse, parameters)
