"""Kernel ridge regression over the training runs, by how alike coarse runs are around a time.

It is solved at some of the steps, the knots. A sample is a training run or one of its shifted
copies. `weights` `(knots, count, samples)` write each of `count` coarse runs as a combination of
the samples.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.data.reduced import Coefficients
from nirb_core.method.clusters import members
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.metric import balanced, run_sizes, score
from nirb_core.method.two_grid.rectifiers.differences import factorise, samples

FEATURES = 32  # principal directions that runs are compared in; each costs a prediction time
ORDER = 1.5  # the coarse error sits in the small scales, so these weigh more than in H¹
LEVEL = 3  # a field's mean still counts, or nothing would control its error
COPY_LIKENESS = 0.99  # just below 1, so that a run's own samples count before its shifted copies
# The settings that leave-one-out chooses among. They are few, since a small design cannot rank
# many.
WINDOWS = (0.0, 0.015, 0.03, 0.06, 0.15, 1.0)
SHIFTS = (0.0, 0.04)  # as shares of the steps
LOCALITIES = (0.0, 0.15)
DELTAS = 10.0 ** np.arange(-15, 0)
MOST_RUNS_TO_COPY = 64  # the cost grows with the cube of the samples


_SPOILT = 2.5  # a smaller ratio of two left-out errors can be chance


class Shape(NamedTuple):
    """A kernel's settings.

    `window` is the Gaussian's width, as a share of the steps. Copies of each run, `shift` steps
    earlier and later, serve as further samples. `locality` `(d,)` is how fast the kernel decays
    across each parameter's range.
    """

    window: float
    shift: int
    locality: tuple[float, ...]


def describe(training: Coefficients) -> State:
    """What the kernel needs of the training runs, whatever its shape."""
    W = balanced(training, ORDER, LEVEL)
    X = training.coarse @ W
    flat = np.concatenate(X)
    strongest = np.linalg.eigh(flat.T @ flat)[1][:, -FEATURES:]
    # A regression is solved at each knot, and its weights are interpolated in between. A knot costs
    # more with many runs. Half the knots go where the runs change fastest.
    count = 40 if len(X) <= 24 else 24
    steps = np.arange(X.shape[1])
    change = np.linalg.norm(np.diff(X, axis=1, prepend=X[:, :1]), axis=2).mean(axis=0).cumsum()
    clock = steps / max(steps[-1], 1) + change / (change[-1] or 1)
    spaced = np.interp(np.linspace(0, clock[-1], count), clock, steps)
    knots = np.unique(spaced.round().astype(int)) if len(steps) > count else steps
    return {"features": W @ strongest, "knots": knots, **unit_cube(training.parameters)}


def window_weights(knots: Indices, window: float, count: int) -> Floats:
    """Rows `(knots, knots)` that average over the times around each knot."""
    if window == 0 or len(knots) == 1:
        return np.eye(len(knots))
    return np.asarray(
        np.exp(-0.5 * ((knots - knots[:, None]) / (window * count)) ** 2) * np.gradient(knots)
    )


def copy_likeness(copies: int) -> Floats:
    """The kernel's factor `(copies, copies)` between a run's shifted copies."""
    offsets = np.array([0, -1, 1][:copies])
    return np.asarray(COPY_LIKENESS ** (offsets[:, None] - offsets) ** 2)


_NOISE = 0.1  # solvers are deterministic, so most of δ is regularisation and not noise


class Fit(NamedTuple):
    score: float
    shape: Shape
    state: State


class Problem:
    """The regression of B − A on the coarse runs' features, for a kernel of any shape."""

    def __init__(self, training: Coefficients, common: State) -> None:
        W = balanced(training, order=1)
        self.sizes = run_sizes(training, W)
        self.X = training.coarse @ common["features"]
        self.D = (training.fine - training.coarse) @ W
        self.knots = common["knots"]
        self.apart = separations(common, training.parameters)

    def solve(self, shape: Shape, deltas: Iterable[float]) -> Fit:
        """Fit with that one of `deltas` which best predicts the runs left out."""
        runs, times, _ = self.X.shape
        X, D = (samples(Z, self.knots, shape.shift) for Z in (self.X, self.D))
        knots, copies = len(X), X.shape[1] // runs
        window = window_weights(self.knots, shape.window, times)
        trace = window @ (X**2).sum(axis=(1, 2)) / copies
        window /= np.where(trace > 0, trace, 1)[:, None]
        locality = np.array(shape.locality)
        near = np.kron(np.exp(-self.apart @ locality), copy_likeness(copies))
        energy, U = np.linalg.eigh(np.tensordot(window, X @ X.mT, 1) * near)
        energy, UtD = np.maximum(energy, 0), U.mT @ D
        by_run = U.reshape(knots, runs, copies, -1)

        def left_out(delta: float) -> float:
            # With P = (G + δI)⁻¹, a fit without the samples k misses them by Pₖₖ⁻¹(PD)ₖ.
            UP = by_run / (energy + delta)[:, None, None]
            first = np.linalg.pinv(UP @ by_run.mT, hermitian=True)[:, :, :1]
            return score(np.linalg.norm((first @ UP)[:, :, 0] @ UtD, axis=2), self.sizes)

        scores = {delta: left_out(delta) for delta in deltas}
        best = min(scores.values())
        # A tie goes to the larger δ.
        delta = max(delta for delta in scores if scores[delta] <= 1.003 * best)
        state = {
            "samples": np.ascontiguousarray(X.mT),
            "copies": copy_likeness(copies)[0],
            "window": window,
            "shift": np.array(shape.shift),
            "locality": locality,
            "delta": np.array(delta),
            "factor": U / np.sqrt(energy + delta)[:, None],
        }
        return Fit(best, shape, state)


