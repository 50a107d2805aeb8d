"""One self-contained HTML page about a model."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.analysis.plots.figures import draw
from nirb_core.data.parameters import show_value
from nirb_core.files.atomic import replacing
from nirb_core.model.data import ModelData
from nirb_core.model.model import Model, predictor_of

_SECTIONS = {
    "decay": (
        "Mode decay",
        "Singular values of the fine runs within the basis. A slow fall means that the solutions "
        "need many modes, and many runs.",
    ),
    "leave_one_out": (
        "Leave-one-out errors",
        "Each training run, predicted from the others. This is the quick form, which keeps the "
        "rectifier's settings; nirb validate --loo rebuilds everything.",
    ),
    "error_over_time": (
        "Error over time",
        "Lines are medians over the training runs; bands reach from the best run to the worst.",
    ),
    "fields": (
        "Fields",
        "The run with the median leave-one-out error, at its worst time. "
        "Each error has its own colour scale.",
    ),
}
_BANDS = (
    "How far a typical prediction's pointwise bands reach to either side, as a share of the "
    "field's root mean square at its largest. They are calibrated on the runs left out, and each "
    "prediction scales them by its own estimate."
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem;
       color: #1b1b1b; background: #fff }
img { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }
pre { background: #f4f4f4; padding: 1rem }
pre, details { overflow-x: auto }
.verdict { border-left: 4px solid #0072b2; padding-left: 1rem }
"""


def report(model: Model, path: str | PathLike[str]) -> None:
    """Write the verdict and the plots of `figures` as a page that needs no other file.

    Args:
        model: A trained model.
        path: The HTML file to write.
    """
    write_page(predictor_of(model).data, Path(path))


def write_page(model_data: ModelData, path: Path) -> None:
    origin = model_data.origin
    verdict = "<br>".join(escape(line) for line in str(model_data.verdict).splitlines())
    body = [
        f'<h1>NIRB model report</h1><p class="verdict">{verdict}</p>',
        _table(facts(model_data)),
    ]
    for name, figure in draw(model_data).items():
        title, caption = _SECTIONS[name]
        body.append(f"<h2>{title}</h2><p>{escape(caption)}</p>{_image(figure, title)}")
    body.append(f"<h2>Error bands</h2><p>{escape(_BANDS)}</p>{_bands(model_data)}")
    body.append(f"<details><summary>Errors of each run</summary>{_runs(model_data)}</details>")
    if origin.study:
        body.append(f"<details><summary>Study</summary><pre>{escape(origin.study)}</pre></details>")
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>NIRB model report</title><style>{_STYLE}</style></head><body>\n"
    )
    with replacing(path) as temporary:
        temporary.write_text(page + "\n".join(body) + "\n</body></html>\n", encoding="utf-8")


def facts(model_data: ModelData) -> list[tuple[str, str]]:
    """What a model holds, in words."""
    t = model_data.grids.times
    rows = [
        ("parameters", str(model_data.design.space)),
        ("training runs", str(len(model_data.design))),
        ("fine mesh", repr(model_data.grids.mesh)),
        ("coarse mesh", repr(model_data.grids.coarse_mesh)),
        ("times", f"{len(t)} in [{t[0]:g}, {t[-1]:g}]"),
    ]
    for field in model_data.fields:
        f, each = field.layout, "" if field.basis.steps is None else " a step"
        vector = f", {f.components} components" if f.components > 1 else ""
        rows.append((f"field {f.name}", f"{f.location} data{vector}, {field.count} modes{each}"))
    versions = ", ".join(
        f"{name} {version}" for name, version in model_data.origin.versions.items()
    )
    return [*rows, *model_data.origin.labels.items(), ("made with", versions)]


def _bands(model_data: ModelData) -> str:
    grids, rows = model_data.grids, []
    for field, error in zip(model_data.fields, model_data.record.field_l2, strict=True):
        band, name = field.band, field.layout.name
        ends = np.column_stack([band.spread.mean(axis=1), band.spread.max(axis=1)])
        for level in 0.5, 0.95:
            mean, most = error * math.sqrt(field.volume) * band.half_width(level, ends).T
            widths = (f"± {width:.1e}" for width in (mean.mean(), most.max()))
            rows.append([name, f"{level:.0%}", *widths, f"{grids.times[most.argmax()]:.4g}"])
    return _table(rows, ["field", "band", "on average", "at its widest", "at the time"])


def _runs(model_data: ModelData) -> str:
    record = model_data.record
    held_out = record.held_out.max(axis=1)
    coarse = np.zeros((len(held_out), 0)) if record.coarse is None else record.coarse.max(axis=1)
    header = [
        *model_data.design.space.ranges,
        *["coarse l2", "coarse h1"][: coarse.shape[1]],
        "rectified l2",
        "rectified h1",
    ]
    rows = [
        [*map(show_value, mu.values()), *(f"{e:.2e}" for e in (*before, *after))]
        for mu, before, after in zip(model_data.design, coarse, held_out, strict=True)
    ]
    return _table(rows, header)


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    lines = ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in [head, *lines] if line) + "</table>"


def _image(figure: Any, title: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    data, width = base64.b64encode(png.getvalue()).decode(), round(96 * figure.get_figwidth())
    return f'<img alt="{title}" width="{width}" src="data:image/png;base64,{data}">'
