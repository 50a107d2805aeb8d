"""A child process in which vtk reads files, since altered bytes can crash that library.

It starts at the first call, and serves all later ones. It ends with this process.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from nirb_core.data.errors import InputError, NirbError

T = TypeVar("T")

# vtk can loop for ever on a damaged file. It reads a sound one at least ten times faster than this.
_SECONDS, _BYTES_A_SECOND = 30, 1e6
_LOCK = threading.Lock()
_children: dict[int, Any] = {}  # by their parent, since a fork must not share one


def call(function: Callable[..., T], *arguments: Any, size: int) -> T:
    """`function(*arguments)` in the child, for files of `size` bytes. Paths must be absolute."""
    seconds = _SECONDS + size / _BYTES_A_SECOND
    with _LOCK:
        # An earlier file may have damaged a used child, so only a new one's crash counts.
        for used in (True, False) if os.getpid() in _children else (False,):
            child = _children[os.getpid()] if used else _start()
            try:
                pickle.dump((function, arguments, seconds), child.stdin)
                child.stdin.flush()
                value, error = pickle.load(child.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                _stop()
                if sys.platform != "win32" and child.returncode == -signal.SIGPROF:
                    raise InputError(
                        f"it is damaged: the vtk library had not read it after {seconds:.0f} s"
                    ) from None
                continue
            except BaseException:  # after an interrupt, the answer would go to the next call
                _stop()
                raise
            if error:
                raise error
            return value  # type: ignore[no-any-return]
    raise InputError("it is damaged: the vtk library crashed on reading it")


def _start() -> Any:
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    try:
        child: Any = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=nowhere, env=environment
        )
        _children[os.getpid()] = child
        pickle.load(child.stdout)
    except BaseException as error:
        _stop()
        if isinstance(error, OSError | EOFError):
            raise NirbError(f"cannot start {' '.join(command)}, which runs vtk") from error
        raise
    return child


@atexit.register
def _stop() -> None:
    if child := _children.pop(os.getpid(), None):
        child.kill()
        with suppress(OSError), child:
            pass


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # vtk prints to both
    answer: tuple[Any, Exception | None] = None, None
    while True:
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        answer = None, None
        try:
            function, arguments, seconds = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        if sys.platform != "win32":  # the signal ends this process, after that much processor time
            signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            answer = function(*arguments), None
        except Exception as error:
            answer = None, error


if __name__ == "__main__":
    _serve()
