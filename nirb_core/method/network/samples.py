"""The training runs of the fields that share a network, as samples of its inputs and outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.fitting import TrainingRuns
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.method.neighbourhoods.lift import lift, shepard
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.neighbourhoods.stencils import positions, stencils
from nirb_core.method.neighbourhoods.stored_lift import lift_state
from nirb_core.method.network import ensemble, features, knots, patches
from nirb_core.method.network.perceptron import WIDTH

_CHANNELS = 6  # principal combinations of the coarse fields that are read
_DRAWS, _FLOATS = 400_000, 40_000_000  # the most samples, and the most numbers in any table
_PAIRS = 100_000  # of a node and a knot in a run. A larger mesh is sampled, and gets fewer knots
_FLOOR = 0.1  # of the typical amplitude: a flatter stencil counts as this
# Samples are drawn by this power of their amplitude. With 2 the loss would be the squared L² error,
# but few samples would carry it.
_POWER = 1.5
_ENDS = 8  # the first and the last knot lack a neighbour and err most, so they are drawn more often
_MISS = 0.02  # of the coarse run's error: what interpolation between the knots may add


class Samples:
    """`X` and `Y` have a row for each sample.

    `rows[k]` are those drawn from run `k`, with repeats. `count` is their effective number in all.
    `state` is all that a prediction needs, but for the networks.
    """

    def __init__(self, training: TrainingRuns, names: Sequence[str], seed: int) -> None:
        self.training, self.names, self._rng = training, names, np.random.default_rng(seed)
        fields, first = training.fields, training.inputs.coarse[0]
        alike = (
            n for n in fields if fields[n].related and first.fields[n] == first.fields[names[0]]
        )
        self.read = list(dict.fromkeys([*names, *alike]))
        widths = np.array([fields[name].components for name in self.read])
        self.state: dict[str, NDArray[Any]] = {"widths": widths}
        self._lift = self._measure_meshes()
        self._measure_units()
        times = training.inputs.times
        most = max(96, 4 * _PAIRS // self._lift.shape[1])
        self.state |= knots.maps(times, knots.choose(times, self._histories(), most), first.times)
        self._draw()

    def run(self, k: int) -> features.Run:
        return features.Run.of(self.state, self._coarse(k), self.training.inputs.parameters[k])

    def functions(self, name: str) -> Matrix:
        """The constant, the lift's functions, and one for each fine value."""
        used = sparse.csr_array((np.diff(self._lift.indptr) > 0)[None], dtype=np.float32)
        identity = sparse.eye_array(used.shape[1], dtype=np.float32)
        scalar = sparse.vstack([used, self._lift.T.tocsr(), identity.tocsr()], format="csr")
        c = self.training.fields[name].components
        return (
            sparse.kron(scalar, sparse.eye_array(c, dtype=np.float32), "csr") if c > 1 else scalar
        )

    def _coarse(self, k: int) -> Floats:
        return ensemble.coarse_values(
            self.training.inputs, k, self.read, list(self.state["widths"])
        )

    def _measure_meshes(self) -> Matrix:
        training, first = self.training, self.training.inputs.coarse[0]
        source, target = first.fields[self.names[0]], training.fields[self.names[0]].location
        x, points = positions(first.mesh, source), positions(training.mesh, target)
        products = inner_products(first.mesh, source)
        near = stencils(x, products, first.mesh.cell_dim)
        linear = transfer(first.mesh, source, training.mesh, target)
        S, samples, outside = lift(near, points, blend := shepard(near, points, linear))
        self.state |= lift_state(near, blend, S)
        used, sizes = products.mass.diagonal() > 0, np.linalg.slogdet(near.frames)[1] / x.shape[1]
        low, extent = x[used].min(axis=0), np.ptp(x[used], axis=0)
        place = 3 * (x - low - extent / 2) / (np.maximum(extent, 1e-3 * extent.max()) + 1e-300)
        places = np.c_[place, 4 * outside, 2 * (sizes - np.median(sizes[used]))] * used[:, None]
        self.state |= patches.cover(near, points, linear) | {
            "members": near.members.astype(np.int32),
            "samples": samples,
            "places": places.astype(np.float32),
            "used": used,
            "size": np.array(len(points)),
        }
        return S

    def _measure_units(self) -> None:
        state, mu = self.state, self.training.inputs.parameters
        runs = (self._coarse(k)[:, state["used"]] for k in range(len(mu)))
        tables = (v.reshape(-1, v.shape[2]) for v in runs)
        v = np.vstack([each[self._rng.integers(len(each), size=20_000)] for each in tables])
        # A level of few digits is exact in single precision too.
        mantissa, exponent = np.frexp(v.mean(axis=0))
        level = np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
        starts = state["widths"].cumsum() - state["widths"]
        scales = np.maximum.reduceat(np.maximum(v.std(axis=0), 1e-6 * np.abs(level)), starts)
        scales[scales == 0] = 1
        mixing = np.diag(1 / scales.repeat(state["widths"]))
        if len(mixing) > _CHANNELS:
            z = (v - level) @ mixing
            mixing = mixing @ np.linalg.eigh(z.T @ z)[1][:, -_CHANNELS:]
        state |= {"level": level, "mixing": mixing, "scales": scales[: len(self.names)]}
        # A positive parameter that spans a wide range acts by its logarithm.
        low, high = mu.min(axis=0), mu.max(axis=0)
        floors = np.where((low > 0) & (high > 3 * low), low / 10, 0)
        low, high = features.warped(np.stack([low, high]), floors)
        # Many parameters would let the network tell the runs apart, and learn each by heart.
        stretch = 2 / np.where(high > low, high - low, np.inf) / max(len(low) / 4, 1) ** 0.5
        state |= {"floors": floors, "middle": (low + high) / 2, "stretch": stretch}

    def _residual(self, k: int, steps: Indices | slice, values: Floats) -> tuple[Singles, Singles]:
        """Fine run `k`, and it less the lift of `values`: `(n, steps, components)`, scaled."""
        state, n = self.state, self._lift.shape[0]
        runs = (self.training.fields[name].runs[k][steps] for name in self.names)
        parts, lifted = [], []
        for run, own, scale in zip(runs, ensemble.columns(state), state["scales"], strict=True):
            u = (run.reshape(len(run), n, -1) - state["level"][own]) / scale
            parts.append(u.swapaxes(0, 1).astype(np.float32))
            lifted.append((values[..., own] / scale).astype(np.float32))
        fine, v = np.dstack(parts), np.dstack(lifted)
        return fine, fine - (self._lift @ v.reshape(len(v), -1)).reshape(fine.shape)

    def _histories(self) -> Floats:
        """Some values of two fine runs, and their differences along edges, in units of a miss."""
        field, parts = self.training.fields[self.names[0]], []
        edges = np.array(field.products.stiffness.nonzero()) // field.components
        if not edges.size:
            edges = np.zeros((2, 1), np.int64)
        i, j = edges[:, self._rng.integers(edges.shape[1], size=1000)]
        for k in (0, len(field.runs) - 1):
            values = (self._coarse(k) - self.state["level"]).swapaxes(0, 1)
            u, r = self._residual(k, slice(None), values)
            for history, error in ((u[i], r[i]), (u[i] - u[j], r[i] - r[j])):
                size = np.sqrt(np.square(error).sum(axis=(0, 2)).max()) + 1e-12
                parts.append(history.swapaxes(0, 1).reshape(u.shape[1], -1) / (2 * _MISS * size))
        return np.hstack(parts)

    def _draw(self) -> None:
        state, rng, runs = self.state, self._rng, len(self.training.inputs)
        steps, sizes, waves = state["knots"], np.diff(state["starts"]), len(state["waves"])
        nodes = rng.permutation(np.flatnonzero(sizes))[: max(_PAIRS // len(steps), 200)]
        nodes = np.sort(nodes[: 1 + np.searchsorted(sizes[nodes].cumsum(), _FLOATS // waves)])
        projectors, grams = patches.projectors(state, nodes)
        few = np.vstack([self.run(k).stencils(state, nodes[::7])[0] for k in range(runs)[:4]])
        floor = _FLOOR * float(np.sqrt(np.mean(few**2))) + 1e-6
        width = few.shape[1] + waves * ensemble.columns(state)[-1].stop
        draws = min(_DRAWS, 2 * _FLOATS // width, 20 * runs * len(nodes) * len(steps)) // runs + 1
        drawn, targets, self.rows, self.count = [], list[Singles](), list[Indices](), 0.0
        for k in range(runs):
            run = self.run(k)
            x, means = run.stencils(state, nodes)
            a = features.amplitudes(x, floor)
            chance = a.reshape(len(nodes), -1).astype(float) ** _POWER
            chance[:, [0, -1]] *= _ENDS
            chance = chance.ravel() / chance.sum()
            self.count += np.exp(-chance @ np.log(chance))
            own = np.flatnonzero(repeats := rng.multinomial(draws, chance))
            self.rows.append(sum(map(len, targets)) + np.arange(len(own)).repeat(repeats[own]))
            i, t = np.divmod(own, len(steps))
            drawn.append((x[own], means[own], (nodes[i], t), run.parameters))
            r = self._residual(k, steps, run.values)[1]
            y = np.empty((len(own), r.shape[2], waves), np.float32)
            starts = np.searchsorted(i, np.arange(len(nodes) + 1)).tolist()
            for (points, P), start, end in zip(projectors, starts, starts[1:], strict=False):
                if start < end:
                    patch = r[points][:, t[start:end]].reshape(len(points), -1)
                    y[start:end] = (patch.T @ P.T).reshape(-1, *y.shape[1:])
            targets.append(y / a[own, None])
        picks = [rng.choice(rows - rows[0], 16_000 // runs + 1) for rows in self.rows]
        few = np.vstack([each[0][pick] for each, pick in zip(drawn, picks, strict=True)])
        state["floor"] = np.array(floor)
        state["whitening"] = features.whitening(few / features.amplitudes(few, floor))
        self.X = np.vstack([features.inputs(state, *each) for each in drawn])
        few = np.vstack([y[pick] for y, pick in zip(targets, picks, strict=True)])
        encoder = self._compress(few.astype(float), grams)
        self.Y = np.vstack([y.reshape(len(y), -1) @ encoder for y in targets])

    def _compress(self, series: Floats, grams: Floats) -> Singles:
        """The map from patches `(samples, components, cosines)` to their principal components.

        Their Euclidean norm gives each field's error equal weight, in L² and in H¹.
        """
        columns, blocks = ensemble.columns(self.state), []
        for own in columns:
            y = series[:, own].reshape(-1, series.shape[2])
            metric = sum(G / (np.vdot(y @ G, y) / len(series) + 1e-12) for G in grams)
            squares, axes = np.linalg.eigh(metric / len(columns))
            blocks += [axes * np.sqrt(squares.clip(0))] * (own.stop - own.start)
        root, flat = linalg.block_diag(*blocks), series.reshape(len(series), -1)
        moments = flat.T @ flat
        squares, axes = np.linalg.eigh(root.T @ moments @ root)
        kept = np.clip(np.count_nonzero(squares > 1e-7 * squares[-1]), 1, WIDTH)
        encoder = root @ axes[:, -kept:]
        decoder = (moments @ encoder / squares[-kept:].clip(1e-30)).T.reshape(
            kept, *series.shape[1:]
        )
        energies = np.vecdot(decoder @ grams[0], decoder)
        self.state["decoder"] = decoder.astype(np.float32)
        self.state["energies"] = np.array([energies[:, own].sum(axis=1) for own in columns])
        return np.asarray(encoder, np.float32)
