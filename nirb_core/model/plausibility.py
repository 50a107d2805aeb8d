"""Whether a coarse run that a user hands in can be the run at the parameters named.

The correction follows the coarse run wherever it comes from, and its estimate is relative. So
neither would notice a run in other units, or at other parameters. The training runs tell what to
expect at each parameter point, and how well.
"""

import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.method.regressions.gaussian_process import fit_gaussian_process

_SURPRISE = 10  # times the expected departure; sound runs reach about half of that
_NOTICED = 1e-4  # a smaller departure may be the rounding in a file


class Plausibility:
    """Runs that are `remeshed` depart from what is expected even beside a training run."""

    def __init__(self, kernel: State, parameters: Floats, remeshed: bool = False) -> None:
        self._kernel = kernel
        runs = kernel["samples"][:, :, :: len(kernel["copies"])]
        X = runs.transpose(2, 0, 1).reshape(len(parameters), -1)
        self._process = fit_gaussian_process(parameters, X)
        self._dual, self._offset = self._process.solve(X)
        held_out, deviations = self._process.held_out(X)
        misses = np.linalg.norm(X - held_out, axis=1)
        self._per_deviation = np.sqrt(np.mean((misses / deviations) ** 2))
        self._noise = np.median(misses) if remeshed else 0
        self._least, self._most = np.sort(np.linalg.norm(X, axis=1))[[0, -1]]

    def departure(self, coarse: Floats, parameters: Floats) -> float:
        """How far the coefficients `coarse` are from what is expected, relative; 0 if plausible."""
        x = (coarse[self._kernel["knots"]] @ self._kernel["features"]).ravel()
        k = self._process.kernel(parameters[None])
        expected = k[0] @ self._dual + self._offset
        size, miss = np.linalg.norm(x), np.linalg.norm(x - expected)
        allowed = _SURPRISE * max(self._per_deviation * self._process.deviation(k)[0], self._noise)
        usual = np.linalg.norm(expected) or 1
        # Where the parameters tell little, as for moving features, the size still does.
        odd_size = not self._least / _SURPRISE <= size <= _SURPRISE * self._most
        return float(miss / usual) if odd_size or miss > max(allowed, _NOTICED * usual) else 0.0
