"""The operators between the coarse mesh and the fine one."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nirb_core.data.arrays import Matrix
from nirb_core.data.prolongation import FieldRuns
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.method.neighbourhoods.lift import lift, shepard, with_slopes
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.neighbourhoods.stencils import Stencils, positions, stencils
from nirb_core.method.neighbourhoods.stored_lift import lift_state

_L2 = 0.05  # the norm is |u|₁² + 0.05 ‖u / H‖², for coarse cells of size H
_ITERATIONS = 12
_SLOPES = 20_000  # the most coordinates that the lift may have with slopes


@attrs.frozen(eq=False, repr=False)
class Grids:
    """Operators that depend on the meshes alone. There are n fine values, and N coarse ones.

    Attributes:
        blend: A partition of unity `(n, N)`.
        lift: `(n, N × kinds)`: for each node, its value's function, then those of its slopes.
        energy, gram: The norm's matrix on the fine mesh, and on the lift's columns.
        restriction: A rough left inverse of the lift.
        defects: `(2 N, N)`, of the stiffness and of the mass.
        edges: The coarse edges, in COO form, with their weights in the norm.
    """

    stencils: Stencils
    blend: Matrix
    lift: Matrix
    energy: Matrix
    gram: Matrix
    restriction: Matrix
    defects: Matrix
    edges: Matrix

    @classmethod
    def of(cls, training: FieldRuns, state: dict[str, NDArray[Any]]) -> "Grids":
        """Build them; `state` gains what the filter reads of the coarse mesh."""
        mesh, location = training.coarse_mesh, training.coarse_location
        coarse, fine = inner_products(mesh, location), training.products
        near = stencils(positions(mesh, location), coarse, mesh.cell_dim)
        points = positions(training.mesh, training.location)
        linear = transfer(mesh, location, training.mesh, training.location)
        blend = shepard(near, points, linear)
        S, samples, outside = lift(near, points, blend)

        used = np.diff(near.edges.indptr) > 0
        # An unused point, or a mesh of one cell, has no edge from which to take a length.
        logs = -np.linalg.slogdet(near.frames)[1] / points.shape[1]
        logs = np.where(
            used, logs, logs[used].mean() if used.any() else np.log(np.ptp(points) or 1)
        )
        geometry = np.stack([2 * (logs - np.median(logs)), 4 * outside], axis=1)
        state |= {"members": near.members.astype(np.int32), "samples": samples}
        state["geometry"] = geometry.astype(np.float32)
        inverse = sparse.diags_array(blend @ np.exp(-logs))
        energy = sparse.csr_array(fine.stiffness + _L2 * inverse @ fine.mass @ inverse)
        energy = (energy / (energy.diagonal().mean() or 1)).astype(np.float32)

        # A defect is how far a coarse matrix is from the fine one, on the lifted field.
        defects = []
        for A, B in ((coarse.stiffness, fine.stiffness), (coarse.mass, fine.mass)):
            size = np.where(A.diagonal() > 0, A.diagonal(), np.inf)
            defects.append(sparse.diags_array(1 / size) @ (A - (linear.T @ B).tocsr() @ S))
        weights = np.abs(coarse.stiffness.diagonal()) / np.diff(near.edges.indptr).clip(1)
        edges = (near.edges + sparse.diags_array(1.0 * ~used)).tocoo()
        edges.data = (weights[edges.row] + weights[edges.col]) / (weights.mean() or 1)
        closest = sparse.csr_array(blend.T.power(4), dtype=np.float32)
        closest = sparse.diags_array(1 / closest.sum(axis=1).clip(1e-30)) @ closest
        kinds = 1 + near.dim
        if kinds * len(used) <= min(len(points) / 2, _SLOPES / training.components):
            S = with_slopes(near, points, S)
            closest = sparse.kron(closest, np.eye(kinds, 1, dtype=np.float32), "csr")
        state |= lift_state(near, blend, S)
        gram = S.T.tocsr() @ (energy @ S)
        closest.eliminate_zeros()
        return cls(near, blend, S, energy, gram, closest, sparse.vstack(defects), edges)

    def project(self, run: Singles) -> Singles:
        """Coarse values whose lift is near `run` `(n, components, knots)` in the energy norm.

        A few conjugate gradient steps, on all columns at once, which SciPy's do not offer.
        Stopping early leaves unchanged the directions that the fine values do not determine.
        """
        u = run.reshape(len(run), -1)
        y = self.restriction @ u
        r = self.lift.T @ (self.energy @ u) - self.gram @ y
        diagonal = self.gram.diagonal()[:, None]
        jacobi = 1 / (diagonal + 1e-3 * np.median(diagonal) + 1e-30)
        p, before = np.zeros_like(y), np.ones(u.shape[1], np.float32)
        for _ in range(_ITERATIONS):
            z = jacobi * r
            now = np.einsum("ij,ij->j", r, z) + 1e-30
            p, before = z + now / before * p, now
            Ap = self.gram @ p
            step = now / np.maximum(np.einsum("ij,ij->j", p, Ap), 1e-4 * now)
            y, r = y + step * p, r - step * Ap
        return np.asarray(y.reshape(-1, *run.shape[1:]))
