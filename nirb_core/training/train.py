"""Training: run the solvers, then reduce."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

from nirb_core.data.designs import Adaptive, listed
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.model.model import Model
from nirb_core.protocols.components import BasisBuilder, Rectifier, TimeInterpolator
from nirb_core.protocols.recipes import Solver
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.training.adaptive import run_adaptive
from nirb_core.training.offline import offline
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.setup import Setup


def train(
    fine: Solver,
    coarse: Solver,
    points: Iterable[Point] | Adaptive,
    *,
    basis: BasisBuilder | str | None = None,
    interpolator: TimeInterpolator | str | None = None,
    rectifier: Rectifier | str | None = None,
    store: str | PathLike[str] | None = None,
    jobs: int = 1,
    executor: Any = None,
    skip_failed: bool = False,
    progress: bool = False,
) -> Model:
    """Run both solvers at `points`, and learn to turn a coarse run into a fine one.

    Runs are kept in the folder `store`, if given, and never repeated. They are made by `jobs`
    processes, or by an `executor`: a `concurrent.futures.Executor`, a Dask client or its address.
    """
    setup = Setup.of(
        fine=fine, coarse=coarse, basis=basis, interpolator=interpolator, rectifier=rectifier
    )
    with showing(progress), Runner(store, jobs, executor) as runner:
        return offline(setup, *run_design(runner, setup, points, skip_failed), study=None)


def run_design(
    runner: Runner, setup: Setup, points: Iterable[Point] | Adaptive, skip_failed: bool
) -> tuple[Pairs, ParameterSpace]:
    """The training runs, and the range that they stand for."""
    runner.identify(setup.fine, setup.coarse)
    if isinstance(points, Adaptive):
        return run_adaptive(runner, setup, points).accepted(skip_failed), points.space
    design = listed(points)
    pairs = run_pairs(runner, setup.fine, setup.coarse, design).accepted(skip_failed)
    if pairs.failures and design.space == ParameterSpace.around(design, design.space.log):
        return pairs, ParameterSpace.around(pairs.fine.points, design.space.log)
    return pairs, design.space
