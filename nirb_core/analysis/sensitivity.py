"""Sobol's indices: the share of an output's variance that each parameter causes.

SciPy's estimator (Saltelli and others, 2010) is applied to several independently scrambled Sobol
sequences. Their scatter gives the intervals; a bootstrap would take the points for random ones.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.analysis.resolution import resolution
from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.checks import check_count, is_number
from nirb_core.data.designs import sobol_unit
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.kinds import Choice, Integer, SignalRange, ends_of
from nirb_core.data.parameters import ParameterSpace, checked_value
from nirb_core.data.signal import Signal
from nirb_core.model.function import Function
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.outputs import Outputs
from nirb_core.model.predictor import Predictor
from nirb_core.running.progress import showing

_SEQUENCES = 8  # Student's factor for so many is 2.4, and more would shorten each sequence
_TOLERANCE = 0.01  # of the intervals' half-width: indices are read to two decimals
_FIRST = 512  # base samples; fewer could agree by chance
_MOST = {True: 2**13, False: 2**16}  # base samples by default, with a solver and without
_MOST_VALUES = 4e7  # kept by default: 320 MB
_PILOT = 8  # predictions that show how small a variation the model resolves
_SPILL = 1e-3  # of a distribution beyond the range; three deviations to one edge leave about that
_TIMES_SHOWN = 3


@attrs.frozen(eq=False, repr=False)
class Sensitivity:
    """Sobol indices. Print it for a table. All arrays are `(times, outputs)`.

    Attributes:
        times: The times `(times,)`.
        outputs: The outputs' names. A vector has one for each component.
        first: For each parameter, the share of the variance that it causes alone.
        total: That with all its interactions. Both are 0 where an output is constant.
        first_interval: For each parameter, `(low, high)` at 95% confidence. This is the error of
            sampling, and leaves out the model's own.
        total_interval: The same for `total`.
        mean: The outputs' mean.
        std: Their standard deviation: indices say little where it is small.
        samples: The number of base samples.
    """

    times: Floats
    outputs: tuple[str, ...]
    first: Mapping[str, Floats]
    total: Mapping[str, Floats]
    first_interval: Mapping[str, tuple[Floats, Floats]]
    total_interval: Mapping[str, tuple[Floats, Floats]]
    mean: Floats
    std: Floats
    samples: int

    def plot(self) -> Any:
        """A matplotlib figure of the indices and their intervals. It needs the extra "plot"."""
        from nirb_core.analysis.plots.decisions import indices

        return indices(self.times, self.outputs, self._kinds(), self.std > 0)

    def _kinds(self) -> dict[str, dict[str, tuple[Floats, Floats, Floats]]]:
        return {
            "first-order": {p: (s, *self.first_interval[p]) for p, s in self.first.items()},
            "total": {p: (s, *self.total_interval[p]) for p, s in self.total.items()},
        }

    def __str__(self) -> str:
        count, blocks = len(self.times), []
        shown = {math.ceil((i + 1) * count / _TIMES_SHOWN) - 1 for i in range(_TIMES_SHOWN)}
        width, kinds = max(map(len, [*self.first, "parameter"])), self._kinds()
        for c, output in enumerate(self.outputs):
            for n in sorted(shown):
                spread = f"mean {self.mean[n, c]:.6g}, standard deviation {self.std[n, c]:.3g}"
                lines = [f"{output} at t = {self.times[n]:g}: {spread}"]
                lines.append(f"  {'parameter':<{width}}  {'first-order':<22}  total")
                for name in sorted(self.total, key=lambda name: -self.total[name][n, c]):
                    cells = [[x[n, c] for x in kind[name]] for kind in kinds.values()]
                    texts = ["{:.3f} (in {:.3f}–{:.3f})".format(*cell) for cell in cells]
                    lines.append(f"  {name:<{width}}  {'  '.join(texts)}")
                blocks.append("\n".join(lines))
        some = f"; {len(shown)} of {count} times are shown" * (len(shown) < count)
        return "\n\n".join([*blocks, f"95% intervals, from {self.samples:,} base samples{some}."])

    def __repr__(self) -> str:
        return f"Sensitivity({', '.join(self.outputs)} to {', '.join(self.first)})"


def sensitivity(
    model: Model,
    outputs: str | Iterable[str],
    *,
    times: str | ArrayLike = "all",
    distributions: Mapping[str, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    executor: Any = None,
    progress: bool = False,
) -> Sensitivity:
    """First-order and total Sobol indices of outputs over time, for independent parameters.

    Args:
        model: Any model. Each base sample costs a prediction for each parameter, and two more:
            distil a model whose coarse solver is slow.
        outputs: As for `Model.function`.
        times: "all", "last" or a list.
        distributions: `{name: a SciPy distribution, or a value that fixes it}`. A distribution
            is cut to the trained range, with a warning if over 0.1% of it is lost. The default is
            uniform over that range, in the logarithm on a log scale. Choices are equally likely,
            and a load must be fixed.
        samples: The number of base samples, rounded up to a power of 2. By default it is doubled
            until all intervals are within ±0.01, up to 8,192, or 65,536 without a solver.
        seed: Of the Sobol sequences.
        jobs: How many processes solve.
        executor: In place of `jobs`, as for `Model.predict_many`.
        progress: Whether to draw progress bars on stderr.
    """
    wanted = Outputs.named(under_fixed_loads(model, distributions), outputs, times)
    with showing(progress):
        return indices_of(model, wanted, distributions, samples, seed, jobs, executor)


def under_fixed_loads(model: Model, distributions: Any) -> Predictor:
    """The model's predictor, whose times last as long as the loads among the `distributions`."""
    given = distributions.items() if isinstance(distributions, Mapping) else ()
    loads = {name: x for name, x in given if isinstance(x, Signal)}
    return predictor_of(model).lasting(loads) if loads else predictor_of(model)


