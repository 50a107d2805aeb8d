"""The reduced basis of each field, from the fine runs."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbError, SolverError, call_plugin
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method.blocks import blocks, gram
from nirb_core.model.data import Grids
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.running.progress import track
from nirb_core.running.runs import Runs
from nirb_core.training.grids import Operators


@attrs.frozen
class Snapshots(Sequence[Floats]):
    """One field of each run, as `(times, *shape)`, read when it is indexed."""

    runs: Runs
    name: str
    shape: tuple[int, ...] = (-1,)

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Snapshots(self.runs.take(range(len(self))[index]), self.name, self.shape)
        u = self.runs.field(range(len(self))[index], self.name)
        return u.reshape(len(u), *self.shape)

    def __iter__(self) -> Iterator[Floats]:
        return (self[k] for k in range(len(self)))  # Sequence's own keeps the last run alive


def reduce_fields(
    builder: Any, fine: Runs, grids: Grids, operators: Sequence[Operators]
) -> tuple[ReducedField, ...]:
    fields = []
    with track("bases", len(operators)) as advance:
        for layout, ops in zip(grids.layouts, operators, strict=True):
            basis = call_plugin(builder, "build", Snapshots(fine, layout.name), ops.products)
            basis = checked_basis(basis, ops.products, len(grids.times), builder)
            fields.append(reduced_field(layout, basis, ops))
            advance()
    if not any(len(field.basis) for field in fields):
        raise SolverError("the basis is empty: are the fine runs zero everywhere?")
    return tuple(fields)


def checked_basis(basis: object, products: InnerProducts, times: int, builder: object) -> Basis:
    """Refuse a basis with which every later step would be wrong in silence."""
    if not isinstance(basis, Basis):
        raise NirbError(f"{builder!r} returned {type(basis).__name__}, not a nirb Basis")
    (N, n), expected = basis.modes.shape, products.mass.shape[0]
    if n != expected:
        raise NirbError(f"{builder!r} returned modes of {n} values, not {expected}")
    if basis.steps is not None and len(basis.steps) != times:
        raise NirbError(f"{builder!r} returned modes for {len(basis.steps)} steps, not {times}")
    defect = np.abs(gram(basis.modes, products.mass) - np.eye(N)).max(initial=0)
    if not defect < 1e-6:
        raise NirbError(
            f"the modes of {builder!r} are not L²-orthonormal: ΦᵀMΦ − I reaches {defect:.1e}"
        )
    return basis


def reduced_field(layout: FieldLayout, basis: Basis, operators: Operators) -> ReducedField:
    Phi, M = basis.modes, operators.products.mass
    projector = np.empty((operators.transfer.shape[1], len(Phi)))
    for rows in blocks(*Phi.shape):
        projector[:, rows] = operators.transfer.T @ (M @ Phi[rows].T)
    weights = M @ np.tile(np.eye(layout.components), (layout.shape[0], 1))
    stiffness = gram(Phi, operators.products.stiffness)
    return ReducedField(
        layout, basis, projector, stiffness, Phi @ weights, float(weights[:, 0].sum())
    )
