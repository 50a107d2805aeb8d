"""Progress bars on stderr, drawn only inside `showing`. Otherwise the library just logs."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger(__name__)

_SECONDS = 10  # between two lines of a log file
_shown = ContextVar("progress", default=False)


@contextmanager
def showing(wanted: bool = True) -> Iterator[None]:
    token = _shown.set(wanted or _shown.get())
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def track(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call as each of `total` pieces of work ends. Inner work draws no bar."""
    logger.info("%s: %d to do", label, total)
    if not (_shown.get() and total):
        yield lambda: None
        return
    if not sys.stderr.isatty():
        yield from _lines(label, total)
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description:<22}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        refresh_per_second=4,
    )
    task, token = bar.add_task(label, total=total), _shown.set(False)
    try:
        with bar:
            yield lambda: bar.advance(task)
    finally:
        _shown.reset(token)


def _lines(label: str, total: int) -> Iterator[Callable[[], None]]:
    """For a log file, where a bar would show only at its end."""
    start = shown = time.monotonic()
    done = 0

    def advance() -> None:
        nonlocal done, shown
        done += 1
        if done == total or time.monotonic() - shown > _SECONDS:
            shown = time.monotonic()
            sys.stderr.write(f"{label}: {done}/{total} after {shown - start:.0f} s\n")
            sys.stderr.flush()

    token = _shown.set(False)
    try:
        yield advance
    finally:
        _shown.reset(token)