def indices_of(
    model: Model,
    outputs: Outputs,
    distributions: Mapping[str, Any] | None,
    samples: int | None,
    seed: int,
    jobs: int,
    executor: Any,
) -> Sensitivity:
    from scipy import stats

    check_count("seed", seed, 0, 2**63 - 1)
    predictor = predictor_of(model)
    f, names = Function(predictor, outputs, jobs, executor), list(model.space.ranges)
    quantiles = _quantile_functions(model.space, {} if distributions is None else distributions)
    varied = [i for i, q in enumerate(quantiles) if len({*q(np.array([1e-6, 1 - 1e-6]))}) > 1]
    if not (d := len(varied)):
        raise InputError("every parameter is fixed, so no output varies")
    shape = len(f.times), len(f.outputs)
    size, most = _FIRST, min(_MOST[predictor.needs_solver], _MOST_VALUES / (d + 2) / np.prod(shape))
    if samples is not None:
        check_count("samples", samples, 2 * _SEQUENCES, 2**24)
        size = most = 2 ** math.ceil(math.log2(samples))
    streams = np.random.default_rng(seed).spawn(_SEQUENCES)
    sequences = [stats.qmc.Sobol(2 * d, rng=stream) for stream in streams]

    def rows(columns: Floats) -> Floats:
        unit = np.full((len(columns), len(names)), 0.5)
        unit[:, varied] = columns
        return np.column_stack([q(column) for q, column in zip(quantiles, unit.T, strict=True)])

    def evaluate(count: int) -> Floats:
        """At A, B, and A with each column of B: `(sequences, d + 2, values, count)`."""
        A, B = np.split(np.array([sequence.random(count) for sequence in sequences]), 2, axis=2)
        mixed = np.stack([A, B, *(np.where(np.arange(d) == i, B, A) for i in range(d))], axis=1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has no finite value", NirbWarning)
            values = f(rows(mixed.reshape(-1, d)))
        for c in np.flatnonzero(~np.isfinite(values).all(axis=(0, 1))):
            raise InputError(
                f"{f.outputs[c]!r} has no finite value at some parameters, and so no variance: "
                "narrow their distributions, or take another output"
            )
        return values.reshape(*mixed.shape[:3], -1).mT

    Y = evaluate(size // _SEQUENCES)
    pilot = [dict(zip(names, row, strict=True)) for row in rows(sobol_unit(d, _PILOT, 0)).tolist()]
    negligible, error = resolution(predictor, outputs, pilot, jobs, executor)
    while True:
        mean, std = Y[:, :2].mean(axis=(0, 1, 3)), Y[:, :2].std(axis=(0, 1, 3))
        std = std * (std > negligible.ravel())
        each = np.zeros((_SEQUENCES, 2, len(names), len(mean)))
        # SciPy fails on a single index, so one value is given twice.
        for row, sequence in zip(each, Y, strict=True):
            A, B, *AB = np.concatenate([sequence, sequence[:, :1]], axis=1)
            found = stats.sobol_indices(func={"f_A": A, "f_B": B, "f_AB": np.array(AB)}, n=len(A.T))
            both = np.reshape([found.first_order, found.total_order], (2, -1, d))
            row[:, varied] = both[:, :-1].mT
        each *= std > 0
        half = stats.t.ppf(0.975, _SEQUENCES - 1) * stats.sem(each)
        if half.max() <= _TOLERANCE or 2 * size > most:
            break
        Y, size = np.concatenate([Y, evaluate(size // _SEQUENCES)], axis=3), 2 * size

    varies = std.reshape(shape)
    for c in np.flatnonzero(varies.any(axis=0) & (varies <= error).all(axis=0)):
        message = (
            f"{f.outputs[c]} varies by less than the model's error in it ({varies[:, c].max():.2g} "
            f"and {error[:, c].max():.2g}), so its indices may be those of that error"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)

    def named(values: Floats) -> list[dict[str, Floats]]:
        kinds = frozen(np.clip(values, 0, 1).reshape(2, len(names), *shape))
        return [dict(zip(names, kind, strict=True)) for kind in kinds]

    centre = each.mean(axis=0)
    ends = zip(named(centre - half), named(centre + half), strict=True)
    intervals = [{name: (low[name], high[name]) for name in names} for low, high in ends]
    (first, total), moments = named(centre), frozen(np.reshape([mean, std], (2, *shape)))
    return Sensitivity(
        f.times, f.outputs, first, total, intervals[0], intervals[1], moments[0], moments[1], size
    )


def _quantile_functions(
    space: ParameterSpace, distributions: Mapping[str, Any]
) -> list[Callable[[Floats], Floats]]:
    from scipy import stats

    if not isinstance(distributions, Mapping):
        raise InputError('give distributions as a mapping, such as {"a": scipy.stats.norm(3, 1)}')
    for name in distributions.keys() - space.ranges.keys():
        raise InputError(unknown("parameter", name, space.ranges))
    functions = []
    for name, kind in space.ranges.items():
        if not isinstance(kind, tuple):
            functions.append(_among(name, kind, distributions.get(name), name in space.log))
            continue
        low, high = kind
        law = stats.loguniform(low, high) if name in space.log else stats.uniform(low, high - low)
        law = distributions.get(name, law if low < high else low)
        functions.append(_within(name, law, low, high))
    return functions


def _among(
    name: str, kind: Choice | Integer | SignalRange, law: Any, log: bool
) -> Callable[[Floats], Any]:
    """The quantile function of a parameter that is not real. Its values are objects."""
    if law is None and not isinstance(kind, SignalRange):
        line = ParameterSpace({name: kind}, [name] * log)
        return lambda u: np.array([mu[name] for mu in line.from_unit(u[:, None])], dtype=object)
    if law is None:
        raise InputError(f"the load {name!r} has no distribution: give it as a fixed signal")
    if isinstance(kind, Integer) and hasattr(law, "cdf"):
        if not hasattr(law, "pmf"):
            raise InputError(f"the integer {name!r} needs a discrete distribution, such as randint")
        quantiles = _within(name, law, *ends_of(kind))
        return lambda u: quantiles(u).astype(int).astype(object)
    value = np.empty(1, dtype=object)
    value[0] = checked_value(name, law, kind)
    return lambda u: value.repeat(len(u))


def _within(name: str, law: Any, low: float, high: float) -> Callable[[Floats], Floats]:
    """The quantile function of `law`, given that it lies in the range."""
    if is_number(law):
        return lambda u: np.full(len(u), float(law))
    inverse = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    try:
        below, up_to = (float(law.cdf(x)) for x in (np.nextafter(low, -np.inf), high))
    except (AttributeError, TypeError):
        below = up_to = math.nan
    if inverse is None or math.isnan(below + up_to):
        raise InputError(
            f"the distribution of {name!r} must be a number, or a valid one of SciPy's such as "
            f"scipy.stats.norm(3, 0.2); not {law!r}"
        )
    lost = 1 - (up_to - below)
    leaves = f"{100 * lost:.3g}% of the distribution of {name!r} is outside the trained range"
    if lost > 1 - _SPILL:
        raise InputError(f"{leaves} [{low:g}, {high:g}]")
    if lost > _SPILL:
        message = f"{leaves} [{low:g}, {high:g}], and is cut off"
        warnings.warn(message, NirbWarning, stacklevel=5)
    return lambda u: np.clip(inverse(below + (up_to - below) * u), low, high)
