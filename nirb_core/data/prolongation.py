"""What a prolongator is given, and what it returns."""

from collections.abc import Sequence

import attrs

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.mesh import Mesh
from nirb_core.data.products import InnerProducts
from nirb_core.data.trajectory import Location


@attrs.frozen(eq=False, repr=False, kw_only=True)
class FieldRuns:
    """One field's training runs, on both grids.

    Attributes:
        mesh, location, times: Where the fine values live: on "point"s or "cell"s, at `(times,)`.
        fine: Each run as `(times, n, components)`, read from disk when it is indexed.
        products: The inner products of one component, `(n, n)`.
        coarse_mesh, coarse_location, coarse_times: The same for the coarse values.
        coarse: `(runs, coarse times, coarse n, channels)`. The first `components` channels are
            this field's; the others are those of the other fields at that location, in any units.
        parameters: `(runs, d)`.
    """

    mesh: Mesh
    location: Location
    times: Floats
    fine: Sequence[Floats]
    components: int
    products: InnerProducts
    coarse_mesh: Mesh
    coarse_location: Location
    coarse_times: Floats
    coarse: Floats
    parameters: Floats

    def __repr__(self) -> str:
        return f"FieldRuns({len(self.fine)} runs, {self.location} data on {self.mesh!r})"


@attrs.frozen(eq=False, repr=False)
class Prolongation:
    """A fitted map from coarse values to the fine field `coordinates @ functions`.

    Attributes:
        functions: A sparse matrix `(L, n × components)`, with a point's components adjacent. Its
            rows need not be orthogonal, or independent.
        state: Named arrays of numbers: all that `apply` needs. They are saved with the model.
        held_out: The coordinates `(runs, times, L)` of each training run as a fit without that
            run would predict it. The choice of method and the error estimate rest on them.
    """

    functions: Matrix
    state: State
    held_out: Floats
