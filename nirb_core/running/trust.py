"""A model that is not trusted starts no program, whichever plugin it names.

A model file is data, but its options say what a plugin does. Plugins need not declare that they
start programs: the interpreter reports each attempt, as an audit event, in time to refuse it.
This guards against what a model asks a well-meaning plugin to run. It is no sandbox for the
plugin's code.
"""

import functools
import shlex
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.errors import InputError
from nirb_core.protocols.recipes import Component

ADVICE = "If you trust this model, add --trust (in Python: load(path, trust=True))."

# Each event that starts a program → which of its arguments is the command.
_STARTS = {
    **{"subprocess.Popen": 1, "os.system": 0, "os.exec": 1, "os.posix_spawn": 1},
    **{"os.spawn": 2, "os.startfile": 0, "pty.spawn": 0},
}
# Libraries ask the system about itself through these, and as they load: no model has a say in it.
_PROBES = ("ctypes.util", "platform")
_INSTALLED = {"site-packages", "dist-packages"}

_subject: ContextVar[str | None] = ContextVar("untrusted", default=None)
_threads: "weakref.WeakKeyDictionary[threading.Thread, str]" = weakref.WeakKeyDictionary()
_attempts: dict[str, list[list[str]]] = {}  # for each subject, a list for each open guard


class UntrustedError(InputError):
    """A model that is not trusted has tried to start a program."""


class _Refused(BaseException):
    """Passes the handlers of a plugin that would try another way, or word another error."""


@attrs.frozen
class Untrusted(Component):
    """A solver that may start no program, here or on a worker. `subject` names it in the error."""

    subject: str


class _Guarded:
    """Stands for a component other than a solver, and calls its methods under the guard."""

    def __init__(self, value: object, subject: str) -> None:
        self._value, self._subject = value, subject

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        with no_programs(self._subject):
            member = getattr(self._value, name)
        return no_programs(self._subject)(member) if callable(member) else member

    def __repr__(self) -> str:
        return repr(self._value)

    def __reduce__(self) -> tuple[Any, ...]:
        return guarded, (self._value, self._subject)


def guarded(value: object, subject: str) -> Any:
    """A stand-in for `value` that starts no program. Its class has the same name, for messages."""
    return type(type(value).__name__, (_Guarded,), {})(value, subject)


def guard(solver: Component) -> AbstractContextManager[None]:
    """What every call into a solver must lie in."""
    return no_programs(solver.subject) if isinstance(solver, Untrusted) else nullcontext()


def is_guarded() -> bool:
    return _guarded_subject() is not None


@contextmanager
def no_programs(subject: str) -> Iterator[None]:
    """Raise `UntrustedError` if the code inside, or a thread of its own, would start a program."""
    _listen()
    commands: list[str] = []
    _attempts.setdefault(subject, []).append(commands)
    token = _subject.set(subject)
    try:
        yield
    except (Exception, _Refused):
        if not commands:
            raise
    finally:
        _subject.reset(token)
        _attempts[subject][:] = [other for other in _attempts[subject] if other is not commands]
    if commands:
        raise UntrustedError(f"{subject} starts an external program:\n  {commands[0]}\n{ADVICE}")


@functools.cache
def _listen() -> None:
    """Python 3.11 has no audit event for a new thread, nor for a process that it spawns."""
    from multiprocessing.process import BaseProcess

    sys.addaudithook(_audit)
    start_thread, start_process = threading.Thread.start, BaseProcess.start

    def start_guarded(self: threading.Thread) -> None:
        if subject := _guarded_subject():
            _threads[self] = subject
        start_thread(self)

    def start_if_trusted(self: BaseProcess) -> None:
        _refuse("a Python process, which could start any other")
        start_process(self)

    threading.Thread.start = start_guarded  # type: ignore[method-assign]
    BaseProcess.start = start_if_trusted  # type: ignore[method-assign]


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _STARTS:
        command = arguments[_STARTS[event]]
        words = command if isinstance(command, list | tuple) else [command]
        _refuse(shlex.join(map(str, words)))


def _refuse(command: str) -> None:
    if (subject := _guarded_subject()) and not _is_probe():
        for commands in _attempts[subject]:
            commands.append(command)
        raise _Refused


def _guarded_subject() -> str | None:
    """A thread that a plugin started is guarded whenever that plugin is being called."""
    subject = _subject.get() or _threads.get(threading.current_thread())
    return subject if subject and _attempts[subject] else None


def _is_probe() -> bool:
    """Whether a library's own enquiry lies between the guarded call and the program."""
    import traceback

    for frame, _ in traceback.walk_stack(None):
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if module in _PROBES:
            return True
        if code.co_name == "<module>":
            return not _INSTALLED.isdisjoint(Path(code.co_filename).parts)
        if module.startswith("nirb_core.") and module != __name__:
            break
    return False
