"""Training: run the solvers, then reduce."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.designs import Adaptive, listed
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.model.model import Model
from nirb_core.protocols.components import BasisBuilder, Prolongator, Rectifier, TimeInterpolator
from nirb_core.protocols.recipes import Solver
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.training.adaptive import run_adaptive
from nirb_core.training.alignment.align import solve_pairs
from nirb_core.training.offline import offline
from nirb_core.training.pairs import Pairs
from nirb_core.training.setup import Setup


def train(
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
) -> Model:
    """Run both solvers at `points`, and learn to turn a coarse run into a fine one.

    Args:
        fine: The slow solver: an object with `solve(mu)`, such a function, or a registered name.
        coarse: The cheap solver, likewise.
        points: The parameters to run: a list of mappings, `sobol`, `grid` or `Adaptive`.
        method: "auto" chooses for each field, by leaving runs out, among "basis" (global modes and
            a rectifier), "parameters" (no solver online) and "local", or mixes them. It may also
            be a `Prolongator`, or its registered name.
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
    """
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
        pairs, space = run_design(runner, setup, points, skip_failed)  # the paper's step 1
        return offline(setup, pairs, space, study=None)  # its steps 2 to 4


def run_design(
    runner: Runner, setup: Setup, points: Iterable[Point] | Adaptive, skip_failed: bool
) -> tuple[Pairs, ParameterSpace]:
    """The training runs, and the range that they stand for."""
    runner.identify(setup.fine, setup.coarse)
    if isinstance(points, Adaptive):
        return run_adaptive(runner, setup, points, skip_failed).accepted(skip_failed), points.space
    design = listed(points)
    pairs = solve_pairs(runner, setup, design, skip_failed).accepted(skip_failed)
    if pairs.failures and design.space == ParameterSpace.around(design, design.space.log):
        return pairs, ParameterSpace.around(pairs.fine.points, design.space.log)
    return pairs, design.space
