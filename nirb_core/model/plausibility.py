"""Whether a coarse run can be the run at the parameters named.

A method follows the coarse run wherever it comes from, and its spread is relative. So neither
would notice a run in other units, or at other parameters. The training runs tell what to expect at
each parameter point, and how well.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.fitting import Inputs
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.regressions.gaussian_process import fit_gaussian_process

_STEPS, _MODES = 12, 16  # at which, and in which, coarse runs are compared
_SURPRISE = 10  # times the expected departure; sound runs reach about half of that
_NOTICED = 1e-4  # a smaller departure may be the rounding in a file


@attrs.frozen(eq=False)
class CoarseSamples:
    """The coarse training runs' `features` `(runs, steps × q)`: at the fine `steps`, the sum of
    each field's values times its matrix of `projectors`, `(coarse values, q)`.
    """

    steps: Indices
    projectors: Sequence[Floats]
    features: Floats

    def of(self, run: Trajectory, weights: Matrix, names: Sequence[str]) -> Floats:
        pairs = zip(names, self.projectors, strict=True)
        x = sum(run[name].reshape(len(run.times), -1) @ P for name, P in pairs)
        return np.asarray((weights @ x)[self.steps].ravel())


def coarse_samples(inputs: Inputs, related: Sequence[bool]) -> CoarseSamples:
    """Each `related` field in its own principal components, scaled to one size."""
    steps = np.unique(np.linspace(0, len(inputs.times) - 1, _STEPS).round().astype(int))
    each = [
        [W[steps] @ run[name].reshape(len(run.times), -1) for name in inputs.fields]
        for run, W in zip(inputs.coarse, inputs.weights, strict=True)
    ]
    projectors, features = [], 0
    for f, values in enumerate(map(np.vstack, zip(*each, strict=True))):
        P = np.zeros((values.shape[1], len(related), _MODES))
        if related[f] and (size := np.abs(values).max()):
            V = np.linalg.svd(values / size, full_matrices=False)[2][:_MODES]
            P[:, f, : len(V)] = V.T / (size * np.linalg.norm(values / size))
        projectors.append(P.reshape(len(P), -1))
        features = features + values @ projectors[-1]
    return CoarseSamples(steps, projectors, np.reshape(features, (len(inputs), -1)))


class Plausibility:
    """Runs that are `remeshed` depart from what is expected even beside a training run."""

    def __init__(self, X: Floats, parameters: Floats, bounds: Floats, remeshed: bool) -> None:
        self._process = fit_gaussian_process(parameters, X, bounds)
        self._dual, self._offset = self._process.solve(X)
        held_out, deviations = self._process.held_out(X)
        misses = np.linalg.norm(X - held_out, axis=1)
        self._per_deviation = np.sqrt(np.mean((misses / deviations) ** 2))
        self._noise = np.median(misses) if remeshed else 0
        self._least, self._most = np.sort(np.linalg.norm(X, axis=1))[[0, -1]]

    def departure(self, x: Floats, parameters: Floats) -> float:
        """How far the features `x` are from what is expected, relative; 0 if plausible."""
        k = self._process.kernel(parameters[None])
        expected = k[0] @ self._dual + self._offset
        size, miss = np.linalg.norm(x), np.linalg.norm(x - expected)
        allowed = _SURPRISE * max(self._per_deviation * self._process.deviation(k)[0], self._noise)
        usual = np.linalg.norm(expected) or 1
        # Where the parameters tell little, as for moving features, the size still does.
        odd_size = not self._least / _SURPRISE <= size <= _SURPRISE * self._most
        return float(miss / usual) if odd_size or miss > max(allowed, _NOTICED * usual) else 0.0
