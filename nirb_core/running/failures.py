"""How failures are worded: a run's, all those of a design, and an unexpected exception."""

from collections.abc import Sequence

from nirb_core.data.errors import NirbError, SolverError
from nirb_core.data.parameters import Point, show

_IN_FULL = 3  # with their logs, a screenful; the others get their first line
_LISTED = 50  # of a sweep's thousands; the rest are counted


def failed(mu: Point, cause: str) -> str:
    return f"the run at {show(mu)} failed: {cause}"


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, NirbError) else f"{type(error).__name__}: {error}"


def unforeseen(error: Exception) -> str:
    """Name the plugin that an exception came through, or else the line that raised it."""
    import traceback

    from nirb_core.protocols.registry import installed

    plugins = {
        getattr(registration.value, "__module__", "").partition(".")[0]: registration.plugin
        for registration in installed().registrations
        if registration.package != "nirb-core" and callable(registration.value)
    }
    frames = [
        (plugins.get(frame.f_globals.get("__name__", "").partition(".")[0]), frame.f_code, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    plugin, code, line = next((frame for frame in reversed(frames) if frame[0]), frames[-1])
    source = f"the plugin {plugin} failed with" if plugin else "unforeseen"
    return f"{source} {cause_of(error)}\nIt was raised at {code.co_filename}, line {line}"


def listing(messages: Sequence[str], total: int, most: int = _LISTED) -> str:
    """The failures among `total` runs, of which the first `most` are named."""
    lines = [m if i < _IN_FULL else m.splitlines()[0] for i, m in enumerate(messages[:most])]
    if len(messages) > most:
        lines.append(f"and {len(messages) - most} more")
    items = "".join("\n- " + line.replace("\n", "\n  ") for line in lines)
    return f"{len(messages)} of {total} runs failed:{items}"


def combined(
    messages: Sequence[str], total: int, advice: str = "", most: int = _LISTED
) -> SolverError:
    return SolverError(f"{listing(messages, total, most)}\n{advice}".rstrip())
