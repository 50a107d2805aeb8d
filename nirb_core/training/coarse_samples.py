"""What a model keeps of the coarse training runs, to check later ones against them."""

from collections.abc import Collection

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.fitting import TrainingRuns
from nirb_core.method.clusters import members
from nirb_core.method.regressions.gaussian_process import fit_gaussian_process
from nirb_core.model.plausibility import FEWEST_RUNS, RESOLVED, CoarseSamples, rows_at, spike

_STEPS, _MODES, _RUNS = 8, 32, 24  # at which and in which runs are compared; and runs to find modes
_OFFSET = 10  # times a field's variation; a larger mean is taken off, or it would hide the rest


def coarse_samples(
    training: TrainingRuns, held: Collection[str], remeshed: bool
) -> CoarseSamples | None:
    """Of the fields `held` by the coarse runs. None if the runs are too few, or if they follow
    loads, of which the parameters say nothing.
    """
    inputs, fields = training.inputs, training.fields
    if len(inputs) < FEWEST_RUNS or any(inputs.loads):
        return None
    noise = [name for name, f in fields.items() if f.transfer is not None and not f.related]
    names = [name for name in held if name not in noise] or list(held)
    steps = np.unique(np.linspace(0, len(inputs.times) - 1, _STEPS + 1)[1:].round().astype(int))
    values: list[list[Floats]] = [[] for _ in names]
    for run, weights in zip(inputs.coarse, inputs.weights, strict=True):
        for each, name in zip(values, names, strict=True):
            each.append(rows_at(weights, steps) @ run[name].reshape(len(run.times), -1))
    channels = [_channel(np.array(values.pop(0)), training.groups) for _ in names]
    levels, projectors, features, squares, residuals, varying = zip(*channels, strict=True)
    X, lengths = np.stack(features, axis=1), np.column_stack(squares)
    if not np.isfinite(lengths).all():
        return None
    own = np.array([[name == field for field in fields] for name in names], float)
    own[:, ~own.any(axis=0)] = 1 / len(names)
    shares = np.stack([own * np.array(varying)[:, None], own], axis=2)
    balanced = X / (np.sqrt(lengths.mean(axis=0))[:, None] + 1e-150)
    process = fit_gaussian_process(inputs.parameters, balanced.reshape(len(X), -1), training.bounds)
    parts = np.array(levels), list(projectors), X, lengths, np.array(residuals), shares
    spikes = np.array(
        [
            [
                spike(run[name].reshape(len(run.times), -1) - level, P, len(steps))
                for name, level, P in zip(names, levels, projectors, strict=True)
            ]
            for run in inputs.coarse
        ]
    )
    sizes = np.sqrt(np.maximum(lengths, 1e-6 * lengths.max(axis=0)) + 1e-300)
    largest = np.maximum((spikes / sizes).max(axis=0), residuals)
    return CoarseSamples(steps, names, *parts, process, training.groups, remeshed, largest)


def _channel(V: Floats, groups: Indices) -> tuple[float, Floats, Floats, Floats, float, float]:
    """Of one field's values `(runs, steps, n)`: its entries in `CoarseSamples`, and the share of
    its size that is left without the level.
    """
    unit = np.abs(V).max() or 1
    mean, variation = (V / unit).mean(), (V / unit).std()
    level = mean * unit if abs(mean) > _OFFSET * variation > RESOLVED * abs(mean) else 0.0
    V -= level
    some = np.unique(np.linspace(0, len(V) - 1, _RUNS).round().astype(int))
    Q, R = np.linalg.qr(np.concatenate(V[some]).T / unit)
    runs, P = R.T.reshape(len(some), V.shape[1], -1), np.zeros((V.shape[2], _MODES))
    modes, largest = _components(runs), np.linalg.norm(runs, axis=(1, 2)).max()
    P[:, : len(modes)] = Q @ modes.T
    with np.errstate(over="ignore"):
        X, squares = (V @ P).reshape(len(V), -1), np.square(V).sum(axis=(1, 2))
    residual = 10 * RESOLVED
    for group in members(np.unique(groups[some], return_inverse=True)[1]):
        modes = _components(np.delete(runs, group, axis=0))
        for run in runs[group]:
            size = max(np.linalg.norm(run), 1e-3 * largest) or 1
            residual = max(residual, float(np.linalg.norm(run - run @ modes.T @ modes) / size))
    return level, P, X, squares, residual, variation / abs(mean) if level else 1.0


def _components(runs: Floats) -> Floats:
    _, sigma, V = np.linalg.svd(np.concatenate(runs), full_matrices=False)
    return np.asarray(V[sigma > RESOLVED * sigma[0]][:_MODES])
