"""Runs a solver at many parameters: here, on local workers or on an executor."""

import logging
import shutil
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

from nirb_core.alignment.time_rules import TimeRule, any_times
from nirb_core.data.checks import check_count
from nirb_core.data.errors import InputError, NirbError, NirbWarning, SolverError
from nirb_core.data.parameters import Point, show
from nirb_core.data.times import same_times
from nirb_core.protocols.recipes import Component
from nirb_core.running.external.process import remove_if_killed
from nirb_core.running.pools.pool import InProcess, Pool
from nirb_core.running.pools.streaming import solve_each, stream_on
from nirb_core.running.progress import track
from nirb_core.running.runs import Runs
from nirb_core.running.scheduler import Scheduler
from nirb_core.running.solve import Answer
from nirb_core.running.store.entry import DamagedError, Summary
from nirb_core.running.store.fingerprint import OpaqueError, unchanged_by_solving
from nirb_core.running.store.folder import RunStore
from nirb_core.running.store.keys import solver_key
from nirb_core.running.store.solver_store import SolverStore

logger = logging.getLogger(__name__)

MAX_JOBS = 1024  # above any machine's cores: a larger number is a mistake


class Runner:
    """A context manager. Workers start when first needed, and end on exit.

    Without a `store`, runs go to a temporary folder that is removed on exit. `executor` is a
    `concurrent.futures.Executor`, a Dask client, or the address of a Dask scheduler.
    """

    def __init__(
        self, store: str | PathLike[str] | None = None, jobs: int = 1, executor: Any = None
    ) -> None:
        check_count("jobs", jobs, most=MAX_JOBS)
        if jobs > 1 and executor is not None:
            raise InputError("give either jobs or an executor (a scheduler), not both")
        self._store = None if store is None else RunStore(store)
        self.jobs, self._pool = jobs, _pool(jobs, executor)
        self._temporary: RunStore | None = None
        self._solver_stores: dict[int, SolverStore] = {}
        self._fingerprints: list[tuple[object, str]] = []
        self._streaming = self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        try:
            self._pool.close()
        finally:
            if self._temporary:
                shutil.rmtree(self._temporary.folder, ignore_errors=True)
                remove_if_killed(self._temporary.folder, wanted=False)
        for value, before in self._fingerprints:
            unchanged_by_solving(value, before)

    @property
    def keeps_runs(self) -> bool:
        return self._store is not None

    @property
    def folder(self) -> Path | None:
        """That of the store, if runs are kept."""
        return self._store.folder if self._store else None

    def run(
        self,
        solver: Component,
        points: Sequence[Point],
        label: str,
        *,
        times: TimeRule = any_times,
        same_mesh: bool = True,
        vet: Callable[[Runs], None] | None = None,
    ) -> Runs:
        """The runs at `points`, from the store or solved into it. A failure stops no other run.

        Args:
            solver: What solves.
            points: The parameters. One that is given twice is solved once.
            label: What the runs are called in messages, such as "fine runs".
            times: A rule from `running.times`. The runs that break it fail, and are set aside.
            same_mesh: Whether another mesh is an error. If not, see `Runs.mesh_of`.
            vet: Sees the first runs before more are started, and may refuse them by raising.
        """
        numbers: dict[object, int] = {}
        index = [numbers.setdefault(frozenset(mu.items()), len(numbers)) for mu in points]
        distinct = list(dict(zip(index, points, strict=True)).values())
        solver_store = self._store_of(solver)
        scheduler = Scheduler(
            solver_store, self._pool_for(solver), distinct, label, times, same_mesh
        )
        entries = scheduler.runs.entries

        def so_far() -> Runs:
            sound = entries.keys() - scheduler.at_fault().keys()
            return Runs(
                [mu for mu, k in zip(points, index, strict=True) if k in sound],
                [(distinct[k], scheduler.failures[k].message) for k in sorted(scheduler.failures)],
                len(scheduler.solved.keys() & sound),
                [entries[k] for k in index if k in sound],
                scheduler.runs.mesh,
                partial(self._repair, solver_store, label),
            )

        with track(label, len(distinct)) as advance:
            scheduler.run(advance, (lambda: vet(so_far())) if vet else None)
        runs = so_far()
        stored = len(entries) - runs.solved
        logger.info("%s: %d solved, %d from the store", label, runs.solved, stored)
        return runs

    def stream(self, solver: Component, points: Sequence[Point]) -> Iterator[tuple[int, Answer]]:
        """Each point's index and its run or error, in any order. Nothing is stored."""
        here = isinstance(self._pool_for(solver), InProcess)
        return solve_each(solver, points) if here else self._stream(solver, points)

    def identify(self, *solvers: Component) -> None:
        """Key solvers before any of them runs: they may share a cache, which solving fills."""
        for solver in solvers:
            self._store_of(solver)

    def _store_of(self, solver: Component) -> SolverStore:
        if id(solver.value) not in self._solver_stores:
            key, store = uuid.uuid4().hex, None
            if self._store and not solver.precomputed:
                try:
                    key, store = solver_key(solver), self._store
                except OpaqueError as error:
                    message = (
                        f"the runs of {solver.label} are not kept in the store, since nirb could "
                        f"not tell later whether it has changed: {error}"
                    )
                    warnings.warn(message, NirbWarning, stacklevel=3)
            if store and solver.recipe is None:
                self._fingerprints.append((solver.value, key))
            store = store or self._scratch()
            solver_store = SolverStore(solver, key, store, self._scratch)
            store.prepare()
            self._solver_stores[id(solver.value)] = solver_store
        return self._solver_stores[id(solver.value)]

    def _pool_for(self, solver: Component) -> Pool:
        """Results made elsewhere are read on this machine. So is all else while a stream runs."""
        distant = solver.precomputed and not self._pool.local
        return InProcess() if distant or self._streaming else self._pool

    def _stream(self, solver: Component, points: Sequence[Point]) -> Iterator[tuple[int, Answer]]:
        pool, before = self._pool_for(solver), self._streaming
        self._streaming = True
        try:
            yield from stream_on(pool, solver, points)
        finally:
            self._streaming = before

    def _scratch(self) -> RunStore:
        if self._temporary is None:
            self._temporary = RunStore(tempfile.mkdtemp(prefix="nirb-runs-"))
            remove_if_killed(self._temporary.folder)
            weakref.finalize(self, shutil.rmtree, self._temporary.folder, ignore_errors=True)
        return self._temporary

    def _repair(
        self, solver_store: SolverStore, label: str, mu: Point, lost: Summary, error: DamagedError
    ) -> Summary:
        """Solve again a run that was sound when `run` returned."""
        if self._closed:
            raise NirbError(f"{error}, and its runner has ended") from error
        scheduler = Scheduler(solver_store, self._pool_for(solver_store.solver), [mu], label)
        scheduler.run(lambda: None)
        if scheduler.failures:
            raise SolverError(f"{error}, and {scheduler.failures[0].message}") from error
        entry = scheduler.runs.entries[0]
        if entry.shapes != lost.shapes or not same_times(entry.times, lost.times):
            raise SolverError(f"{error}, and a new run at {show(mu)} has other times or fields")
        return entry


def _pool(jobs: int, executor: Any) -> Pool:
    if executor is None and jobs == 1:
        return InProcess()
    # Only now, since a prediction must not wait for these imports.
    from concurrent.futures import ThreadPoolExecutor

    from nirb_core.running.pools.cluster import DaskPool
    from nirb_core.running.pools.executors import ExecutorPool, ThreadPool
    from nirb_core.running.pools.workers import ProcessPool

    if executor is None:
        return ProcessPool(jobs)
    if isinstance(executor, str) or hasattr(executor, "scheduler_info"):
        return DaskPool(executor)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must be a concurrent.futures.Executor, a Dask client or a scheduler's "
            f"address, not {executor!r}"
        )
    return (
        ThreadPool(executor) if isinstance(executor, ThreadPoolExecutor) else ExecutorPool(executor)
    )
