"""The invariants of a rectifier."""

from collections.abc import Mapping

import attrs
import numpy as np
from hypothesis import strategies as st

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.reduced import Coefficients
from nirb_core.protocols.components import Rectifier
from nirb_core.testing.invariants import (
    STATELESS,
    ConformanceError,
    call,
    component,
    fresh,
    gap,
    require,
    require_finite,
    require_same,
    stored,
)
from nirb_core.testing.search import search
from nirb_core.testing.strategies import RANDOM, UNITS


def check_rectifier(rectifier: Rectifier, *, examples: int = 40) -> None:
    """Raise ConformanceError unless `rectifier` keeps its protocol. No gain is demanded.

    It is tried on `examples` (40) seeded cases.
    """
    cases = st.fixed_dictionaries({"training": _training_sets()})
    search(component("rectifier", rectifier), _verify, cases, examples)


@st.composite
def _training_sets(draw: st.DrawFn) -> Coefficients:
    """B = A R, with one R for all times: as easy as rectification gets."""
    runs, times = draw(st.integers(1, 12)), draw(st.integers(1, 6))
    sizes = tuple(draw(st.lists(st.integers(1, 3), min_size=1, max_size=2)))
    N, random = sum(sizes), draw(RANDOM)
    A = random.standard_normal((runs, times, N))
    if times > 1 and draw(st.booleans()):
        A[:, 0] = 0  # runs that start from rest
    B = A @ (1.5 * np.eye(N) + 0.2 * random.standard_normal((N, N)))
    units = np.repeat([draw(UNITS) for _ in sizes], sizes)
    parameters = random.uniform(-1, 2, (runs, draw(st.integers(1, 3))))
    if draw(st.booleans()):
        parameters[:, 0] = 1  # a parameter that the design holds fixed
    return Coefficients(A * units, B * units, parameters, np.diag(np.arange(1, N + 1)), sizes)


def _verify(original: Rectifier, training: Coefficients) -> None:
    def differ(first: Floats, second: Floats) -> float:
        return max(gap(first[..., field], second[..., field]) for field in training.fields)

    # Unseen runs, a little outside the training range.
    coarse = seal(0.8 * training.coarse + 0.3 * np.roll(training.coarse, 1, axis=0))
    mu = seal(0.8 * training.parameters + 0.3 * np.roll(training.parameters, 1, axis=0))
    rectifier = fresh(original)
    returned = call(rectifier.fit, training)
    state = stored(returned)
    result = _apply(rectifier, state, coarse, mu)

    again = _apply(rectifier, stored(call(rectifier.fit, training)), coarse, mu)
    require_same(differ(result, again), "is repeatable", "the results of two equal fits")
    for k in {0, len(coarse) - 1}:
        alone = result.copy()
        alone[k] = _apply(rectifier, state, coarse[k : k + 1], mu[k : k + 1])[0]
        what = f"the results for run {k}, alone and in a batch,"
        require_same(differ(result, alone), "treats each run of a batch alone", what)

    try:
        loaded = _apply(fresh(original), state, coarse, mu)
    except ConformanceError as error:
        detail = f"on a new object, as in a loaded model, {error.detail}"
        raise ConformanceError(STATELESS, f"{detail}; return all from fit()") from error
    require_same(differ(result, loaded), STATELESS, "the results of the fitted and a new object")
    call(rectifier.fit, attrs.evolve(training, coarse=training.fine, fine=training.coarse))
    later = _apply(rectifier, stored(returned), coarse, mu)
    require_same(differ(result, later), STATELESS, "the results before and after another fit")

    runs, _, N = training.coarse.shape
    if runs >= N + 4:
        # An absolute δ suits some units only, so one unit that works is enough.
        ratio = min(_error_ratio(rectifier, training, unit) for unit in (1, 1e9))
        require(
            ratio <= 1.05,
            "does no harm to its training runs",
            f"where fine = coarse @ R exactly, it multiplies their error by {ratio:.3g}",
        )


def _error_ratio(rectifier: Rectifier, training: Coefficients, unit: float) -> float:
    scales = np.empty(sum(training.sizes))
    for field in training.fields:
        scales[field] = unit / np.abs(training.coarse[..., field]).max()
    A, B = seal(training.coarse * scales), seal(training.fine * scales)
    state = stored(call(rectifier.fit, attrs.evolve(training, coarse=A, fine=B)))
    rectified = _apply(rectifier, state, A, training.parameters)
    return float(np.linalg.norm(rectified - B) / np.linalg.norm(A - B))


def _apply(rectifier: Rectifier, state: Mapping[str, Floats], coarse: Floats, mu: Floats) -> Floats:
    result = call(rectifier.apply, state, coarse, mu)
    require(
        isinstance(result, np.ndarray) and result.shape == coarse.shape and np.isrealobj(result),
        "returns the shape that it is given",
        f"expected real values of shape {coarse.shape}, not "
        + (f"{result.dtype} {result.shape}" if isinstance(result, np.ndarray) else repr(result)),
    )
    require_finite(result, "the result of apply()")
    return np.array(result, dtype=float)
