"""What a method is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.mesh import Mesh
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Location, Trajectory


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Inputs:
    """What is known of some runs without the fine solver.

    Attributes:
        parameters: The constant parameters `(runs, d)`.
        times: The times `(times,)` to predict at.
        coarse: Each run's coarse solution, at its own times. Empty if there are none.
        weights: For each of those, the sparse matrix `(times, its own times)` that interpolates it.
        loads: Each run's parameters that vary in time, by name. Empty if there are none.
    """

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
        taken = {key: [part[k] for k in runs] for key, part in parts.items() if len(part)}
        return attrs.evolve(self, parameters=self.parameters[list(runs)], **taken)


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
        basis: `basis()` gives the field's `Basis`, by the study's builder. It is built once.
    """

    location: Location
    components: int
    runs: Sequence[Floats]
    products: InnerProducts
    transfer: Matrix
    related: bool
    basis: Callable[[], Basis]


@attrs.frozen(eq=False, repr=False, kw_only=True)
class TrainingRuns:
    """The training runs, on one fine mesh and one coarse mesh.

    Attributes:
        mesh: The fine mesh.
        inputs: The runs' parameters, coarse solutions and loads, and the fine times.
        fields: Each `FineField`, by name.
        wanted: The names of the fields to learn. Another method already serves the others well.
        bounds: The lower and the upper ends `(2, d)` of the parameters' ranges.
    """

    mesh: Mesh
    inputs: Inputs
    fields: Mapping[str, FineField]
    wanted: Sequence[str]
    bounds: Floats


@attrs.frozen(eq=False, repr=False)
class Fit:
    """What a method has learnt. A field is `coordinates @ functions`; one may be left out.

    Attributes:
        state: Named arrays of numbers: all that `predict` needs. They are saved with the model.
        functions: For each field, a dense or sparse matrix `(L, values)`, or a `Basis`. Its rows
            need not be orthogonal, or independent.
        held_out: For each field, the coordinates `(runs, times, L)` of each training run, as a fit
            without that run would predict it. The choice of method and the estimate rest on them.
        spread: For each field, what that fit would give as each run's spread: see `Method.predict`.
    """

    state: State
    functions: Mapping[str, Matrix]
    held_out: Mapping[str, Floats]
    spread: Mapping[str, Floats] = attrs.field(factory=dict)
