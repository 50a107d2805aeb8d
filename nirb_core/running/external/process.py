"""Run one external program so that neither it nor its children outlive the call."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from nirb_core.running.external import watchdog
from nirb_core.running.signals import uninterrupted
from nirb_core.running.trust import is_guarded

_POLL = 0.2  # seconds between looks at whether a run is still wanted

_watchdogs: dict[bool, int] = {}  # in a session of its own? → the pipe to it
_lock = threading.Lock()
_unwanted: ContextVar[Callable[[], bool] | None] = ContextVar("unwanted", default=None)


class Cancelled(BaseException):
    """Stands for Ctrl-C in a thread, which receives no signal."""


@contextlib.contextmanager
def cancellable(unwanted: Callable[[], bool]) -> Iterator[None]:
    """End any program that runs inside, and raise `Cancelled`, once `unwanted()` is true."""
    token = _unwanted.set(unwanted)
    try:
        yield
    finally:
        _unwanted.reset(token)


def remove_if_killed(folder: Path, wanted: bool = True) -> None:
    """Have `folder` removed when this process ends, however it does; or no longer."""
    if os.name == "posix" and not is_guarded():  # the watchdog is a program too
        with contextlib.suppress(OSError):
            _tell(True, wanted, f"/{os.fsencode(folder).hex()}")


def run_program(
    arguments: Sequence[str],
    folder: Path,
    env: Mapping[str, str],
    log: IO[bytes],
    timeout: float | None,
) -> int | None:
    """Return the exit status (minus the signal's number after a signal), or None on a time-out.

    Raises OSError if the program cannot start.
    """
    if os.name != "posix":
        raise OSError(0, "nirb runs external programs on Linux and macOS only; on Windows, use WSL")
    unwanted = _unwanted.get()
    if unwanted and unwanted():
        raise Cancelled
    process = None
    with contextlib.ExitStack() as watch:
        try:
            # Otherwise an interrupt could leave the program running unrecorded.
            with uninterrupted():
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    env=env,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
                watch.enter_context(_watched(process.pid))
            with _deadline(process, timeout, unwanted) as late:
                status = process.wait()
            if unwanted and status:
                time.sleep(_POLL if status < 0 else 0)  # Ctrl-C may reach the program first
                if unwanted():
                    raise Cancelled
            return None if late.is_set() else status
        except BaseException:
            if process:
                _end(process)
            raise
        finally:
            if process:  # what it left in the background
                watchdog.signal_group(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def _deadline(
    process: subprocess.Popen[bytes], timeout: float | None, unwanted: Callable[[], bool] | None
) -> Iterator[threading.Event]:
    """End `process` from a thread, since `wait(timeout)` polls and returns up to 50 ms late."""
    late, ended = threading.Event(), threading.Event()
    if timeout is None and unwanted is None:
        yield late
        return
    deadline = time.monotonic() + (threading.TIMEOUT_MAX if timeout is None else timeout)

    def watch() -> None:
        while not ended.wait(min(deadline - time.monotonic(), _POLL)):
            if time.monotonic() >= deadline:
                late.set()
            if late.is_set() or (unwanted and unwanted()):
                _end(process)
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield late
    finally:
        ended.set()
        watcher.join()


def _end(process: subprocess.Popen[bytes]) -> None:
    """End the program's process group, and the descendants that have left it."""
    import psutil

    family = []
    try:
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
        watchdog.signal_group(process.pid, signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(watchdog.GRACE)
    finally:
        watchdog.signal_group(process.pid, signal.SIGKILL)
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.kill()
        process.wait()


@contextlib.contextmanager
def _watched(group: int) -> Iterator[None]:
    # The watchdog in its own session survives a kill of nirb's group. Ctrl-C interrupts only the
    # main thread, so other threads add one that stays in nirb's group and hears it.
    kinds = [True] if threading.current_thread() is threading.main_thread() else [True, False]
    try:
        for detached in kinds:
            _tell(detached, True, str(group))
        yield
    finally:
        for detached in kinds:
            _tell(detached, False, str(group))


def _tell(detached: bool, watch: bool, name: str) -> None:
    with _lock:
        if detached not in _watchdogs:
            if not watch:
                return
            _watchdogs[detached] = _start_watchdog(detached)
        try:
            os.write(_watchdogs[detached], f"{'+' if watch else '-'}{name}\n".encode())
        except BrokenPipeError:  # it was killed; the next call starts another
            os.close(_watchdogs.pop(detached))


def _start_watchdog(detached: bool) -> int:
    theirs, ours = os.pipe()
    launcher = subprocess.Popen(
        [sys.executable, "-I", "-S", watchdog.__file__],
        cwd="/",
        stdin=theirs,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=detached,
    )
    os.close(theirs)
    threading.Thread(target=launcher.wait, daemon=True).start()
    return ours


def _forget_watchdogs() -> None:
    """A forked child must not hold its parent's pipes open."""
    global _lock
    _lock = threading.Lock()
    while _watchdogs:
        os.close(_watchdogs.popitem()[1])


if os.name == "posix":
    os.register_at_fork(after_in_child=_forget_watchdogs)
