"""The offline stage, from finished runs to a model."""

import functools

import attrs

from nirb_core.alignment.horizon import early_end_notes
from nirb_core.alignment.time_transfer import TimeTransfer, warn_of_overrun
from nirb_core.alignment.times import ends_anywhere
from nirb_core.data.designs import Design
from nirb_core.data.parameters import ParameterSpace
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import Baseline, ModelData
from nirb_core.model.export import export_of
from nirb_core.model.model import Model
from nirb_core.model.predictor import Components, Predictor
from nirb_core.training.align import align
from nirb_core.training.chosen import Chosen
from nirb_core.training.grids import grids_of, with_extras
from nirb_core.training.origin import origin_of
from nirb_core.training.outputs import with_outputs
from nirb_core.training.pairs import Pairs, without_duplicates
from nirb_core.training.record import take_record, with_gap_factor, with_online_seconds
from nirb_core.training.resampling import builder_for, with_resampling
from nirb_core.training.runs import training_of
from nirb_core.training.selection import select
from nirb_core.training.setup import Setup


def offline(
    setup: Setup, pairs: Pairs, space: ParameterSpace, study: str | None, baselines: bool = False
) -> Model:
    """With `baselines`, each field's basis is built for a validation, though no method needs it."""
    # Bring each level's runs to one mesh, and the fine ones to common times.
    solved, duplicates = without_duplicates(pairs, space)
    pairs, alignment, notes = align(setup, solved, space)
    grids = with_extras(grids_of(pairs.fine, pairs.coarse, setup.transfer), pairs.fine[0])
    time_transfer = TimeTransfer(setup.interpolator.value, grids.times)
    training = training_of(pairs, grids, space, builder_for(setup, alignment), time_transfer)
    if pairs.coarse is not None:
        fine_times = grids.times if ends_anywhere(setup.time) else solved.fine.times(0)
        warn_of_overrun(pairs.coarse.times(0), fine_times)

    # Fit the methods, and choose for each field by the errors of the runs left out.
    entries, defaults, passed_over = setup.competing(space, grids)
    selection = select(training, entries, defaults, setup.norm)
    chosen = Chosen(training, selection, [*entries, *defaults], grids, alignment.remeshes_coarse)
    for field in training.runs.fields.values() if baselines else ():
        field.projection()

    # Those errors also give the estimate, the bands and the verdict.
    notes = (*duplicates, *notes, *passed_over, *selection.notes)
    notes += early_end_notes(pairs.fine.points[0], grids.times)
    inputs = training.runs.inputs
    compared = (
        inputs
        if grids.transferred
        else attrs.evolve(inputs, fields=list(grids.coarse_layouts), coarse=())
    )
    judged = attrs.evolve(training, runs=attrs.evolve(training.runs, inputs=compared))
    data = ModelData(
        Design(tuple(pairs.fine.points), space),
        grids,
        chosen.fields,
        chosen.methods,
        chosen.estimator,
        take_record(pairs, judged, selection, chosen, len(entries), notes),
        origin_of(setup, study, chosen.entries),
        alignment,
        {name: Baseline(p.basis, p.coefficients) for name, p in training.projections.items()},
        chosen.coarse_samples,
    )
    source = CoarseSource(setup.coarse, setup.coarse.recipe if setup.coarse else None, _NO_COARSE)
    predictor = functools.partial(
        Predictor,
        methods={entry.name: entry.component.value for entry in chosen.entries},
        components=Components(source, setup.interpolator.value),
        export=export_of(setup.fine),
        maps=setup.maps,
    )
    data = with_gap_factor(predictor(data))
    data = with_resampling(predictor(data), solved, chosen.held_out)
    learnt = with_outputs(predictor(data), setup.outputs, solved, chosen.held_out)
    return Model(with_online_seconds(learnt, solved))


_NO_COARSE = "the model was trained without coarse runs"
