"""Training: run the solvers, then reduce."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import attrs

from nirb_core.alignment.horizon import check_training
from nirb_core.alignment.times import ends_anywhere
from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.designs import Adaptive, listed, narrowed
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.method.selection import Norm
from nirb_core.model.model import Model
from nirb_core.outputs.named import Definition
from nirb_core.protocols.components import (
    BasisBuilder,
    Method,
    Prolongator,
    Rectifier,
    TimeInterpolator,
)
from nirb_core.protocols.recipes import Solver
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.training.adaptive import run_adaptive
from nirb_core.training.offline import offline
from nirb_core.training.pairs import Pairs
from nirb_core.training.setup import Setup
from nirb_core.training.unpaired import solve_design
from nirb_core.training.workspace import Workspace


def train(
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
) -> Model:
    """Run both solvers at `points`, and learn to turn a coarse run into a fine one.

    Args:
        fine: The slow solver: an object with `solve(mu)`, such a function, or a registered name.
        coarse: The cheap solver, likewise; or None, to learn from the fine runs alone.
        points: The parameters to run: a list of mappings, `sobol`, `grid` or `Adaptive`.
        method: The methods that compete for each field, by their errors on runs left out: a
            registered name, a `Method`, a `Prolongator`, or a list of such. "auto" stands for all
            of nirb's own, such as "basis" (two-grid), "parameters" (no solver online) and "local".
        basis: A basis builder or its name; by default "pod-greedy". It makes "auto" mean "basis".
        interpolator: A time interpolator or its name; by default "quadratic".
        rectifier: A rectifier or its name; by default "windowed". It makes "auto" mean "basis".
        time: The model's times, and what to make of runs that end early or are steady. Fine runs
            with other steps over one span are resampled without it.
        geometry: Maps to a reference domain, or the model's mesh. Runs on morphed meshes, on
            remeshed ones and on stretched boxes are brought together without it.
        store: A folder that keeps the runs, so that none is repeated. By default none is kept.
        jobs: How many processes solve.
        executor: In place of `jobs`: a `concurrent.futures.Executor`, a Dask client or its address.
        skip_failed: Go on without the points at which a solver fails.
        progress: Draw progress bars on stderr.
        norm: The norm by which methods are chosen: "h1", or for jumps "l2" or "l1".
        transfer: The matrix `(fine n, coarse n)` that brings a coarse field over, or one for each
            field. With "none", the coarse runs get a basis of their own, and may be of any kind.
            The default is interpolation between meshes, and "none" with `Vectors`.
        outputs: The numbers to learn, each with its own error: `{name: an expression}`, or a
            function from a run to a number or to an array `(times,)`.
        physics: What fields must keep, as `{"alpha": {"bounds": (0, 1), "conserve": True}}`.
    """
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
        pairs, space = run_design(runner, setup, points, skip_failed)
        return offline(setup, pairs, space, study=None)


def run_design(
    runner: Runner, setup: Setup, points: Iterable[Point] | Adaptive, skip_failed: bool
) -> tuple[Pairs, ParameterSpace]:
    """The training runs, and the range that they stand for."""
    runner.identify(*filter(None, [setup.fine, setup.coarse]))
    workspace = Workspace(runner.folder, runner.jobs)
    if isinstance(points, Adaptive):
        setup.competing(points.space)  # a method that cannot be used is refused before any solve
        if points.space.loads:
            raise InputError('the adaptive design cannot choose loads: use "sobol"')
        pairs = run_adaptive(runner, setup, points, skip_failed).accepted(skip_failed)
        return attrs.evolve(pairs, workspace=workspace), points.space
    design = listed(points)
    setup.competing(design.space)
    check_training(design, ends_anywhere(setup.time))
    pairs = solve_design(runner, setup, design, skip_failed).accepted(skip_failed)
    pairs = attrs.evolve(pairs, workspace=workspace)
    if pairs.failures and design.space == narrowed(design.space, design):
        return pairs, narrowed(design.space, pairs.fine.points)
    return pairs, design.space
