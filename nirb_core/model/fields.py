"""The reduced space: each field's basis, folded into the small matrices that predictions need."""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Matrix, frozen
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.fem.transfer import Sampler
from nirb_core.method.norms import ModalNorms


@attrs.frozen
class FieldLayout:
    """One field. A shape is that of one step: `(n,)` or `(n, components)`."""

    name: str
    location: Location
    shape: tuple[int, ...]
    coarse_location: Location
    coarse_shape: tuple[int, ...]

    @property
    def components(self) -> int:
        return math.prod(self.shape[1:])


@attrs.frozen(eq=False)
class ReducedField:
    """`projector` `(coarse values, N)` is mesh transfer, mass matrix and basis in one.

    `stiffness` `(N, N)` holds the modes' H¹ products, `integrals` `(N, components)` their
    integrals, and `volume` is the domain's.
    """

    layout: FieldLayout
    basis: Basis
    projector: Floats
    stiffness: Floats
    integrals: Floats
    volume: float

    def coarse_values(self, run: Trajectory) -> Floats:
        """This field in a coarse run, as `(times, coarse values)`."""
        f = self.layout
        u = (run.point_data if f.coarse_location == "point" else run.cell_data).get(f.name)
        if u is None or u.shape[1:] != f.coarse_shape:
            held = ", ".join(
                f"{n!r} ({at} data, {run[n].shape[1:]})" for n, at in run.fields.items()
            )
            raise InputError(
                f"the model needs the field {f.name!r} ({f.coarse_location} data, "
                f"{f.coarse_shape}), but the coarse run holds {held}"
            )
        return u.reshape(len(u), -1)

    def expand(self, alpha: Floats) -> Floats:
        """The fine values of the coefficients `(..., N)`."""
        return (alpha @ self.basis.modes).reshape(*alpha.shape[:-1], *self.layout.shape)

    def sample(self, matrix: Matrix) -> Floats:
        """The modes `(N, m, components)` at the m points whose sparse `matrix` this is."""
        used, columns = np.unique(matrix.indices, return_inverse=True)
        small = type(matrix)((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(used)))
        N, f = len(self.basis.modes), self.layout
        values = self.basis.modes.reshape(N, f.shape[0], f.components)[:, used]
        sampled = small @ values.swapaxes(0, 1).reshape(len(used), N * f.components)
        return np.asarray(sampled.reshape(matrix.shape[0], N, f.components).swapaxes(0, 1))


class FineSpace:
    """What all predictions of a model share: the fine mesh, the times and the modes."""

    def __init__(self, mesh: Mesh, times: Floats, fields: Sequence[ReducedField]) -> None:
        self.mesh, self.times = mesh, times
        self.fields = {field.layout.name: field for field in fields}
        self._samplers: dict[Location, Sampler] = {}
        self._sampled = functools.lru_cache(maxsize=256)(self._sample)

    def field(self, name: str) -> ReducedField:
        if name not in self.fields:
            raise InputError(unknown("field", name, self.fields))
        return self.fields[name]

    def modes_at(self, name: str, points: ArrayLike) -> Floats:
        """The modes `(N, m, components)` of a field at `points` `(m, dim)`."""
        x = frozen(points, "the list of points")
        return self._sampled(name, x.tobytes(), x.shape)

    def _sample(self, name: str, points: bytes, shape: tuple[int, ...]) -> Floats:
        field = self.field(name)
        if (location := field.layout.location) not in self._samplers:
            self._samplers[location] = Sampler(self.mesh, location)
        return field.sample(self._samplers[location].matrix(np.frombuffer(points).reshape(shape)))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return FineSpace, (self.mesh, self.times, list(self.fields.values()))


def norms_of(fields: Sequence[ReducedField]) -> ModalNorms:
    return ModalNorms([f.stiffness for f in fields], [f.basis.steps for f in fields])
