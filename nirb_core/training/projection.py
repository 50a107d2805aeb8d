"""Pairs of runs, reduced so that any prediction's true error follows from coefficients alone."""

from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.method.blocks import blocks
from nirb_core.method.norms import ProjectedRuns
from nirb_core.model.fields import ReducedField, norms_of
from nirb_core.model.time_transfer import TimeTransfer
from nirb_core.running.progress import track
from nirb_core.running.runs import Runs
from nirb_core.training.grids import Operators


def project_runs(
    fine: Runs,
    coarse: Runs,
    fields: Sequence[ReducedField],
    operators: Sequence[Operators],
    time_transfer: TimeTransfer,
) -> ProjectedRuns:
    """Read the runs one at a time."""
    norms, shape = norms_of(fields), (len(fine), len(fine.times(0)))
    A, B, cross = (np.empty((*shape, norms.fields[-1].stop)) for _ in range(3))
    rest, coarse_error, size = (np.zeros((*shape, 2)) for _ in range(3))
    with track("coefficients", len(fine)) as advance:
        for k in range(len(fine)):
            run = coarse[k]
            weights = time_transfer.weights(run.times)
            for field, ops, part in zip(fields, operators, norms.fields, strict=True):
                Phi, c = field.basis.modes, field.layout.components
                v = field.coarse_values(run)
                A[k, :, part] = weights @ (v @ field.projector)
                values = fine.field(k, field.layout.name).reshape(shape[1], -1)
                for t in blocks(*values.shape):
                    u = np.ascontiguousarray(values[t].T)
                    squares, Mu, _ = _norms(u, ops.products.mass, ops.products.stiffness, c)
                    size[k, t] += squares
                    B[k, t, part] = Mu.T @ Phi.T
                    e = u - ops.transfer @ (weights[t] @ v).T
                    coarse_error[k, t] += _norms(e, ops.products.mass, ops.products.stiffness, c)[0]
                    r = u - Phi.T @ B[k, t, part].T
                    squares, _, Kr = _norms(r, ops.products.mass, ops.products.stiffness, c)
                    rest[k, t] += squares
                    cross[k, t, part] = Kr.T @ Phi.T
                del values  # or two runs would be in memory while the next is read
            advance()
    # A uniform field has no gradient to compare with: below this, its seminorm is round-off.
    size[..., 1] = np.maximum(size[..., 1], 1e-14 * size[..., 0] / np.ptp(fine.mesh.points) ** 2)
    parameters = np.array([list(mu.values()) for mu in fine.points])
    return ProjectedRuns(parameters, seal(A), seal(B), cross, rest, coarse_error, size)


def _norms(u: Floats, M: Matrix, K: Matrix, components: int) -> tuple[Floats, Floats, Floats]:
    """The squared norms `(times, 2)` of the columns of `u`, then Mu and Ku."""
    # K ignores constants; taking one off first keeps the digits of a field with a large offset.
    level = (u.reshape(-1, components, u.shape[1]) - u[:components]).reshape(u.shape)
    Mu, Ku = M @ u, K @ level
    squares = np.column_stack([np.einsum("it,it->t", u, Mu), np.einsum("it,it->t", level, Ku)])
    return np.maximum(squares, 0), Mu, Ku
