"""What a method is given, and what it returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import ParameterSpace
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Location, Trajectory

_T = TypeVar("_T")


@attrs.frozen
class Mapped(Sequence[_T]):
    """`function` of each of the `items`, computed when it is indexed."""

    function: Callable[[Any], _T]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Mapped(self.__getitem__, range(len(self))[index])
        return self.function(self.items[index])

    def __iter__(self) -> Iterator[_T]:
        return (self[k] for k in range(len(self)))  # Sequence's own keeps the last item alive


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Inputs:
    """What is known of some runs without the fine solver.

    Attributes:
        fields: The names of the fine fields.
        parameters: The constant parameters `(runs, d)`.
        times: The times `(times,)` to predict at.
        coarse: Each run's coarse solution, at its own times. Empty if there are none.
        weights: For each of those, the sparse matrix `(times, its own times)` that interpolates it.
        loads: Each run's parameters that vary in time, by name. Empty if there are none.
    """

    fields: Sequence[str]
    parameters: Floats
    times: Floats
    coarse: Sequence[Trajectory] = ()
    weights: Sequence[Matrix] = ()
    loads: Sequence[Mapping[str, Any]] = ()

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, runs: Sequence[int]) -> "Inputs":
        """These runs alone."""
        parts = {key: getattr(self, key) for key in ("coarse", "weights", "loads")}
        taken: dict[str, Any] = {
            key: Mapped(part.__getitem__, runs) for key, part in parts.items() if len(part)
        }
        return attrs.evolve(self, parameters=self.parameters[list(runs)], **taken)


@attrs.frozen(eq=False, repr=False)
class Projection:
    """Each run is `coefficients @ basis.modes`, plus a residual that is L²-orthogonal to the modes.

    Attributes:
        stiffness: The H¹ products of the modes, `(N, N)`.
        coefficients: `(runs, times, N)`.
        residual: Its squared L² and H¹ norms, `(runs, times, 2)`.
        cross: Its H¹ products with the modes, `(runs, times, N)`.
    """

    basis: Basis
    stiffness: Floats
    coefficients: Floats
    residual: Floats
    cross: Floats


@attrs.frozen(eq=False, repr=False, kw_only=True)
class FineField:
    """One field of the fine training runs. A step is flattened to n × components values.

    Attributes:
        location: Whether the values belong to the "point"s or to the "cell"s.
        components: 1 for a scalar. A point's components are adjacent.
        runs: Each run as `(times, values)`, read from disk when it is indexed.
        products: The L² and H¹ products `(values, values)`.
        transfer: The sparse matrix `(values, coarse values)` that brings a coarse step over, or
            None if the coarse runs do not hold this field.
        related: Whether the coarse runs resemble the fine ones. A field of round-off does not.
        uniform: Whether every step is constant in space.
        projection: `projection()` gives the runs in the study's basis. All methods share it.
    """

    location: Location
    components: int
    runs: Sequence[Floats]
    products: InnerProducts
    transfer: Matrix
    related: bool
    uniform: bool
    projection: Callable[[], Projection]

    def basis(self) -> Basis:
        """The basis of `projection()`."""
        return self.projection().basis


@attrs.frozen(eq=False, repr=False, kw_only=True)
class TrainingRuns:
    """The training runs, on one fine mesh and one coarse mesh.

    Attributes:
        mesh: The fine mesh.
        inputs: The runs' parameters, coarse solutions and loads, and the fine times.
        fields: Each `FineField`, by name.
        wanted: The names of the fields to learn. Another method already serves the others well.
        bounds: The lower and the upper ends `(2, d)` of the parameters' ranges.
        to_beat: For each field that another method has tried, the least median errors `(l2, h1)`.
        groups: A number from 0 for each run. Runs with the same all but repeat each other, and are
            to be left out together. In most designs each run has its own.
    """

    mesh: Mesh
    inputs: Inputs
    fields: Mapping[str, FineField]
    wanted: Sequence[str]
    bounds: Floats
    to_beat: Mapping[str, tuple[float, float]] = attrs.field(factory=dict)
    groups: Indices = attrs.Factory(lambda self: np.arange(len(self.inputs)), takes_self=True)


@attrs.frozen(eq=False, repr=False)
class Fit:
    """What a method has learnt. A field is `coordinates @ functions`; one may be left out.

    Attributes:
        state: Named arrays of numbers: all that `predict` needs. They are saved with the model.
            Such a mapping under a field's name is kept only if that field uses the method.
        functions: For each field, its `basis()`, or any dense or sparse matrix `(L, values)`,
            whose rows need not be orthogonal or independent.
        held_out: For each field, the coordinates `(runs, times, L)` of each training run, as a fit
            without that run would predict it. The choice of method and the estimate rest on them.
        spread: For each field, what that fit would give as each run's spread: see `Method.predict`.
        expected: For each field, the relative errors `(runs, 2)` that the method itself expects of
            `held_out`, such as a likelihood gives. They steady the scale of the spread.
    """

    state: Mapping[str, Any]
    functions: Mapping[str, Matrix]
    held_out: Mapping[str, Floats]
    spread: Mapping[str, Floats] = attrs.field(factory=dict)
    expected: Mapping[str, Floats] = attrs.field(factory=dict)


def bounds_of(space: ParameterSpace) -> Floats:
    """The ends `(2, d)` of the columns that `space.encode` gives."""
    return np.array(list(space.columns.values()), float).reshape(-1, 2).T
