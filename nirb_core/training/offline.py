"""The offline stage, from finished runs to a model: the paper's steps 2 to 4."""

import time
from importlib import metadata
from platform import python_version

from nirb_core.data.designs import Design
from nirb_core.data.parameters import ParameterSpace
from nirb_core.method.rectification import fit_rectification, held_out_by_refitting
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData, Origin
from nirb_core.model.fields import norms_of
from nirb_core.model.model import Model
from nirb_core.model.predictor import Predictor
from nirb_core.model.time_transfer import TimeTransfer, warn_of_overrun
from nirb_core.running.inputs import gather
from nirb_core.running.progress import track
from nirb_core.running.store.keys import code_mark
from nirb_core.training.bases import reduce_fields
from nirb_core.training.grids import grids_of, operators_of
from nirb_core.training.pairs import Pairs
from nirb_core.training.projection import project_runs
from nirb_core.training.record import take_record
from nirb_core.training.setup import Setup


def offline(setup: Setup, pairs: Pairs, space: ParameterSpace, study: str | None) -> Model:
    rectifier, interpolator = setup.rectifier.value, setup.interpolator.value
    grids = grids_of(pairs.fine, pairs.coarse)
    operators, time_transfer = operators_of(grids), TimeTransfer(interpolator, grids.times)

    # Step 2: a basis for each field, from the fine runs.
    fields = reduce_fields(setup.basis.value, pairs.fine, grids, operators)
    norms = norms_of(fields)

    # Step 3: both levels' coefficients in it, A and B, at the fine times.
    runs = project_runs(pairs.fine, pairs.coarse, fields, operators, time_transfer)
    warn_of_overrun(pairs.coarse.times(0), grids.times)

    # Step 4: the rectification from A to B; and each run, predicted from the others.
    with track("rectifier", 2) as advance:
        rectification, held_out = fit_rectification(rectifier, runs, norms)
        advance()
        if rectification.rectifier is not None:
            held_out = held_out_by_refitting(rectifier, runs, norms)
        advance()

    start = time.perf_counter()
    rectification.apply(rectifier, norms, runs.coarse[:1], runs.parameters[:1])
    online = time.perf_counter() - start
    record = take_record(pairs, runs, held_out, fields, operators, time_transfer, online)
    design = Design(tuple(pairs.fine.points), space)
    data = ModelData(design, grids, fields, rectification, record, _origin(setup, study))
    coarse = CoarseSource(setup.coarse, setup.coarse.recipe)
    return Model(Predictor(data, coarse, interpolator, rectifier))


def _origin(setup: Setup, study: str | None) -> Origin:
    recipes = {kind: part.recipe for kind, part in setup.components.items() if part.recipe}
    rebuilt = "coarse" in recipes and not setup.coarse.precomputed
    versions = {name: metadata.version(name) for name in ("nirb-core", "numpy", "scipy", "h5py")}
    versions |= {recipe.package: recipe.version for recipe in recipes.values()}
    return Origin(
        {kind: part.label for kind, part in setup.components.items()},
        recipes,
        gather(setup.coarse) if rebuilt else {},
        {"python": python_version(), **versions},
        code_mark(setup.coarse),
        study,
    )
