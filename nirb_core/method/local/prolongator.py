"""The local method, from its three stages."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nirb_core.data.arrays import Floats, Indices, Matrix, State
from nirb_core.data.checks import check_count
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.method.local import filter, knots, regression
from nirb_core.method.local.lift import lift, shepard
from nirb_core.method.local.patches import Patches, cover
from nirb_core.method.local.singles import Singles
from nirb_core.method.local.stencils import Stencils, positions, stencils

_OTHERS = 3  # principal combinations of the other fields that are read
_L2 = 0.05  # the norm is |u|₁² + 0.05 ‖u / H‖², for coarse cells of size H
_ITERATIONS = 12


@attrs.frozen(kw_only=True)
class Local:
    """Learns the fine field from neighbourhoods of the coarse one: for features that move.

    u = S (v + filter(v)) + Σₚ regressionₚ(v), where v is the coarse run and S lifts it by splines.
    One filter serves all the coarse nodes; each patch p of the domain has its own regression.

    Args:
        folds: Runs are left out in at most this many groups, to choose the regularisation and to
            measure the error. Training's time and memory grow with it. The default is 16.
    """

    folds: int = attrs.field(default=16, validator=lambda _, f, n: check_count(f.name, n, 2, 256))

    def fit(self, training: FieldRuns, /) -> Prolongation:
        """Learn one field. The fine runs are read a few times, one at a time."""
        # Runs are taken in the order of their parameters, so that their own does not matter.
        order = np.lexsort([np.zeros(len(training.coarse)), *training.parameters.T])
        folds = np.arange(len(order)) % self.folds
        state = _scales(training)
        values = [_values(state, training.coarse[k]) for k in order]
        grids = _Grids.of(training, state)

        def fine(steps: Any) -> Iterator[Singles]:
            for k in order:
                run = (training.fine[k][steps] - state["offset"]) / state["scale"]
                yield np.ascontiguousarray(run.transpose(1, 2, 0), np.float32)

        steps = _choose_knots(training, state, grids, fine(slice(None)))
        settings = np.stack([_settings(state, training.parameters[k]) for k in order])
        filter.design(state, values, settings, grids.stencils.edges, grids.defects)

        def inputs() -> Iterator[filter.Inputs]:
            return (filter.Inputs(state, *run) for run in zip(values, settings, strict=True))

        sums: list[Any] = [(0, 0, 0)] * (folds.max() + 1)
        for fold, run, u in zip(folds, inputs(), fine(steps), strict=True):
            misses = grids.project(u).mT - _now(state, run.values)
            terms = filter.normal_equations(run, misses, grids.edges, len(order))
            sums[fold] = tuple(a + b for a, b in zip(sums[fold], terms, strict=True))
        weights = filter.solve(sums)
        del sums
        state["weights"] = np.ascontiguousarray(weights[:, -1])
        filtered = [_filtered(run).mT for run in inputs()]

        def residuals() -> Iterator[Singles]:
            for u, v in zip(fine(steps), filtered, strict=True):
                u -= (grids.lift @ v.reshape(len(v), -1)).reshape(u.shape)
                yield u

        windows, near = cover(grids.stencils)
        c, runs = training.components, len(order)
        patches = Patches(grids.blend @ windows, grids.energy, c, runs * len(steps))
        shape = runs, len(near), len(steps), patches.count
        found = np.random.default_rng(0).standard_normal(shape, np.float32)
        for _ in range(2 if patches.roomy else 1):
            patches.span(residuals(), found)
            found = np.stack([patches.project(residual) for residual in residuals()])

        # Without a fold the filter is another, and so is what it leaves for the patches to learn.
        chosen, blocks = regression.centres(runs, len(steps)), patches.of_lift(grids.lift)
        patches.duals.clear()
        targets = np.empty((len(near), weights.shape[1], chosen.sum(), patches.count), np.float32)
        changes = (weights - weights[:, -1:]).reshape(len(weights), -1)
        for k, (run, end) in enumerate(zip(inputs(), chosen.sum(axis=1).cumsum(), strict=True)):
            change = filter.correct(run, changes).reshape(len(run.values), len(steps), -1, c)
            filtered[k] = filtered[k].mT + change[:, :, folds[k]]
            change = change[:, chosen[k]].transpose(0, 3, 2, 1)
            rows = slice(end - change.shape[3], end)
            for p, (reach, block) in enumerate(blocks):
                moved = change[reach].reshape(len(block), change[0, 0].size).T @ block
                targets[p, :, rows] = found[k, p, chosen[k]] - moved.reshape(*change.shape[2:], -1)
        x = _patch_inputs(state, values, near, chosen)
        learnt, coordinates = regression.fit(x, settings, targets, chosen, folds)
        state |= learnt
        del targets

        identity = sparse.eye_array(c, dtype=np.float32)
        used = sparse.csr_array((np.diff(grids.lift.indptr) > 0)[None], dtype=np.float32)
        lifted = [
            sparse.kron(A, identity, "csr") if c > 1 else A.tocsr() for A in (used, grids.lift.T)
        ]
        modes = patches.functions()
        del patches, grids
        functions = sparse.vstack([*lifted, modes], format="csr")
        del lifted, modes
        held_out = np.empty((runs, len(training.times), functions.shape[0]))
        for k, v, rest in zip(order, filtered, coordinates, strict=True):
            held_out[k] = _coordinates(state, v, rest.reshape(len(steps), -1))
        return Prolongation(functions, state, held_out)

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """The coordinates `(times, L)` for `coarse` `(coarse times, coarse n, channels)`."""
        values, settings = _values(state, coarse), _settings(state, parameters)
        filtered = _filtered(filter.Inputs(state, values, settings))
        return _coordinates(state, filtered, regression.predict(state, values, settings))


@attrs.frozen(eq=False, repr=False)
class _Grids:
    """The operators between the two meshes. No run has a part in them."""

    stencils: Stencils
    blend: Matrix
    lift: Matrix
    energy: Matrix
    gram: Matrix
    restriction: Matrix
    defects: Matrix
    edges: Matrix

    @classmethod
    def of(cls, training: FieldRuns, state: dict[str, NDArray[Any]]) -> "_Grids":
        mesh, location = training.coarse_mesh, training.coarse_location
        coarse, fine = inner_products(mesh, location), training.products
        near = stencils(positions(mesh, location), coarse, mesh.cell_dim)
        points = positions(training.mesh, training.location)
        linear = transfer(mesh, location, training.mesh, training.location)
        blend = shepard(near, points, linear)
        S, samples, outside = lift(near, points, blend)

        used = np.diff(near.edges.indptr) > 0
        # An unused point's frame has no units; a field on one cell has no edge to give them.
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
        gram = S.T.tocsr() @ (energy @ S)
        return cls(near, blend, S, energy, gram, closest, sparse.vstack(defects), edges)

    def project(self, run: Singles) -> Singles:
        """Coarse values whose lift is near `run` `(n, components, knots)` in the energy norm.

        A few conjugate gradient steps, on all columns at once, which SciPy's do not offer.
        Stopping early leaves alone what the fine mesh cannot tell.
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


