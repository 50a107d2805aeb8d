"""How good a model is, judged from its own training runs."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import Design
from nirb_core.data.parameters import reals, show
from nirb_core.model.record import Record
from nirb_core.outputs.learnt import OutputErrors

# Below these, a slightly finer coarse solve would serve about as well as a model.
POOR_GAIN = 5
POOR_SPEED_UP = 3
_STEEPEST = 4  # power of the runs; a steeper fall seldom goes on
_SUGGESTED = 1e-2  # the l2 error above which bounds or an integral may be missed by much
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
        median: The typical error: the median over the runs left out. For a model that needs no
            solver, it is scaled from their gaps to those that a new point meets.
        worst: The largest error of a run left out.
        coarse: The median error of the coarse solve; None if there is none to compare.
        gain: The ratio of those two medians in `h1`, or None.
        speed_up: Of a prediction over a fine solve; None for runs made elsewhere.
        advice: Sentences on what to do next, if anything.
        methods: For each field, the weight of each method that it uses.
        alternatives: For each field, the median left-out `h1` error of the "coarse" run and of
            each method that was tried.
        reason: Why those methods.
        curve: For a few numbers of fine runs up to the model's, the median error on runs left out.
        outputs: For each named output, its own relative errors.
    """

    median: Errors
    worst: Errors
    coarse: Errors | None
    gain: float | None
    speed_up: float | None
    advice: tuple[str, ...]
    methods: Mapping[str, Mapping[str, float]] = attrs.field(hash=False)
    alternatives: Mapping[str, Mapping[str, float]] = attrs.field(hash=False)
    reason: str
    outputs: Mapping[str, OutputErrors] = attrs.field(factory=dict, hash=False, kw_only=True)
    curve: Mapping[int, Errors] = attrs.field(factory=dict, hash=False)

    def __str__(self) -> str:
        speed = "unknown" if self.speed_up is None else f"{as_factor(self.speed_up)} times"
        lines = [
            f"Leave-one-out h1 error: median {self.median.h1:.1e}, worst {self.worst.h1:.1e}",
            f"Leave-one-out l2 error: median {self.median.l2:.1e}, worst {self.worst.l2:.1e}",
        ]
        lines += [f"Output {name}: {errors}" for name, errors in self.outputs.items()]
        if self.coarse and self.gain is not None:
            gain = as_factor(self.gain)
            lines.append(f"Gain over the coarse solve ({self.coarse.h1:.1e}): {gain} times")
        lines += [f"Speed-up over the fine solve: {speed}", *self.advice]
        lines += _on_more_runs(self.curve)
        for name, weights in self.methods.items():
            mix = " + ".join(m if w == 1 else f"{w:g} {m}" for m, w in weights.items())
            errors = ", ".join(f"{m} {e:.1e}" for m, e in self.alternatives[name].items())
            lines.append(
                f"Method for {name}: {mix}" + (f" (h1 of each: {errors})" if errors else "")
            )
        return "\n".join([*lines, self.reason])

    def __repr__(self) -> str:
        gain = "" if self.gain is None else f", gain {as_factor(self.gain)}"
        return f"Verdict(median h1 {self.median.h1:.1e}{gain})"


