"""The plots of Sobol indices and of a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nirb_core.analysis.plots.common import as_text, new_figure
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import import_extra

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


def indices(
    times: Floats,
    outputs: Sequence[str],
    kinds: Mapping[str, Mapping[str, tuple[Floats, Floats, Floats]]],
    varies: Any,
) -> Any:
    """A row for each output: bars at one time, else curves, with gaps where it is constant.

    `kinds` holds each parameter's index and the ends of its interval, all `(times, outputs)`.
    """
    names = list(kinds["total"])
    if len(times) == 1:
        figure = new_figure(6.5, 0.5 + len(outputs) * (1 + 0.42 * len(names)))
        for c, [ax] in enumerate(figure.subplots(len(outputs), squeeze=False)):
            for i, (kind, values) in enumerate(kinds.items()):
                s, low, high = np.array(list(values.values()))[:, :, 0, c].T
                places = np.arange(len(names)) + 0.38 * (i - 0.5)
                ax.barh(places, s, 0.36, xerr=[s - low, high - s], color=_COLOURS[i], label=kind)
            ax.set_yticks(range(len(names)), map(as_text, names))
            ax.set(xlim=(0, 1), title=f"{as_text(outputs[c])} at t = {times[0]:g}")
            ax.invert_yaxis()
            ax.grid(axis="x", alpha=0.3)
        ax.set_xlabel("share of the variance")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
        return figure
    figure, order = new_figure(10, 0.7 + 2.7 * len(outputs)), np.argsort(times)
    axes = figure.subplots(len(outputs), 2, squeeze=False, sharex=True, sharey=True)
    for c, row in enumerate(axes):
        for ax, (kind, values) in zip(row, kinds.items(), strict=True):
            for i, curves in enumerate(values.values()):
                s, low, high = np.where(varies, curves, np.nan)[:, order, c]
                colour, dash = _COLOURS[i % 7], ("-", "--", ":")[i // 7 % 3]
                ax.plot(times[order], s, dash, c=colour, marker="." * (len(times) < 30))
                ax.fill_between(times[order], low, high, color=colour, alpha=0.25, linewidth=0)
            ax.set(ylim=(-0.02, 1.02), title=f"{as_text(outputs[c])}: {kind}")
            ax.grid(alpha=0.3)
        row[0].set_ylabel("share of the variance")
    for ax in axes[-1]:
        ax.set_xlabel("time")
    labels = [as_text(name) for name in names]
    figure.legend(ax.lines, labels, loc="outside upper center", ncols=min(len(names), 6))
    return figure


def corner_plot(samples: Mapping[str, Floats], best: Mapping[str, float]) -> Any:
    """Each parameter's histogram with its 90% interval, and each pair's contours."""
    corner, d = import_extra("corner", "posterior", "a corner plot"), len(samples)
    side = max(2.3 * d + 0.8, 4.5)
    figure = new_figure(side, side, layout=None)
    corner.corner(
        np.column_stack(list(samples.values())),
        labels=[as_text(name) for name in samples],
        truths=[best[name] for name in samples],
        axes_scale=[
            "log" if 0 < 10 * x.min() < x.max() and np.median(x) < 0.25 * x.max() else "linear"
            for x in samples.values()
        ],
        quantiles=[0.05, 0.95],
        levels=[0.5, 0.9],
        smooth=1,
        color=_COLOURS[0],
        truth_color=_COLOURS[1],
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        max_n_ticks=4,
        fig=figure,
        quiet=True,
    )
    for ax, (name, x) in zip(figure.axes[:: d + 1], samples.items(), strict=True):
        digits = int(np.clip(np.log10(np.abs(x).max() / x.std()) + 2, 2, 12))
        low, high = np.quantile(x, [0.05, 0.95])
        ax.set_title(f"{as_text(name)}\n{low:.{digits}g} to {high:.{digits}g}", fontsize="medium")
    for ax in figure.axes:
        for axis in ax.xaxis, ax.yaxis:
            if hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
                formatter.set_useOffset(False)
            axis.set_label_coords(*((0.5, -0.42) if axis is ax.xaxis else (-0.42, 0.5)))
    margin = 1.15 / figure.get_figwidth()
    figure.subplots_adjust(left=margin, bottom=margin, right=0.98, top=1 - margin / 2)
    return figure
