"""The three stages together: their fit, with whole runs left out of each, and their use."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.method.local import filter, knots, regression, units
from nirb_core.method.local.grids import Grids
from nirb_core.method.local.patches import Patches, cover
from nirb_core.method.local.singles import Singles

# Where the patches leave less than this share of the filter's error, the features stay in place,
# and the filter may only be adding noise: the fit is then tried without it too.
_STATIONARY = 0.5


def fit(training: FieldRuns, folds: int, seed: int) -> Prolongation:
    """Learn one field. The fine runs are read a few times, one at a time."""
    runs = _Runs(training, folds, seed)
    weights = runs.fit_filter()
    best = runs.fit_patches(weights)
    if best.left < _STATIONARY and best.roomy and weights.any():
        best = min(best, runs.fit_patches(np.zeros_like(weights)), key=runs.error)

    c, lift, order = training.components, runs.grids.lift, runs.order
    state = runs.state | best.state
    del runs
    background = sparse.csr_array((np.diff(lift.indptr) > 0)[None], dtype=np.float32)
    lifted = sparse.vstack([background, lift.T.tocsr()], format="csr")
    if c > 1:
        lifted = sparse.kron(lifted, sparse.eye_array(c, dtype=np.float32), "csr")
    functions = sparse.vstack([lifted, best.modes], format="csr")
    held_out = np.empty((len(order), len(training.times), functions.shape[0]))
    for k, filtered, patches in zip(order, best.filtered, best.patches, strict=True):
        held_out[k] = _coordinates(state, filtered, patches)
    return Prolongation(functions, state, held_out)


def apply(state: State, coarse: Floats, parameters: Floats) -> Floats:
    """The coordinates `(times, L)` for `coarse` `(coarse times, coarse n, channels)`."""
    values, settings = units.values(state, coarse), units.settings(state, parameters)
    filtered = _filtered(filter.Inputs(state, values, settings), state["weights"])
    return _coordinates(state, filtered, regression.predict(state, values, settings))


@attrs.frozen(eq=False, repr=False)
class _Fit:
    """The learnt stages, and what they predict for each run when its fold is left out."""

    state: dict[str, NDArray[Any]]
    modes: Matrix
    filtered: list[Singles]
    patches: Singles
    left: float  # the share of the patches' targets that they miss
    roomy: bool  # whether the fine mesh is small enough for a second fit to be cheap


class _Runs:
    """The training runs without their units, and the state that needs no fine values."""

    def __init__(self, training: FieldRuns, folds: int, seed: int) -> None:
        # Runs are taken in the order of their parameters, so that their own does not matter.
        self.order = np.lexsort([np.zeros(len(training.coarse)), *training.parameters.T])
        self.training, self.folds = training, np.arange(len(self.order)) % folds
        self.state = state = units.scales(training)
        self.grids = grids = Grids.of(training, state)
        self.steps = np.arange(len(training.times))
        self.steps = knots.knots(training.times, self._histories())
        times = training.times[self.steps]
        state["lags"] = knots.lags(training.coarse_times, times).astype(np.float32)
        state["spline"] = knots.spline(times, training.times).astype(np.float32)
        state["clock"] = knots.clock(training.coarse_times, times)
        self.values = [units.values(state, training.coarse[k]) for k in self.order]
        self.settings = np.stack(
            [units.settings(state, mu) for mu in training.parameters[self.order]]
        )
        filter.design(state, self.values, self.settings, grids.stencils.edges, grids.defects, seed)
        self.windows, near = cover(grids.stencils)
        self.chosen = regression.centres(len(self.order), len(times), len(near))
        self.x = regression.inputs(state, self.values, near, self.chosen)

    def fit_filter(self) -> Singles:
        """The weights `(features, folds + 1, outputs)`: without each fold, and then with all."""
        sums: list[Any] = [(0, 0, 0)] * (self.folds.max() + 1)
        for fold, run, u in zip(self.folds, self._inputs(), self._fine(), strict=True):
            misses = self.grids.project(u).reshape(len(run.values), -1, len(self.steps)).mT
            misses[..., : u.shape[1]] -= _now(self.state, run.values)
            terms = filter.normal_equations(run, misses, self.grids.edges, len(self.order))
            sums[fold] = tuple(a + b for a, b in zip(sums[fold], terms, strict=True))
        return filter.solve(self.state, self.training.parameters.shape[1], sums)

    def fit_patches(self, weights: Singles) -> _Fit:
        """Find modes for what the filter with these `weights` leaves, and regress on them."""
        grids, chosen, c = self.grids, self.chosen, self.training.components
        state = {"weights": np.ascontiguousarray(weights[:, -1])}
        filtered = [_filtered(run, state["weights"]) for run in self._inputs()]
        patches = Patches(grids.blend @ self.windows, grids.energy, c, chosen.size)
        shape = len(chosen), len(self.x), len(self.steps), patches.count
        found = np.random.default_rng(0).standard_normal(shape, np.float32)
        for _ in range(2 if patches.roomy else 1):
            patches.span(self._residuals(filtered), found)
            found = np.stack([patches.project(r) for r in self._residuals(filtered)])
        blocks = patches.of_lift(grids.lift)
        patches.duals.clear()

        # Without a fold the filter is another, and so is what it leaves for the patches to learn.
        targets = np.repeat(found.swapaxes(0, 1)[:, None, chosen], weights.shape[1], axis=1)
        changes = (weights - weights[:, -1:]).reshape(len(weights), -1)
        for k, run in enumerate(self._inputs() if changes.any() else ()):
            change = filter.correct(run, changes)
            change = change.reshape(*change.shape[:2], *weights.shape[1:])
            filtered[k] += change[:, :, self.folds[k]]
            change = change[:, chosen[k]].transpose(0, 3, 2, 1)
            change = change.reshape(-1, c, *change.shape[2:])
            rows = slice(chosen[:k].sum(), chosen[: k + 1].sum())
            for target, (reach, block) in zip(targets, blocks, strict=True):
                moved = change[reach].reshape(len(block), change[0, 0].size).T @ block
                target[:, rows] -= moved.reshape(*change.shape[2:], -1)
        learnt, held_out = regression.fit(self.x, self.settings, targets, chosen, self.folds)
        del targets
        left = np.linalg.norm(held_out - found.swapaxes(1, 2)) / (np.linalg.norm(found) or 1)
        held_out = held_out.reshape(*chosen.shape, -1)
        return _Fit(
            state | learnt, patches.functions(), filtered, held_out, float(left), patches.roomy
        )

    def error(self, fit: _Fit) -> float:
        """The sum over the left-out runs of the largest error in time."""
        total = 0.0
        for residual, patches in zip(self._residuals(fit.filtered), fit.patches, strict=True):
            e = (residual - (fit.modes.T @ patches.T).reshape(residual.shape)).reshape(
                len(residual), -1
            )
            squares = np.einsum("ij,ij->j", e, self.grids.energy @ e).reshape(-1, len(patches))
            total += abs(squares.sum(axis=0).max()) ** 0.5
        return total

    def _inputs(self) -> Iterator[filter.Inputs]:
        runs = zip(self.values, self.settings, strict=True)
        return (filter.Inputs(self.state, *run) for run in runs)

    def _fine(self) -> Iterator[Singles]:
        """Each run as `(n, components, knots)`."""
        for k in self.order:
            run = self.training.fine[k]
            u = np.empty((*run.shape[1:], len(self.steps)), np.float32)
            for start in range(0, len(u), 2048):  # transposed in pieces that fit the cache
                part = run[self.steps, start : start + 2048] - self.state["offset"]
                u[start : start + 2048] = (part / self.state["scale"]).transpose(1, 2, 0)
            del run
            yield u

    def _residuals(self, filtered: list[Singles]) -> Iterator[Singles]:
        lift = self.grids.lift
        for u, v in zip(self._fine(), filtered, strict=True):
            u -= (lift @ v.mT.reshape(lift.shape[1], -1)).reshape(u.shape)
            yield u

    def _histories(self) -> Iterator[Singles]:
        """For each run, `(any, times)`: the fine Laplacian near some of the coarse nodes."""
        few = self.grids.restriction[np.diff(self.grids.restriction.indptr) > 0]
        few = few[:: max(few.shape[0] * len(self.order) // 10_000, 1)] @ self.grids.energy
        return ((few @ u.reshape(len(u), -1)).reshape(-1, u.shape[2]) for u in self._fine())


def _now(state: State, values: Singles) -> Singles:
    """The field's own coarse values at the knots, `(nodes, knots, components)`."""
    own = values[:, :, : state["offset"].size]
    return np.tensordot(own, state["lags"][:, 0], (1, 1)).mT


def _filtered(inputs: filter.Inputs, weights: Singles) -> Singles:
    """The lift's coordinates, `(nodes, knots, kinds × components)`."""
    now = _now(inputs.state, inputs.values)
    if weights.any():
        filtered = filter.correct(inputs, weights)
    else:
        filtered = np.zeros((*now.shape[:2], weights.shape[1]), np.float32)
    filtered[..., : now.shape[2]] += now
    return filtered


def _coordinates(state: State, filtered: Singles, patches: Singles) -> Floats:
    """At all times, in the field's units: the background, the coarse nodes, the patches' modes."""
    at_knots = np.hstack([filtered.swapaxes(0, 1).reshape(len(patches), -1), patches])
    c = state["offset"].size
    coordinates = np.empty((len(state["spline"]), c + at_knots.shape[1]))
    coordinates[:, :c] = state["offset"]
    np.multiply(state["spline"] @ at_knots, state["scale"], out=coordinates[:, c:])
    return coordinates
