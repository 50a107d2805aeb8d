"""Each named output as the other runs predict it, against its true value."""

from typing import Any

import numpy as np

from nirb_core.analysis.plots.common import as_text, new_figure
from nirb_core.model.data import ModelData

_COLUMNS = 3
_MOST = 24  # panels
_TIMES = 12  # of a series, that are drawn


def predicted_against_true(data: ModelData) -> Any:
    """A matplotlib figure with a panel for each output; None if there is none."""
    if not (outputs := list(data.outputs.items())[:_MOST]):
        return None
    columns = min(len(outputs), _COLUMNS)
    rows = -(-len(outputs) // columns)
    figure = new_figure(3.2 * columns, 3.2 * rows)
    for k, (name, learnt) in enumerate(outputs, 1):
        ax, errors = figure.add_subplot(rows, columns, k), learnt.errors()
        steps = slice(None, None, -1 - learnt.table.fine.shape[1] // _TIMES)
        both = np.array([learnt.table.fine, learnt.routes[errors.route].held_out])[:, :, steps]
        true, predicted = both[:, np.isfinite(both).all(axis=0)]
        if true.size:
            ax.plot(*[[true.min(), true.max()]] * 2, color="#999999", linewidth=1)
        ax.plot(true, predicted, "o", color="#0072b2", markersize=4, alpha=0.8)
        title = f"{as_text(name)}\nmedian {errors.median:.1e}, worst {errors.worst:.1e}"
        truth = "fine run" if learnt.table.margins is None else "before distillation"
        ax.set(xlabel=truth, ylabel="predicted, run left out")
        ax.set_title(title, fontsize="medium")
        ax.grid(alpha=0.3)
    return figure
