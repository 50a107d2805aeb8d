"""The states that components fit: checking them, and keeping several in one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import State, seal
from nirb_core.data.errors import NirbError


def checked_state(state: object, owner: object) -> State:
    """A read-only copy of what `owner` has fitted, if a model file can hold it."""
    if not isinstance(state, Mapping):
        raise NirbError(f"{owner!r}.fit returned {type(state).__name__}, not a mapping")
    arrays = {key: seal(np.array(value, order="C")) for key, value in state.items()}
    for key, array in arrays.items():
        if not isinstance(key, str) or array.dtype.kind not in "fiubc":
            raise NirbError(f"the state {key!r} of {owner!r} is not a named array of numbers")
        if np.isnan(array).any():
            raise NirbError(f"the state {key!r} of {owner!r} holds NaN")
    return arrays


def prefixed(prefix: str, state: State) -> dict[str, NDArray[Any]]:
    return {f"{prefix}/{key}": array for key, array in state.items()}


def under(prefix: str, state: State) -> dict[str, NDArray[Any]]:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {key.removeprefix(start): a for key, a in state.items() if key.startswith(start)}
