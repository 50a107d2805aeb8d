"""An FMU's variables, which its XML and its C both list."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from nirb_core.data.errors import InputError
from nirb_core.data.kinds import Choice, Integer, ends_of
from nirb_core.model.stepping.twin import Twin


class Variable(NamedTuple):
    """`causality` and `type` are the standard's words. A text's numbers count its `choices`."""

    name: str
    causality: str
    type: str = "Real"
    start: float = 0
    low: float = 0
    high: float = 0
    choices: tuple[Any, ...] = ()


def variables_of(twin: Twin, outputs: Sequence[str]) -> list[Variable]:
    """The parameters, then the loads in the system's order, then the outputs."""
    ranges = twin.space.ranges
    variables = [
        *(_parameter(name, kind) for name, kind in ranges.items() if name not in twin.starts),
        *(Variable(n, "input", "Real", x, *ends_of(ranges[n])) for n, x in twin.starts.items()),
        *(Variable(name, "output") for name in outputs),
    ]
    for name in (name for name in outputs if name in ranges):
        raise InputError(f"in an FMU, an output and a parameter cannot both be named {name!r}")
    for name in (each.name for each in variables if not each.name.isprintable()):
        raise InputError(f"a name in an FMU must be one line of printable text, not {name!r}")
    return variables


def _parameter(name: str, kind: Any) -> Variable:
    if isinstance(kind, Choice):
        choices = kind.choices
        if isinstance(choices[0], str):
            return Variable(name, "parameter", "String", 0, 0, len(choices) - 1, choices)
        return Variable(name, "parameter", "Real", choices[0], min(choices), max(choices), choices)
    low, high = ends_of(kind)
    if isinstance(kind, Integer):
        if max(-low, high) >= 2**31:
            raise InputError(f"an FMU's integers have 32 bits, too few for {name!r} in {kind}")
        return Variable(name, "parameter", "Integer", (low + high) // 2, low, high)
    return Variable(name, "parameter", "Real", (low + high) / 2, low, high)
