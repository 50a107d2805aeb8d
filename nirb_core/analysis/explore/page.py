"""One self-contained HTML page, in which a model that needs no solver runs."""

import base64
import contextlib
import hashlib
import json
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from string import Template
from typing import Any

import attrs
import numpy as np

from nirb_core.analysis.explore.reduction import TooLarge, Truncation, fit
from nirb_core.analysis.explore.views import View, checked_slices, views_of
from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.designs import chebyshev_sobol, sobol
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import ParameterSpace, Point, as_rows, distinct
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.files.atomic import check_writable, replacing
from nirb_core.method.norms import of_fields
from nirb_core.method.regressions.parameter_map import ParameterMap, fit_map
from nirb_core.model.distill import distill
from nirb_core.model.fields import FieldLayout
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner

_SCRIPTS = ("model.js", "raster.js", "plots.js", "controls.js")
_SAMPLES = 32  # points at which the cost of a reduction is measured
_SHAPES, _MOST_SHAPES = 32, 256  # meshes from which a moving one is learnt: for each parameter; all
_SHAPE_TERMS = 12  # a shape has about as many as it has parameters
_UNSEEN = 1e-3  # of the domain: less than a pixel
_NOTICED = 1e-5  # a smaller loss is the page's single precision


def explore(
    model: Model,
    path: str | PathLike[str],
    *,
    runs: int = 256,
    slices: Iterable[tuple[str, float]] | Mapping[str, float] = (),
    megabytes: float = 20,
    store: str | PathLike[str] | None = None,
    jobs: int = 1,
    executor: Any = None,
    progress: bool = False,
) -> None:
    """Write a page with a slider for each parameter and for time. It needs only a browser.

    Args:
        model: Any model. One that needs a solver is distilled first.
        path: The HTML file.
        runs: The coarse runs of that distillation.
        slices: Planes through a solid, such as `[("z", 0.1)]`. By default they halve each axis.
        megabytes: The page's largest size. A larger model is reduced, and a warning and the page
            say at what cost.
        store, jobs, executor, progress: As for `Model.distill`.
    """
    planes = checked_slices(predictor_of(model).fine_space.mesh, slices)
    if not (is_number(megabytes) and 0 < megabytes <= 400):  # a browser's longest string is 512 MB
        raise InputError(f"megabytes must be above 0 and at most 400, not {megabytes!r}")
    check_writable(Path(path))
    views = views_of(model.mesh, planes)
    with showing(progress), Runner(store, jobs, executor) as runner:
        fast = distill(predictor_of(model), runs, runner)
    page = _page(fast, views, Path(path).stem, megabytes)
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(page)


def _page(predictor: Predictor, views: Sequence[View], title: str, megabytes: float) -> bytes:
    data, space = predictor.data, predictor.fine_space
    samples = as_rows(sobol(predictor.space, _SAMPLES))
    maps = predictor.parameter_maps or {}
    fields = [Truncation(field, maps[name], samples) for name, field in space.fields.items()]
    content = _description(predictor)
    # Besides: the notes, the views' names and the arrays' shapes. Base 64 takes 4 bytes for 3.
    fixed = len(_filled(predictor, views, title, content, [])) + 2000 * (1 + len(fields))
    per_place = space.mesh.dim
    if space.moves:
        per_place *= 1 + _SHAPE_TERMS
        fixed += 11 * _MOST_SHAPES * (_SHAPE_TERMS + 3 + len(predictor.space.ranges))
    error, room = data.verdict.median.l2, 0.75 * (1e6 * megabytes - fixed)
    try:
        shown, tolerance = fit(views, space.mesh.points, fields, error, per_place, room)
    except TooLarge as refusal:
        least = math.ceil(100 * (megabytes + refusal.excess / 0.75e6)) / 100
        message = f"the page cannot be reduced to {megabytes:g} MB: allow it {least:g} MB or more"
        raise InputError(message) from None

    sites = _Sites(shown, any(f.layout.location == "cell" for f in data.fields))
    losses = np.array([each.loss(tolerance) for each in fields])
    for entry, each, loss in zip(content["fields"], fields, losses, strict=True):
        (small, V), layout = each.at(tolerance), each.field.layout
        modes, spread = V @ each.field.basis.modes, space.band(layout.name).spread
        entry |= _regression(small) | {
            "temporal": _array(small.temporal),
            "modes": _array(sites.values(modes, layout)),
            "spread": _array(np.abs(sites.values(spread, layout))),
            "loss": loss.tolist(),
        }
    content["views"] = sites.views()
    content["shape"], shape_error = _shape(predictor, sites)

    costs, (l2, h1) = [], losses.max(axis=0)
    if l2 > _NOTICED:
        costs.append(
            f"Dropping its weak terms adds a relative error of {l2:.1e} in l2 and {h1:.1e} in h1 "
            f"to the model's own {error:.1e} and {data.verdict.median.h1:.1e}; the estimate has it."
        )
    before, after = (sum(view.weights.shape[0] for view in each) for each in (views, shown))
    if after < before:
        costs.append(f"It draws {after:,} of {before:,} points, and no detail between them.")
    reduced = f"The model is reduced to fit a page of {megabytes:g} MB."
    notes = [" ".join([reduced, *costs])] if costs else []
    if shape_error > _UNSEEN:
        notes.append(f"The page draws the domain's shape to within {shape_error:.1%} of its size.")
    for note in notes:
        warnings.warn(note, NirbWarning, stacklevel=3)
    return _filled(predictor, views, title, content, [*data.record.notes, *notes])


