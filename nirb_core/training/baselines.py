"""The bases that a validation compares with, for a model whose methods have built none."""

from pathlib import Path

import attrs

from nirb_core.alignment.time_rules import any_times
from nirb_core.model.data import Baseline
from nirb_core.model.predictor import Predictor
from nirb_core.protocols.recipes import Component, create
from nirb_core.running.runner import Runner
from nirb_core.training.align import aligned_fine
from nirb_core.training.pairs import run_pairs
from nirb_core.training.runs import training_of
from nirb_core.training.setup import component


def baselines_of(runner: Runner, predictor: Predictor, fine: Component) -> dict[str, Baseline]:
    """From the fine runs at the model's own points."""
    data, grids = predictor.data, attrs.evolve(predictor.data.grids, coarse_mesh=None)
    pairs = run_pairs(runner, fine, None, data.design, times=any_times, same_mesh=False)
    runs = pairs.accepted(skip_failed=False).fine
    runs = aligned_fine(runs, data.alignment, grids.mesh, grids.times, predictor.maps)
    builder = component("basis", None)
    if recipe := data.origin.recipes.get("basis"):
        builder = create("basis", recipe.name, recipe.options, Path.cwd(), recipe.package)
    pairs = attrs.evolve(pairs, fine=runs)
    training = training_of(pairs, grids, predictor.space, builder.value, predictor.time_transfer)
    each = {name: field.projection() for name, field in training.runs.fields.items()}
    return {name: Baseline(p.basis, p.coefficients) for name, p in each.items()}
