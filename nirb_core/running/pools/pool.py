"""Where work runs: what every pool offers, and the pool that is this process."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import attrs

from nirb_core.protocols.recipes import Component

POLL = 0.2  # seconds to wait for an answer, before other work is looked at


@attrs.frozen
class Crash:
    """The answer of a task whose worker died."""

    cause: str


class Pool(Protocol):
    """Runs `task(solver, *arguments)`, and hands back each answer under its `tag`."""

    @property
    def local(self) -> bool:
        """Whether tasks see this machine's files."""

    def capacity(self) -> int:
        """How many tasks may be out at once."""

    def submit(
        self, tag: Any, task: Callable[..., Any], solver: Component, *arguments: Any
    ) -> None: ...

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        """The next tag and answer, or None after `timeout`. Raises what the task raised."""

    def cancel(self) -> None:
        """Drop the tasks that are out. The pool stays usable."""

    def close(self) -> None: ...


class InProcess:
    """Runs each task as it is submitted."""

    local = True

    def __init__(self) -> None:
        self._answers: deque[tuple[Any, Any]] = deque()

    def capacity(self) -> int:
        return 1

    def submit(
        self, tag: Any, task: Callable[..., Any], solver: Component, *arguments: Any
    ) -> None:
        self._answers.append((tag, task(solver, *arguments)))

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        return self._answers.popleft() if self._answers else None

    def cancel(self) -> None:
        self._answers.clear()

    close = cancel
