"""The local method. It is a `Method`, and a `Prolongator` of one field too."""

from typing import Any, ClassVar, overload

import attrs

from nirb_core.data.arrays import Floats, State
from nirb_core.data.checks import check_count
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.method.prolongators import Prolonged

_PILOT_FOLDS = 8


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
    needs: ClassVar = Prolonged.needs
    margin: ClassVar = 1.2  # a prediction costs a few coarse solves
    reach: ClassVar = 50  # it has gained 5 to 60 times on the problems of the benchmarks
    separable: ClassVar = True

    @property
    def pilot(self) -> Any:
        """A quicker form, with one member and few folds, by which `train` judges it first."""
        return Prolonged(_Pilot())

    @overload
    def fit(self, training: TrainingRuns, /) -> Fit: ...
    @overload
    def fit(self, training: FieldRuns, /) -> Prolongation: ...
    def fit(self, training: TrainingRuns | FieldRuns, /) -> Fit | Prolongation:
        """Learn the fields of `training`. Its fine runs are read a few times, one at a time."""
        from nirb_core.method.local import stages  # it imports SciPy

        if isinstance(training, FieldRuns):
            return stages.fit(training, self.folds)
        # A field that is uniform in space would gain only the noise of single precision.
        wanted = [name for name in training.wanted if not training.fields[name].uniform]
        return Prolonged(self).fit(attrs.evolve(training, wanted=wanted))

    def prepare(self, state: Any) -> Any:
        """The `state` of a `Fit`, as `predict` takes it."""
        return Prolonged(self).prepare(state)

    def predict(self, state: Any, inputs: Inputs, /) -> Any:
        """The coordinates of each field of `state` for the runs `inputs`, as `Method.predict`."""
        return Prolonged(self).predict(state, inputs)

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The coordinates `(times, L)` of one run. The arguments are as in `Prolongator.apply`."""
        from nirb_core.method.local import stages

        return stages.apply(state, coarse, parameters)


class _Pilot:
    def fit(self, training: FieldRuns, /) -> Prolongation:
        from nirb_core.method.local import stages

        return stages.fit(training, _PILOT_FOLDS, quick=True)

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        return Local().apply(state, coarse, parameters)
