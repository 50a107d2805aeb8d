"""The protocols. A component needs no base class: it only has these methods."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.products import InnerProducts
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.data.reduced import Basis, Coefficients
from nirb_core.data.trajectory import Trajectory


@runtime_checkable
class HFSolver(Protocol):
    """The slow, accurate solver. Its mesh, times and fields are the same for every parameter."""

    def solve(self, mu: Mapping[str, float], /) -> Trajectory: ...


@runtime_checkable
class CoarseSolver(Protocol):
    """The cheap solver. Its mesh and fields are the same for every parameter; times may vary."""

    def solve(self, mu: Mapping[str, float], /) -> Trajectory: ...


@runtime_checkable
class TimeInterpolator(Protocol):
    """Brings a coarse run to the fine times."""

    def weights(self, source_times: Floats, target_times: Floats, /) -> Matrix:
        """A dense or sparse matrix `(target, source)`. Targets may lie a little outside."""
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

    def fit(self, training: Coefficients, /) -> State: ...

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """Rectify `coarse` `(runs, times, N)`, solved at `parameters` `(runs, d)`; same shape."""
        ...


@runtime_checkable
class Prolongator(Protocol):
    """Learns the map from coarse values to one fine field, with no global basis between them."""

    def fit(self, training: FieldRuns, /) -> Prolongation: ...

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The coordinates `(times, L)` for one run of `FieldRuns.coarse` and its parameters."""
        ...
