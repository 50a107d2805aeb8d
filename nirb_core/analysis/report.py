"""One self-contained HTML page about a model."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.analysis.page_files import check_page
from nirb_core.analysis.plots.common import COARSE, FINE, MODEL, is_distilled, show_time
from nirb_core.analysis.plots.fields import sample_name
from nirb_core.analysis.plots.figures import plots_of
from nirb_core.analysis.plots.panels import Plot
from nirb_core.data.parameters import show_value
from nirb_core.files.atomic import replacing
from nirb_core.model.data import ModelData
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.verdict import as_factor, forecast

_RELATIVE = (
    "An error is the distance from the fine solver's result at the worst time, divided by the "
    "largest size of that result over time. So 1.0e-02 is 1%. Both are taken over the whole domain "
    "and all fields: l2 is the norm of the values, and h1 that of their gradients. The fine "
    "solver's own error is not counted. Each training run was left out in turn and "
    "predicted from the others."
)
_DISTILLED = (
    "This model was distilled: it learnt from the predictions of another model, which was trained "
    "on the runs. Its errors are estimates. They combine the measured errors of that model with "
    "the typical error of distillation. To measure them, use nirb validate."
)
_ESTIMATED = "The model's errors are the estimates above, and no measurements."
_METHODS = (
    "The model gives each field by one method or by a weighted mix. The errors are medians over "
    "the runs left out, each relative to its own field."
)
_PARTS = {"fine": FINE, "coarse": COARSE, "basis": "modes by", "interpolator": "in time"}
_BANDS = (
    "How far a typical prediction's pointwise bands reach to either side, as a share of the "
    "field's root mean square at its largest. They are calibrated on the runs left out, and each "
    "prediction scales them by its own estimate."
)


def report(model: Model, path: str | PathLike[str]) -> None:
    """Write the verdict and the plots of `figures` as a page that needs no other file.

    Args:
        model: A trained model.
        path: The HTML file to write. The page takes its name.
    """
    write_page(predictor_of(model).data, Path(path), Path(path).stem)


def write_page(data: ModelData, path: Path, name: str) -> None:
    """`name` is the model's, such as that of its file."""
    check_page(path)
    plots, fine = plots_of(data), data.origin.labels.get("fine")
    about = f"A reduced model of {', '.join(data.names)}"
    about += f" from the solver {fine}" * bool(fine and fine.isprintable() and fine[0] != "<")
    about += f", for {', '.join(data.design.space.ranges)}. A report by nirb."
    body = [f"<h1>{escape(name)}</h1>", _text(about), *_summary(data)]
    if "outputs" in plots:
        body += ["<h2>Named outputs</h2>", *_outputs(data), _panels(plots["outputs"])]
    for key, title, caption in _captions(data):
        if key in plots:
            body += [f"<h2>{title}</h2>", _text(caption), _panels(plots[key])]
    body += ["<h2>Error bands</h2>", _text(_BANDS), _bands(data)]
    body += ["<h2>Methods</h2>", *_methods(data)]
    held = [(_PARTS.get(k, k), text) for k, text in facts(data) if not k.startswith("method ")]
    body += ["<h2>The model</h2>", _table("What the model holds", held)]
    body.append(f"<details><summary>The training runs</summary>{_runs(data)}</details>")
    if study := data.origin.study:
        body.append(f"<details><summary>Study</summary><pre>{escape(study)}</pre></details>")
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(name)}: model report</title><style>{style}</style></head><body><main>\n"
    )
    with replacing(path) as temporary:
        page += "\n".join(body) + "\n</main></body></html>\n"
        temporary.write_bytes(page.encode(errors="replace"))


