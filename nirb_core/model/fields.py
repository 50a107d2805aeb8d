"""The reduced space: each field's functions, in which predictions have their coordinates."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.alignment.motion import MOTION
from nirb_core.data.arrays import Floats, Indices, Matrix, frozen, seal
from nirb_core.data.complex_values import joined
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Location
from nirb_core.files.guards import check_memory
from nirb_core.method.bands import Band
from nirb_core.method.blocks import applied, combined


@attrs.frozen
class FieldLayout:
    """One field. A shape is that of one step: `(n,)` or `(n, components)`.

    The `coarse_shape` is empty if no coarse field is brought over. A `complex` field has real and
    imaginary parts as adjacent components, which `shape` counts.
    """

    name: str
    location: Location
    shape: tuple[int, ...]
    coarse_location: Location = "point"
    coarse_shape: tuple[int, ...] = ()
    complex: bool = False

    @property
    def components(self) -> int:
        return math.prod(self.shape[1:])

    def as_given(self, values: Floats) -> Floats:
        """`values` `(..., components)` as the solver gives them: complex, if the field is."""
        return joined(values) if self.complex else values


@attrs.frozen(eq=False)
class ReducedField:
    """A prediction's coordinates are those of the N orthonormal modes of `basis`, and then those
    of any other `functions`, a `csc_array` `(L, values)`. Either may be empty.

    Attributes:
        stiffness: The modes' H¹ products `(N, N)`.
        integrals: Of the modes and the functions, `(size, components)`.
        volume: The domain's.
        misses: The left-out errors of the training runs, as coordinates `(runs, times, q)`: of the
            first q functions, or else of the rows of `miss_directions` `(q, size)`.
        sketch: With `functions`, the L² norm is that of `coordinates @ sketch`, to about a tenth.
    """

    layout: FieldLayout
    basis: Basis
    stiffness: Floats
    integrals: Floats
    volume: float
    band: Band
    misses: Floats
    miss_directions: Matrix = None
    functions: Matrix = None
    sketch: Matrix = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.integrals)

    @property
    def count(self) -> int:
        """The number of modes and functions at one time."""
        return self.size - len(self.basis.modes) + len(self.basis)

    def miss(self, runs: Indices) -> Floats:
        """The left-out errors of these runs, as coordinates `(runs, times, size)`."""
        misses = self.misses[runs].astype(float)
        if self.miss_directions is not None:
            return np.asarray(misses @ self.miss_directions)
        return np.pad(misses, [(0, 0), (0, 0), (0, self.size - misses.shape[2])])

    def squares(self, alpha: Floats) -> Floats:
        """The squared L² and H¹ norms `(..., 2)` of coefficients `(..., N)` in the modes."""
        h1 = np.maximum(np.vecdot(alpha, alpha @ self.stiffness), 0)
        return np.stack([np.vecdot(alpha, alpha), h1], axis=-1)

    def expand(self, alpha: Floats) -> Floats:
        """The fine values of the coordinates `(..., size)`, or of the modes' alone."""
        N = len(self.basis.modes)
        values = alpha[..., :N] @ self.basis.modes
        if alpha.shape[-1] > N:
            rows = alpha[..., N:].reshape(-1, self.size - N)
            values += combined(rows, self.functions).reshape(values.shape)
        return values.reshape(*alpha.shape[:-1], *self.layout.shape)

    def integrated(self, weights: Floats) -> "ReducedField":
        """This field on a mesh in which its n values have these shares `(n,)` of the volume."""
        W = np.asarray(np.kron(weights[:, None], np.eye(self.layout.components)), float)
        integrals = [self.basis.modes @ W]
        if self.functions is not None:
            integrals.append(applied(self.functions, W))
        return attrs.evolve(self, integrals=np.vstack(integrals), volume=float(weights.sum()))

    def l2(self, alpha: Floats) -> Floats:
        """The L² norms `(...)` of the coordinates `(..., size)`."""
        return np.asarray(
            np.linalg.norm(alpha if self.sketch is None else alpha @ self.sketch, axis=-1)
        )

    def sample(self, weights: Floats, columns: Indices) -> Floats:
        """The functions `(size, m, components)` at the m points with these `Sampler.stencils`."""
        used, rank = np.unique(columns, return_inverse=True)
        c = self.layout.components
        picked = (c * used[:, None].astype(np.int64) + np.arange(c)).ravel()
        values = self.basis.modes[:, picked]
        if self.functions is not None:
            values = np.vstack([values, self.functions[:, picked].toarray()])
        values, sampled = (
            values.reshape(self.size, len(used), c),
            np.zeros((self.size, len(columns), c)),
        )
        for w, at in zip(weights.T, rank.reshape(columns.shape).T, strict=True):
            sampled += w[:, None] * values[:, at]
        return sampled


