"""Run one external program so that neither it nor its children outlive the call."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

from nirb_core.running.external import watchdog
from nirb_core.running.signals import uninterrupted

_watchdogs: dict[bool, int] = {}  # in a session of its own? → the pipe to it
_lock = threading.Lock()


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
    process = None
    with contextlib.ExitStack() as watch:
        try:
            with uninterrupted():  # or the program could start, and nobody know of it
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
            with _deadline(process, timeout) as late:
                status = process.wait()
            return None if late.is_set() else status
        except BaseException:
            if process:
                _end(process)
            raise
        finally:
            if process:  # what it left in the background
                watchdog.signal_group(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def _deadline(process: subprocess.Popen[bytes], timeout: float | None) -> Iterator[threading.Event]:
    """End `process` from a timer, since `wait(timeout)` polls and returns up to 50 ms late."""
    late = threading.Event()
    if timeout is None:
        yield late
        return

    def expire() -> None:
        late.set()
        _end(process)

    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), expire)
    timer.daemon = True
    timer.start()
    try:
        yield late
    finally:
        timer.cancel()
        timer.join()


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
            _tell(detached, group)
        yield
    finally:
        for detached in kinds:
            _tell(detached, -group)


def _tell(detached: bool, group: int) -> None:
    with _lock:
        if detached not in _watchdogs:
            _watchdogs[detached] = _start_watchdog(detached)
        try:
            os.write(_watchdogs[detached], b"%d\n" % group)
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
