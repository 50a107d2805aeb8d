"""Pairs of runs, reduced so that any prediction's true error follows from coefficients alone."""

from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.products import InnerProducts
from nirb_core.method.blocks import blocks
from nirb_core.method.norms import ProjectedRuns, floored_seminorm, with_total
from nirb_core.model.fields import ReducedField, norms_of
from nirb_core.model.time_transfer import TimeTransfer
from nirb_core.running.progress import track
from nirb_core.running.runs import Runs
from nirb_core.training.grids import Operators


def project_runs(
    fine: Runs,
    coarse: Runs | None,
    fields: Sequence[ReducedField],
    operators: Sequence[Operators],
    time_transfer: TimeTransfer,
) -> ProjectedRuns:
    """Read the runs one at a time. Without `coarse` runs, their coefficients and errors are 0."""
    norms, shape = norms_of(fields), (len(fine), len(fine.times(0)))
    A, B, cross = (np.zeros((*shape, norms.fields[-1].stop)) for _ in range(3))
    rest, coarse_error, size = (np.zeros((*shape, len(fields), 2)) for _ in range(3))
    with track("coefficients", len(fine)) as advance:
        for k in range(len(fine)):
            if coarse:
                run = coarse[k]
                weights = time_transfer.weights(run.times)
            for f, (field, ops, part) in enumerate(
                zip(fields, operators, norms.fields, strict=True)
            ):
                Phi, c = field.basis.modes, field.layout.components
                if coarse:
                    v = field.coarse_values(run)
                    A[k, :, part] = weights @ (v @ field.projector)
                values = fine.field(k, field.layout.name).reshape(shape[1], -1)
                for t in blocks(*values.shape):
                    u = np.ascontiguousarray(values[t].T)
                    squares, Mu, _ = column_norms(u, ops.products, c)
                    size[k, t, f] = squares
                    B[k, t, part] = Mu.T @ Phi.T
                    if coarse:
                        e = u - ops.transfer @ (weights[t] @ v).T
                        coarse_error[k, t, f] = column_norms(e, ops.products, c)[0]
                    r = u - Phi.T @ B[k, t, part].T
                    squares, _, Kr = column_norms(r, ops.products, c)
                    rest[k, t, f] = squares
                    cross[k, t, part] = Kr.T @ Phi.T
                del values  # or two runs would be in memory while the next is read
            advance()
    rest, coarse_error, size = map(with_total, (rest, coarse_error, size))
    size[..., 1::2] = floored_seminorm(size[..., ::2], size[..., 1::2], np.ptp(fine.mesh.points))
    return ProjectedRuns(fine.parameters, seal(A), seal(B), cross, rest, coarse_error, size)


def errors_on_mesh(
    fine: Runs,
    fields: Sequence[ReducedField],
    operators: Sequence[Operators],
    coordinates: Sequence[Floats],
) -> Floats:
    """The squared errors `(runs, times, columns)` of coordinates that reach beyond the modes."""
    squares = np.empty((*coordinates[0].shape[:2], len(fields), 2))
    for f, (field, ops, alpha) in enumerate(zip(fields, operators, coordinates, strict=True)):
        for k in range(len(fine)):
            values = fine.field(k, field.layout.name)
            for t in blocks(len(values), values[0].size):
                e = (values[t] - field.expand(alpha[k, t])).reshape(-1, values[0].size).T.copy()
                squares[k, t, f] = column_norms(e, ops.products, field.layout.components)[0]
    return with_total(squares)


def column_norms(
    u: Floats, products: InnerProducts, components: int
) -> tuple[Floats, Floats, Floats]:
    """The squared norms `(times, 2)` of the columns of `u`, then Mu and Ku."""
    # K ignores constants; taking one off first keeps the digits of a field with a large offset.
    level = (u.reshape(-1, components, u.shape[1]) - u[:components]).reshape(u.shape)
    Mu, Ku = products.mass @ u, products.stiffness @ level
    squares = np.column_stack([np.einsum("it,it->t", u, Mu), np.einsum("it,it->t", level, Ku)])
    return np.maximum(squares, 0), Mu, Ku
