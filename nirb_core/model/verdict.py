"""How good a model is, judged from its own training runs."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.parameters import Point, show
from nirb_core.method.choice import LOCAL, METHODS
from nirb_core.model.record import Record

# Below these, a slightly finer coarse solve would serve about as well as a model.
POOR_GAIN = 5
POOR_SPEED_UP = 3
UNLIKE = 0.85  # a relative l2 error; a run that is zero everywhere has 1


class Errors(NamedTuple):
    """Relative errors: the largest norm of the error over time, by the largest of the solution.

    Attributes:
        l2: In the L² norm.
        h1: In the H¹ seminorm, that of the gradient.
    """

    l2: float
    h1: float

    def __repr__(self) -> str:
        return f"Errors(l2={self.l2:.2e}, h1={self.h1:.2e})"


@attrs.frozen(repr=False)
class Verdict:
    """What the training runs, each left out in turn, tell of a model.

    Attributes:
        median: The typical error. It is the median over the runs left out. Unless the method
            "basis" was named, that is scaled from their gaps to those that a new point meets.
        worst: The largest error of a run left out.
        coarse: The median error of the coarse solve.
        gain: The ratio of those two medians in `h1`.
        speed_up: Of a prediction over a fine solve; None for runs made elsewhere.
        advice: Sentences on what to mend, if anything.
        methods: For each field, the weight of each method that it uses.
        alternatives: For each field, the median left-out `h1` error of the "coarse" run and of
            each method that was tried.
        reason: Why those methods.
    """

    median: Errors
    worst: Errors
    coarse: Errors
    gain: float
    speed_up: float | None
    advice: tuple[str, ...]
    methods: Mapping[str, Mapping[str, float]] = attrs.field(hash=False)
    alternatives: Mapping[str, Mapping[str, float]] = attrs.field(hash=False)
    reason: str

    def __str__(self) -> str:
        speed = "unknown" if self.speed_up is None else f"{as_factor(self.speed_up)} times"
        lines = [
            f"Leave-one-out h1 error: median {self.median.h1:.1e}, worst {self.worst.h1:.1e}",
            f"Gain over the coarse solve ({self.coarse.h1:.1e}): {as_factor(self.gain)} times",
            f"Speed-up over the fine solve: {speed}",
        ]
        for name, weights in self.methods.items():
            mix = " + ".join(m if w == 1 else f"{w:g} {m}" for m, w in weights.items())
            errors = ", ".join(f"{m} {e:.1e}" for m, e in self.alternatives[name].items())
            lines.append(
                f"Method for {name}: {mix}" + (f" (h1 of each: {errors})" if errors else "")
            )
        return "\n".join([*lines, self.reason, *self.advice])

    def __repr__(self) -> str:
        return f"Verdict(median h1 {self.median.h1:.1e}, gain {as_factor(self.gain)})"


def as_factor(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"


def judge(record: Record, points: Sequence[Point], names: Sequence[str]) -> Verdict:
    held_out = record.held_out.max(axis=1)
    median, coarse, projection = (
        Errors(*_median(errors.max(axis=1)).tolist())
        for errors in (record.held_out, record.coarse, record.projection)
    )
    median = Errors(*np.minimum(record.gap_factor * median, held_out.max(axis=0)).tolist())
    gain = coarse.h1 / max(median.h1, 1e-16)
    fine_seconds, *online = record.seconds.tolist()
    speed_up = fine_seconds / sum(online)
    apart = record.coarse[..., 0].max(axis=1)
    local = bool(record.weights[:, LOCAL].any())
    advice = [*record.notes]
    if coarse.l2 > UNLIKE:
        advice.append(
            f"The coarse runs are unlike the fine ones (l2 error {coarse.l2:.2g}). Check that both "
            "solve the same problem, in the same units."
        )
    elif odd := np.count_nonzero(apart > max(UNLIKE, 5 * coarse.l2)):
        mu = points[int(apart.argmax())]
        more = f" (and at {odd - 1} more)" if odd > 1 else ""
        advice.append(
            f"At {show(mu)}{more} the coarse and the fine run are unlike each other. If one has "
            "diverged, it spoils the whole model: leave that point out."
        )
    if len(held_out) < 3:
        advice.append("So few runs say little about the error: train on more.")
    elif gain < POOR_GAIN:
        advice.append(f"The gain is poor. {_mend(median, coarse, projection, local)}")
    elif median.h1 > 0.5:
        advice.append("Whatever the gain, an error of this size makes the model useless.")
    elif held_out[:, 1].max() > coarse.h1:
        advice.append(
            f"Some runs are predicted badly, as at {show(points[int(held_out[:, 1].argmax())])}: "
            'check them, add runs near them, or use "adaptive".'
        )
    if any(1 < len({mu[name] for mu in points}) <= len(points) / 2 for name in points[0]):
        advice.append(
            "On a grid, a run that is left out keeps close neighbours, so the error between the "
            'grid\'s values can be far larger. Validate there, or use "sobol".'
        )
    for name, error in zip(names, record.field_l2, strict=True):
        if error > max(20 * median.l2, 1e-6):
            advice.append(
                f"Larger fields hide {name} in these errors and in the joint estimate: its own l2 "
                f"error is {error:.1e}, where all fields together have {median.l2:.1e}."
            )
    if speed_up < POOR_SPEED_UP:
        advice.append("The speed-up is poor. Make the coarse solve cheaper, or let it write less.")
    worst = Errors(*held_out.max(axis=0).tolist())
    known = None if math.isnan(speed_up) else speed_up
    methods, alternatives = {}, {}
    for name, weights, errors in zip(names, record.weights, record.alternatives, strict=True):
        methods[name] = {m: w for m, w in zip(METHODS, weights.tolist(), strict=True) if w}
        each = zip(("coarse", *METHODS), errors.tolist(), strict=True)
        alternatives[name] = {m: error for m, error in each if not math.isnan(error)}
    reason = record.reason
    if abs(math.log(factor := median.h1 / (_median(held_out)[1] or 1) or 1)) > 0.1:
        reason += (
            f"\nThe median is {factor:.2g} times that of the runs left out: a new point lies "
            f"{'nearer to' if factor < 1 else 'farther from'} the runs than they do."
        )
    return Verdict(median, worst, coarse, gain, known, tuple(advice), methods, alternatives, reason)


def _median(rows: Floats) -> Floats:
    """Every `load` judges its model, and NumPy's median would import the masked arrays for it."""
    return np.asarray(np.sort(rows, axis=0)[[(len(rows) - 1) // 2, len(rows) // 2]].mean(axis=0))


def _mend(median: Errors, coarse: Errors, projection: Errors, local: bool) -> str:
    if max(coarse) < 1e-6:
        return "The two solvers give nearly the same result: check that their settings differ."
    if projection.h1 > 0.5 * median.h1 and not local:
        return "The basis is too small for the fine runs: raise max_modes or lower tolerance."
    if coarse.h1 > 0.5:
        return "The coarse runs miss most of the solution: refine their mesh or their time step."
    return (
        "Add training runs or narrow the parameter ranges, and keep the default rectifier. "
        "If that does not help, refine the coarse solver."
    )
