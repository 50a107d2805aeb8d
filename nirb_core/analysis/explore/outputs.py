"""Named outputs in a page, for constant parameters. `outputs.js` evaluates them.

An output may read the whole mesh, or run a user's function, and the page can do neither. So it
interpolates the model's own values, and adds the error of that to the model's interval.
"""

from typing import Any

import numpy as np

from nirb_core.analysis.explore.packing import packed, packed_mean
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import chebyshev_points
from nirb_core.data.errors import InputError
from nirb_core.data.fitting import bounds_of
from nirb_core.method.distances import unit_cube
from nirb_core.method.regressions.parameter_map import fit_map
from nirb_core.model.predictor import Predictor
from nirb_core.outputs.expression import Expression
from nirb_core.outputs.learning import Interval

_POINTS, _MOST_POINTS = 64, 256  # for each parameter, and in all
_TERMS = 48  # of a series
_STRETCHES = 32  # of a series, each with one width
_NOTICED = 1.25  # an interval that the page widens by less gets no note


def interpolated_outputs(predictor: Predictor) -> tuple[list[dict[str, Any]], list[str]]:
    """What the page holds of each output, and the notes for its reader."""
    space, named, entries, notes = predictor.space, predictor.named, [], []
    if not named.learnt:
        return [], []
    count = min(_POINTS * len(space.ranges), _MOST_POINTS)
    points = chebyshev_points(space, count, seed=1)
    solutions, X = predictor.solutions(points, []), space.encode(points)
    for name, learnt in named.learnt.items():
        try:
            times, interval = named.intervals(name, points, solutions, 0.95)
        except InputError as error:
            notes.append(f"The page lacks {error}.")
            continue
        if np.count_nonzero(np.isfinite(interval.value).all(axis=1)) < min(len(points), 4):
            notes.append(f"The page lacks the output {name!r}: it hardly ever has a finite value.")
            continue
        unit = learnt.routes[named.route(name) or ""].unit
        entry, widening = _interpolant(X, interval, unit, bounds_of(space), len(points) < count / 2)
        series = times is not None and len(times) > 1
        entry |= {"name": name, "series": series, "end": packed([learnt.table.end], "<f8")}
        if isinstance(expression := named.declared.definitions.get(name), Expression):
            limits = named.limits(expression.root)
            entry["bounds"] = packed([limits.low, limits.high], "<f8")
        entries.append(entry | ({"times": packed(times, "<f8")} if series else {}))
        if widening > _NOTICED:
            notes.append(
                f"The page interpolates the output {name!r}, so its interval here is typically "
                f"{widening:.2g} times as wide as the model's own."
            )
    return entries, notes


def _interpolant(
    X: Floats, interval: Interval, unit: Floats, bounds: Floats, complete: bool
) -> tuple[dict[str, Any], float]:
    """Of asinh(value / unit), in which the intervals are symmetric; and how much it widens them.

    `X` is `complete` if it holds every point that the controls can give.
    """
    z, low, high = (np.arcsinh(each / unit) for each in interval)
    known = np.isfinite(z).all(axis=1)
    sides = np.array([z[known] - low[known], high[known] - z[known]])
    own = np.where(np.isfinite(sides), sides, 0).max(axis=0)
    Z, tolerance = z[known, :, None], 1e-7 * np.linalg.norm(z[known], axis=1).min()
    fitted = fit_map(X[known], Z, np.eye(1), tolerance, _TERMS, bounds)
    kept = fitted.at(fitted.process.kernel(X[known]))
    misses = np.abs(Z - (kept if complete else fitted.process.held_out(kept)[0]))[..., 0]
    widths, count = np.zeros(z.shape), min(z.shape[1], _STRETCHES)
    widths[known] = np.hypot(own, 2 * misses)
    starts = np.unique(np.arange(z.shape[1]) * count // z.shape[1], return_index=True)[1]
    # A point without a finite value keeps that value, and a number keeps its lower end too.
    is_number = z.shape[1] == 1
    gaps = np.where(known, 0, interval.value[:, 0] if is_number else np.nan)
    floors = np.where(known | (not is_number), -np.inf, interval.low[:, 0])
    entry = {
        **packed_mean(fitted, "<f8"),
        "unit": packed(np.broadcast_to(unit, z.shape[1]), "<f8"),
        "cube": {key: packed(value, "<f8") for key, value in unit_cube(X, bounds).items()},
        "widths": packed(np.maximum.reduceat(widths, starts, axis=1), "<f8"),
        "gaps": packed(gaps),
        "floors": packed(floors, "<f8"),
    }
    floor = 1e-6 * np.abs(Z).max() + 1e-300  # beyond the digits that are shown
    return entry, float(np.median(widths[known].max(axis=1) / (own.max(axis=1) + floor)))
