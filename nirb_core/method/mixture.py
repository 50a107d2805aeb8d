"""The chosen methods at work: each field is the weighted sum of their predictions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State, seal
from nirb_core.data.errors import InputError, NirbError, call_plugin
from nirb_core.data.fitting import Inputs
from nirb_core.method.estimate import distance_spread
from nirb_core.protocols.components import Method


@attrs.frozen(eq=False)
class Part:
    """A method's part in one field: its `weight`, in the coordinates from `start` to `stop`.

    `gain` `(2,)` is its typical left-out error for a unit of its spread, times the weight. It makes
    the spreads of different methods comparable, so that they can be added.
    """

    weight: float
    start: int
    stop: int
    gain: Floats


@attrs.frozen(eq=False)
class FittedMethod:
    """A method's name, `needs` and `state`, and its part in each field that uses it."""

    name: str
    needs: tuple[str, ...]
    state: Mapping[str, Any]
    parts: Mapping[str, Part]


class Mixture:
    """`methods` holds the object behind each name; `cube` is that of the estimator."""

    def __init__(
        self, fitted: Sequence[FittedMethod], methods: Mapping[str, Method], cube: State
    ) -> None:
        self._cube, self._sizes = cube, dict[str, int]()
        self._each = [(f, methods[f.name], prepared(methods[f.name], f.state)) for f in fitted]
        for name, part in (item for each in fitted for item in each.parts.items()):
            self._sizes[name] = max(self._sizes.get(name, 0), part.stop)

    def predict(
        self, inputs: Inputs, novelty: Floats | None = None
    ) -> tuple[dict[str, Floats], Floats]:
        """Each field's coordinates `(runs, times, size)`, and the spreads `(runs, fields, 2)`.

        The `novelty` `(runs, fields)` of the coarse runs is the spread of a method that gives none.
        """
        shape, coordinates = (len(inputs), len(inputs.times)), dict[str, Floats]()
        spreads = np.zeros((len(inputs), len(inputs.fields), 2))
        for fitted, method, state in self._each:
            own, spread = predicted(method, state, inputs)
            for name, part in fitted.parts.items():
                if np.iscomplexobj(alpha := own.get(name, ())):
                    raise NirbError(f"{method!r} returned complex coordinates; they must be real")
                alpha = np.asarray(alpha, float)
                if alpha.shape != (expected := (*shape, part.stop - part.start)):
                    raise NirbError(f"{method!r} returned the shape {alpha.shape}, not {expected}")
                if part.weight == 1 and expected[2] == self._sizes[name]:
                    coordinates[name] = alpha
                else:
                    whole = coordinates.setdefault(name, np.zeros((*shape, self._sizes[name])))
                    whole[..., part.start : part.stop] += part.weight * alpha
                f, s = inputs.fields.index(name), spread.get(name)
                if s is None and novelty is not None:
                    s = novelty[:, f]
                elif s is None:
                    s = distance_spread(self._cube, inputs.parameters)
                elif np.min(s) < 0:
                    raise NirbError(f"{method!r} returned a negative spread")
                spreads[:, f] += part.gain * np.reshape(s, (shape[0], -1))
                if not math.isfinite(alpha.sum() + spreads.sum()):
                    raise InputError(
                        f"{method!r} returned NaN or infinity: the coarse run's values may be far "
                        "too large, so that the prediction overflows"
                    )
        return {name: seal(coordinates[name]) for name in inputs.fields}, spreads

    def offered(self, member: str) -> Any:
        """What an optional member of the only method gives for its state; else None."""
        (_, method, state), *others = self._each
        return None if others or not hasattr(method, member) else call_plugin(method, member, state)


def predicted(
    method: Method, state: Any, inputs: Inputs
) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """The coordinates and the spreads, by field."""
    result = call_plugin(method, "predict", state, inputs)
    pair = isinstance(result, tuple) and len(result) == 2
    if not (pair and all(isinstance(each, Mapping) for each in result)):
        raise NirbError(
            f"{method!r} must return two mappings by field from predict(): the coordinates and "
            "the spreads. The second may be empty"
        )
    return result[0], result[1]


def prepared(method: Method, state: Mapping[str, Any]) -> Any:
    return call_plugin(method, "prepare", state) if hasattr(method, "prepare") else state
