"""The offline stage, from finished runs to a model."""

import functools
import warnings
from collections.abc import Sequence

import attrs

from nirb_core.alignment.horizon import early_end_notes
from nirb_core.alignment.time_transfer import TimeTransfer, warn_of_overrun
from nirb_core.alignment.times import ends_anywhere
from nirb_core.data.designs import Design
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.fitting import Mapped
from nirb_core.data.parameters import ParameterSpace, show
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import Baseline, ModelData
from nirb_core.model.distill import taught
from nirb_core.model.export import export_of
from nirb_core.model.model import Model
from nirb_core.model.patches import fit_patches
from nirb_core.model.predictor import Components, Predictor
from nirb_core.running.runs import Runs
from nirb_core.training.align import align
from nirb_core.training.chosen import Chosen
from nirb_core.training.coarse_samples import coarse_samples
from nirb_core.training.grids import grids_of, with_extras
from nirb_core.training.learning_curve import learning_curve
from nirb_core.training.methods import AUTO, entries_of
from nirb_core.training.origin import origin_of
from nirb_core.training.outputs import with_outputs
from nirb_core.training.pairs import Pairs, without_duplicates
from nirb_core.training.physics import check_physics, with_physics
from nirb_core.training.record import take_record, with_gap_factor, with_online_seconds
from nirb_core.training.resampling import builder_for, with_resampling
from nirb_core.training.runs import training_of
from nirb_core.training.selection import select
from nirb_core.training.setup import Setup

_NO_COARSE = "the model was trained without coarse runs"


def offline(
    setup: Setup, pairs: Pairs, space: ParameterSpace, study: str | None, baselines: bool = False
) -> Model:
    """With `baselines`, each field's basis is built for a validation, though no method needs it."""
    if pairs.coarse is None:
        setup = attrs.evolve(setup, coarse=None)
    learn = functools.partial(_learn, space=space, study=study, baselines=baselines)
    predictor = learn(setup, pairs)
    if pairs.paired < len(pairs.fine) and not predictor.needs_solver:
        # The fine runs without a partner can then be judged too.
        predictor = learn(attrs.evolve(setup, coarse=None), attrs.evolve(pairs, coarse=None))
    if pairs.coarse and pairs.extra and not space.loads:
        teacher = predictor
        if not any("coarse" in entry.needs for entry in setup.methods):
            teacher = learn(
                attrs.evolve(setup, methods=entries_of(AUTO, setup.rectifier.value)), pairs
            )
        if teacher.needs_solver:
            student = _student(teacher, [pairs.coarse, pairs.extra])
            if teacher is predictor:
                return Model(student.with_teacher(teacher))
            predictor = min(student, predictor, key=lambda each: each.data.verdict.median.h1)
    elif pairs.extra and space.loads:
        message = f"{len(pairs.extra)} coarse runs have no fine one. With loads, they are not used"
        warnings.warn(message, NirbWarning, stacklevel=3)
    return Model(predictor)


def _student(teacher: Predictor, coarse: Sequence[Runs]) -> Predictor:
    """The regression of the improved coarse runs of an archive, which needs none itself."""

    def sound(runs: Runs, k: int) -> bool:
        mu = runs.points[k]
        try:
            return teacher.solutions([mu], [teacher.aligned(runs[k], mu)])[0].departure < 1
        except InputError as error:
            raise InputError(f"at {show(mu)}, which has no fine run: {error}") from error

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NirbWarning)  # `taught` gives them
        judged = [(runs, k, sound(runs, k)) for runs in coarse for k in range(len(runs))]
    if points := [show(runs.points[k]) for runs, k, kept in judged if not kept]:
        message = f"{len(points)} of the coarse runs are left out, as unlike all others: at "
        warnings.warn(message + "; ".join(points[:3]), NirbWarning, stacklevel=4)
    places = [(runs, k) for runs, k, kept in judged if kept]
    each = Mapped(lambda place: place[0][place[1]], places)
    return taught(teacher, [runs.points[k] for runs, k in places], each)


def _learn(
    setup: Setup, pairs: Pairs, space: ParameterSpace, study: str | None, baselines: bool
) -> Predictor:
    # Bring each level's runs to one mesh, and the fine ones to common times.
    solved, duplicates = without_duplicates(pairs, space)
    pairs, alignment, notes = align(setup, solved, space)
    grids = with_extras(grids_of(pairs.fine, pairs.coarse, setup.transfer), pairs.fine[0])
    check_physics(setup.physics, grids)
    time_transfer = TimeTransfer(setup.interpolator.value, grids.times)
    training = training_of(pairs, grids, space, builder_for(setup, alignment), time_transfer)
    if pairs.coarse is not None:
        fine_times = grids.times if ends_anywhere(setup.time) else solved.fine.times(0)
        warn_of_overrun(pairs.coarse.times(0), fine_times)

    # Fit the methods, and choose for each field by the errors of the runs left out.
    entries, defaults, passed_over = setup.competing(space, grids)
    selection = select(training, entries, defaults, setup.norm, pairs.workspace)
    chosen = Chosen(training, selection, [*entries, *defaults], grids, alignment.remeshes_coarse)
    for field in training.runs.fields.values() if baselines else ():
        field.projection()

    # Those errors also give the estimate, the bands and the verdict.
    unpaired = Design(tuple(pairs.fine.points[pairs.paired :]), space)
    solved, pairs = (each.take(range(each.paired)) for each in (solved, pairs))
    notes = (*duplicates, *notes, *passed_over, *selection.notes)
    notes += early_end_notes(pairs.fine.points[0], grids.times)
    record = take_record(pairs, training, selection, chosen, len(entries), notes)
    curve = None if baselines else learning_curve(training, selection, chosen)
    kept = {
        name: (p.basis, p.coefficients[: pairs.paired]) for name, p in training.projections.items()
    }
    data = ModelData(
        Design(tuple(pairs.fine.points), space),
        grids,
        chosen.fields,
        chosen.methods,
        chosen.estimator,
        attrs.evolve(record, curve=curve),
        origin_of(setup, study, chosen.entries),
        alignment,
        {name: Baseline(*each) for name, each in kept.items()},
        chosen.coarse_samples,
        unpaired=unpaired or None,
        patches=fit_patches(pairs.fine, len(pairs.fine)) if export_of(setup.fine) else {},
    )
    source = CoarseSource(setup.coarse, setup.coarse.recipe if setup.coarse else None, _NO_COARSE)
    predictor = functools.partial(
        Predictor,
        methods={entry.name: entry.component.value for entry in chosen.entries},
        components=Components(source, setup.interpolator.value),
        export=export_of(setup.fine, data.patches),
        maps=setup.maps,
    )
    data = with_gap_factor(predictor(data))
    data = with_resampling(predictor(data), solved, chosen.held_out)
    data = with_physics(predictor(data), setup.physics, training.runs, solved, chosen.held_out)
    may_solve = any("coarse" in entry.needs for entry in entries) and not (
        setup.coarse and setup.coarse.precomputed
    )
    learnt = with_outputs(predictor(data), setup.outputs, solved, chosen.held_out, may_solve)
    if learnt.needs_solver and not chosen.needs_solver:  # its runs are checked all the same
        samples = coarse_samples(training.runs, grids.coarse_layouts, alignment.remeshes_coarse)
        named = learnt.named
        learnt = learnt.with_outputs(named.learnt, named.definitions, coarse_samples=samples)
    return with_online_seconds(learnt, solved)
