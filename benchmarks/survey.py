"""What the surveys of the solvers' own examples share: one parameter, five runs, one check."""

import warnings

import numpy as np
from pages import STORE, table

import nirb_core as nirb

RUNS = 5


def outcome(fine, coarse, bounds, **options):
    """The model's size and its errors, midway between two training points."""
    values = np.linspace(*bounds, RUNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nirb.NirbWarning)
        try:
            model = nirb.train(fine, coarse, nirb.grid({"p": values}), store=STORE, **options)
            (case,) = nirb.validate(model, fine, [{"p": values[1:3].mean()}], store=STORE).cases
        except nirb.NirbError as error:
            return None, [f"No model: {str(error).splitlines()[0]}", "", "", ""]
    cells = f"{model.mesh.n_cells:,} {', '.join(model.mesh.cells)}"
    return model, [cells, len(model.times), f"{case.coarse.l2:.1e}", f"{case.rectified.l2:.1e}"]


def report(outcomes):
    """`outcomes` maps each example's name to its `outcome`."""
    count = sum(model is not None for model, _ in outcomes.values())
    rows = [[f"`{name}`", *cells] for name, (_, cells) in outcomes.items()]
    header = ["Example", "Cells", "Times", "Coarse `l2` error", "Model's"]
    return f"{count} of {len(rows)} give a model.\n\n{table(header, rows)}"
