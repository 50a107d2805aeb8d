"""The protocols. A component needs no base class: it only has these methods."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.data.products import InnerProducts
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.data.reduced import Basis, Coefficients
from nirb_core.data.trajectory import Trajectory


@runtime_checkable
class HFSolver(Protocol):
    """The slow, accurate solver. Its fields are the same for every parameter."""

    def solve(self, mu: Mapping[str, float], /) -> Trajectory:
        """The solution at `mu`, which maps each parameter's name to its value."""
        ...


@runtime_checkable
class CoarseSolver(Protocol):
    """The cheap solver, of the same problem. It returns every field of the fine one."""

    def solve(self, mu: Mapping[str, float], /) -> Trajectory:
        """The solution at `mu`, which maps each parameter's name to its value."""
        ...


@runtime_checkable
class Method(Protocol):
    """Predicts fine fields. All methods compete for each field, by their errors on runs left out.

    These members are optional:

    - `margin`: the factor by which it must beat a method that costs nothing online. The default is
      1.1 if it needs a coarse run, and else 1.
    - `reach`: for a method that is slow to fit, the most that it can gain on the coarse run. It is
      not tried on a field where another method gains more already.
    - `prepare(state)`: it is called once for each model, and `predict` gets its result in place of
      the state.
    - `pilot`: what is first fitted on three time steps, to see whether a whole fit can win. By
      default the method itself; a quicker form of it, or None for no such trial.
    - `separable`: True if its state is one mapping for each field. Each is then fitted on its own,
      in threads, and a slow one is kept in the store as it ends.
    - `refits`: False if it is too slow to be fitted again on fewer runs, for `Verdict.curve`.
    - `with_rectifier(rectifier)`: returns the method that uses the study's rectifier.
    """

    @property
    def needs(self) -> Collection[str]:
        """What it cannot work without. Where one is lacking it is passed over, with the reason.

        "coarse" is a coarse run, "transfer" one that holds the fine fields, "mesh" a mesh, "loads"
        parameters that vary in time, "common times" the times of training in every prediction, and
        "algebraic" runs on `Vectors`, with complex values, or with a `transfer` of the user's.
        """
        ...

    def fit(self, training: TrainingRuns, /) -> Fit:
        """Learn the fields `training.wanted`. Keep nothing on `self`."""
        ...

    def predict(
        self, state: Any, inputs: Inputs, /
    ) -> tuple[Mapping[str, Floats], Mapping[str, Floats]]:
        """The coordinates `(runs, times, L)` of each field that it has learnt, and their spread.

        A spread `(runs,)`, or `(runs, 2)` for `l2` and `h1`, is any positive number that grows in
        proportion to the relative error, such as a posterior standard deviation over the field's
        size. nirb scales it by the errors of the runs left out. Without one, it uses the distance
        of the coarse run, or else of the parameters, to those of training.

        Args:
            state: That of the `Fit`, maybe in another process.
            inputs: The runs to predict.
        """
        ...


@runtime_checkable
class TimeInterpolator(Protocol):
    """Brings a coarse run to the fine times."""

    def weights(self, source_times: Floats, target_times: Floats, /) -> Matrix:
        """A dense or sparse matrix `(target, source)`.

        Args:
            source_times: `(source,)`: at least two, increasing, maybe uneven.
            target_times: `(target,)`. They may lie up to a step outside the others.
        """
        ...


@runtime_checkable
class BasisBuilder(Protocol):
    """Makes the reduced basis of one field."""

    def build(self, snapshots: Sequence[Floats], products: InnerProducts, /) -> Basis:
        """Return L²-orthonormal modes for the runs `snapshots[k]`, each `(times, n)`.

        A run is read from disk when it is indexed. Measure vectors through `products` only:
        leave-one-out validation passes coordinates in place of nodal values.
        """
        ...


@runtime_checkable
class Rectifier(Protocol):
    """Learns the map from coarse coefficients to fine ones. The fitted state is plain arrays."""

    def fit(self, training: Coefficients, /) -> State:
        """Named arrays of numbers that hold all that is learnt from `training`.

        It is called several times in one training, on parts of the runs and maybe on a single run,
        to measure the error. Keep nothing on `self`.
        """
        ...

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The fine coefficients `(runs, times, N)`.

        Args:
            state: What `fit` returned, maybe in another process.
            coarse: The coarse coefficients `(runs, times, N)`.
            parameters: Where they were solved, `(runs, d)`.
        """
        ...


@runtime_checkable
class Prolongator(Protocol):
    """Learns the map from coarse values to one fine field, with no global basis between them."""

    def fit(self, training: FieldRuns, /) -> Prolongation:
        """Learn the field of `training`. It is called for each field."""
        ...

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The coordinates `(times, L)` of one run in `Prolongation.functions`.

        Args:
            state: That of the `Prolongation`, maybe in another process.
            coarse: `(coarse times, coarse n, channels)`, as one run of `FieldRuns.coarse`.
            parameters: Where it was solved, `(d,)`.
        """
        ...