def _scales(training: FieldRuns) -> dict[str, NDArray[Any]]:
    """What takes the units out of the coarse values and of the parameters."""
    c, coarse, mu = training.components, training.coarse, training.parameters
    used = slice(None)
    if training.coarse_location == "point":
        used = inner_products(training.coarse_mesh).mass.diagonal() > 0
    thinned = coarse[:, :: max(coarse.size // 2_000_000, 1)][:, :, used].reshape(
        -1, coarse.shape[3]
    )
    level = np.median(thinned, axis=0)  # the background that a feature moves on
    spread = np.sqrt(np.mean((thinned - level) ** 2, axis=0))
    spread[spread <= 1e-12 * np.abs(level)] = 0
    scale = spread[:c].max() or np.abs(training.fine[0] - level[:c]).max() or 1.0
    mixing = np.eye(len(level), c) / scale
    if (others := c + np.flatnonzero(spread[c:])).size:
        z = (thinned[:, others] - level[others]) / spread[others]
        squares, axes = np.linalg.eigh(z.T @ z / len(z))
        axes = axes[:, -_OTHERS:] * np.sign(np.sum((z @ axes[:, -_OTHERS:]) ** 3, axis=0))
        mixing = np.pad(mixing, [(0, 0), (0, axes.shape[1])])
        mixing[others, c:] = 0.5 * axes / (spread[others, None] * squares[-1] ** 0.5)
    # A positive parameter that spans a wide range acts by its logarithm.
    log = (mu.min(axis=0) > 0) & (mu.max(axis=0) > 3 * mu.min(axis=0))
    floor = np.where(log, mu.min(axis=0) / 10, 0)
    z = _unbent(mu, floor)
    width = np.ptp(z, axis=0)
    return {
        "level": level,
        "offset": level[:c],
        "scale": np.array([scale]),
        "mixing": mixing,
        "used": np.arange(coarse.shape[2])[used].astype(np.int32),
        "floor": floor,
        "middle": z.min(axis=0) + width / 2,
        "stretch": 2 / np.where(width > 0, width, np.inf),
    }


def _unbent(mu: Floats, floor: Floats) -> Floats:
    return np.where(floor > 0, np.log(np.maximum(mu, floor).clip(1e-300)), mu)


def _values(state: State, coarse: Floats) -> Singles:
    """`(nodes, coarse times, channels)`, of order one; zero at points that no cell uses."""
    used, mixing = state["used"], state["mixing"]
    values = np.zeros((coarse.shape[1], len(coarse), mixing.shape[1]), np.float32)
    values[used] = (
        np.dot(coarse[:, used].reshape(-1, len(mixing)) - state["level"], mixing)
        .reshape(len(coarse), len(used), -1)
        .swapaxes(0, 1)
    )
    return values


def _settings(state: State, parameters: Floats) -> Singles:
    """`(knots, 2 + d)`: 1, the time and the parameters, each from −1 to 1 in training."""
    z = (_unbent(parameters, state["floor"]) - state["middle"]) * state["stretch"]
    t = state["clock"][:, None]
    return np.hstack([np.ones_like(t), t, np.tile(z.clip(-3, 3), (len(t), 1))], dtype=np.float32)


def _choose_knots(
    training: FieldRuns, state: dict[str, NDArray[Any]], grids: _Grids, runs: Iterator[Singles]
) -> Indices:
    times = training.times
    few = grids.restriction[:: max(grids.restriction.shape[0] * len(training.fine) // 10_000, 1)]
    few = few @ grids.energy
    histories = np.vstack([(few @ u.reshape(len(u), -1)).reshape(-1, len(times)) for u in runs])
    steps = knots.knots(times, histories.T, len(training.coarse_times))
    state["lags"] = knots.lags(training.coarse_times, times[steps]).astype(np.float32)
    state["spline"] = knots.spline(times[steps], times).astype(np.float32)
    state["clock"] = np.linspace(-1, 1, len(steps))  # slow where the runs change fast
    return steps


def _now(state: State, values: Singles) -> Singles:
    """The field's own coarse values at the knots, `(nodes, knots, components)`."""
    own = values[:, :, : state["offset"].size]
    return np.tensordot(own, state["lags"][:, 0], (1, 1)).mT


def _filtered(inputs: filter.Inputs) -> Singles:
    return _now(inputs.state, inputs.values) + filter.correct(inputs, inputs.state["weights"])


def _patch_inputs(
    state: dict[str, NDArray[Any]],
    values: list[Singles],
    near: list[Indices],
    chosen: NDArray[np.bool_],
) -> Singles:
    """The regressions' inputs `(patches, runs, knots, inputs)`; `state` gains what makes them."""
    most = max(1024 // (values[0].shape[2] * state["lags"].shape[1]), 32)
    width = min(max(map(len, near)), most)
    # A small patch repeats nodes; a large one is thinned.
    state["around"] = np.array([i[np.arange(width) * len(i) // width] for i in near], np.int32)
    axes, x = [], []
    for nodes in state["around"]:
        X = np.stack([regression.around(v, state["lags"], nodes) for v in values])
        shares = 1 / np.sqrt((nodes[:, None] == nodes).sum(axis=1), dtype=np.float32)
        shares = np.tile(np.repeat(shares, values[0].shape[2]), state["lags"].shape[1])
        axes.append(shares[:, None] * regression.principal_axes(X[chosen] * shares))
        x.append(X @ axes[-1])
    state["patch_axes"] = np.stack(axes)
    return np.stack(x)


def _coordinates(state: State, filtered: Singles, patches: Singles) -> Floats:
    """At all times, in the field's units: the background, the coarse nodes, the patches' modes."""
    at_knots = np.hstack([filtered.swapaxes(0, 1).reshape(len(patches), -1), patches])
    c = state["offset"].size
    coordinates = np.empty((len(state["spline"]), c + at_knots.shape[1]))
    coordinates[:, :c] = state["offset"]
    np.multiply(state["spline"] @ at_knots, state["scale"], out=coordinates[:, c:])
    return coordinates
