"""The invariants of a time interpolator."""

from typing import Any

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from nirb_core.data.arrays import Floats, seal
from nirb_core.protocols.components import TimeInterpolator
from nirb_core.testing.invariants import (
    TOLERANCE,
    call,
    component,
    fresh,
    gap,
    require,
    require_finite,
    require_same,
)
from nirb_core.testing.search import search
from nirb_core.testing.strategies import time_grids


def check_time_interpolator(interpolator: TimeInterpolator, *, examples: int = 100) -> None:
    """Raise ConformanceError unless `interpolator` keeps its protocol. No order is demanded.

    It is tried on `examples` (100) seeded cases.
    """
    search(component("interpolator", interpolator), _verify, _cases(), examples)


@st.composite
def _cases(draw: st.DrawFn) -> dict[str, Floats]:
    """Targets on, between and up to a step outside the source times."""
    source = draw(time_grids(min_size=2))
    padded = np.r_[2 * source[0] - source[1], source, 2 * source[-1] - source[-2]]
    quarters = draw(st.sets(st.integers(-3, 4 * len(source) - 1), min_size=1, max_size=16))
    target = np.interp(np.sort(list(quarters)) / 4, np.arange(-1, len(source) + 1), padded)
    return {"source_times": source, "target_times": seal(target)}


def _verify(original: TimeInterpolator, source_times: Floats, target_times: Floats) -> None:
    source, target = source_times, target_times
    interpolator = fresh(original)
    returned = call(interpolator.weights, source, target)
    W = _dense(returned, source, target)
    require_finite(W, "the weights")

    sums = W.sum(axis=1)
    wrong = np.abs(sums - 1) > TOLERANCE * np.abs(W).sum(axis=1)
    require(not wrong.any(), "keeps constants", f"the rows sum to {sums}, not 1")
    for i, j in zip(*np.nonzero(target[:, None] == source), strict=True):
        require(
            gap(W[i], np.eye(len(source))[j]) <= TOLERANCE,
            "returns the given level at a source time",
            f"target {i} is source {j}, but its weights are {W[i]}",
        )
    times = W @ (source - source[0]) + source[0]
    require(
        np.abs(times - target).max() <= 1.001 * np.diff(source).max(),
        "follows time",
        f"u(t) = t becomes {times}, which is more than a step off",
    )

    # Other times of the same count: a coarse solver's steps may vary with the parameter.
    moved = seal(source + np.linspace(0, 0.2, len(source)) * np.diff(source).min())
    used, again, new = (
        _dense(call(which.weights, moved, target), moved, target)
        for which in (interpolator, interpolator, fresh(original))
    )
    require_same(gap(used, again), "is repeatable", "the weights of two equal calls")
    require_same(gap(used, new), "keeps no hidden state", "the weights of a used and a new object")
    kept = _dense(returned, source, target)
    require_same(gap(W, kept), "keeps no hidden state", "weights before and after a later call")


def _dense(weights: Any, source: Floats, target: Floats) -> Floats:
    shape = len(target), len(source)
    # np.matrix is refused: it turns products with vectors into matrices.
    is_matrix = type(weights) is np.ndarray or sparse.issparse(weights)
    require(
        is_matrix and weights.shape == shape and weights.dtype.kind in "fiub",
        "returns a (target, source) matrix",
        f"expected a real array or sparse array of shape {shape}, not {weights!r}",
    )
    return np.array(weights.toarray() if sparse.issparse(weights) else weights, dtype=float)
