"""One self-contained HTML page, in which a model that needs no solver runs."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.analysis.explore.markup import filled
from nirb_core.analysis.explore.packing import packed, packed_map, packed_process
from nirb_core.analysis.explore.reduction import TooLarge, Truncation, fit
from nirb_core.analysis.explore.shape import MOST_SHAPES, SHAPE_TERMS, shape_of
from nirb_core.analysis.explore.sites import Sites, drawn_mesh
from nirb_core.analysis.explore.views import View, checked_slices, views_of
from nirb_core.analysis.page_files import check_page
from nirb_core.data.checks import is_number
from nirb_core.data.designs import sobol
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.kinds import Choice, Integer, ends_of
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import ParameterSpace
from nirb_core.files.atomic import replacing
from nirb_core.method.norms import of_fields
from nirb_core.model.distill import distill
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner

_SAMPLES = 32  # points at which the cost of a reduction is measured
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
    for name in predictor_of(model).space.loads:
        raise InputError(f"a page has no slider for the load {name!r}: use a stepper, or an FMU")
    mesh = drawn_mesh(predictor_of(model).fine_space)
    planes = checked_slices(mesh, slices)
    if not (is_number(megabytes) and 0 < megabytes <= 400):  # a browser's longest string is 512 MB
        raise InputError(f"megabytes must be above 0 and at most 400, not {megabytes!r}")
    check_page(Path(path))
    views = views_of(mesh, planes)
    with showing(progress), Runner(store, jobs, executor) as runner:
        fast = distill(predictor_of(model), runs, runner)
    page = _page(fast, mesh, views, Path(path).stem, megabytes)
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(page)


def _page(
    predictor: Predictor, mesh: Mesh, views: Sequence[View], title: str, megabytes: float
) -> bytes:
    data, space = predictor.data, predictor.fine_space
    samples = predictor.space.encode(sobol(predictor.space, _SAMPLES))
    maps = predictor.parameter_maps or {}
    each_error = zip(space.fields.items(), data.record.field_l2, strict=True)
    fields = [Truncation(field, maps[name], samples, e) for (name, field), e in each_error]
    content = _description(predictor)
    # Besides: the notes, the views' names and the arrays' shapes. Base 64 takes 4 bytes for 3.
    fixed = len(filled(predictor, title, content, [])) + 2000 * (1 + len(fields))
    per_place = mesh.dim
    if space.moves:
        per_place *= 1 + SHAPE_TERMS
        fixed += 11 * MOST_SHAPES * (SHAPE_TERMS + 3 + len(predictor.space.columns))
    error, room = data.verdict.median.l2, 0.75 * (1e6 * megabytes - fixed)
    try:
        shown, tolerance = fit(views, mesh.points, fields, error, per_place, room)
    except TooLarge as refusal:
        least = math.ceil(100 * (megabytes + refusal.excess / 0.75e6)) / 100
        message = f"the page cannot be reduced to {megabytes:g} MB: allow it {least:g} MB or more"
        raise InputError(message) from None

    sites = Sites(mesh, shown, any(f.layout.location == "cell" for f in data.fields))
    losses = np.array([each.loss(tolerance) for each in fields])
    content["views"] = sites.views()
    content["shape"], shape_error = shape_of(predictor, sites)
    for f, (each, loss) in enumerate(zip(fields, losses, strict=True)):
        (small, V), layout = each.at(tolerance), each.field.layout
        modes, dtype = V @ each.field.basis.modes, f"<f{each.bytes}"
        support = space.extras.get("support", {}).get(layout.name)
        content["fields"][f] |= packed_map(small, dtype) | {
            "temporal": packed(small.temporal, dtype),
            "modes": packed(sites.values(modes, layout, support), dtype),
            "spread": packed(np.abs(sites.values(space.band(layout.name).spread, layout))),
            "loss": loss.tolist(),
            "digits": 7 if each.bytes == 4 else 14,
            "shown": layout.name != MOTION,
        }
        if layout.name == MOTION:
            content["shape"]["motion"] = {"field": f, "modes": packed(sites.displacements(modes))}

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
    return filled(predictor, title, content, [*data.record.notes, *notes])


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
                "process": packed_process(maps[name]),
                "table": packed(data.estimator.table[:, :, f], "<f8"),
                "gain": method.parts[name].gain.tolist(),
                "least": float(method.state[name]["least"]),
                "scale": [1, 1] if scale is None else scale.tolist(),
                "resampling": [0, 0] if resampling is None else of_fields(resampling)[f].tolist(),
                "widths": packed(band.half_width(0.95, np.ones((len(band.spread), 1)))),
            }
        )
    return {
        "parameters": [_parameter(predictor.space, name) for name in predictor.space.ranges],
        "outputs": [],
        "times": packed(predictor.times, "<f8"),
        "cube": {key: packed(value, "<f8") for key, value in data.estimator.cube.items()},
        "fields": fields,
    }


def _parameter(space: ParameterSpace, name: str) -> dict[str, Any]:
    if isinstance(kind := space.ranges[name], Choice):
        return {"name": name, "choices": kind.choices}
    (low, high), integer = ends_of(kind), isinstance(kind, Integer)
    return {"name": name, "low": low, "high": high, "log": name in space.log, "integer": integer}
