"""Inside a worker process on this machine."""

import contextlib
import ctypes
import os
import signal
import sys
import threading
import time
import warnings
from typing import Any

from nirb_core.data.errors import NirbWarning
from nirb_core.running.pools.packed_solver import deliver

_PR_SET_PDEATHSIG = 1


def begin(parent: int) -> None:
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


def work(*call: Any) -> tuple[Any, list[str]]:
    """A task's answer, and the texts of its NirbWarnings. SIGTERM unwinds it, and ends us."""
    signal.signal(signal.SIGTERM, _unwind)
    try:
        with warnings.catch_warnings(record=True) as caught:
            answer = deliver(*call)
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


def replayed(answer: Any, messages: list[str]) -> Any:
    """In the parent: what `work` returned, as if the task had run here."""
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
