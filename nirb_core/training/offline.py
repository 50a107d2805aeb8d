"""The offline stage, from finished runs to a model: the paper's steps 2 to 4, and the choice."""

from collections.abc import Sequence

from nirb_core.data.designs import Design
from nirb_core.data.parameters import ParameterSpace
from nirb_core.method.methods import Candidates, fit_candidates
from nirb_core.method.norms import ProjectedRuns
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData
from nirb_core.model.export import export_of
from nirb_core.model.fields import ReducedField, norms_of
from nirb_core.model.model import Model
from nirb_core.model.predictor import Components, Predictor
from nirb_core.model.time_transfer import TimeTransfer, warn_of_overrun
from nirb_core.running.progress import track
from nirb_core.training.alignment.align import align
from nirb_core.training.alignment.resampling import builder_for, with_resampling
from nirb_core.training.alignment.times import ends_anywhere
from nirb_core.training.bases import reduce_fields
from nirb_core.training.grids import grids_of, operators_of
from nirb_core.training.local import try_local, with_local
from nirb_core.training.origin import origin_of
from nirb_core.training.pairs import Pairs, without_twins
from nirb_core.training.projection import project_runs
from nirb_core.training.record import (
    held_out_coordinates,
    take_record,
    with_bands,
    with_online_seconds,
    with_reason,
)
from nirb_core.training.setup import Setup


def offline(setup: Setup, pairs: Pairs, space: ParameterSpace, study: str | None) -> Model:
    # Step 1 has given the runs. Bring each level's to one mesh, and the fine ones to common times.
    solved, twin_notes = without_twins(pairs)
    pairs, alignment, notes = align(setup, solved)
    grids = grids_of(pairs.fine, pairs.coarse)
    operators = operators_of(grids)
    time_transfer = TimeTransfer(setup.interpolator.value, grids.times)

    # Step 2: a basis for each field, from the fine runs.
    fields = reduce_fields(builder_for(setup, alignment), pairs.fine, grids, operators)

    # Step 3: both levels' coefficients in it, A and B, at the fine times.
    runs = project_runs(pairs.fine, pairs.coarse, fields, operators, time_transfer)
    fine_times = grids.times if ends_anywhere(setup.time) else solved.fine.times(0)
    warn_of_overrun(pairs.coarse.times(0), fine_times)

    # Step 4: the rectification from A to B, and its alternatives; each tried on runs left out.
    candidates = _fit(setup, runs, fields)
    trials = try_local(setup, pairs, grids, fields, operators, candidates)
    methods, weights = candidates.chosen(setup.allowed)
    fields, local = with_local(fields, trials, weights)

    # What the runs left out show of the mix that was chosen: its bands, and its verdict.
    held_out = held_out_coordinates(candidates, weights, fields, trials)
    fields = with_bands(fields, pairs.fine, candidates, weights, held_out)
    record = take_record(pairs, fields, operators, time_transfer, candidates, weights, held_out)
    record = with_reason(record, candidates, setup.allowed, space, twin_notes + notes)

    design, origin = Design(tuple(pairs.fine.points), space), origin_of(setup, study, bool(local))
    data = ModelData(design, grids, fields, methods, local, record, origin, alignment)
    data = with_resampling(_predictor(setup, data), solved, held_out)
    return Model(with_online_seconds(_predictor(setup, data), solved))


def _fit(setup: Setup, runs: ProjectedRuns, fields: Sequence[ReducedField]) -> Candidates:
    constants = [field.constants for field in fields]
    with track("rectifier", 1) as advance:
        candidates = fit_candidates(setup.rectifier.value, runs, norms_of(fields), constants)
        advance()
    return candidates


def _predictor(setup: Setup, data: ModelData) -> Predictor:
    values = (setup.interpolator.value, setup.rectifier.value, setup.method.value)
    components = Components(CoarseSource(setup.coarse, setup.coarse.recipe), *values)
    return Predictor(data, components, export_of(setup.fine), setup.maps)
