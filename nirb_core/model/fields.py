"""The reduced space: each field's basis, folded into the small matrices that predictions need."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Indices, Matrix, frozen, seal
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.files.guards import check_memory
from nirb_core.method.bands import Band, fit_band
from nirb_core.method.blocks import applied, combined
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

    A prediction's coordinates are those of the N modes, and then those of any `local` functions, a
    `csc_array` `(L, values)`. `integrals` covers both. Only the modes are orthonormal, so with
    local functions the L² norm is that of `coordinates @ sketch`, to about a tenth.
    """

    layout: FieldLayout
    basis: Basis
    projector: Floats
    stiffness: Floats
    integrals: Floats
    volume: float
    local: Matrix = None
    sketch: Floats | None = None
    band: Band | None = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.integrals)

    @property
    def constants(self) -> Floats:
        """The L² products `(N, components)` of the modes with the constants of unit norm."""
        return np.asarray(self.integrals[: len(self.stiffness)] / math.sqrt(self.volume))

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
        """The fine values of the coordinates `(..., size)`, or of the modes' alone."""
        N = len(self.basis.modes)
        values = alpha[..., :N] @ self.basis.modes
        if alpha.shape[-1] > N:
            rows = alpha[..., N:].reshape(-1, self.size - N)
            values += combined(rows, self.local).reshape(values.shape)
        return values.reshape(*alpha.shape[:-1], *self.layout.shape)

    def integrated(self, weights: Floats) -> "ReducedField":
        """This field on a mesh in which its n values have these shares `(n,)` of the volume."""
        W = np.asarray(np.kron(weights[:, None], np.eye(self.layout.components)), float)
        integrals = [self.basis.modes @ W]
        if self.local is not None:
            integrals.append(applied(self.local, W))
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
        if self.local is not None:
            values = np.vstack([values, self.local[:, picked].toarray()])
        values, sampled = (
            values.reshape(self.size, len(used), c),
            np.zeros((self.size, len(columns), c)),
        )
        for w, at in zip(weights.T, rank.reshape(columns.shape).T, strict=True):
            sampled += w[:, None] * values[:, at]
        return sampled


class FineSpace:
    """What all predictions of a model share: the fine mesh, the times and each field's functions.

    `misses` `(runs, times, N)` are the left-out errors, for fields that were stored with no band.
    If the space `moves`, each solution has a moved copy of it.
    """

    def __init__(
        self,
        mesh: Mesh,
        times: Floats,
        fields: Sequence[ReducedField],
        misses: Floats,
        moves: bool = False,
    ) -> None:
        self.mesh, self._misses = mesh, misses
        self.fields = {field.layout.name: field for field in fields}
        self._begin(times, moves)
        self.band = functools.cache(self._band)
        self.orthonormal = functools.cache(self._orthonormal)

    def _begin(self, times: Floats, moves: bool = False) -> None:
        self.times, self.moves = times, moves
        self._sampler = functools.cache(self._new_sampler)
        self._sampled = functools.lru_cache(maxsize=256)(self._sample)

    @property
    def reference(self) -> "FineSpace":
        """The model's own space, of which this may be a moved copy."""
        return self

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

        return Sampler(self.mesh, location)

    def _sample(self, name: str, points: bytes, shape: tuple[int, ...]) -> Floats:
        field, x = self.field(name), np.frombuffer(points).reshape(shape)
        return field.sample(*self._sampler(field.layout.location).stencils(x))

    def _band(self, name: str) -> Band:
        if (field := self.field(name)).band is not None:
            return field.band
        part = norms_of(list(self.fields.values())).fields[list(self.fields).index(name)]
        scaled = (m / (field.l2(m).max() or 1) for m in self._misses[:, :, part])
        modes = field.basis.modes
        return fit_band((m @ modes for m in scaled), len(self.times), modes.shape[1])

    def _orthonormal(self, name: str) -> tuple[Basis, Floats | None]:
        """An L²-orthonormal basis of a field's functions, and the map from coordinates to it.

        With local functions it is dense and dear, so it is made only if a user asks.
        """
        from nirb_core.fem.products import inner_products

        if (field := self.field(name)).local is None:
            return field.basis, None
        Phi, Psi = field.basis.modes, field.local.astype(float)
        check_memory(16 * field.size * Phi.shape[1] + 32 * field.size**2)
        M = inner_products(self.mesh, field.layout.location, field.layout.components).mass
        cross = Psi @ (M @ Phi.T)
        gram = (Psi @ M @ Psi.T).toarray()
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        energy, U = np.linalg.eigh(scale[:, None] * (gram - cross @ cross.T) * scale)
        kept = energy > 1e-11  # a Gram matrix resolves no weaker direction
        U, root = U[:, kept], np.sqrt(energy[kept])
        V = scale[:, None] * U / root
        new = (Psi.T @ V).T - V.T @ cross @ Phi
        # Weak directions come out only nearly orthonormal; a second pass mends that.
        new -= (M @ new.T).T @ Phi.T @ Phi
        new = np.linalg.inv(np.linalg.cholesky(new @ (M @ new.T))) @ new
        change = np.block([[np.eye(len(Phi), len(Phi) + len(new))], [cross, Psi @ (M @ new.T)]])
        return Basis(seal(np.vstack([Phi, new]))), change

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return FineSpace, (
            self.mesh,
            self.times,
            list(self.fields.values()),
            self._misses,
            self.moves,
        )


def norms_of(fields: Sequence[ReducedField]) -> ModalNorms:
    return ModalNorms([f.stiffness for f in fields], [f.basis.steps for f in fields])
