"""How a check states an invariant, calls a component, and reports what broke."""

import copy
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
from scipy import sparse

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError
from nirb_core.protocols.recipes import Component, as_component

TOLERANCE = 1e-6  # far above round-off, far below a mistake

STATELESS = "keeps no hidden state"
_UNCHANGED = "leaves its inputs unchanged"
_T = TypeVar("_T")


class ConformanceError(AssertionError):
    """A component broke the `invariant`; `example` holds the smallest input found to show it."""

    def __init__(self, invariant: str, detail: str) -> None:
        super().__init__(invariant, detail)
        self.invariant, self.detail = invariant, detail
        self.component = "the component"
        self.example: Mapping[str, Any] = {}

    def __str__(self) -> str:
        lines = [f'{self.component} breaks the invariant "{self.invariant}": {self.detail}']
        if self.example:
            lines.append("Smallest example found:")
        with np.printoptions(precision=4, threshold=24, edgeitems=2, linewidth=90):
            for name, value in self.example.items():
                lines.append(textwrap.indent(f"{name} = {_shown(value)}", "    "))
        return "\n".join(lines)


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return str(value) if value.ndim < 2 else "\n" + textwrap.indent(str(value), "    ")
    arrays = (name for name in ("parameters", "runs", "coarse", "fine") if hasattr(value, name))
    return repr(value) + "".join(
        f"\n.{name} = {_shown(np.asarray(getattr(value, name)))}" for name in arrays
    )


def require(holds: object, invariant: str, detail: str) -> None:
    if not holds:
        raise ConformanceError(invariant, detail)


def component(kind: str, value: object) -> Component:
    try:
        return as_component(kind, value)
    except InputError as error:
        raise ConformanceError("has the protocol's methods", str(error)) from None


def attempt(method: Callable[..., _T], *arguments: Any) -> _T:
    """Call a component's method, which must not raise."""
    try:
        return method(*arguments)
    except (Exception, SystemExit) as error:
        if isinstance(error.__cause__, ConformanceError):  # from a component inside this one
            raise error.__cause__ from None
        wrote = isinstance(error, ValueError) and "is read-only" in str(error)
        raise ConformanceError(
            _UNCHANGED if wrote else "accepts every valid input",
            f"{getattr(method, '__name__', 'it')}() raised {type(error).__name__}: {error}",
        ) from error


def call(method: Callable[..., _T], *arguments: Any) -> _T:
    """Call a component's method, which must neither raise nor change its arguments."""
    before = _contents(arguments)
    result = attempt(method, *arguments)
    require(_contents(arguments) == before, _UNCHANGED, "it changed an argument; work on a copy")
    return result


def _contents(value: Any) -> object:
    """A copy that compares equal as long as `value` means the same."""
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if attrs.has(type(value)):
        value = attrs.asdict(value, recurse=False)
    if isinstance(value, Mapping):
        return {key: _contents(item) for key, item in value.items()}
    return [_contents(item) for item in value] if isinstance(value, list | tuple) else value


def fresh(value: _T) -> _T:
    """A copy that has seen none of the calls to come, as in another process; else `value`."""
    try:
        return copy.deepcopy(value)
    except Exception:
        return value


def gap(first: Any, second: Any) -> float:
    """The largest difference of two arrays, relative to their largest value."""
    if np.shape(first) != np.shape(second):
        return np.inf
    size = np.abs([first, second]).max(initial=0)
    return float(np.abs(np.subtract(first, second)).max() / size) if size else 0.0


def require_same(difference: float, invariant: str, what: str) -> None:
    amount = "in shape" if difference == np.inf else f"by {difference:.2g} of their size"
    require(difference <= TOLERANCE, invariant, f"{what} differ {amount}")


def require_finite(values: Any, what: str) -> None:
    require(np.isfinite(values).all(), "returns finite values", f"NaN or infinity in {what}")


def stored(state: Mapping[str, Floats]) -> dict[str, Floats]:
    """`state` as it comes back from a model file: read-only copies."""
    invariant, arrays = "has a state of plain arrays", {}
    require(isinstance(state, Mapping), invariant, f"fit() returned {type(state).__name__}")
    for name, value in state.items():
        require(isinstance(name, str) and name, invariant, f"the key {name!r} is no name")
        try:
            array = np.array(value, order="C")
        except ValueError as error:
            raise ConformanceError(invariant, f"state[{name!r}] is ragged") from error
        require(array.dtype.kind in "fiubc", invariant, f"state[{name!r}] is {value!r}")
        require(not np.isnan(array).any(), "returns finite values", f"NaN in state[{name!r}]")
        arrays[name] = seal(array)
    return arrays
