"""The offline stage, from finished runs to a model: the paper's steps 2 to 4, and the choice."""

import time
import warnings
from importlib import metadata
from platform import python_version

import attrs
import numpy as np

from nirb_core.data.designs import Design
from nirb_core.data.errors import NirbWarning
from nirb_core.data.parameters import ParameterSpace, show
from nirb_core.method.choice import BASIS, FEWEST_RUNS, LOCAL
from nirb_core.method.distances import twins
from nirb_core.method.methods import fit_candidates
from nirb_core.method.norms import of_fields
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData, Origin
from nirb_core.model.export import export_of
from nirb_core.model.fields import norms_of
from nirb_core.model.model import Model
from nirb_core.model.predictor import Components, Predictor
from nirb_core.model.time_transfer import TimeTransfer, warn_of_overrun
from nirb_core.running.inputs import gather
from nirb_core.running.progress import track
from nirb_core.running.store.keys import code_mark, component_marks
from nirb_core.training.alignment.align import align
from nirb_core.training.alignment.resampling import builder_for, with_resampling
from nirb_core.training.bases import reduce_fields
from nirb_core.training.grids import grids_of, operators_of
from nirb_core.training.local import try_local
from nirb_core.training.pairs import Pairs
from nirb_core.training.projection import project_runs
from nirb_core.training.record import (
    gap_factor,
    held_out_coordinates,
    held_out_squares,
    reason_for,
    take_record,
    with_band,
)
from nirb_core.training.setup import Setup


def offline(setup: Setup, pairs: Pairs, space: ParameterSpace, study: str | None) -> Model:
    solved, twin_notes = without_twins(pairs)
    pairs, alignment, notes = align(setup, solved)
    grids = grids_of(pairs.fine, pairs.coarse)
    operators = operators_of(grids)
    time_transfer = TimeTransfer(setup.interpolator.value, grids.times)

    # Step 2: a basis for each field, from the fine runs.
    fields = list(reduce_fields(builder_for(setup, alignment), pairs.fine, grids, operators))
    norms = norms_of(fields)

    # Step 3: both levels' coefficients in it, A and B, at the fine times.
    runs = project_runs(pairs.fine, pairs.coarse, fields, operators, time_transfer)
    warn_of_overrun(
        pairs.coarse.times(0), grids.times if setup.time.any_end else solved.fine.times(0)
    )

    # Step 4: the rectification from A to B, and its alternatives; each tried on runs left out.
    with track("rectifier", 1) as advance:
        candidates = fit_candidates(
            setup.rectifier.value, runs, norms, [f.constants for f in fields]
        )
        advance()
    trials = try_local(setup, pairs, grids, fields, operators, candidates)
    methods, weights = candidates.chosen(setup.allowed)

    # What the runs left out show of the mix that was chosen.
    held_out = held_out_coordinates(candidates, weights, norms, trials)
    l2 = np.sqrt(of_fields(held_out_squares(candidates, weights))[..., 0].max(axis=1))
    local = {}
    for f, weight in enumerate(weights[:, LOCAL].tolist()):
        if weight:
            fields[f] = trials[f].field
            local[fields[f].layout.name] = attrs.evolve(trials[f].fit, weight=weight)
        fields[f] = with_band(fields[f], pairs.fine, held_out[f], l2[:, f])
    record = take_record(pairs, fields, operators, time_transfer, candidates, weights, held_out)
    record = attrs.evolve(
        record, reason=reason_for(weights, setup.allowed, len(l2)), notes=twin_notes + notes
    )
    if setup.allowed != (BASIS,) and len(l2) >= FEWEST_RUNS:
        record = attrs.evolve(record, gap_factor=gap_factor(candidates, weights, space))

    design, origin = Design(tuple(pairs.fine.points), space), _origin(setup, study, bool(local))
    data = ModelData(design, grids, tuple(fields), methods, local, record, origin, alignment)
    data = with_resampling(_predictor(setup, data), solved, held_out)
    return Model(_timed(_predictor(setup, data), solved))


def without_twins(pairs: Pairs) -> tuple[Pairs, tuple[str, ...]]:
    """A run that all but repeats another adds nothing, and would predict it when it is left out."""
    points = pairs.fine.points
    parameters = np.array([list(mu.values()) for mu in points])
    repeats = np.tril(twins(parameters, parameters), -1).any(axis=1)
    if not repeats.any():
        return pairs, ()
    kept = np.flatnonzero(~repeats).tolist()
    note = (
        f"{repeats.sum()} of the {len(points)} runs, such as {show(points[repeats.argmax()])}, all "
        "but repeat another's parameters. They are left out: they would flatter these errors."
    )
    return attrs.evolve(pairs, fine=pairs.fine.take(kept), coarse=pairs.coarse.take(kept)), (note,)


def _predictor(setup: Setup, data: ModelData) -> Predictor:
    values = (setup.interpolator.value, setup.rectifier.value, setup.method.value)
    components = Components(CoarseSource(setup.coarse, setup.coarse.recipe), *values)
    return Predictor(data, components, export_of(setup.fine), setup.maps)


def _timed(predictor: Predictor, pairs: Pairs) -> Predictor:
    """Enter in the record what a prediction costs, its coarse solve aside."""
    mu, run, seconds = pairs.coarse.points[0], pairs.coarse[0], predictor.data.record.seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # training has given them
        trial = Predictor(predictor.data, predictor.components, maps=predictor.maps)
        for _ in range(2):  # the first fills the caches
            start = time.perf_counter()
            trial.combine([mu], [trial.reduce(run, mu)] if trial.needs_solver else [])
            seconds[2] = time.perf_counter() - start
    seconds[1] *= predictor.needs_solver
    return predictor


def _origin(setup: Setup, study: str | None, local: bool) -> Origin:
    components = {kind: c for kind, c in setup.components.items() if kind != "method" or local}
    recipes = {kind: each.recipe for kind, each in components.items() if each.recipe}
    rebuilt = "coarse" in recipes and not setup.coarse.precomputed
    export = export_of(setup.fine) if "fine" in recipes else None
    versions = {name: metadata.version(name) for name in ("nirb-core", "numpy", "scipy", "h5py")}
    versions |= {recipe.package: recipe.version for recipe in recipes.values()}
    return Origin(
        labels={kind: each.label for kind, each in components.items()},
        recipes=recipes,
        files=gather(setup.coarse) if rebuilt else {},
        versions={"python": python_version(), **versions},
        code=code_mark(setup.coarse),
        study=study,
        marks=component_marks(components),
        exports=export.suffixes if export else (),
        fine_files=gather(setup.fine) if export else {},
    )
