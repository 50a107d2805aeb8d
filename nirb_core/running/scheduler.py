"""One solver over a list of distinct points: take what is stored, solve the rest."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import attrs

from nirb_core.data.errors import NirbError, SolverError
from nirb_core.data.parameters import Point, show
from nirb_core.running.attempt import Failure, Success, attempt
from nirb_core.running.consistency import RunSet, TimeGroups
from nirb_core.running.pools.pool import Crash, Pool
from nirb_core.running.solve import failed
from nirb_core.running.store.entry import DamagedError, Summary, read_summary, write_entry
from nirb_core.running.store.folder import being_written, claim
from nirb_core.running.store.solver_store import SolverStore

if TYPE_CHECKING:
    from filelock import BaseFileLock

logger = logging.getLogger(__name__)

POLL = 0.2  # seconds between looks at the runs that another training holds
PATIENCE = 60  # seconds for the finished runs to reach the disk, after Ctrl-C


class Scheduler:
    def __init__(
        self,
        solver_store: SolverStore,
        pool: Pool,
        points: Sequence[Point],
        label: str,
        same_times: bool,
    ) -> None:
        self.solver_store, self.pool, self.points, self.label = solver_store, pool, points, label
        self.runs = RunSet(points, label)
        self.failures: dict[int, Failure] = {}
        self.solved: dict[int, Success] = {}
        self._same_times, self._time_groups = same_times, TimeGroups()
        self._paths = [solver_store.path(mu) for mu in points]
        self._locks: dict[int, BaseFileLock] = {}
        self._vet: Callable[[], None] | None = None

    def run(self, advance: Callable[[], None], vet: Callable[[], None] | None = None) -> None:
        """`vet` is called once a run is in the `runs`, if more are then still to be started."""
        self._vet = vet
        try:
            self._complete(range(len(self.points)), advance)
            # A training that was killed may have stored a run with missing steps.
            if stale := [k for k in self._time_groups.odd() if k not in self.solved]:
                self._drop(stale)
                self._complete(stale, lambda: None)
            self._reject_odd_times()
        except BaseException:
            self._abandon()
            raise
        finally:
            while self._locks:
                self._locks.popitem()[1].release()
            for success in self.solved.values():
                if success.folder and self.pool.local:
                    success.folder.remove()
        self._check_setup(len(self.points))
        self.runs.check_variety()

    def _complete(self, indices: Sequence[int], advance: Callable[[], None]) -> None:
        waiting: deque[int] = deque()
        for k in indices:
            if self._reuse(k, quiet=True):
                advance()
            else:
                waiting.append(k)
        taken: list[int] = []  # by another training
        awaited: set[int] = set()
        while waiting or taken or self._locks:
            if self._vet and waiting and self.runs.entries:
                self._vet()
                self._vet = None
            for k in self.runs.suspects() or ():
                if k in waiting:
                    waiting.remove(k)
                    waiting.appendleft(k)
            while waiting and len(self._locks) < self.pool.capacity():
                k = waiting.popleft()
                if not (lock := claim(self._paths[k])):
                    taken.append(k)
                    if k not in awaited:
                        awaited.add(k)
                        logger.info("another training is solving %s", show(self.points[k]))
                    continue
                self._locks[k] = lock
                if self._reuse(k, quiet=False):
                    self._locks.pop(k).release()
                    advance()
                else:
                    self._submit(k)
            if not self._locks:
                time.sleep(POLL if taken else 0)
            elif answer := self.pool.collect(POLL):
                self._receive(*answer)
                advance()
            waiting += taken
            taken.clear()

    def _reuse(self, k: int, quiet: bool) -> bool:
        if not self._paths[k].exists():
            return False
        try:
            self._add(k, read_summary(self._paths[k], verify=True), stored=True)
        except DamagedError as error:
            if not quiet:
                logger.warning("%s: solving %s again", error, show(self.points[k]))
            return False
        return True

    def _submit(self, k: int) -> None:
        path = self._paths[k] if self.pool.local else None
        times = self._time_groups.settled()
        self.pool.submit(k, attempt, self.solver_store.solver, self.points[k], path, times)

    def _receive(self, k: int, answer: Success | Failure | Crash) -> None:
        if isinstance(answer, Success):
            self._store(k, answer)
            if not self._same_times and (folder := answer.folder) and self.pool.local:
                folder.remove()
            entry = read_summary(self.solver_store.settle(self._paths[k]), verify=False)
            self._locks.pop(k).release()
            self._add(k, entry, stored=False)
            return
        self._locks.pop(k).release()
        if isinstance(answer, Crash):
            answer = Failure(failed(self.points[k], answer.cause))
        self.failures[k] = answer
        logger.info("%s", answer.message)
        if answer.certain:
            self._check_setup(2)

    def _store(self, k: int, success: Success) -> None:
        self.solved[k] = attrs.evolve(success, run=None)
        if success.run is not None:
            label = self.solver_store.solver.label
            write_entry(self._paths[k], success.run, label, self.points[k], success.seconds)

    def _add(self, k: int, entry: Summary, stored: bool) -> None:
        self.runs.add(k, entry, stored=stored)
        if self._same_times:
            self._time_groups.add(k, entry.times)

    def _drop(self, indices: Sequence[int]) -> None:
        for k in indices:
            self.runs.entries.pop(k).path.unlink(missing_ok=True)
        self._time_groups = TimeGroups()
        for k, entry in self.runs.entries.items():
            self._time_groups.add(k, entry.times)

    def _reject_odd_times(self) -> None:
        for k in (odd := self._time_groups.odd()):
            fault = self._time_groups.fault(self.runs.entries[k].times, self.points)
            if success := self.solved.get(k):
                fault += f"\n{success.folder.report() if success.folder else success.log}"
                self.solved[k] = attrs.evolve(success, folder=None)
            self.failures[k] = Failure(failed(self.points[k], fault.rstrip()))
        if odd:
            self._drop(odd)

    def _check_setup(self, enough: int) -> None:
        """Say once what is wrong with every run."""
        causes = {failure.setup for failure in self.failures.values()}
        alike = len(causes) == 1 and None not in causes and not self.runs.entries
        if alike and len(self.failures) >= max(2, enough):
            first = self.failures[min(self.failures)].message
            raise SolverError(f"{self.label}: every run fails in the same way, as {first}")

    def _abandon(self) -> None:
        """Store what has finished, and stop the rest."""
        try:
            with contextlib.suppress(Exception):
                while answer := self.pool.collect(0):
                    if isinstance(answer[1], Success):
                        self._store(*answer)
            deadline = time.monotonic() + PATIENCE
            while any(being_written(self._paths[k]) for k in self._locks):
                if time.monotonic() > deadline:  # its writer has died
                    break
                time.sleep(0.02)
        finally:
            self.pool.cancel()
        with contextlib.suppress(NirbError, OSError):
            if self.solver_store.edited():
                for k in self._locks:
                    self._paths[k].unlink(missing_ok=True)