class FineSpace:
    """What all predictions of a model share: the fine mesh, the times and each field's functions.

    If the space `moves` with the parameters, each solution has a moved copy of it. `extras` are
    as in `Grids`.
    """

    def __init__(
        self,
        mesh: Mesh,
        times: Floats,
        fields: Sequence[ReducedField],
        moves: bool = False,
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        self.mesh, self.extras = mesh, extras or {}
        self.fields = {field.layout.name: field for field in fields}
        self._begin(times, moves)
        self.orthonormal = functools.cache(self._orthonormal)

    def _begin(self, times: Floats, moves: bool = False) -> None:
        self.times, self.moves = times, moves
        self._sampler = functools.cache(self._new_sampler)
        self._sampled = functools.lru_cache(maxsize=256)(self._sample)

    @property
    def reference(self) -> "FineSpace":
        """The model's own space, of which this may be a moved copy."""
        return self

    def at_times(self, times: Floats) -> "FineSpace":
        """The same functions for a prediction at other times, at all of which each is known."""
        other = copy.copy(self)
        vars(other).update(vars(self), times=times, extras={**self.extras, "steps": {}})
        return other

    @property
    def moves_in_time(self) -> bool:
        """If so, places and integrals belong to each step's own mesh: see `Solution.meshes`."""
        return MOTION in self.reference.fields

    def field(self, name: str) -> ReducedField:
        if name not in self.fields:
            raise InputError(unknown("field", name, self.fields))
        return self.fields[name]

    def sampling(self, name: str, points: ArrayLike) -> Matrix:
        """The sparse matrix `(m, n)` that reads a field at `points` `(m, dim)`."""
        return self._sampler(self.field(name).layout.location).matrix(points)

    def modes_at(self, name: str, points: ArrayLike) -> Floats:
        """The functions `(size, m, components)` of a field at `points` `(m, dim)`."""
        x = frozen(points, "the list of points")
        return self._sampled(name, x.tobytes(), x.shape)

    def _new_sampler(self, location: Location) -> Any:
        from nirb_core.fem.transfer import Sampler

        if self.moves_in_time:
            raise InputError("this cannot be done at fixed places of a domain that moves in time")
        return Sampler(self.mesh, location)

    def _sample(self, name: str, points: bytes, shape: tuple[int, ...]) -> Floats:
        field, x = self.field(name), np.frombuffer(points).reshape(shape)
        return field.sample(*self._sampler(field.layout.location).stencils(x))

    def band(self, name: str) -> Band:
        return self.field(name).band

    def _orthonormal(self, name: str) -> tuple[Basis, Floats | None]:
        """An L²-orthonormal basis of a field's functions, and the map from coordinates to it.

        With sparse functions it is dense and costly, so it is made only if a user asks.
        """
        from nirb_core.fem.products import field_products

        if (field := self.field(name)).functions is None:
            return field.basis, None
        Phi, Psi = field.basis.modes, field.functions.astype(float)
        check_memory(16 * field.size * Phi.shape[1] + 32 * field.size**2)
        M = field_products(self.mesh, name, field.layout.location, field.layout.shape).mass
        cross = Psi @ (M @ Phi.T)
        gram = (Psi @ M @ Psi.T).toarray()
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        energy, U = np.linalg.eigh(scale[:, None] * (gram - cross @ cross.T) * scale)
        kept = energy > 1e-11  # a Gram matrix resolves no weaker direction
        U, root = U[:, kept], np.sqrt(energy[kept])
        V = scale[:, None] * U / root
        new = (Psi.T @ V).T - V.T @ cross @ Phi
        # Weak directions come out only nearly orthonormal; a second pass corrects that.
        new -= (M @ new.T).T @ Phi.T @ Phi
        new = np.linalg.inv(np.linalg.cholesky(new @ (M @ new.T))) @ new
        change = np.block([[np.eye(len(Phi), len(Phi) + len(new))], [cross, Psi @ (M @ new.T)]])
        return Basis(seal(np.vstack([Phi, new]))), change

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return FineSpace, (
            self.mesh,
            self.times,
            list(self.fields.values()),
            self.moves,
            self.extras,
        )


class MovedSpace(FineSpace):
    """The model's functions, carried to the mesh of one parameter point once that is asked for."""

    def __init__(self, reference: FineSpace, make_mesh: Callable[[], Mesh]) -> None:
        self._reference, self._make_mesh = reference, make_mesh
        self.extras = reference.extras
        self._begin(reference.times)

    @property
    def reference(self) -> FineSpace:
        return self._reference

    @functools.cached_property
    def mesh(self) -> Mesh:  # type: ignore[override]
        return self._make_mesh()

    @functools.cached_property
    def fields(self) -> dict[str, ReducedField]:  # type: ignore[override]
        from nirb_core.fem.products import inner_products

        weights = functools.cache(lambda at: inner_products(self.mesh, at).mass.sum(axis=0))
        fields = self._reference.fields.items()
        return {name: f.integrated(weights(f.layout.location)) for name, f in fields}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return MovedSpace, (self._reference, self._make_mesh)
