"""A Dask cluster as a pool."""

import contextlib
import logging
import re
import time
import uuid
from collections.abc import Callable
from typing import Any

from nirb_core.data.errors import InputError, NirbError, import_extra
from nirb_core.protocols.recipes import Component
from nirb_core.running.external.process import Cancelled, cancellable
from nirb_core.running.pools.executors import MOST_OUT, ExecutorPool, stopped
from nirb_core.running.pools.packed_solver import run_packed
from nirb_core.running.pools.pool import Crash
from nirb_core.running.solve import Failure, attempt

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10  # a scheduler that is up answers at once
HANDOVER_SECONDS = 120  # for a run of gigabytes to reach the client
_ASK_EVERY = 25  # calls of `capacity`, about five seconds of waiting
_LEAST_OUT = 8  # a backlog, from which an adaptive cluster sees that workers are wanted


class DaskPool(ExecutorPool):
    """A Dask client, or a connection of our own to a scheduler's address."""

    def __init__(self, executor: Any) -> None:
        self._distributed = import_extra("distributed", "dask", "a Dask scheduler")
        self._address = executor if isinstance(executor, str) else None
        if self._address is None and not hasattr(executor, "submit"):
            raise InputError("executor must be a Dask client, not a cluster: Client(cluster)")
        super().__init__(None if self._address is not None else executor)
        self._threads, self._asked = 0, 0
        self._prefix = f"nirb-{uuid.uuid4().hex}-"
        self._calls: dict[Any, tuple[Any, ...]] = {}  # by tag, until their second try
        self._suspects: list[Any] = []

    def capacity(self) -> int:
        """Asked now and then, since workers come and go."""
        if self._asked % _ASK_EVERY == 0:
            try:
                self._threads = sum(self._client().nthreads().values())
            except NirbError:
                raise
            except Exception as error:
                raise stopped(error) from error
            if not (self._threads or self._asked):
                logger.warning("the Dask scheduler has no workers yet: waiting for one")
        self._asked += 1
        return min(max(2 * self._threads, _LEAST_OUT), MOST_OUT)

    def submit(
        self, tag: Any, task: Callable[..., Any], solver: Component, *arguments: Any
    ) -> None:
        self._calls[tag] = task, solver, *arguments
        super().submit(tag, task, solver, *arguments)

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        """Dask also counts a crash against the tasks that wait on that worker. Retry each alone."""
        if self._suspects and not self._out and timeout:
            tag = self._suspects.pop()
            super().submit(tag, *self._calls.pop(tag))
        if (done := super().collect(timeout)) is None:
            return None
        if _may_be_innocent(done[1]) and done[0] in self._calls:
            self._suspects.append(done[0])
            return None
        self._calls.pop(done[0], None)
        return done

    def cancel(self) -> None:
        super().cancel()
        self._calls.clear()
        self._suspects.clear()

    def close(self) -> None:
        self.cancel()
        if self._address is not None and self._executor is not None:
            self._executor.close()

    def _client(self) -> Any:
        if self._executor is None:
            try:
                # A client that is made with a malformed address hangs when it is collected.
                self._distributed.comm.get_address_host_port(self._address)
                self._executor = self._distributed.Client(
                    self._address, timeout=CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, TypeError) as error:
                raise NirbError(f"no Dask scheduler answers at {self._address}: {error}") from error
        return self._executor

    def _send(self, *call: Any) -> Any:
        # In a closure, Dask does not search the arguments for its own keys.
        prefix, key = self._prefix, self._prefix + uuid.uuid4().hex
        return self._client().submit(lambda: _on_worker(prefix, key, *call), key=key)

    def _fetch(self, future: Any) -> Any:
        try:
            return future.result()
        except self._distributed.KilledWorker:
            return Crash("each Dask worker that took it died, by a crash or for lack of memory")
        finally:
            future.release()  # or the cluster would compute it again when its worker dies


def _may_be_innocent(answer: object) -> bool:
    """A batch job that ends sends SIGTERM to the program too, which may die before its worker."""
    if isinstance(answer, Failure):
        return bool(re.search(r"signal 15\b|code 143\b", answer.message.partition("\n")[0]))
    return isinstance(answer, Crash)


def _on_worker(prefix: str, key: str, *call: Any) -> Any:
    """Dask cannot stop a task that has begun; it only marks it. Its program is then ended here."""
    from distributed import get_worker

    worker = get_worker()

    def cancelled() -> bool:
        return getattr(worker.state.tasks.get(key), "state", None) == "cancelled"

    if call[1] is attempt:
        _await_handover(worker, prefix)
    with contextlib.suppress(Cancelled), cancellable(cancelled):
        return run_packed(*call)
    return Crash("it was cancelled")


def _await_handover(worker: Any, prefix: str) -> None:
    """Begin once this worker's finished runs are fetched: a crash would lose them."""
    deadline = time.monotonic() + HANDOVER_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(RuntimeError):  # another thread changed the keys meanwhile
            if not any(str(key).startswith(prefix) for key in list(worker.data)):
                break
        time.sleep(0.005)
