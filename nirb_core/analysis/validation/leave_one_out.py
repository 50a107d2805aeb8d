"""Leave-one-out validation, which rebuilds the basis and the rectifier without each run in turn."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from nirb_core.analysis.validation.cases import Case, Validation, compare
from nirb_core.analysis.validation.validate import measure
from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.arrays import seal
from nirb_core.data.designs import Adaptive
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method.bases.frame import FINEST, compress
from nirb_core.method.choice import BASIS, LOCAL
from nirb_core.method.methods import fit_candidates
from nirb_core.method.norms import ModalNorms, ProjectedRuns
from nirb_core.model.alignment import Alignment
from nirb_core.model.fields import norms_of
from nirb_core.model.model import predictor_of
from nirb_core.model.time_transfer import TimeTransfer
from nirb_core.protocols.components import BasisBuilder, Prolongator, Rectifier, TimeInterpolator
from nirb_core.protocols.recipes import Solver
from nirb_core.running.progress import showing, track
from nirb_core.running.runner import Runner
from nirb_core.training.alignment.align import align
from nirb_core.training.bases import Snapshots, checked_basis, reduce_fields, reduced_field
from nirb_core.training.grids import grids_of, operators_of
from nirb_core.training.offline import offline
from nirb_core.training.pairs import Pairs, without_twins
from nirb_core.training.projection import project_runs
from nirb_core.training.setup import Setup
from nirb_core.training.train import run_design


def leave_one_out(
    fine: Solver,
    coarse: Solver,
    points: Iterable[Point] | Adaptive,
    *,
    method: Prolongator | str = "auto",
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
) -> Validation:
    """The errors at each of `points` of a model trained on the others. Arguments as for `train`."""
    setup = Setup.of(
        method,
        time,
        geometry,
        fine=fine,
        coarse=coarse,
        basis=basis,
        interpolator=interpolator,
        rectifier=rectifier,
    )
    with showing(progress), Runner(store, jobs, executor) as runner:
        return leave_one_out_with(runner, setup, points, skip_failed)


def leave_one_out_with(
    runner: Runner, setup: Setup, points: Iterable[Point] | Adaptive, skip_failed: bool
) -> Validation:
    pairs, space = run_design(runner, setup, points, skip_failed)
    pairs, _ = without_twins(pairs)
    if len(pairs.fine) < 2:
        raise InputError("leave-one-out needs at least two training runs")
    # Local functions need the runs themselves, and errors are measured on each run's own mesh.
    # Where neither matters, a fold can work on coordinates.
    aligned, alignment, _ = align(setup, pairs)
    whole = not alignment.fixed or (
        LOCAL in setup.allowed and predictor_of(offline(setup, pairs, space, None)).data.local
    )
    runs, frame = (None, None) if whole else _in_frame(setup, aligned)
    cases = []
    with track("leave one out", len(pairs.fine)) as advance:
        for k, mu in enumerate(pairs.fine.points):
            if runs and frame:
                cases += _fold(setup, runs, frame, k, mu, alignment)
            else:
                cases += _retrained(setup, pairs, space, k)
            advance()
    return Validation(tuple(cases))


def _retrained(setup: Setup, pairs: Pairs, space: ParameterSpace, k: int) -> list[Case]:
    others = [j for j in range(len(pairs.fine)) if j != k]
    predictor = predictor_of(offline(setup, pairs.take(others), space, None))
    return measure(predictor, pairs.fine.take([k]), pairs.coarse.take([k]))


def _in_frame(setup: Setup, pairs: Pairs) -> tuple[ProjectedRuns, ModalNorms]:
    """The runs as coordinates in a frame much finer than the basis, so that no fold reads a run."""
    grids = grids_of(pairs.fine, pairs.coarse)
    operators = operators_of(grids)
    reduced = reduce_fields(setup.basis.value, pairs.fine, grids, operators)
    sizes = [len(field.basis.modes) for field in reduced]
    fields = []
    for layout, ops, N in zip(grids.layouts, operators, sizes, strict=True):
        frame = compress(Snapshots(pairs.fine, layout.name), ops.products, FINEST, 2 * N + 50)
        fields.append(reduced_field(layout, Basis(seal(frame.vectors)), ops))
    time_transfer = TimeTransfer(setup.interpolator.value, grids.times)
    runs = project_runs(pairs.fine, pairs.coarse, fields, operators, time_transfer)
    return runs, norms_of(fields)


def _fold(
    setup: Setup,
    runs: ProjectedRuns,
    frame: ModalNorms,
    k: int,
    mu: Point,
    alignment: Alignment,
) -> list[Case]:
    builder, rectifier = setup.basis.value, setup.rectifier.value
    others = [j for j in range(len(runs.fine)) if j != k]
    bases = []
    for field, K in zip(frame.fields, frame.stiffnesses, strict=True):
        products = InnerProducts(sparse.eye_array(len(K), format="csr"), sparse.csr_array(K))
        snapshots = [runs.fine[j, :, field] for j in others]
        basis = builder.build(snapshots, products) if len(K) else Basis(K)
        bases.append(checked_basis(basis, products, runs.fine.shape[1], builder))
    stiffnesses = [b.modes @ K @ b.modes.T for b, K in zip(bases, frame.stiffnesses, strict=True)]
    norms = ModalNorms(stiffnesses, [basis.steps for basis in bases])
    seen = runs.within(block_diag(*(basis.modes for basis in bases)), frame)
    out = seen.take([k])
    if not norms.fields[-1].stop:  # the other runs are all zero
        whole = out.errors(out.coarse, norms)
        return compare([mu], out, norms, whole, whole, np.ones((1, 2)))
    methods, _ = fit_candidates(rectifier, seen.take(others), norms).chosen(setup.allowed)
    coarse = out.coarse if methods.uses(BASIS) else None
    modal, estimates = methods.apply(rectifier, norms, coarse, out.parameters)
    estimates = alignment.physical(estimates)
    maps = [each.at(each.process.kernel(out.parameters)) for each in methods.maps]
    squares = (out.errors(np.concatenate(alpha, axis=2), norms) for alpha in (modal, maps))
    return compare([mu], out, norms, next(squares), next(squares), estimates)