class _Sites:
    """Where the page knows values: at all views' vertices, and in the cells that they show."""

    def __init__(self, views: Sequence[View], on_cells: bool) -> None:
        from scipy import sparse

        self._views = views
        self._weights = sparse.vstack([view.weights for view in views], format="csr")
        self._cells = np.unique(np.concatenate([view.cells for view in views]))
        self._cells = self._cells if on_cells else self._cells[:0]

    def values(self, rows: Floats, layout: FieldLayout) -> Floats:
        """From `(k, values)` to `(k, sites, components)`."""
        u = rows.reshape(len(rows), -1, layout.components)
        if layout.location == "cell":
            return u[:, self._cells]
        return np.array([self._weights @ v for v in u])

    def places(self, mesh: Mesh) -> Floats:
        """The vertices, and then the cells' centroids."""
        centroids = [volumes_and_centroids(mesh)[1][self._cells]] if len(self._cells) else []
        return np.vstack([self._weights @ mesh.points, *centroids])

    def views(self) -> list[dict[str, Any]]:
        ends = np.cumsum([0, *(view.weights.shape[0] for view in self._views)]).tolist()
        return [
            {
                "axes": view.axes,
                "first": first,
                "end": end,
                "simplices": _array(view.simplices + first, "<u4"),
                "cells": _array(
                    self._cells.searchsorted(view.cells) if len(self._cells) else [], "<u4"
                ),
            }
            for view, first, end in zip(self._views, ends, ends[1:], strict=False)
        ]


def _description(predictor: Predictor) -> dict[str, Any]:
    """All that no reduction changes. `model.js` mirrors the process, the estimator and the band."""
    data, maps, (method,) = predictor.data, predictor.parameter_maps or {}, predictor.data.methods
    resampling, scale = data.alignment.errors, data.alignment.scale
    fields = []
    for f, field in enumerate(data.fields):
        band, name = field.band, field.layout.name
        fields.append(
            {
                "name": field.layout.name,
                "location": field.layout.location,
                "process": _process(maps[name]),
                "table": _array(data.estimator.table[:, :, f], "<f8"),
                "gain": method.parts[name].gain.tolist(),
                "least": float(method.state[name]["least"]),
                "scale": [1, 1] if scale is None else scale.tolist(),
                "resampling": [0, 0] if resampling is None else of_fields(resampling)[f].tolist(),
                "widths": _array(band.half_width(0.95, np.ones((len(band.spread), 1)))),
            }
        )
    ranges = predictor.space.ranges.items()
    return {
        "parameters": [
            {"name": name, "low": low, "high": high, "log": name in predictor.space.log}
            for name, (low, high) in ranges
        ],
        "times": _array(predictor.times, "<f8"),
        "cube": {key: _array(value, "<f8") for key, value in data.estimator.cube.items()},
        "fields": fields,
    }


def _process(regression: ParameterMap) -> dict[str, Any]:
    return {key: _array(value, "<f8") for key, value in attrs.asdict(regression.process).items()}


def _regression(regression: ParameterMap) -> dict[str, Any]:
    """The dual weights cancel in all but their last digits, so they keep double precision."""
    doubles = {key: _array(getattr(regression, key), "<f8") for key in ("dual", "offset")}
    return {**doubles, "core": _array(regression.core)}


