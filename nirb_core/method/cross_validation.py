"""The errors of several methods on one field, with each run left out, by the same rules."""

import functools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.fitting import FineField, Projection
from nirb_core.method.bases.jackknife import Jackknife
from nirb_core.method.blocks import blocks, combined
from nirb_core.method.norms import column_norms, peaks_of
from nirb_core.method.selection import Norm, choose, mixed_errors, scores

_RIVAL = 8  # a method whose error is this many times the best gets no tenth of a mix
# Where the basis's own error is this share of a method's, it matters that the basis saw the run.
_TRUNCATED = 0.3


@attrs.frozen(eq=False)
class Candidate:
    """One method's fit of the field. `functions` is sparse, or None for the field's own basis."""

    name: str
    margin: float
    functions: Matrix
    held_out: Floats
    spread: Floats | None
    expected: Floats | None = None


class CrossValidation:
    """The `candidates` that can still be chosen, and the products of their relative errors.

    `sizes` `(runs, times, 2)` are the squared norms of the runs that are judged, the field's first.
    `medians` has the median errors `(l2, h1)` of every method that was entered.
    """

    def __init__(self, field: FineField, sizes: Floats, norm: Norm, groups: Indices) -> None:
        self.field, self.sizes, self.norm, self._groups = field, sizes, norm, groups
        self.candidates: list[Candidate] = []
        self.medians: dict[str, Floats] = {}
        self.products = np.zeros((*sizes.shape, 0, 0))
        self._l1: Floats | None = None
        self._truncated = False

    def enter(self, candidate: Candidate) -> None:
        candidates = [*self.candidates, self._confined(candidate)]
        if candidate.functions is None:
            own = self._in_modes([candidates[-1].held_out])[..., 1, 0, 0].max(axis=1) + 1e-300
            share = np.median(self._projection.residual[: len(own), :, 1].max(axis=1) / own)
            self._truncated |= bool(share > _TRUNCATED**2) and self._projection.basis.steps is None
        products, l1 = self._measured(candidates)
        errors = mixed_errors(products, np.eye(len(candidates))).max(axis=2)
        names = [each.name for each in candidates]
        self.medians |= dict(zip(names, np.median(errors, axis=1), strict=True))
        ranks = scores(errors if l1 is None else np.dstack([errors, l1]), self.norm).mean(axis=1)
        kept = np.flatnonzero(~(ranks > ranks.min() + np.log(_RIVAL)))
        self.candidates, self._l1 = [candidates[m] for m in kept], l1 if l1 is None else l1[kept]
        self.products = products[..., kept[:, None], kept]

    def products_of(self, candidates: Sequence[Candidate]) -> Floats:
        """Of other candidates, which do not enter."""
        return self._measured([*map(self._confined, candidates)])[0]

    @property
    def best(self) -> Floats:
        """The least median errors `(l2, h1)` so far."""
        return np.asarray(np.min(list(self.medians.values()), axis=0))

    def choice(self) -> Floats:
        """The weight of each candidate."""
        margins = np.array([each.margin for each in self.candidates])
        return choose(self.products, margins, self.norm, self._l1)

    def residual(self, k: int, weights: Floats, unit: float) -> Floats:
        """Run `k` minus the mix `weights` of its left-out predictions, `(times, values)`."""
        used = [each for each, weight in zip(self.candidates, weights, strict=True) if weight]
        u = self.field.runs[k]
        residual = np.zeros(u.shape)
        for t, errors in self._errors(k, u, used):
            for weight, e in zip(weights[weights > 0], errors, strict=True):
                residual[t] += weight / unit * e
        return residual

    def squares(self, k: int, alpha: Floats, functions: Matrix) -> Floats:
        """The squared errors `(times, 2)` of run `k` with the coordinates `alpha`: those of the
        field's own basis, if it has a part, and then those of any `functions`.
        """
        if functions is None:
            return np.maximum(self._in_modes([alpha[None]], [k])[0, :, :, 0, 0], 0)
        field, u, N, rows = self.field, self.field.runs[k], alpha.shape[1] - functions.shape[0], []
        for t in blocks(*u.shape):
            e = u[t] - combined(alpha[t, N:], functions)
            e -= alpha[t, :N] @ field.basis().modes if N else 0
            rows.append(column_norms(e.T.copy(), field.products, field.components)[0])
        return np.vstack(rows)

    @functools.cached_property
    def _projection(self) -> Projection:
        return self.field.projection()

    @functools.cached_property
    def _jackknife(self) -> Jackknife:
        return Jackknife.of(self._projection, self._groups)

    def _confined(self, each: Candidate) -> Candidate:
        if each.functions is not None:
            return each
        return attrs.evolve(each, held_out=self._jackknife.confine(each.held_out))

    def _measured(self, candidates: Sequence[Candidate]) -> tuple[Floats, Floats | None]:
        l1 = None
        if self._truncated or self.norm == "l1" or any(c.functions is not None for c in candidates):
            products, l1 = self._on_mesh(candidates)
        else:
            products = self._in_modes([each.held_out for each in candidates])
        return products / peaks_of(self.sizes)[..., None, None], l1

    def _in_modes(self, alphas: Sequence[Floats], runs: slice | list[int] | None = None) -> Floats:
        """An error is a miss in the modes plus the residual, which is L²-orthogonal to them."""
        p, runs = self._projection, runs or slice(len(self.sizes))
        misses = np.stack([p.coefficients[runs] - alpha for alpha in alphas], axis=2)
        cross = misses @ p.cross[runs][..., None]
        products = np.stack([misses @ misses.mT, misses @ p.stiffness @ misses.mT], axis=2)
        products[:, :, 1] += cross + cross.mT
        return np.asarray(products + p.residual[runs][..., None, None])

    def _on_mesh(self, candidates: Sequence[Candidate]) -> tuple[Floats, Floats | None]:
        """The products, and the relative `l1` errors `(methods, runs)` if that norm chooses."""
        field, m = self.field, len(candidates)
        products = np.empty((*self.sizes.shape, m, m))
        volumes = np.abs(field.products.mass @ np.ones(field.products.mass.shape[0]))
        l1 = np.zeros((*self.sizes.shape[:2], m + 1))
        for k, P in enumerate(products):
            for t, errors in self._errors(k, u := field.runs[k], candidates):
                columns = [np.ascontiguousarray(e.T) for e in errors]
                for i, e in enumerate(columns):
                    P[t, :, i, i], *weighted = column_norms(e, field.products, field.components)
                    for j, other in enumerate(columns[:i]):
                        both = [np.einsum("vt,vt->t", other, We) for We in weighted]
                        P[t, :, i, j] = P[t, :, j, i] = np.column_stack(both)
                if self.norm == "l1":
                    l1[k, t] = np.column_stack([np.abs(e) @ volumes for e in (*errors, u[t])])
            del u
        relative = (l1[..., :m] / peaks_of(l1[..., m:])).max(axis=1).T
        return products, relative if self.norm == "l1" else None

    def _errors(
        self, k: int, u: Floats, candidates: Sequence[Candidate]
    ) -> Iterator[tuple[slice, list[Floats]]]:
        """The left-out errors of run `k`, whose values are `u`, a block of steps at a time."""
        decoder = None
        if self._truncated and any(each.functions is None for each in candidates):
            decoder = self._jackknife.decoder(k, u, self.field.products.mass)

        def predicted(each: Candidate, t: slice) -> Floats:
            alpha = each.held_out[k, t]
            if each.functions is not None:
                return combined(alpha, each.functions)
            return decoder(alpha, t) if decoder else alpha @ self._projection.basis.modes

        for t in blocks(*u.shape):
            yield t, [u[t] - predicted(each, t) for each in candidates]
