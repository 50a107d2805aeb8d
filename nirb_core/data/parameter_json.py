"""Spaces and points as JSON values. For real parameters, the form is that of the first release."""

from collections.abc import Mapping
from typing import Any

from nirb_core.data.kinds import Choice, Integer, Kind, SignalRange
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.data.signal import Signal


def space_to_json(space: ParameterSpace) -> dict[str, Any]:
    """`ranges` and `log`. A kind is written as in a study's table [parameters]."""
    ranges = {name: _kind_to_json(kind) for name, kind in space.ranges.items()}
    return {"ranges": ranges, "log": sorted(space.log)}


def space_from_json(about: Mapping[str, Any]) -> ParameterSpace:
    ranges = {name: _kind_from_json(entry) for name, entry in about["ranges"].items()}
    return ParameterSpace(ranges, about["log"])


def point_to_json(mu: Point) -> dict[str, Any]:
    return {name: _value_to_json(value) for name, value in mu.items()}


def point_from_json(about: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `point_to_json`. `checked_point` then holds it against its space."""
    return {name: Signal(**x) if isinstance(x, Mapping) else x for name, x in about.items()}


def _value_to_json(value: Any) -> Any:
    if isinstance(value, Signal):
        return {"times": value.times.tolist(), "values": value.values.tolist()}
    return value if isinstance(value, int | str) else float(value)


def _kind_to_json(kind: Kind) -> Any:
    if isinstance(kind, Choice):
        return {"choices": list(kind.choices)}
    if isinstance(kind, Integer):
        return {"range": [kind.low, kind.high], "integer": True}
    if isinstance(kind, SignalRange):
        signal = {"duration": kind.duration, "shortest": kind.shortest}
        return {"range": [kind.low, kind.high], "signal": signal}
    return list(kind)


def _kind_from_json(entry: Any) -> Any:
    if not isinstance(entry, Mapping):
        return entry
    if "choices" in entry:
        return Choice(entry["choices"])
    low, high = entry["range"]
    return SignalRange(low, high, **entry["signal"]) if "signal" in entry else Integer(low, high)
