"""The three stages together: their fit, with whole runs left out of each, and their use.

Several members are fitted, with the filter and without, and the best average of them is kept.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.method import metric
from nirb_core.method.clusters import groups_of, shape_of
from nirb_core.method.local import filter, knots, regression, units
from nirb_core.method.local.grids import Grids
from nirb_core.method.local.patches import Patches, cover
from nirb_core.method.neighbourhoods.singles import Singles

_State = dict[str, NDArray[Any]]

_RIVAL = 1.4  # a member whose error is within this factor of the best is worth a variant
_MARGIN = 1.06  # the gain that pays for the online cost of one more member
# The filter's gates are drawn at random, and below this number of coarse nodes its error varies by
# a quarter with the draw. A fit is cheap there, so more are made.
_FEW_NODES = 100


def fit(training: FieldRuns, folds: int, quick: bool = False) -> Prolongation:
    """Learn one field. The fine runs are read a few times, one at a time."""
    runs = _Runs(training, folds)
    members, shares = ([runs.member(0, regression.ROUGH)], np.ones(1)) if quick else _average(runs)

    c, lift, order = training.components, runs.grids.lift, runs.order
    state = runs.state | {"shares": shares.astype(np.float32)}
    state |= {f"{i}/{key}": a for i, each in enumerate(members) for key, a in each.state.items()}
    del runs
    background = sparse.csr_array((np.diff(lift.indptr) > 0)[None], dtype=np.float32)
    lifted = sparse.vstack([background, lift.T.tocsr()], format="csr")
    del lift
    if c > 1:
        lifted = sparse.kron(lifted, sparse.eye_array(c, dtype=np.float32), "csr")
    functions = sparse.vstack([lifted, *(each.modes for each in members)], format="csr")
    held_out = np.empty((len(order), len(training.times), functions.shape[0]))
    for i, k in enumerate(order):
        held_out[k] = _coordinates(state, [(m.filtered[i], m.patches[i]) for m in members])
    return Prolongation(functions, state, held_out)


def _average(runs: "_Runs") -> tuple[list["_Member"], Floats]:
    """The members of the best average, and their shares."""
    # Where the runs pass through the same places, the filter may only add noise.
    members = [runs.member(0, regression.ROUGH), runs.member(None, regression.ROUGH)]
    filtered, plain = _errors(products := runs.products(members), np.eye(2))
    if members[0].large:  # the modes of two would outgrow the fine runs
        return [members[int(plain < filtered)]], np.ones(1)
    if plain < _RIVAL * filtered and members[0].roomy:
        members.append(runs.member(None, regression.SMOOTH))
    if filtered < _RIVAL * plain and members[0].roomy and len(runs.values[0]) <= _FEW_NODES:
        members += [runs.member(seed, regression.ROUGH) for seed in (1, 2)]
    shares = _shares(runs.products(members) if members[2:] else products)
    return list(itertools.compress(members, shares)), shares[shares > 0]


def apply(state: State, coarse: Floats, parameters: Floats) -> Floats:
    """The coordinates `(times, L)` for `coarse` `(coarse times, coarse n, channels)`."""
    values, settings = units.values(state, coarse), units.settings(state, parameters)
    parts = []
    for i in range(len(state["shares"])):
        own = {key.removeprefix(f"{i}/"): array for key, array in state.items()}
        parts.append((_filtered(own, values, settings), regression.predict(own, values, settings)))
    return _coordinates(state, parts)


def _errors(products: Floats, shares: Floats) -> Floats:
    """Of each average `(count, members)`, the sum over the runs of the largest error in time."""
    squares = np.einsum("ai,rtij,aj->art", shares, products, shares)
    return np.asarray(np.sqrt(np.abs(squares).max(axis=2)).sum(axis=1))


def _shares(products: Floats) -> Floats:
    """The best average in sixths, from the `products` of the members' left-out errors."""
    members = np.eye(products.shape[-1])
    sixths = np.mean(list(itertools.combinations_with_replacement(members, 6)), axis=1)
    costs = _errors(products, sixths) * _MARGIN ** np.count_nonzero(sixths, axis=1)
    return np.asarray(sixths[np.nan_to_num(costs, nan=np.inf).argmin()])


@attrs.frozen(eq=False, repr=False)
class _Member:
    """The learnt stages, and what they predict for each run when its fold is left out."""

    state: _State
    modes: Matrix
    filtered: list[Singles]
    patches: Singles
    roomy: bool  # whether the fine mesh is small enough for further fits to be cheap
    large: bool


