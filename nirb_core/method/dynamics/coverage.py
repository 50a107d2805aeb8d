"""Which loads the training runs can vouch for, and the spread of a prediction."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning
from nirb_core.method.dynamics.samples import Samples, Units
from nirb_core.method.dynamics.steps import in_order

_WINDOWS = 2.0 ** np.arange(7)  # in steps
# Loads like those of training pass its extremes by chance, but seldom by these factors.
LARGER, _FASTER, _LONGER, _FURTHER = 1.1, 1.5, 1.5, 2
_HELD = 0.05  # a load that stays within this share of its range is held
_SETTLED = 0.01  # the relative change of the fields in the last third of a hold
# For a page, which computes the penalty itself.
THRESHOLDS = {
    "windows": _WINDOWS.tolist(),
    "faster": _FASTER,
    "longer": _LONGER,
    "further": _FURTHER,
    "held": _HELD,
    "settled": _SETTLED,
}


@attrs.frozen(eq=False, repr=False)
class Coverage:
    """The extremes of training.

    Attributes:
        variation: `(loads, windows)`: the most that each load went up and down in each window.
        sizes: `(fields,)`: the most that each field moved from the origin, in L².
        duration: The length of a run.
        drift: How much the fields still changed at the end of the longest hold.
        memory: The time constant of the fields' strongest mode.
        horizon: The length of the runs that were fitted, which are longer in a distillation.
    """

    variation: Floats
    sizes: Floats
    duration: float = attrs.field(converter=float)
    drift: float = attrs.field(converter=float)
    memory: float = attrs.field(converter=float)
    horizon: float = attrs.field(converter=float)

    @classmethod
    def of(cls, samples: Samples, loads: Any) -> "Coverage":
        step = samples.units.step
        variation = [[_variation(u, step, samples.times[-1]) for u in in_order(r)] for r in loads]
        most = np.max(variation, axis=0)
        # A window that has held a whole pulse vouches for a train of them.
        for k in range(1, len(_WINDOWS)):
            pulse = most[:, k - 1] >= 3 * samples.units.load_scales[1]
            most[:, k] = np.maximum(most[:, k], 2 * most[:, k - 1] * pulse)
        holds = [_longest_hold(run) for run in samples.loads]
        k = int(np.argmax([length for length, _ in holds]))
        length, end = holds[k]
        y = samples.states[k] @ samples.metric
        change = np.linalg.norm(y[end] - y[end - max(1, length // 3)])
        size = np.linalg.norm(y, axis=1).max() or 1
        sizes = sizes_of(samples.states, samples.fields.values()).max(axis=0)
        return cls(
            most, sizes, samples.times[-1], change / size, _memory(samples), samples.times[-1]
        )

    def penalty(
        self, units: Units, loads: Mapping[str, Any], steps: Floats, sizes: Floats
    ) -> float:
        """The factor on the spread of one run, with a warning for each of its causes.

        A load outside its range is not among them: that is a parameter outside its range.

        Args:
            loads, steps: Its loads, and those over its steps `(steps, 2, loads)` in `units`.
            sizes: Those of its fields, as `sizes_of` gives them.
        """
        factor = 1.0
        for excess, message in self._excesses(units, loads, steps, sizes):
            warnings.warn(f"{message}, so the estimate is raised", NirbWarning, stacklevel=2)
            factor *= excess
        return factor

    def _excesses(
        self, units: Units, loads: Mapping[str, Any], steps: Floats, sizes: Floats
    ) -> Iterator[tuple[float, str]]:
        end, largest = (
            len(steps) * units.step,
            np.maximum(1, np.abs(steps.mean(axis=1)).max(axis=0)),
        )
        for j, name in enumerate(sorted(loads)):
            known = np.maximum(self.variation[j], _HELD * units.load_scales[1][j]) * largest[j]
            if (speed := (_variation(loads[name], units.step, end) / known).max()) > _FASTER:
                yield (
                    min(speed, 4),
                    (f"the load {name!r} changes {speed:.2g} times faster than any in training"),
                )
        growth = np.max(sizes / np.where(self.sizes > 0, self.sizes, np.inf)) / largest.max()
        if growth > _FURTHER:
            yield growth, f"the fields change {growth:.2g} times as much as in any training run"
        if (reach := min(end, _LONGER * self.memory) / self.horizon) > _LONGER:
            yield (
                reach,
                (
                    f"the fields respond more slowly than a training run of {self.duration:g} can "
                    "show, and the loads last longer than that"
                ),
            )
        held = _longest_hold(steps)[0] * units.step
        if held > _LONGER * self.duration and self.drift > _SETTLED:
            yield (
                min(held / self.duration, 4) ** 0.25,
                (
                    f"the loads are held for {held:g}, longer than a training run of "
                    f"{self.duration:g}, in which the fields did not settle"
                ),
            )


def sizes_of(states: Floats, fields: Iterable[slice]) -> Floats:
    """`(runs, fields)`: the largest L² norm over time of each field in `states`."""
    return np.transpose([np.linalg.norm(states[:, :, part], axis=2).max(axis=1) for part in fields])


def _memory(samples: Samples) -> float:
    """From the regression of the strongest mode on its last value and the loads. It is finite."""
    y = samples.states.copy()
    for part in samples.fields.values():  # in L², where the slowest mode is the strongest
        y[:, :, part] /= np.abs(y[:, :, part]).max(initial=0) or 1
    rows = y.reshape(-1, y.shape[2])
    z = y @ np.linalg.eigh(rows.T @ rows)[1][:, -1:]
    u = samples.loads.mean(axis=2)
    X = np.concatenate([z[:, :-1], u, u**2, np.ones_like(z[:, 1:])], axis=2)
    decay = -np.linalg.lstsq(X.reshape(-1, X.shape[2]), np.diff(z, axis=1).ravel())[0][0]
    return float(samples.units.step / max(decay, 0.01 / len(samples.times))) if z.any() else 0


def _variation(load: Any, step: float, end: float) -> Floats:
    """The load's largest total variation within a window, for each length of window."""
    total = np.r_[0, np.abs(np.diff(load.values)).cumsum()]
    knots = np.r_[0, load.times[(load.times > 0) & (load.times < end)], end]
    starts = np.stack([np.r_[knots, knots - width] for width in step * _WINDOWS])
    ends = np.clip([starts, starts + step * _WINDOWS[:, None]], 0, end)
    return np.asarray(np.diff(np.interp(ends, load.times, total), axis=0)[0].max(axis=1))


def _longest_hold(steps: Floats) -> tuple[int, int]:
    """The most steps in a row with all loads held, and the time index at which they end."""
    means = steps.mean(axis=1).tolist()
    best, start = (1, 1), 0
    for k, mean in enumerate(means):
        if any(abs(a - b) > 2 * _HELD for a, b in zip(mean, means[start], strict=True)):
            start = k
        best = max(best, (k + 1 - start, k + 1))
    return best
