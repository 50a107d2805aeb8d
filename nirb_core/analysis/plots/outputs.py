"""Each named output as the other runs predict it, against its true value."""

import functools
from typing import Any

import numpy as np

from nirb_core.analysis.plots.common import FINE, MODEL, as_text
from nirb_core.analysis.plots.panels import Panel, Plot
from nirb_core.model.data import ModelData
from nirb_core.outputs.learnt import Learnt

_MOST = 24  # panels
_TIMES = 12  # of a series, that are drawn


def predicted_against_true(data: ModelData) -> Plot | None:
    """A panel for each output; None if there is none."""
    panels = [
        Panel(f"{name}, predicted against true", functools.partial(_draw, name, learnt))
        for name, learnt in data.outputs.items()
    ]
    return Plot(panels[:_MOST], height=3.2) if panels else None


def _draw(name: str, learnt: Learnt, ax: Any) -> None:
    steps = slice(None, None, -1 - learnt.table.fine.shape[1] // _TIMES)
    both = np.array([learnt.table.fine, learnt.routes[learnt.errors().route].held_out])[:, :, steps]
    true, predicted = both[:, np.isfinite(both).all(axis=0)]
    if true.size:
        ax.plot(*[[true.min(), true.max()]] * 2, color="#999999", linewidth=1)
    ax.plot(true, predicted, "o", color="#1f8ad0", ms=4, alpha=0.8, rasterized=true.size > 500)
    truth = FINE if learnt.table.margins is None else f"{MODEL} before distillation"
    ax.set(xlabel=truth, ylabel=MODEL)
    ax.set_title(as_text(name), fontsize="medium")
    ax.locator_params(nbins=4)
    ax.grid(alpha=0.3)