class _Runs:
    """The training runs without their units, and the state that needs no fine values."""

    def __init__(self, training: FieldRuns, folds: int) -> None:
        # Runs are taken in the order of their parameters, so that the design's order does not
        # matter.
        self.order = np.lexsort([np.zeros(len(training.coarse)), *training.parameters.T])
        groups = groups_of(shape_of(run[..., 0]) for run in training.coarse)
        if 4 * (groups.max() + 1) > 3 * len(groups):  # a few repeats do not mislead the fit
            groups = np.arange(len(groups))
        self.training = training
        self.folds = metric.folds(training.parameters, groups, folds)[self.order]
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
        self.windows, self.near = cover(grids.stencils)
        self.chosen = regression.centres(len(self.order), len(times), len(self.near))

    def member(self, seed: int | None, shape: regression.Shape) -> _Member:
        """With a filter whose gates are drawn from `seed`, or with none."""
        state, grids = dict(self.state), self.grids
        outputs = self.training.components * grids.lift.shape[1] // len(self.values[0])
        weights = np.zeros((0, self.folds.max() + 2, outputs), np.float32)
        if seed is not None:
            filter.design(
                state, self.values, self.settings, grids.stencils.edges, grids.defects, seed
            )
            weights = self._fit_filter(state)
        state["weights"] = np.ascontiguousarray(weights[:, -1])
        member = self._fit_patches(state, weights, shape)
        own = {key: array for key, array in member.state.items() if key not in self.state}
        return attrs.evolve(member, state=own)

    def products(self, members: Sequence[_Member]) -> Floats:
        """Of the members' left-out errors in the energy norm, `(runs, knots, members, members)`."""
        products = np.empty((len(self.order), len(self.steps), len(members), len(members)))
        for k, u in enumerate(self._fine()):
            errors = []
            for i, each in enumerate(members):
                e = u - self._lifted(each.filtered[k]).reshape(u.shape)
                e -= (each.modes.T @ each.patches[k].T).reshape(u.shape)
                errors.append(e)
                Ae = (self.grids.energy @ e.reshape(len(e), -1)).reshape(u.shape)
                for j, other in enumerate(errors):
                    products[k, :, i, j] = products[k, :, j, i] = np.einsum("nct,nct->t", Ae, other)
        return products

    def _fit_filter(self, state: _State) -> Singles:
        """The weights `(features, folds + 1, outputs)`: without each fold, and then with all."""
        sums: list[Any] = [(0, 0, 0)] * (self.folds.max() + 1)
        for fold, run, u in zip(self.folds, self._inputs(state), self._fine(), strict=True):
            misses = self.grids.project(u).reshape(len(run.values), -1, len(self.steps)).mT
            misses[..., : u.shape[1]] -= _now(self.state, run.values)
            terms = filter.normal_equations(run, misses, self.grids.edges, len(self.order))
            sums[fold] = tuple(a + b for a, b in zip(sums[fold], terms, strict=True))
        return filter.solve(state, self.training.parameters.shape[1], sums)

    def _fit_patches(self, state: _State, weights: Singles, shape: regression.Shape) -> _Member:
        """Find modes for what the filter with these `weights` leaves, and regress on them."""
        grids, chosen, c = self.grids, self.chosen, self.training.components
        x = regression.inputs(state, self.values, self.near, chosen, shape)
        filtered = [_filtered(state, *run) for run in zip(self.values, self.settings, strict=True)]
        patches = Patches(grids.blend @ self.windows, grids.energy, c, chosen.size)
        size = len(chosen), len(x), len(self.steps), patches.count
        found = np.random.default_rng(0).standard_normal(size, np.float32)
        for _ in range(2 if patches.roomy else 1):
            patches.span(self._residuals(filtered), found)
            found = np.stack([patches.project(r) for r in self._residuals(filtered)])
        blocks = patches.of_lift(grids.lift) if weights.any() else []
        patches.duals.clear()

        # Each fold that is left out gives another filter, and so another residual for the patches.
        targets = np.repeat(found.swapaxes(0, 1)[:, None, chosen], weights.shape[1], axis=1)
        changes = (weights - weights[:, -1:]).reshape(-1, weights.shape[1] * weights.shape[2])
        for k, run in enumerate(self._inputs(state) if blocks else ()):
            change = filter.correct(run, changes)
            change = change.reshape(*change.shape[:2], *weights.shape[1:])
            filtered[k] += change[:, :, self.folds[k]]
            change = change[:, chosen[k]].transpose(0, 3, 2, 1)
            change = change.reshape(-1, c, *change.shape[2:])
            rows = slice(chosen[:k].sum(), chosen[: k + 1].sum())
            for target, (reach, block) in zip(targets, blocks, strict=True):
                moved = change[reach].reshape(len(block), change[0, 0].size).T @ block
                target[:, rows] -= moved.reshape(*change.shape[2:], -1)
        learnt, held_out = regression.fit(x, self.settings, targets, chosen, self.folds, shape)
        del targets
        held_out = held_out.reshape(*chosen.shape, -1)
        modes = patches.functions()
        return _Member(state | learnt, modes, filtered, held_out, patches.roomy, patches.large)

    def _inputs(self, state: _State) -> Iterator[filter.Inputs]:
        return (filter.Inputs(state, *run) for run in zip(self.values, self.settings, strict=True))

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

    def _lifted(self, filtered: Singles) -> Singles:
        return np.asarray(self.grids.lift @ filtered.mT.reshape(self.grids.lift.shape[1], -1))

    def _residuals(self, filtered: list[Singles]) -> Iterator[Singles]:
        for u, v in zip(self._fine(), filtered, strict=True):
            u -= self._lifted(v).reshape(u.shape)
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


def _filtered(state: State, values: Singles, settings: Singles) -> Singles:
    """The lift's coordinates, `(nodes, knots, kinds × components)`."""
    now, weights = _now(state, values), state["weights"]
    if weights.any():
        filtered = filter.correct(filter.Inputs(state, values, settings), weights)
    else:
        filtered = np.zeros((*now.shape[:2], weights.shape[1]), np.float32)
    filtered[..., : now.shape[2]] += now
    return filtered


def _coordinates(state: State, members: Sequence[tuple[Singles, Singles]]) -> Floats:
    """At all times, in the field's units: the background, the coarse nodes, the patches' modes."""
    shared = list(zip(state["shares"], members, strict=True))
    filtered = np.sum([share * lifted for share, (lifted, _) in shared], axis=0).swapaxes(0, 1)
    patches = (share * own for share, (_, own) in shared)
    at_knots = np.hstack([filtered.reshape(len(filtered), -1), *patches])
    c = state["offset"].size
    coordinates = np.empty((len(state["spline"]), c + at_knots.shape[1]))
    coordinates[:, :c] = state["offset"]
    np.multiply(state["spline"] @ at_knots, state["scale"], out=coordinates[:, c:])
    return coordinates