def fit_kernel(
    training: Coefficients, window: float | None = None, delta: float | None = None
) -> State:
    """The regression's state. Leave-one-out chooses the settings that are None."""
    keep = _informative(training)
    seen = training if keep is None else _restricted(training, keep)
    common = dict(describe(seen))
    best = _search(Problem(seen, common), window, delta)
    if keep is not None:
        common["features"] = keep @ common["features"]
    error = best.score**2  # the score is the root of a typical error
    return {**common, **best.state, **factorise(training, common["knots"], best.shape.shift, error)}


def _informative(training: Coefficients) -> Floats | None:
    """The projector `(N, N)` on the coefficients that say something of a run; None if all do.

    A constant field says nothing. Nor does a field's mean where it is arbitrary, as a pressure's
    often is: that shows when the runs are predicted far better without it.
    """
    whole = np.eye(len(training.stiffness))
    keep, means = whole.copy(), []
    for field in training.fields:
        B = training.fine[..., field]
        if B.size and np.abs(B - B[0, 0]).max() < 1e-9 * np.abs(B).max():
            keep[field, field] = 0
            continue
        lam, U = np.linalg.eigh(training.stiffness[field, field])
        # A mode is a mean if its λ is far below all others; a vector has up to three such.
        for count in range(1, min(len(lam), 4)):
            if abs(lam[count - 1]) < 1e-4 * lam[count]:
                means.append(whole[:, field] @ U[:, :count] @ U[:, :count].T @ whole[field])
                break
    if not keep.any():
        return None
    for mean in means if len(training.fine) > 3 else ():
        if _trial(training, keep) > _SPOILT * _trial(training, keep - mean):
            keep = keep - mean
    return None if np.array_equal(keep, whole) else keep


def _restricted(training: Coefficients, keep: Floats) -> Coefficients:
    return attrs.evolve(training, coarse=training.coarse @ keep, fine=training.fine @ keep)


def _trial(training: Coefficients, keep: Floats) -> float:
    """The typical left-out error of the coefficients that are kept, with a kernel of medium
    settings.
    """
    kept = _restricted(training, keep)
    problem = Problem(kept, describe(kept))
    shape = Shape(WINDOWS[2], 0, (0.0,) * training.parameters.shape[1])
    return problem.solve(shape, DELTAS[::2]).score ** 2 + 1e-7


def _search(problem: Problem, window: float | None, delta: float | None) -> Fit:
    """Change one setting at a time, for two rounds."""
    runs, times, _ = problem.X.shape
    deltas = DELTAS if delta is None else [max(delta, 1e-16)]
    shares = SHIFTS if runs <= MOST_RUNS_TO_COPY else [0]
    shifts = sorted({round(share * times) for share in shares})
    windows = WINDOWS if window is None and times > 1 else ()
    window = WINDOWS[2] if window is None else window
    dim = problem.apart.shape[2]

    def neighbours() -> Iterator[Shape]:
        for i in range(dim):
            for value in LOCALITIES:
                old = best.shape.locality
                yield best.shape._replace(locality=(*old[:i], value, *old[i + 1 :]))
        yield from (best.shape._replace(shift=shift) for shift in shifts)
        yield from (best.shape._replace(window=width) for width in windows)

    best = problem.solve(Shape(window, shifts[-1], (0.0,) * dim), deltas)
    tried = {best.shape}
    for _ in range(2):
        for shape in neighbours():
            if shape not in tried:
                tried.add(shape)
                fit = problem.solve(shape, deltas)
                # With few runs, a smaller gain may be chance.
                best = fit if fit.score < 0.985 * best.score else best
    return best


def regress(state: State, coarse: Floats, apart: Floats) -> tuple[Floats, Floats]:
    """The weights and the variance `(knots, count)` of runs with the `separations` `apart`."""
    return regress_at_knots(state, coarse.take(state["knots"], axis=1), apart)


def regress_at_knots(state: State, coarse: Floats, apart: Floats) -> tuple[Floats, Floats]:
    L, count, x = state["factor"], len(coarse), (coarse @ state["features"]).swapaxes(0, 1)
    k = (state["window"] @ (x @ state["samples"]).reshape(len(L), -1)).reshape(len(L), count, -1)
    k *= (np.exp(-apart @ state["locality"])[:, :, None] * state["copies"]).reshape(count, -1)
    z = k @ L
    unexplained = state["window"] @ np.vecdot(x, x) - np.vecdot(z, z)
    return z @ L.mT, np.maximum(unexplained, 0) + _NOISE * state["delta"]


def regress_held_out(state: State, groups: Indices | None = None) -> tuple[Floats, Floats]:
    """`regress` for each training run as if its group and their copies were absent."""
    L, runs = state["factor"], len(state["positions"])
    by_run = L.reshape(len(L), runs, -1, L.shape[2])
    weights, variance = np.empty((len(L), runs, L.shape[1])), np.empty((len(L), runs))
    for group in members(np.arange(runs) if groups is None else groups):
        rows, copies = by_run[:, group].reshape(len(L), -1, L.shape[2]), by_run.shape[2]
        inverse = np.linalg.pinv(rows @ rows.mT, hermitian=True)
        own = -(inverse[:, ::copies] @ rows) @ L.mT
        own.reshape(len(L), len(group), runs, -1)[:, :, group] = 0
        weights[:, group], variance[:, group] = own, inverse.diagonal(0, 1, 2)[:, ::copies]
    return weights, np.maximum(variance - state["delta"], 0) + _NOISE * state["delta"]
