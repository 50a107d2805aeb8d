"""What all plots share."""

import functools
import io
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import import_extra
from nirb_core.model.data import ModelData

# What a report calls them, in every plot and table.
FINE, COARSE, MODEL = "fine solver", "coarse solver", "model"


def new_figure(width: float, height: float, layout: str | None = "constrained") -> Any:
    """A matplotlib figure that needs no pyplot, not even to show itself in a notebook."""
    module = import_extra("matplotlib.figure", "plot", "plotting")
    figure = module.Figure(figsize=(width, height), layout=layout)
    vars(figure).update(_repr_png_=functools.partial(_png, figure))  # IPython's protocol
    return figure


def _png(figure: Any) -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png")
    return picture.getvalue()


def as_text(name: str) -> str:
    """Keep a user's name from being read as a formula."""
    return name.replace("$", r"\$")


def is_distilled(data: ModelData) -> bool:
    """If so, its record is that of the model before, with a typical error added to each run's."""
    return data.record.reason.startswith("It is distilled")  # no stored format has another mark


def show_time(times: Floats, step: int) -> str:
    """With the digits that tell it from its neighbours."""
    span = np.abs(times).max() / np.diff(times).min(initial=np.inf)
    return f"{times[step]:.{max(6, int(np.log10(span + 1)) + 3)}g}"
