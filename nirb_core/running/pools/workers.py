"""Worker processes on this machine. Each has its own executor, so a crash costs only its task."""

import concurrent.futures
import contextlib
import ctypes
import logging
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from nirb_core.data.errors import NirbWarning
from nirb_core.protocols.recipes import Component
from nirb_core.running.external.watchdog import GRACE
from nirb_core.running.pools.packed_solver import PackedSolver, pack, run_packed
from nirb_core.running.pools.pool import Crash

logger = logging.getLogger(__name__)

# A worker may be killed for memory that another took; three crashes are the run's own fault.
ATTEMPTS = 3
_PR_SET_PDEATHSIG = 1
_CLEAN_UP = 4.0  # seconds for a worker to remove a folder, once its program has ended
_THREADS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")


@attrs.define(eq=False)
class _Job:
    tag: Any
    call: tuple[Any, ...]
    external: bool
    attempts: int = 0


class ProcessPool:
    """Up to `jobs` processes, started when first needed. Each keeps its solvers between runs."""

    local = True

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._idle: list[_Worker] = []
        self._busy: dict[concurrent.futures.Future[Any], tuple[_Worker, _Job]] = {}
        self._packed: dict[int, tuple[Component, PackedSolver]] = {}

    def capacity(self) -> int:
        return self._jobs

    def submit(
        self, tag: Any, task: Callable[..., Any], solver: Component, *arguments: Any
    ) -> None:
        if id(solver.value) not in self._packed:
            self._packed[id(solver.value)] = solver, pack(solver, local=True)
        call = (self._packed[id(solver.value)][1], task, *arguments)
        self._start(_Job(tag, call, external=hasattr(solver.value, "program")))

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        done, _ = concurrent.futures.wait(self._busy, timeout, concurrent.futures.FIRST_COMPLETED)
        for future in done:
            process, job = self._busy.pop(future)
            if not isinstance(error := future.exception(), concurrent.futures.BrokenExecutor):
                self._idle.append(process)
                return job.tag, _replayed(*future.result())
            process.end()
            codes = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
            cause = f"its worker process died{f' ({codes[1]})' if codes else ''}"
            if job.attempts == ATTEMPTS:
                hint = "The solver crashes there, or the machine is out of memory"
                return job.tag, Crash(f"{cause} in each of {ATTEMPTS} attempts. {hint}")
            logger.warning("a run starts again, since %s", cause)
            self._start(job)
        return None

    def cancel(self) -> None:
        busy, self._busy = self._busy, {}
        try:
            # A worker that waits for a program can send it SIGTERM, and remove its folder.
            # It is told repeatedly: Python misses a signal that comes just before a blocking call.
            polite = [future for future, (_, job) in busy.items() if job.external]
            deadline = time.monotonic() + GRACE + _CLEAN_UP
            while polite and time.monotonic() < deadline:
                polite = [
                    future for future in polite if not future.done() and busy[future][0].stop()
                ]
                concurrent.futures.wait(polite, 0.1)
        finally:
            for process, _ in busy.values():
                process.end()

    def close(self) -> None:
        try:
            self.cancel()
        finally:
            while self._idle:
                self._idle.pop().end()

    def _start(self, job: _Job) -> None:
        job.attempts += 1
        while True:
            fresh = not self._idle
            process = _Worker(self._jobs) if fresh else self._idle.pop()
            try:
                self._busy[process.executor.submit(_work, *job.call)] = process, job
                return
            except concurrent.futures.BrokenExecutor:  # it died while idle
                process.end()
                if fresh:
                    raise


class _Worker:
    def __init__(self, jobs: int) -> None:
        import loky

        env = _thread_limits(max(1, loky.cpu_count() // jobs))
        self.executor = loky.ProcessPoolExecutor(
            1, initializer=_begin, initargs=(os.getpid(),), env=env
        )
        with _interrupts_held():
            self._pid = self.executor.submit(os.getpid)

    def stop(self) -> bool:
        """Interrupt the task, if it has begun."""
        if not self._pid.done() or self._pid.exception():
            return False
        with contextlib.suppress(OSError):
            os.kill(self._pid.result(), signal.SIGTERM)
        return True

    def end(self) -> None:
        self.executor.shutdown(kill_workers=True)


def _thread_limits(share: int) -> dict[str, str]:
    """Each worker's share of the cores, or a lower limit that the user has set."""
    names = [*(f"{library}_NUM_THREADS" for library in _THREADS), "VECLIB_MAXIMUM_THREADS"]
    limits = {}
    for name in names:
        given = os.environ.get(name) or os.environ.get("OMP_NUM_THREADS", "")
        limits[name] = str(min(share, int(given) or share) if given.isdecimal() else share)
    return limits


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process started inside does not hear Ctrl-C, and print a traceback, while it loads."""
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# Inside a worker


def _begin(parent: int) -> None:
    """Leave Ctrl-C to the parent, and die with it."""
    import loky.process_executor

    # loky would take a solver's assembled matrices for a leak, and replace the worker.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    signal.signal(signal.SIGINT, lambda *_: None)  # programs would inherit SIG_IGN
    if sys.platform == "linux":  # this works even while a solver holds the interpreter's lock
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    if os.name == "posix":  # only now, so that no other thread takes the main one's signals
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT, signal.SIGTERM])


def _work(*call: Any) -> tuple[Any, list[str]]:
    """A task's answer, and the texts of its NirbWarnings. SIGTERM unwinds it, and ends us."""
    signal.signal(signal.SIGTERM, _unwind)
    try:
        with warnings.catch_warnings(record=True) as caught:
            answer = run_packed(*call)
    except KeyboardInterrupt:
        os._exit(128 + signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for stream in sys.stdout, sys.stderr:  # we end by a kill, which flushes nothing
            with contextlib.suppress(OSError, ValueError, AttributeError):
                stream.flush()
    for w in caught:
        if w.category is not NirbWarning:
            warnings.showwarning(w.message, w.category, w.filename, w.lineno)
    return answer, [str(w.message) for w in caught if w.category is NirbWarning]


def _replayed(answer: Any, messages: list[str]) -> Any:
    """In the parent: what `_work` returned, as if the task had run here."""
    for message in messages:
        warnings.warn(message, NirbWarning, stacklevel=2)
    return answer


def _unwind(*_: object) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # a repeat must not cut the clean-up short
    raise KeyboardInterrupt


def _follow(parent: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)