def as_factor(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"


def judge(record: Record, points: Design, methods: Mapping[str, Mapping[str, float]]) -> Verdict:
    """`methods` has the weight of each method in each field."""
    held_out = record.held_out.max(axis=1)
    worst = Errors(*held_out.max(axis=0).tolist())
    median = Errors(*np.minimum(record.gap_factor * _median(held_out), worst).tolist())
    coarse = gain = None
    if record.coarse is not None:
        coarse = Errors(*_median(record.coarse.max(axis=1)).tolist())
        gain = coarse.h1 / max(median.h1, 1e-16)
        if coarse.h1 < 1e-6 < coarse.l2:  # fields that are uniform in space have no gradient
            gain = coarse.l2 / max(median.l2, 1e-16)
    fine_seconds, *online = record.seconds.tolist()
    speed_up = fine_seconds / sum(online)
    advice = [*record.notes, *_on_the_runs(record, points, coarse)]
    if len(held_out) < 3:
        advice.append("So few runs say little about the error: train on more.")
    elif coarse and gain is not None and gain < POOR_GAIN:
        advice.append(f"The gain is poor. {_remedy(record, median, coarse)}")
    elif median.h1 > 0.5:
        advice.append("Whatever the gain, an error of this size makes the model useless.")
    elif coarse and worst.h1 > max(coarse.h1, 1e-6):
        advice.append(
            f"Some runs are predicted badly, as at {show(points[int(held_out[:, 1].argmax())])}: "
            'check them, add runs near them, or use "adaptive".'
        )
    for name, error in zip(methods, record.field_l2, strict=True):
        if error > max(20 * median.l2, 1e-6):
            advice.append(
                f"Larger fields hide {name} in these errors and in the joint estimate: its own l2 "
                f"error is {error:.1e}, where all fields together have {median.l2:.1e}."
            )
    if speed_up < POOR_SPEED_UP:
        fault = ": a prediction costs more than a fine solve" * (speed_up < 1)
        remedy = "Make the coarse solve cheaper, or let it write less."
        if online[1] > online[0]:
            remedy = "The method costs more than the coarse solve: name a quicker one, or distil."
        advice.append(f"The speed-up is poor{fault}. {remedy}")
    alternatives = {}
    for f, (name, errors) in enumerate(zip(methods, record.alternatives, strict=True)):
        rough = {} if record.coarse_h1 is None else {"coarse": float(record.coarse_h1[f])}
        alternatives[name] = {**rough, **errors}
    reason = record.reason
    if len(record.costs) > 1:
        costs = ", ".join(f"{name} {as_factor(1e3 * s)}" for name, s in record.costs.items())
        reason += f"\nMilliseconds for a prediction, the coarse solve aside: {costs}."
    if abs(math.log(factor := median.h1 / (_median(held_out)[1] or 1) or 1)) > 0.1:
        reason += (
            f"\nThe median is {factor:.2g} times that of the runs left out: a new point lies "
            f"{'nearer to' if factor < 1 else 'farther from'} the runs than they do."
        )
    if record.kept and median.l2 > _SUGGESTED:
        advice.append(record.kept)
    elif record.kept:
        reason += f"\n{record.kept}"
    known = None if math.isnan(speed_up) else speed_up
    curve = {}
    if record.curve is not None:
        rows = [*record.curve.tolist(), [len(held_out), *_median(held_out).tolist()]]
        curve = {int(runs): Errors(l2, h1) for runs, l2, h1 in rows}
    return Verdict(
        median,
        worst,
        coarse,
        gain,
        known,
        tuple(advice),
        methods,
        alternatives,
        reason,
        curve=curve,
    )


def forecast(curve: Mapping[int, Errors]) -> tuple[int, float]:
    """Half as many runs again, and the `h1` error there by the power law that fits the curve."""
    x, y = np.log(list(curve)), np.log([errors.h1 + 1e-16 for errors in curve.values()])
    slope = np.clip((x - x.mean()) @ y / np.square(x - x.mean()).sum(), -_STEEPEST, 0)
    runs = max(curve) + max(max(curve) // 2, 2)
    return runs, float(np.exp(y[-1] + slope * (np.log(runs) - x[-1])))


def _on_more_runs(curve: Mapping[int, Errors]) -> list[str]:
    if len(curve) < 2 or curve[max(curve)].h1 < 1e-6:  # round-off follows no law
        return []
    (runs, error), now = forecast(curve), curve[max(curve)].h1
    seen = ", ".join(f"{errors.h1:.1e} with {count}" for count, errors in curve.items())
    gain = f"lower it to about {error:.1e}" if error < 0.85 * now else "gain little"
    more = f"{runs - max(curve)} more would likely {gain}"
    return [f"Median h1 error of a run left out, by training runs: {seen}. {more}."]


def _on_the_runs(record: Record, points: Design, coarse: Errors | None) -> Iterator[str]:
    """What is wrong with the training runs, or with their design."""
    if coarse and coarse.l2 > UNLIKE:
        yield (
            f"The coarse runs are unlike the fine ones (l2 error {coarse.l2:.2g}). Check that both "
            "solve the same problem, in the same units."
        )
    elif coarse and record.coarse is not None:
        apart = record.coarse[..., 0].max(axis=1)
        if odd := _unlike(record):
            more = f" (and at {odd - 1} more)" if odd > 1 else ""
            yield (
                f"At {show(points[int(apart.argmax())])}{more} the coarse and the fine run are "
                "unlike each other. If one has diverged, it spoils the whole model: leave that "
                "point out."
            )
    if any(1 < len({mu[name] for mu in points}) <= len(points) / 2 for name in reals(points.space)):
        yield (
            "On a grid, a run that is left out keeps close neighbours, so the error between the "
            'grid\'s values can be far larger. Validate there, or use "sobol".'
        )


def _unlike(record: Record) -> int:
    """How many runs are unlike their coarse partners, and far more so than the better ones are.

    However far a fine run diverges, the relative error of its coarse run only tends to 1.
    """
    assert record.coarse is not None
    apart = np.sort(record.coarse[..., 0].max(axis=1))
    return int(np.count_nonzero(apart > max(UNLIKE, 1.5 * apart[len(apart) // 4])))


def _median(rows: Floats) -> Floats:
    """Every `load` judges its model, and NumPy's median would import the masked arrays for it."""
    return np.asarray(np.sort(rows, axis=0)[[(len(rows) - 1) // 2, len(rows) // 2]].mean(axis=0))


def _remedy(record: Record, median: Errors, coarse: Errors) -> str:
    if max(coarse) < 1e-6:
        return "The two solvers give nearly the same result: check that their settings differ."
    if _unlike(record) and coarse.l2 <= UNLIKE:
        return "Look at the runs that are unlike each other first."
    projection = record.projection if record.basis_limits else None
    if projection is not None and _median(projection.max(axis=1))[1] > 0.5 * median.h1:
        return "The basis is too small for the fine runs: raise max_modes or lower tolerance."
    if coarse.h1 > 0.5:
        return "The coarse runs miss most of the solution: refine their mesh or their time step."
    return (
        "Add training runs or narrow the parameter ranges, and keep the default rectifier. "
        "If that does not help, refine the coarse solver."
    )
