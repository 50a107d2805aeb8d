"""A field's values on patches, for a prediction that is written as a solver's own case.

A model predicts cell values. The values on a patch follow from them by a linear map, which is
fitted to the training runs: principal component regression, also known as extended POD.
"""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.copies import changed
from nirb_core.data.trajectory import Trajectory

# These bound the cost: the cells that are read, the steps of all runs, and the components.
_CELLS, _STEPS, _RANK = 2000, 400, 24
_FOLDS = 5
_TOLERANCE = 0.05  # a patch with a larger relative error in runs left out gets no values


@attrs.frozen(eq=False)
class PatchMap:
    """With z = (u[cells] − centre) @ axes, a patch has max(floor, w[0] + z @ w[1 : 1 + r]).

    `weights` has each patch's w `(1 + r, faces[, components])`. Those in `positive` never go
    below 0 in training, as a turbulent viscosity must not, and have that floor.
    """

    cells: Indices
    centre: Floats
    axes: Floats
    weights: Mapping[str, Floats]
    positive: tuple[str, ...]

    def __call__(self, u: Floats) -> dict[str, Floats]:
        z = _with_ones((u[:, self.cells].reshape(len(u), -1) - self.centre) @ self.axes)
        values = {name: np.tensordot(z[:, : len(w)], w, 1) for name, w in self.weights.items()}
        return values | {name: np.maximum(values[name], 0) for name in self.positive}


def with_patches(run: Trajectory, maps: Mapping[str, PatchMap]) -> Trajectory:
    return changed(run, boundary_data={name: each(run[name]) for name, each in maps.items()})


def fit_patches(runs: Iterable[Trajectory], count: int) -> dict[str, PatchMap]:
    """A map for each field that has `boundary_data` in all of `count` runs on one mesh."""
    samples: list[dict[str, tuple[Floats, dict[str, Floats]]]] = []
    for run in runs:
        if not run.boundary_data:
            return {}
        # The initial values need not fit the boundary conditions.
        steps = _spread(len(run.times) - 1, max(_STEPS // count, 1)) + 1
        steps = steps if len(steps) else np.zeros(1, dtype=np.int64)
        cells = _spread(run.mesh.n_cells, _CELLS)
        samples.append(
            {
                name: (run[name][steps[:, None], cells], {p: b[steps] for p, b in own.items()})
                for name, own in run.boundary_data.items()
            }
        )
    names = [name for name in samples[0] if all(name in each for each in samples)]
    return {name: _fit(cells, [each[name] for each in samples]) for name in names if count > 1}


def _fit(cells: Indices, samples: list[tuple[Floats, dict[str, Floats]]]) -> PatchMap:
    """Each patch gets the number of components that predicts runs left out best."""
    x = np.concatenate([u.reshape(len(u), -1) for u, _ in samples])
    fold = np.concatenate([np.full(len(u), k % _FOLDS) for k, (u, _) in enumerate(samples)])
    left_out = [fold == k for k in np.unique(fold)]
    (centre, axes), trials = _components(x), [_components(x[~out]) for out in left_out]
    weights, positive = {}, []
    for patch in (p for p in samples[0][1] if all(p in own for _, own in samples)):
        values = np.concatenate([own[patch] for _, own in samples])
        b, squares = values.reshape(len(x), -1), np.zeros(1 + _RANK)
        for out, (middle, directions) in zip(left_out, trials, strict=True):
            z = _with_ones((x - middle) @ directions)
            w, rest = _regression(z[~out], b[~out]), b[out].copy()
            for r in range(1 + _RANK):
                rest -= z[out, r : r + 1] @ w[r : r + 1]
                squares[r] += np.vdot(rest, rest)
        # The second term keeps round-off from choosing components for values that are constant.
        rank = int(np.argmax(squares <= 1.1 * squares.min() + 1e-24 * np.vdot(b, b)))
        if squares[rank] <= _TOLERANCE**2 * np.vdot(b, b):
            w = _regression(_with_ones((x - centre) @ axes)[:, : 1 + rank], b)
            weights[patch] = w.reshape(len(w), *values.shape[1:])
            positive += [patch] * bool(values.ndim == 2 and b.min() >= 0)
    return PatchMap(cells, centre, axes, weights, tuple(positive))


def _components(x: Floats) -> tuple[Floats, Floats]:
    """The rows' mean, and their principal axes, scaled so that the scores are orthonormal."""
    centred = x - (centre := x.mean(axis=0))
    squares, scores = (a[..., ::-1][..., :_RANK] for a in np.linalg.eigh(centred @ centred.T))
    kept = squares > 1e-12 * squares[0] + 1e-24 * np.vdot(x, x)  # the rest is round-off
    return centre, centred.T @ (scores[:, kept] / squares[kept])


def _regression(z: Floats, b: Floats) -> Floats:
    """Least squares, where the columns of z are orthogonal."""
    return np.asarray(z.T @ b / (z**2).sum(axis=0)[:, None])


def _with_ones(z: Floats) -> Floats:
    return np.column_stack([np.ones(len(z)), z])


def _spread(count: int, most: int) -> Indices:
    """Up to `most` of `count` indices, with the last. An irrational stride avoids aliasing."""
    if count <= most:
        return np.arange(count)
    return np.unique(count - 1 - (np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(np.int64))
