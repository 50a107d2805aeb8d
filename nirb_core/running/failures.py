"""One message for all the runs that failed."""

from collections.abc import Sequence

from nirb_core.data.errors import SolverError

_IN_FULL = 3  # the others get their first line
_LISTED = 50


def listing(messages: Sequence[str], total: int) -> str:
    lines = [m if i < _IN_FULL else m.splitlines()[0] for i, m in enumerate(messages[:_LISTED])]
    if len(messages) > _LISTED:
        lines.append(f"and {len(messages) - _LISTED} more")
    items = "".join("\n- " + line.replace("\n", "\n  ") for line in lines)
    return f"{len(messages)} of {total} runs failed:{items}"


def combined(messages: Sequence[str], total: int, advice: str = "") -> SolverError:
    return SolverError(f"{listing(messages, total)}\n{advice}".rstrip())
