"""The user's executor as a pool. No shared file system is assumed."""

import contextlib
import copy
import queue
import threading
from collections.abc import Callable
from typing import Any

import attrs

from nirb_core.data.errors import InputError, NirbError
from nirb_core.protocols.recipes import Component
from nirb_core.running.external.process import Cancelled, cancellable
from nirb_core.running.failures import cause_of
from nirb_core.running.inputs import rebuild
from nirb_core.running.pools.packed_solver import pack, run_packed
from nirb_core.running.trust import guard

MOST_OUT = 200  # each task that is out holds a lock, which is touched every few seconds


class ExecutorPool:
    """Any executor. It is the caller's, and stays open."""

    local = False

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._out: dict[Any, Any] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._packed: dict[int, tuple[Component, Any]] = {}

    def capacity(self) -> int:
        """Twice the workers: none waits, and few results can pile up in memory."""
        return min(2 * int(getattr(self._executor, "_max_workers", None) or 16), MOST_OUT)

    def submit(
        self, tag: Any, task: Callable[..., Any], solver: Component, *arguments: Any
    ) -> None:
        if id(solver.value) not in self._packed:
            self._packed[id(solver.value)] = solver, self._pack(solver)
        try:
            future = self._send(self._packed[id(solver.value)][1], task, *arguments)
        except NirbError:
            raise
        except Exception as error:
            raise stopped(error) from error
        self._out[future] = tag
        future.add_done_callback(self._done.put)

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        future = None
        while future not in self._out:  # one that was cancelled still reports
            try:
                future = self._done.get(timeout=timeout)
            except queue.Empty:
                return None
        try:
            return self._out.pop(future), self._fetch(future)
        except NirbError:
            raise
        except Exception as error:
            raise stopped(error) from error

    def cancel(self) -> None:
        while self._out:
            with contextlib.suppress(Exception):
                self._out.popitem()[0].cancel()

    def close(self) -> None:
        self.cancel()

    def _pack(self, solver: Component) -> Any:
        return pack(solver, local=False)

    def _send(self, *call: Any) -> Any:
        return self._executor.submit(run_packed, *call)

    def _fetch(self, future: Any) -> Any:
        return future.result()


class ThreadPool(ExecutorPool):
    """Each thread gets its own copy of the solver, which need not be thread-safe."""

    local = True

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        """A thread cannot be stopped, but the program that it waits for can."""
        self._cancelled.set()
        self._cancelled = threading.Event()
        super().cancel()

    def _pack(self, solver: Component) -> Any:
        return solver, threading.local()

    def _send(self, *call: Any) -> Any:
        return self._executor.submit(_in_thread, self._cancelled, *call)


def _in_thread(
    cancelled: threading.Event,
    packed: tuple[Component, Any],
    task: Callable[..., Any],
    *arguments: Any,
) -> Any:
    solver, mine = packed
    if not hasattr(mine, "solver"):
        try:
            value = copy.deepcopy(solver.value)
        except Exception as error:
            if not solver.recipe:
                raise InputError(
                    f"{solver.label} cannot be copied for each thread ({cause_of(error)}). If it "
                    "is thread-safe, pass a function instead: lambda mu: solver.solve(mu)"
                ) from error
            with guard(solver):
                value = rebuild(solver.recipe, {}).value
        mine.solver = attrs.evolve(solver, value=value)
    with contextlib.suppress(Cancelled), cancellable(cancelled.is_set):
        return task(mine.solver, *arguments)


def stopped(error: Exception) -> NirbError:
    return NirbError(
        f"the executor has stopped working ({cause_of(error)}). "
        "The runs that have finished are in the store, if there is one"
    )
