"""Bringing coarse runs to the fine times."""

import warnings

import numpy as np

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.errors import InputError, NirbError, NirbWarning, call_plugin
from nirb_core.data.times import same_times, time_slack
from nirb_core.protocols.components import TimeInterpolator

_OTHER_STEPS = (
    "the coarse run has other times than those of training ({} steps against {}). The correction "
    "was learnt for those: with another time step, even a finer one, the error can be far larger "
    "than its estimate"
)


class TimeTransfer:
    """The interpolator's weights, checked, and kept for as long as the coarse times stay alike."""

    def __init__(
        self, interpolator: TimeInterpolator, times: Floats, usual: Floats | None = None
    ) -> None:
        self._interpolator, self._times, self._usual = interpolator, times, usual
        self._last: tuple[bytes, Matrix, list[str]] = (b"", None, [])

    def weights(self, coarse_times: Floats) -> Matrix:
        key, weights, notes = self._last
        if key != coarse_times.tobytes():
            notes = gaps(coarse_times, self._times)
            usual, transient = self._usual, len(self._times) > 1
            if transient and usual is not None and not same_times(usual, coarse_times):
                notes.append(_OTHER_STEPS.format(len(coarse_times), len(usual)))
            weights = self._build(coarse_times)
            self._last = coarse_times.tobytes(), weights, notes
        for note in notes:
            warnings.warn(note, NirbWarning, stacklevel=2)
        return weights

    def _build(self, source: Floats) -> Matrix:
        from scipy import sparse

        if len(source) == 1:
            return np.ones((1, 1))
        weights = call_plugin(self._interpolator, "weights", source, self._times)
        expected, what = (len(self._times), len(source)), f"the weights of {self._interpolator!r}"
        if np.shape(weights) != expected:
            raise NirbError(f"{what} have shape {np.shape(weights)}, not {expected}")
        matrix = sparse.csr_array(weights, dtype=float)
        if not np.isfinite(matrix.data).all():
            raise NirbError(f"{what} hold NaN or infinity")
        return matrix


def gaps(coarse: Floats, fine: Floats) -> list[str]:
    """Describe what must be extrapolated; refuse a gap of a whole coarse step or more."""
    if len(coarse) == 1:
        if len(fine) > 1:
            raise InputError(f"the coarse run has one time, but the fine runs have {len(fine)}")
        return []  # a stationary result's time is only a label
    ends = [
        ("starts", coarse[0], fine[0], coarse[0] - fine[0], coarse[1] - coarse[0]),
        ("ends", coarse[-1], fine[-1], fine[-1] - coarse[-1], coarse[-1] - coarse[-2]),
    ]
    notes = []
    for verb, ours, theirs, gap, step in ends:
        fact = f"the coarse run {verb} at t = {ours:.8g} and the fine one at t = {theirs:.8g}"
        if gap >= 0.999 * step:
            raise InputError(
                f"{fact}. Only a gap below one coarse step ({step:g}) is extrapolated: "
                "give both solvers the same time span"
            )
        if gap > time_slack(coarse):
            notes.append(f"{fact}: the gap is extrapolated")
    return notes


def warn_of_overrun(coarse: Floats, fine: Floats) -> None:
    """A coarse run that goes on long after the fine one most often has its times wrong."""
    if len(fine) > 1 and coarse[-1] - fine[-1] > max(np.ptp(fine) / 4, np.diff(coarse).min()):
        message = (
            f"the coarse runs end at t = {coarse[-1]:.8g}, long after the fine ones at "
            f"t = {fine[-1]:.8g}. Check the unit of time, and the key `times` if it is given; if "
            "both are right, end the coarse runs sooner to save time"
        )
        warnings.warn(message, NirbWarning, stacklevel=2)
