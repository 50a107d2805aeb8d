"""The plots of a model's report."""

from typing import Any

from nirb_core.analysis.plots import errors
from nirb_core.analysis.plots.fields import sample_fields
from nirb_core.analysis.plots.outputs import predicted_against_true
from nirb_core.analysis.plots.panels import Plot
from nirb_core.model.data import ModelData
from nirb_core.model.model import Model, predictor_of

_PLOTS = {
    "decay": errors.decay,
    "leave_one_out": errors.leave_one_out,
    "error_over_time": errors.error_over_time,
    "curve": errors.learning_curve,
    "fields": sample_fields,
    "outputs": predicted_against_true,
}


def figures(model: Model) -> dict[str, Any]:
    """Figures: "decay", "leave_one_out", "error_over_time", "curve", "fields", "outputs".

    They are matplotlib's, and "curve" is the error against the number of runs. A model lacks those
    that it has nothing for: a stationary one "error_over_time", and one on `Vectors` "fields".
    """
    return {name: plot.figure() for name, plot in plots_of(predictor_of(model).data).items()}


def plots_of(data: ModelData) -> dict[str, Plot]:
    return {name: plot for name, make in _PLOTS.items() if (plot := make(data))}
