"""Locks that keep trainings which share a store from solving one run twice.

That is all they are for: entries are written atomically, so a lock that is wrongly broken costs
only a repeated run. The system's locks, and so filelock's, do not reach across hosts on every file
system, and may outlive a host that dies. A lock here is a file that names its holder, who touches
it for as long as it lives.
"""

import contextlib
import os
import platform
import threading
import time
from pathlib import Path

from nirb_core.data.errors import NirbError

HEARTBEAT = 2.0  # seconds between a holder's touches
SILENCE = 20.0  # seconds without one, by our own clock, after which the holder counts as dead
_SKEW = 600.0  # more than the clocks of two hosts differ by
_UNWRITTEN = 2.0  # more than it takes a holder to write its name

_held: set[Path] = set()
_last_change: dict[Path, tuple[int, float]] = {}  # a lock's time stamp, and when we first saw it
_mutex = threading.Lock()
_heart: threading.Thread | None = None


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path

    def release(self) -> None:
        with _mutex:
            _held.discard(self._path)
            with contextlib.suppress(OSError):
                if _holder(self._path) == (os.getpid(), platform.node()):
                    self._path.unlink()


def claim(entry: Path) -> Lock | None:
    """Lock an entry, unless a training that is alive has."""
    global _heart
    path = _lock_of(entry)
    with _mutex:
        if path in _held:
            return None
        if not _create(path):
            if _is_alive(path):
                return None
            try:
                path.unlink(missing_ok=True)
            except OSError:  # another user's, in a sticky folder: go on without
                return Lock(path)
            if not _create(path):
                return None
        _held.add(path)
        _last_change.pop(path, None)
        if not (_heart and _heart.is_alive()):
            _heart = threading.Thread(target=_beat, name="nirb-locks", daemon=True)
            _heart.start()
    return Lock(path)


def holder_of(entry: Path) -> str:
    """Who has locked an entry, in words."""
    holder = _holder(_lock_of(entry))
    return f"process {holder[0]} on {holder[1]}" if holder else "unknown"


def _lock_of(entry: Path) -> Path:
    return entry.with_name(f".{entry.name}.lock")


def _create(path: Path) -> bool:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{os.getpid()}\n{platform.node()}\n")
    except FileExistsError:
        return False
    except OSError as error:
        raise NirbError(f"cannot write to the run store {path.parent}: {error.strerror}") from error
    with contextlib.suppress(OSError):
        path.chmod(0o644)  # whatever the umask, other users must see whose it is
    return True


def _holder(path: Path) -> tuple[int, str] | None:
    try:
        pid, host, *_ = path.read_text("utf-8").split("\n")
        return int(pid), host
    except (OSError, ValueError):
        return None


def _is_alive(path: Path) -> bool:
    import psutil

    try:
        status = path.stat()
    except OSError:
        return False
    age, holder = time.time() - status.st_mtime, _holder(path)
    if holder and holder[1] == platform.node():
        try:
            process = psutil.Process(holder[0])
            # A process that began after the last touch has only inherited the number. Its start
            # is known to a second.
            inherited = holder[0] == os.getpid() or process.create_time() > status.st_mtime + 2
            if inherited or process.status() == psutil.STATUS_ZOMBIE:
                return False
            if process.status() == psutil.STATUS_RUNNING:
                return True  # a solver that holds the interpreter's lock stops the touches
        except psutil.AccessDenied:
            pass
        except (psutil.Error, ValueError, OverflowError):
            return False
    if age > (_SKEW if status.st_size else _UNWRITTEN):
        return False
    if _last_change.get(path, (None,))[0] != status.st_mtime_ns:
        _last_change[path] = status.st_mtime_ns, time.monotonic()
    return time.monotonic() - _last_change[path][1] < SILENCE


def _beat() -> None:
    global _heart
    while True:
        time.sleep(HEARTBEAT)
        with _mutex:
            if not _held:
                _heart = None
                return
            for path in _held:
                with contextlib.suppress(OSError):
                    os.utime(path)


def _forget() -> None:
    """A forked child holds none of its parent's locks."""
    global _mutex
    _mutex = threading.Lock()
    _held.clear()


if os.name == "posix":
    os.register_at_fork(after_in_child=_forget)