def _shape(predictor: Predictor, sites: _Sites) -> tuple[dict[str, Any], float]:
    """The sites' places about an origin, and their error in units of the domain's size.

    A user's map cannot run in a page, so any mesh that moves is learnt from samples.
    """
    space, mesh = predictor.space, predictor.fine_space.mesh
    origin, places = mesh.points.min(axis=0), sites.places(mesh)
    if not predictor.fine_space.moves:
        return {"origin": origin.tolist(), "core": _array((places - origin)[None])}, 0.0
    d, size = len(space.ranges), np.ptp(mesh.points, axis=0).max()
    points = distinct(space.from_unit(chebyshev_sobol(d, min(_SHAPES * d, _MOST_SHAPES), seed=0)))

    def at(mu: Point) -> Floats:
        moved = predictor.data.alignment.mesh_at(mesh, mu, predictor.maps)
        return np.asarray(sites.places(moved) - origin)

    known = [(mu, at(mu)) for mu in predictor.data.design[:1]]  # raises if no mesh can be made
    for mu in points:
        with contextlib.suppress(InputError):  # in a corner of the range, cells may invert
            known += [(mu, at(mu))] * (mu != known[0][0])
    values, tolerance = np.array([x for _, x in known]), 1e-7 * size * math.sqrt(len(places))
    parameters = as_rows(mu for mu, _ in known)
    fitted = fit_map(parameters, values, np.eye(values.shape[2]), tolerance, _SHAPE_TERMS)
    kept = fitted.at(fitted.process.kernel(parameters))
    misses = np.abs(values - fitted.process.held_out(kept)[0]).max(axis=(1, 2))
    fitted = attrs.evolve(fitted, process=attrs.evolve(fitted.process, factor=np.empty((0, 0))))
    shape = {"origin": origin.tolist(), "process": _process(fitted), **_regression(fitted)}
    return shape, float(np.median(misses) / size) * (len(known) > 1)


def _array(values: Any, dtype: str = "<f4") -> dict[str, Any]:
    array = np.ascontiguousarray(values, dtype)
    return {
        "dtype": dtype[1:],
        "shape": array.shape,
        "base64": base64.b64encode(array.tobytes()).decode(),
    }


def _filled(
    predictor: Predictor,
    views: Sequence[View],
    title: str,
    content: Mapping[str, Any],
    notes: Sequence[str],
) -> bytes:
    def text(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text("utf-8")

    script, data = "\n".join(map(text, _SCRIPTS)), predictor.data
    choices = []
    for f, layout in enumerate(data.grids.layouts):
        name, count = layout.name, layout.components
        choices.append((f"{f},-1", f"|{name}|") if count > 1 else (f"{f},0", name))
        choices += [(f"{f},{c}", f"{name}[{c}]") for c in range(count) if count > 1]
    page = Template(text("page.html")).substitute(
        title=escape(title),
        style=text("style.css"),
        sliders=_sliders(predictor.space),
        last_step=len(predictor.times) - 1,
        steady="hidden" * (len(predictor.times) == 1),
        fields=_options(choices),
        views=_options(enumerate(view.name for view in views)),
        one_view="hidden" * (len(views) == 1),
        notes="".join(f'<p class="note">{escape(note)}</p>' for note in notes),
        verdict=escape(str(data.verdict)),
        content=json.dumps(content, allow_nan=False).replace("<", r"\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode(errors="replace")


def _sliders(space: ParameterSpace) -> str:
    rows = []
    for i, (name, (low, high)) in enumerate(space.ranges.items()):
        a, b = (math.log10(low), math.log10(high)) if name in space.log else (low, high)
        label, fixed = escape(name), " disabled" * (low == high)
        rows.append(
            f'<div class="slider"><label for="slider-{i}">{label}</label>'
            f'<input id="number-{i}" type="number" step="any" aria-label="{label}"{fixed}>'
            f'<input id="slider-{i}" type="range" min="{a!r}" max="{b!r}" step="any"{fixed}>'
            f"<small>{low:g}</small><small>{'log scale' * (name in space.log)}</small>"
            f"<small>{high:g}</small></div>"
        )
    return "\n".join(rows)


def _options(choices: Iterable[tuple[object, str]]) -> str:
    return "".join(f'<option value="{value}">{escape(name)}</option>' for value, name in choices)
