"""One solver over a list of distinct points: take what is stored, solve the rest."""

import contextlib
import logging
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence

import attrs

from nirb_core.alignment.time_rules import TimeRule, any_times, one_span, time_fault
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbError, NirbWarning, SolverError
from nirb_core.data.parameters import Point, show
from nirb_core.running.consistency import STALE, ConsistentRuns, field_fault, odd_fields
from nirb_core.running.failures import failed
from nirb_core.running.pools.pool import POLL, Crash, Pool
from nirb_core.running.solve import Failure, Success, attempt
from nirb_core.running.store.entry import DamagedError, Summary, read_summary, write_entry
from nirb_core.running.store.folder import being_written, set_aside
from nirb_core.running.store.locks import Lock, claim, holder_of
from nirb_core.running.store.selections import selection_of
from nirb_core.running.store.solver_store import SolverStore

logger = logging.getLogger(__name__)

FLUSH_SECONDS = 60  # for the finished runs to reach the disk, after Ctrl-C
QUORUM = 3  # runs whose times must agree before their programs' folders are removed


class Scheduler:
    """Fills `runs` and `failures`, by index into `points`. `solved` holds the new runs' logs.

    A run that fails a check is set aside, never deleted. If it came from the store, it is solved
    again at once, since the cause may have been removed.
    """

    def __init__(
        self,
        solver_store: SolverStore,
        pool: Pool,
        points: Sequence[Point],
        label: str,
        times: TimeRule = any_times,
        same_mesh: bool = True,
    ) -> None:
        self.solver_store, self.pool, self.points, self.label = solver_store, pool, points, label
        self.runs = ConsistentRuns(points, label, same_mesh)
        self.failures: dict[int, Failure] = {}
        self.solved: dict[int, Success] = {}
        self._rule = times
        self._paths = [solver_store.path(mu) for mu in points]
        self._locks: dict[int, Lock] = {}
        self._vet: Callable[[], None] | None = None
        self._vetted: Summary | None = None
        self._said: set[str] = set()

    def run(self, advance: Callable[[], None], vet: Callable[[], None] | None = None) -> None:
        """`vet` is called once a run is in the `runs`, if more are then still to be started."""
        self._vet = vet
        try:
            missing = self._take_stored(advance)
            suspects = self._stored(missing, suspect=True)
            self._complete([k for k in missing if k not in suspects], advance)
            self._complete(self._take_back(suspects, advance), advance)
            while stale := [k for k in self.at_fault() if k not in self.solved]:
                for k in stale:
                    set_aside(self.runs.remove(k).path)
                self._complete(stale, lambda: None, reuse=False)
            self._reject()
            self._pass_on_warnings(self.runs.entries.values())
        except BaseException:
            self._abandon()
            raise
        finally:
            while self._locks:
                self._locks.popitem()[1].release()
            for success in self.solved.values():
                if success.folder:
                    success.folder.remove()
        self._check_setup(len(self.points))
        self.runs.check_variety()

    def at_fault(self) -> dict[int, int]:
        """The runs so far whose fields or times are odd, each with a valid run to compare."""
        odd = odd_fields(self.runs.entries, self._vetted)
        return odd | self._rule({k: t for k, t in self._times().items() if k not in odd})

    def _sound(self) -> Summary | None:
        at_fault = self.at_fault()
        return next((entry for k, entry in self.runs.entries.items() if k not in at_fault), None)

    def _stored(self, indices: Iterable[int], suspect: bool = False) -> dict[int, Summary]:
        found = {}
        for k in indices:
            with contextlib.suppress(DamagedError):  # it is logged when its turn comes
                if entry := self.solver_store.find(self.points[k], suspect=suspect):
                    found[k] = entry
        return found

    def _take_stored(self, advance: Callable[[], None]) -> list[int]:
        """Returns the points that remain. Where stored runs disagree, the majority decides."""
        found = self._stored(range(len(self.points)))
        votes = Counter(entry.mesh_mark for entry in found.values())
        for k in sorted(found, key=lambda k: -votes[found[k].mesh_mark]):
            if self._take(k, found[k]):
                advance()
        return [k for k in range(len(self.points)) if k not in self.runs.entries]

    def _take_back(self, entries: dict[int, Summary], advance: Callable[[], None]) -> list[int]:
        """Accept the runs set aside that now pass, beside sound ones. Returns the others."""
        if not entries:
            return []
        odd = {*odd_fields(self.runs.entries | entries, self._sound())}
        if self._rule is not any_times:
            times = self._times() | {k: entry.times for k, entry in entries.items()}
            odd |= {*self._rule(times), *one_span(times)} if self.runs.entries else {*entries}
        for k, entry in entries.items():
            if k not in odd and not self.runs.misfit(k, entry):
                self.runs.add(k, self.solver_store.restore(entry), stored=True)
                advance()
        return [k for k in entries if k not in self.runs.entries]

    def _complete(
        self, indices: Sequence[int], advance: Callable[[], None], reuse: bool = True
    ) -> None:
        """Solve these; or, with `reuse`, collect those that another training stores meanwhile."""
        waiting = deque(indices)
        taken: list[int] = []  # by another training
        told = False
        while waiting or taken or self._locks:
            if self._vet and waiting and self.runs.entries:
                self._vet()
                self._vet, self._vetted = None, self._sound()
            for k in self.runs.deciders() or ():
                if k in waiting:
                    waiting.remove(k)
                    waiting.appendleft(k)
            while waiting and len(self._locks) < self.pool.capacity():
                k = waiting.popleft()
                if not (lock := claim(self._paths[k])):
                    taken.append(k)
                    continue
                self._locks[k] = lock
                if reuse and self._reuse(k):
                    self._locks.pop(k).release()
                    advance()
                else:
                    self._submit(k)
            if not self._locks:
                if taken and not told:
                    told, holder = True, holder_of(self._paths[taken[0]])
                    at = show(self.points[taken[0]])
                    logger.warning("waiting for another training (%s), which solves %s", holder, at)
                time.sleep(POLL if taken else 0)
            elif answer := self.pool.collect(POLL):
                self._receive(*answer)
                advance()
            waiting += taken
            taken.clear()

    def _reuse(self, k: int) -> bool:
        try:
            entry = self.solver_store.find(self.points[k])
        except DamagedError as error:
            logger.warning("%s: solving %s again", error, show(self.points[k]))
            return False
        return entry is not None and self._take(k, entry)

    def _take(self, k: int, stored: Summary) -> bool:
        if self.runs.misfit(k, stored):
            set_aside(stored.path)
            return False
        self.runs.add(k, stored, stored=True)
        return True

    def _submit(self, k: int) -> None:
        path = self._paths[k] if self.pool.local else None
        self.pool.submit(k, attempt, self.solver_store.solver, self.points[k], path)

    def _receive(self, k: int, answer: Success | Failure | Crash) -> None:
        if isinstance(answer, Success):
            self._store(k, answer)
            entry = read_summary(self.solver_store.settle(self._paths[k]), verify=False)
            self._locks.pop(k).release()
            if misfit := self.runs.misfit(k, entry):
                alone = len(self.runs.entries) == 1  # then either may be the wrong one
                for suspect in entry, *(self.runs.entries.values() if alone else ()):
                    set_aside(suspect.path)
                raise SolverError(misfit)
            self.runs.add(k, entry, stored=False)
            self._pass_on_warnings([entry])
            if answer.folder:
                self._remove_folders()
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
        if success.folder:
            success.folder.own()
        if success.run is not None:
            solver, mu = self.solver_store.solver, self.points[k]
            about = success.seconds, selection_of(solver), success.warnings
            write_entry(self._paths[k], success.run, solver.label, mu, *about)

    def _pass_on_warnings(self, entries: Iterable[Summary]) -> None:
        """Give those of new and of stored runs alike, each once."""
        for message in (text for entry in entries for text in entry.meta.get("warnings", ())):
            if message not in self._said:
                self._said.add(message)
                warnings.warn(message, NirbWarning, stacklevel=2)

    def _times(self) -> dict[int, Floats]:
        return {k: entry.times for k, entry in self.runs.entries.items()}

    def _remove_folders(self) -> None:
        """Keep only those that a failure may yet have to show."""
        sound = self.runs.entries.keys() - self.at_fault().keys()
        if len(sound) >= QUORUM or self._rule is any_times:
            for k in sound & self.solved.keys():
                if folder := self.solved[k].folder:
                    folder.remove()
                    self.solved[k] = attrs.evolve(self.solved[k], folder=None)

    def _reject(self) -> None:
        entries, at_fault = dict(self.runs.entries), self.at_fault()
        for k, j in sorted(at_fault.items()):
            other = f"the run at {show(self.points[j])}"
            if entries[k].kinds != entries[j].kinds:
                fault = field_fault(entries[k], entries[j], other)
            else:
                fault = time_fault(entries[k].times, entries[j].times, other)
            if j not in self.solved and 2 * len(at_fault) > len(entries):
                fault += f"\n{STALE.strip()}"
            success = self.solved[k]
            fault += f"\n{success.folder.report() if success.folder else success.log}"
            self.solved[k] = attrs.evolve(success, folder=None)
            self.failures[k] = Failure(failed(self.points[k], fault.rstrip()))
            set_aside(self.runs.remove(k).path)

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
            deadline = time.monotonic() + FLUSH_SECONDS
            while any(being_written(self._paths[k]) for k in self._locks):
                if time.monotonic() > deadline:  # its writer has died
                    break
                time.sleep(0.02)
        finally:
            self.pool.cancel()
        with contextlib.suppress(NirbError, OSError):
            if self.solver_store.edited():
                for k in self._locks:
                    # Its key refers to an input that has since changed.
                    self._paths[k].unlink(missing_ok=True)
