"""Leave-one-out validation, which trains again without each run in turn."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import attrs

from nirb_core.analysis.validation.cases import Case, Validation
from nirb_core.analysis.validation.validate import measure
from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.designs import Adaptive
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point
from nirb_core.method.selection import Norm
from nirb_core.model.model import predictor_of
from nirb_core.outputs.named import Definition
from nirb_core.protocols.components import (
    BasisBuilder,
    Method,
    Prolongator,
    Rectifier,
    TimeInterpolator,
)
from nirb_core.protocols.recipes import Solver
from nirb_core.running.progress import showing, track
from nirb_core.running.runner import Runner
from nirb_core.training.offline import offline
from nirb_core.training.pairs import without_duplicates
from nirb_core.training.setup import Setup
from nirb_core.training.train import run_design
from nirb_core.training.workspace import Workspace


def leave_one_out(
    fine: Solver,
    coarse: Solver | None,
    points: Iterable[Point] | Adaptive,
    *,
    method: Method | Prolongator | str | Sequence[Method | Prolongator | str] = "auto",
    basis: BasisBuilder | str | None = None,
    interpolator: TimeInterpolator | str | None = None,
    rectifier: Rectifier | str | None = None,
    time: TimeGrid | None = None,
    geometry: Geometry | None = None,
    store: str | PathLike[str] | None = None,
    jobs: int = 1,
    executor: Any = None,
    skip_failed: bool = False,
    progress: bool = False,
    norm: Norm = "h1",
    transfer: Any = None,
    outputs: Mapping[str, Definition] | None = None,
    physics: Mapping[str, Mapping[str, Any]] | None = None,
) -> Validation:
    """The errors at each of `points` of a model trained on the others. Arguments as for `train`."""
    setup = Setup.of(
        fine,
        coarse,
        method=method,
        norm=norm,
        transfer=transfer,
        basis=basis,
        interpolator=interpolator,
        rectifier=rectifier,
        time=time,
        geometry=geometry,
        outputs=outputs,
        physics=physics,
    )
    with showing(progress), Runner(store, jobs, executor) as runner:
        return leave_one_out_with(runner, setup, points, skip_failed)


def leave_one_out_with(
    runner: Runner, setup: Setup, points: Iterable[Point] | Adaptive, skip_failed: bool
) -> Validation:
    pairs, space = run_design(runner, setup, points, skip_failed)
    pairs = attrs.evolve(without_duplicates(pairs, space)[0], extra=None)
    if (runs := pairs.paired) < 2:
        raise InputError("leave-one-out needs at least two training runs")
    if len(setup.methods) > 1 and any(entry.reach for entry in setup.methods):
        # A method that is slow to fit competes in the folds only if it wins on all the runs.
        used = predictor_of(offline(setup, pairs, space, None, baselines=True)).methods
        methods = [entry for entry in setup.methods if entry.name in used or not entry.reach]
        setup = attrs.evolve(setup, methods=methods)
    pairs = attrs.evolve(pairs, workspace=Workspace(jobs=pairs.workspace.jobs))
    cases: list[Case] = []
    with track("leave one out", runs) as advance:
        for k in range(runs):
            others = pairs.take([j for j in range(len(pairs.fine)) if j != k])
            with showing(False):
                model = offline(setup, others, space, None, baselines=True)
            cases += measure(predictor_of(model), pairs.take([k]))
            advance()
    return Validation(tuple(cases))
