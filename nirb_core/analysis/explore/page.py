"""One self-contained HTML page, in which a model that needs no solver runs."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.analysis.explore.description import description_of
from nirb_core.analysis.explore.dynamics import formula_outputs
from nirb_core.analysis.explore.markup import filled
from nirb_core.analysis.explore.outputs import interpolated_outputs
from nirb_core.analysis.explore.packing import packed
from nirb_core.analysis.explore.reduction import TooLarge, Truncation, Whole, fit
from nirb_core.analysis.explore.shape import MOST_SHAPES, SHAPE_TERMS, shape_of
from nirb_core.analysis.explore.sites import Sites, drawn_mesh
from nirb_core.analysis.explore.views import View, checked_slices, views_of
from nirb_core.analysis.page_files import check_page
from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.designs import sobol
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh
from nirb_core.files.atomic import replacing
from nirb_core.method.blocks import squared_norms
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
    mesh = drawn_mesh(predictor_of(model).fine_space)
    planes = checked_slices(mesh, slices)
    if not (is_number(megabytes) and 0 < megabytes <= 400):  # a browser's longest string is 512 MB
        raise InputError(f"megabytes must be above 0 and at most 400, not {megabytes!r}")
    check_page(Path(path))
    views = views_of(mesh, planes)
    with showing(progress), Runner(store, jobs, executor) as runner:
        fast = teacher = predictor_of(model)
        if not teacher.system:
            fast = distill(teacher, runs, runner)
    page = _page(fast, mesh, views, Path(path).stem, megabytes)
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(page)


def _page(
    predictor: Predictor, mesh: Mesh, views: Sequence[View], title: str, megabytes: float
) -> bytes:
    data, space = predictor.data, predictor.fine_space
    samples = predictor.space.encode(sobol(predictor.space, _SAMPLES))
    maps, content = predictor.parameter_maps, description_of(predictor)
    fields = [
        Truncation(field, maps[name], samples, error) if maps else Whole(field, error)
        for (name, field), error in zip(space.fields.items(), data.record.field_l2, strict=True)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # of points that the user has not asked for
        content["outputs"], notes = (
            interpolated_outputs(predictor) if maps else formula_outputs(predictor, 2e5 * megabytes)
        )
        unconserved = {name: _conservation(predictor, name) for name in data.integrals}
    notes += _cautions(predictor, samples, unconserved)
    # Besides: the notes, the views' names and the arrays' shapes. Base 64 takes 4 bytes for 3.
    fixed = len(filled(predictor, title, content, notes)) + 2000 * (1 + len(fields))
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
        (modes, entry), layout = each.reduced(tolerance), each.field.layout
        support, dtype = space.extras.get("support", {}).get(layout.name), f"<f{each.bytes}"
        content["fields"][f] |= entry | {
            "modes": packed(sites.values(modes, layout, support), dtype),
            "spread": packed(np.abs(sites.values(space.band(layout.name).spread, layout))),
            "loss": np.hypot(loss, unconserved.get(layout.name, 0)).tolist(),
            "digits": 7 if each.bytes == 4 else 14,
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
    notes += [" ".join([reduced, *costs])] * bool(costs)
    if shape_error > _UNSEEN:
        notes.append(f"The page draws the domain's shape to within {shape_error:.1%} of its size.")
    for note in notes:
        warnings.warn(note, NirbWarning, stacklevel=3)
    return filled(predictor, title, content, [*data.record.notes, *notes])


def _conservation(predictor: Predictor, name: str) -> Floats:
    """The median change of a field by conservation, relative, in `l2` and `h1`.

    Conservation needs the whole mesh, so the page leaves it out and counts this as an error.
    """
    from nirb_core.fem.products import field_products

    layout, changes = predictor.fine_space.field(name).layout, []
    products = field_products(predictor.fine_space.mesh, name, layout.location, layout.shape)
    for solution in predictor.solutions(sobol(predictor.space, _SAMPLES // 4), []):
        steps = slice(None, None, -1 - len(solution.space.times) // 8)
        u, v = (s.values(name, steps) for s in (solution, attrs.evolve(solution, goals={})))
        squares = [
            [squared_norms(x.reshape(len(x), -1), G).max() for x in (u - v, u)]
            for G in (products.mass, products.stiffness)
        ]
        changes.append([math.sqrt(max(a, 0) / b) if b > 0 else 0 for a, b in squares])
    return np.asarray(np.median(changes, axis=0))


def _cautions(
    predictor: Predictor, samples: Floats, unconserved: Mapping[str, Floats]
) -> list[str]:
    notes = [
        f"The page does not restore the integral of {name}, as the model does. That adds a "
        f"relative error of {l2:.1e} in l2; the estimate has it."
        for name, (l2, _) in unconserved.items()
        if l2 > _NOTICED
    ]
    if share := len(predictor.data.estimator.uncovered(samples)) / len(samples):
        notes.append(
            f"About {share:.0%} of the parameters' range is far from all training runs. There the "
            "error can far exceed its estimate."
        )
    return notes