def facts(data: ModelData) -> list[tuple[str, str]]:
    """What a model holds, in words."""
    t = data.grids.times
    rows = [
        ("parameters", str(data.design.space)),
        ("training runs", str(len(data.design))),
        ("fine mesh", repr(data.grids.mesh)),
        ("coarse mesh", repr(data.grids.coarse_mesh)),
        ("times", f"{len(t)} in [{show_time(t, 0)}, {show_time(t, -1)}]"),
    ]
    for field in data.fields:
        f, each = field.layout, "" if field.basis.steps is None else " a step"
        vector = f", {f.components} components" if f.components > 1 else ""
        rows.append((f"field {f.name}", f"{f.location} data{vector}, {field.count} modes{each}"))
    versions = ", ".join(f"{name} {version}" for name, version in data.origin.versions.items())
    return [*rows, *data.origin.labels.items(), ("made with", versions)]


def _summary(data: ModelData) -> Iterator[str]:
    verdict, distilled = data.verdict, is_distilled(data)
    (l2, h1), left_out = verdict.median, np.median(data.record.held_out.max(axis=1), axis=0)
    headline = f"Its typical relative error is {l2:.1e} in values and {h1:.1e} in gradients."
    if verdict.gain is not None:
        headline += f" It is {as_factor(verdict.gain)} times as accurate as the {COARSE}."
    if verdict.speed_up is not None:
        headline += f" It runs {as_factor(verdict.speed_up)} times as fast as the {FINE}."
    yield _text(headline, "headline")
    yield from (_text(note, "note") for note in [*[_DISTILLED] * distilled, *verdict.advice])

    kind = " (estimate)" * distilled
    rows = [[f"{MODEL}, typical{kind}", *_errors(verdict.median)]]
    if differs := _errors(left_out) != _errors(verdict.median):
        rows.append([f"{MODEL}, median of the runs left out{kind}", *_errors(left_out)])
    rows.append([f"{MODEL}, worst run left out{kind}", *_errors(verdict.worst)])
    if verdict.coarse:
        rows.append([f"{COARSE}, median", *_errors(verdict.coarse)])
    yield _table("Errors", rows, ["relative error", "values (l2)", "gradients (h1)"])
    yield _text(_RELATIVE)
    if differs:
        yield _text(
            "The typical error is that of a new point. It differs from the median, since a run "
            "that is left out lies in a gap of the others, and a new point among all of them."
        )
    else:
        yield _text("The typical error is the median over those runs.")


def _captions(data: ModelData) -> list[tuple[str, str, str]]:
    """Each plot's key, title and caption."""
    distilled, record = is_distilled(data), data.record
    runs = "Each training run at its worst time, predicted from the others."
    fields = (
        f"The run with the median error, at its worst time: {sample_name(data)}. The model has "
        "predicted it from the other runs. Each error has its own scale, in the field's units."
    )
    if distilled:
        runs = f"Each training run at its worst time. {_ESTIMATED}"
        fields += " These pictures are of the model before distillation; this one can err far more."
    elif record.projection is not None:
        runs += " The projection is the best that the modes alone can give of the fine run."
    if data.alignment.moves or data.alignment.motion:
        fields += " They are drawn on the reference shape, at rest."
    over_time = "Lines are medians over the training runs; bands reach from the best to the worst."
    modes = (
        f"Singular values of the fine runs{', before distillation' * distilled}. A slow fall means "
        "that the solutions need many modes, and many runs."
    )
    return [
        ("leave_one_out", "Error of each run", runs),
        ("error_over_time", "Error over time", over_time + f" {_ESTIMATED}" * distilled),
        ("curve", "Would more runs help?", _on_more_runs(data)),
        ("fields", "Fields" + ", before distillation" * distilled, fields),
        ("decay", "Mode decay", modes),
    ]


def _on_more_runs(data: ModelData) -> str:
    text, curve = "The median error of the runs left out, when fewer are used.", data.verdict.curve
    if len(curve) < 2 or curve[max(curve)].h1 < 1e-6:  # round-off follows no law
        return text
    runs, error = forecast(curve)
    return f"{text} If it goes on so, {runs} runs give about {error:.1e} in h1."


