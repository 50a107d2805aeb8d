"""The basis as it would be without one run, so that a run left out has no help from its modes.

The modes are recombined from the other runs' snapshots alone, with the coefficients that these
have in the whole basis: one step of subspace iteration. Directions that only the run supplied go.
"""

import itertools
from collections.abc import Callable

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.fitting import Projection
from nirb_core.method.clusters import members


@attrs.frozen(eq=False)
class Jackknife:
    """`spans[k]` has the singular values `(m,)` and directions `(m, N)` outside k's group."""

    projection: Projection
    groups: Indices
    spans: list[tuple[Floats, Floats]]

    @classmethod
    def of(cls, projection: Projection, groups: Indices) -> "Jackknife":
        return cls(projection, groups, _spans_of_others(projection.coefficients, groups))

    def confine(self, alpha: Floats) -> Floats:
        """The first runs' coefficients `(runs, times, N)`, each within the others' directions."""
        if (steps := self.projection.basis.steps) is None:
            return _within(alpha, self.spans)
        kept = np.empty_like(alpha)
        for n, modes in enumerate(steps):
            modes = modes[modes.any(axis=1)]
            a, b = (Z[:, n, None] @ modes.T for Z in (alpha, self.projection.coefficients))
            kept[:, n] = _within(a, _spans_of_others(b, self.groups))[:, 0] @ modes
        return kept

    def decoder(self, k: int, u: Floats, mass: Matrix) -> Callable[[Floats, slice], Floats]:
        """From coefficients at some steps of run `k`, whose values are `u`, to values.

        Without the run, the kept modes VΦ lose Q, their share of the run's residual. What the
        coefficients stand for, with that residual, is projected on VΦ − Q.
        """
        Phi, B = self.projection.basis.modes, self.projection.coefficients[k]
        sigma, V = self.spans[k]
        W = V @ B.T / sigma[:, None] ** 2
        Q = W @ u - W @ B @ Phi
        MQ = mass @ Q.T
        inverse, shift = np.linalg.inv(np.eye(len(V)) + Q @ MQ), u @ MQ
        Q -= V @ Phi
        return lambda alpha, steps: (shift[steps] - alpha @ V.T) @ inverse @ Q


def _within(alpha: Floats, spans: list[tuple[Floats, Floats]]) -> Floats:
    return np.array([a @ V.T @ V for a, (_, V) in zip(alpha, spans, strict=False)])


def _spans_of_others(B: Floats, groups: Indices) -> list[tuple[Floats, Floats]]:
    """Triangular factors stand for sets of runs, since a Gram matrix would lose the weak modes."""

    def join(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))

    if not B.shape[2]:
        return [(np.zeros(0), np.zeros((0, 0)))] * len(B)
    after, spans = np.zeros((1, B.shape[2])), []
    rows = [np.concatenate(B[group]) for group in members(groups)]
    before = list(itertools.accumulate(rows, join, initial=after))
    weakest = np.linalg.svd(before[-1], compute_uv=False)[-1]
    for k in reversed(range(len(rows))):
        _, sigma, V = np.linalg.svd(join(before[k], after), full_matrices=False)
        spans.append((sigma[sigma > weakest / 2], V[sigma > weakest / 2]))
        after = join(after, rows[k])
    return [spans[-1 - g] for g in groups.tolist()]
