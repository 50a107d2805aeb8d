"""Cross-validation whose networks are then the ensemble. It stops once they cannot win."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.data.fitting import Fit, TrainingRuns
from nirb_core.method.blocks import combined
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.network import ensemble, perceptron
from nirb_core.method.network.samples import Samples
from nirb_core.method.norms import column_norms

_FOLDS = 4, 8  # the more where few samples make each network cheap
_EPOCHS = 20  # passes over the samples. More make a network learn the runs by heart
_PILOT = 300  # steps. With 100, the error tells little of what a full training reaches
# The largest error, over that to beat, with which to go on: after the pilot, whose error a full
# training lowers by about a third, and after the first network, which must win by a margin.
_HOPES = 1.1, 0.9
_JUDGES = 4  # runs whose median error decides whether to go on
_FEWEST = 8_000  # coarse values over all runs and steps. A smaller problem is not worth the seconds
_MOST = 250_000_000  # fine values over all runs: their left-out predictions are held in memory


def fit(training: TrainingRuns, steps: int, seed: int) -> Fit:
    """One ensemble for the fields at each location. They share the budget of `steps`."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name in training.wanted:
        if _suits(training, name):
            key = training.fields[name].location, training.inputs.coarse[0].fields[name]
            groups.setdefault(key, []).append(name)
    fits = [_fit(training, names, steps // len(groups), seed) for names in groups.values()]
    parts = ([getattr(each, key) for each in fits] for key in attrs.fields_dict(Fit))
    return Fit(*({name: x for own in part for name, x in own.items()} for part in parts))


def _suits(training: TrainingRuns, name: str) -> bool:
    field, inputs = training.fields[name], training.inputs
    if not field.related or field.uniform or len(inputs) < 2:
        return False
    fine, coarse = (len(inputs) * len(inputs.times) * n for n in field.transfer.shape)
    return name not in training.to_beat or (coarse >= _FEWEST and fine <= _MOST)


def _fit(training: TrainingRuns, names: Sequence[str], budget: int, seed: int) -> Fit:
    samples, mu = Samples(training, names, seed), training.inputs.parameters
    steps = int(np.clip(_EPOCHS * samples.count / perceptron.BATCH, 200, None))
    count = min(max(min(budget // steps, _FOLDS[1]), _FOLDS[0]), len(mu))
    steps = max(min(steps, budget // count), 1)
    folds = _folds(mu, count)

    def train(left_out: Indices, length: int, fold: int) -> list[Singles]:
        rows = np.concatenate([r for k, r in enumerate(samples.rows) if k not in left_out])
        return perceptron.train(samples.X, samples.Y, rows, length, seed + fold)

    def hopeful(errors: Sequence[Floats], hope: float) -> list[str]:
        """The fields that may yet win, by the geometric mean of the two norms."""
        each = zip(names, np.median(errors, axis=0).prod(axis=1), strict=True)
        return [name for name, e in each if e < hope**2 * np.prod(training.to_beat[name])]

    contested, kept = training.to_beat.keys() >= set(names), list(names)
    if contested:
        left_out = np.flatnonzero(_folds(mu, min(count, _FOLDS[0])) == 0)
        pilot = train(left_out, min(steps, _PILOT), 0)
        if not hopeful(_errors(samples, pilot, left_out), _HOPES[0]):
            return Fit({}, {}, {})
    members, errors = [], list[Floats]()
    for fold in range(count):
        members.append(train(left_out := np.flatnonzero(folds == fold), steps, fold))
        if contested and len(errors) < _JUDGES:
            errors += _errors(samples, members[-1], left_out)
            if len(errors) >= _JUDGES and not (kept := hopeful(errors, _HOPES[1])):
                return Fit({}, {}, {})

    layers = {f"layer{i}": np.array(W) for i, W in enumerate(zip(*members, strict=True))}
    read = np.array([training.inputs.fields.index(name) for name in samples.read])
    shared: State = samples.state | layers | {"read": read}
    functions = {name: samples.functions(name) for name in kept}
    shapes = {n: (len(mu), len(training.inputs.times), f.shape[0]) for n, f in functions.items()}
    held_out = {
        n: np.empty(s, "f4" if np.prod(s) > _MOST / 10 else "f8") for n, s in shapes.items()
    }
    spread = {name: np.empty(len(mu)) for name in kept}
    for k, fold in enumerate(folds):
        found = ensemble.predict(shared, members, samples.run(k), fold)
        for name, coordinates, distance in zip(names, *found, strict=True):
            if name in kept:
                held_out[name][k], spread[name][k] = coordinates, distance
    return Fit(dict.fromkeys(kept, shared), functions, held_out, spread)


def _folds(parameters: Floats, count: int) -> Indices:
    """The fold of each run: of many random deals, the one whose folds are the most spread out.

    A fold from one corner of the range would have to be extrapolated. Dealing the runs in their
    order, or in that of a parameter, gives such folds on a Sobol design.
    """
    order, rng = np.lexsort([np.zeros(len(parameters)), *parameters.T]), np.random.default_rng(0)
    z = parameters[order] / (np.ptp(parameters, axis=0) + 1e-300)
    nearness = 1 / (cdist(z, z, "sqeuclidean") + 1e-2)
    deals = (rng.permutation(len(z)) % count for _ in range(500))
    return min(deals, key=lambda f: nearness[f == f[:, None]].sum())[order.argsort()]


def _errors(samples: Samples, layers: Sequence[Singles], runs: Indices) -> list[Floats]:
    """One network's relative errors `(fields, 2)` in L² and H¹, on a few of these runs."""
    training, functions = samples.training, [samples.functions(name) for name in samples.names]
    errors = []
    for k in runs[:: max(len(runs) // _JUDGES, 1)]:
        coordinates, row = ensemble.predict(samples.state, [layers], samples.run(k))[0], []
        for name, alpha, Phi in zip(samples.names, coordinates, functions, strict=True):
            field = training.fields[name]
            u = field.runs[k]
            error, size = (
                column_norms(np.ascontiguousarray(v.T), field.products, field.components)[0]
                for v in (u - combined(alpha, Phi), u)
            )
            row.append(np.sqrt(error.max(axis=0) / (size.max(axis=0) + 1e-300)))
        errors.append(np.array(row))
    return errors