def _outputs(data: ModelData) -> Iterator[str]:
    truth = "value before distillation" if is_distilled(data) else "fine solver's value"
    yield _text(
        "An output's error is relative to its own true value; for a series, to the largest. Each "
        f"point of a plot is one that was left out, against the {truth}. On the line it is exact."
    )
    rows = [
        [name, *_errors([errors.median, errors.worst]), data.outputs[name].text or "in Python"]
        for name, errors in data.verdict.outputs.items()
    ]
    yield _table("Errors of the outputs", rows, ["output", "median", "worst", "definition"])


def _methods(data: ModelData) -> Iterator[str]:
    verdict, rows = data.verdict, []
    for f, (name, weights) in enumerate(verdict.methods.items()):
        tried = data.record.alternatives[f]
        for method in {**weights, **tried}:
            error = f"{tried[method]:.1e}" if method in tried else "not measured"
            rows.append([name, method, f"{weights.get(method, 0):g}", error])
    yield _text(f"{_METHODS} {data.record.reason}")
    yield _table("Methods", rows, ["field", "method", "weight", "h1 error"])


def _bands(data: ModelData) -> str:
    grids, rows = data.grids, []
    for field, error in zip(data.fields, data.record.field_l2, strict=True):
        band, name = field.band, field.layout.name
        ends = np.column_stack([band.spread.mean(axis=1), band.spread.max(axis=1)])
        for level in 0.5, 0.95:
            mean, most = error * math.sqrt(field.volume) * band.half_width(level, ends).T
            widths = (f"± {width:.1e}" for width in (mean.mean(), most.max()))
            rows.append([name, f"{level:.0%}", *widths, show_time(grids.times, int(most.argmax()))])
    return _table(
        "Error bands", rows, ["field", "band", "on average", "at its widest", "at the time"]
    )


def _runs(data: ModelData) -> str:
    """Only what was measured: a distilled model's errors at the runs were not."""
    known = {
        COARSE: data.record.coarse,
        MODEL: None if is_distilled(data) else data.record.held_out,
    }
    worst = {name: errors.max(axis=1) for name, errors in known.items() if errors is not None}
    errors, names = (
        np.hstack([np.zeros((len(data.design), 0)), *worst.values()]),
        data.design.space.ranges,
    )
    header = ["run", *names, *(f"{name} {norm}" for name in worst for norm in ("l2", "h1"))]
    rows = [
        [str(k), *map(show_value, mu.values()), *_errors(row)]
        for k, (mu, row) in enumerate(zip(data.design, errors, strict=True), 1)
    ]
    if worst:
        rows.append(["median", *[""] * len(names), *_errors(np.median(errors, axis=0))])
    return _table("The training runs", rows, header)


def _errors(values: Iterable[float]) -> list[str]:
    return [f"{value:.1e}" for value in values]


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def _table(label: str, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """One that is wider than the screen scrolls, also by the keyboard."""
    head = "".join(f'<th scope="col">{escape(name)}</th>' for name in header)
    body = "".join(
        f'<tr><th scope="row">{escape(first)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        + "</tr>\n"
        for first, *cells in rows
    )
    table = f"<thead><tr>{head}</tr></thead>" * bool(head) + f"<tbody>{body}</tbody>"
    group = f'class="wide" tabindex="0" role="group" aria-label="{label}"'
    return f"<div {group}><table>{table}</table></div>"


def _panels(plot: Plot) -> str:
    return f'<div class="panels">{"".join(_svg(*each) for each in plot.each())}</div>'


def _svg(text: str, figure: Any) -> str:
    """Its black takes the colour of the page's text. Its own text is outlines, with no markup."""
    import matplotlib

    with matplotlib.rc_context(
        {"svg.fonttype": "path", "svg.hashsalt": "nirb", "svg.image_inline": True}
    ):
        figure.savefig(file := io.StringIO(), format="svg", dpi=150, transparent=True)
    svg = re.sub(r"(?s)<!--.*?-->|<metadata>.*?</metadata>", "", file.getvalue())
    svg = re.sub(r"\s+", " ", svg[svg.index("<svg") + 4 :]).replace(": #000000", ": currentColor")
    return f'<svg role="img" aria-label="{escape(text)}"{svg}'
