"""The plots of a model's report."""

from typing import Any

import numpy as np

from nirb_core.analysis.plots.common import as_text, new_figure
from nirb_core.analysis.plots.fields import TITLES, draw_field
from nirb_core.data.mesh import has_geometry
from nirb_core.data.parameters import show
from nirb_core.model.data import ModelData
from nirb_core.model.model import Model, predictor_of

_CURVES = (
    ("coarse", "coarse solve", "#d55e00", "s"),
    ("held_out", "rectified, run left out", "#0072b2", "o"),
    ("projection", "projection on the basis", "#999999", "."),
)
_TINY = 1e-16  # a logarithmic axis has no zero


def figures(model: Model) -> dict[str, Any]:
    """Matplotlib figures: "decay", "leave_one_out", "error_over_time" and "fields".

    A stationary model has no "error_over_time", and one on `Vectors` no "fields".
    """
    return draw(predictor_of(model).data)


def draw(model_data: ModelData) -> dict[str, Any]:
    plots = {"decay": _decay, "leave_one_out": _leave_one_out}
    if len(model_data.grids.times) > 1:
        plots["error_over_time"] = _error_over_time
    if has_geometry(model_data.grids.mesh):
        plots["fields"] = _fields
    return {name: plot(model_data) for name, plot in plots.items()}


def _curves(model_data: ModelData) -> list[tuple[str, str, str, str]]:
    return [curve for curve in _CURVES if getattr(model_data.record, curve[0]) is not None]


def _figure(rows: int, columns: int, width: float, height: float, **options: Any) -> Any:
    figure = new_figure(width, height)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _decay(model_data: ModelData) -> Any:
    figure, [[ax]] = _figure(1, 1, 7, 3.4)
    lines, names = [], []
    for layout, sigma in zip(model_data.grids.layouts, model_data.record.decay, strict=True):
        if len(sigma):
            modes = np.arange(1, len(sigma) + 1)
            lines += ax.semilogy(modes, np.maximum(sigma / sigma[0], _TINY), ".-")
            names.append(as_text(layout.name))
    ax.set(xlabel="mode", ylabel="singular value / the largest")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(lines, names)
    ax.grid(alpha=0.3)
    return figure


def _leave_one_out(model_data: ModelData) -> Any:
    names = list(model_data.design.space.ranges)
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure, axes = _figure(rows, columns, max(7, 3.7 * columns), 0.4 + 3.2 * rows, sharey=True)
    for ax, name in zip(axes.flat, names, strict=False):
        values, title = [mu[name] for mu in model_data.design], name
        if name in model_data.design.space.loads:
            values = [np.trapezoid(u.values, u.times) / np.ptp(u.times) for u in values]
            title = f"mean of {name}"
        values = [as_text(x) if isinstance(x, str) else x for x in values]
        for key, label, colour, marker in _curves(model_data):
            errors = np.maximum(getattr(model_data.record, key)[:, :, 1].max(axis=1), _TINY)
            ax.semilogy(values, errors, marker, c=colour, label=label)
        ax.set_xlabel(as_text(title))
        low, high = model_data.design.space.columns.get(name, (0, 0))
        if name in model_data.design.space.log and high >= 10 * low:
            ax.set_xscale("log")
            ax.set_xlim(low / 1.1, high * 1.1)
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    for ax in axes[:, 0]:
        ax.set_ylabel("relative h1 error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _error_over_time(model_data: ModelData) -> Any:
    figure, [axes] = _figure(1, 2, 11, 3.8, sharey=True)
    # An exact initial value would stretch the axis down to round-off.
    lowest = min(
        np.quantile(getattr(model_data.record, key), 0.05) for key, *_ in _curves(model_data)
    )
    for i, (ax, norm) in enumerate(zip(axes, ("l2", "h1"), strict=True)):
        for key, label, colour, _ in _curves(model_data):
            errors = getattr(model_data.record, key)[:, :, i]
            errors = np.where(errors > _TINY, errors, _TINY)
            ax.semilogy(model_data.grids.times, np.median(errors, axis=0), c=colour, label=label)
            band = errors.min(axis=0), errors.max(axis=0)
            ax.fill_between(model_data.grids.times, *band, color=colour, alpha=0.15, linewidth=0)
        ax.set(xlabel="time", ylabel=f"relative {norm} error")
        ax.grid(alpha=0.3)
    axes[0].set_ylim(bottom=max(lowest / 10, _TINY))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _fields(model_data: ModelData) -> Any:
    figure, axes = _figure(
        len(model_data.fields), len(TITLES), 12, 0.5 + 3.5 * len(model_data.fields)
    )
    for row, layout, sample in zip(
        axes, model_data.grids.layouts, model_data.record.sample, strict=True
    ):
        values = sample[[0, -2, -1]].reshape(3, -1, layout.components)
        draw_field(row, model_data.grids.mesh, layout.location, as_text(layout.name), values)
    k, n = model_data.record.sample_at
    when = f", t = {model_data.grids.times[n]:.4g}" if len(model_data.grids.times) > 1 else ""
    figure.suptitle(as_text(show(model_data.design[k])) + when)
    return figure
