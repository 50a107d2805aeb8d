"""Bounds and conservation of a field: what users declare, and how values are made to keep it."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, unknown

_KEYS = ("bounds", "conserve")
_PASSES = 50  # each leaves only what the bounds cut off; a few are usually enough


@attrs.frozen
class Constraint:
    """Each component lies from `low` to `high`. With `conserve`, its integral is prescribed."""

    low: float = -math.inf
    high: float = math.inf
    conserve: bool = False

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def restore(self, values: Floats, weights: Floats, goals: Floats) -> Floats:
        """Clip `values` `(..., n, c)`, then bring `weights @ values` to `goals` `(..., c)`.

        Each value moves in proportion to the product of its distances from the bounds. So what was
        at a bound stays there, and a fraction changes only at its interface. If the bounds leave no
        room for a goal, they win.
        """
        u = self.clip(values)
        tolerance = 1e-13 * (np.abs(weights) @ np.abs(u) + np.abs(goals))
        for _ in range(_PASSES):
            deficit = goals - weights @ u
            if not (np.abs(deficit) > tolerance).any():
                break
            ahead = np.where(deficit[..., None, :] > 0, self.high - u, u - self.low)
            room = np.ones_like(u)
            for bound in filter(math.isfinite, (self.low, self.high)):
                room *= np.abs(u - bound)
            # Where all values are at a bound, those that can move towards the goal do so alike.
            room = np.where((weights @ room > 0)[..., None, :], room, ahead > 0)
            total = weights @ room
            u = self.clip(u + room * (deficit / np.where(total > 0, total, np.inf))[..., None, :])
        return u


def constraints_of(physics: object) -> dict[str, Constraint]:
    """Read `{field: {"bounds": (low, high), "conserve": True}}`. What asks nothing is dropped."""
    if physics is None:
        return {}
    if not isinstance(physics, Mapping) or not all(isinstance(name, str) for name in physics):
        raise InputError(f"physics must map each field's name to its rules, not {physics!r}")
    each = {name: _constraint(f"the physics of {name!r}", rules) for name, rules in physics.items()}
    return {name: constraint for name, constraint in each.items() if constraint != Constraint()}


def _constraint(what: str, rules: object) -> Constraint:
    if not isinstance(rules, Mapping):
        raise InputError(f"{what} must be a table of 'bounds' and 'conserve', not {rules!r}")
    for key in (key for key in rules if key not in _KEYS):
        raise InputError(f"{what}: {unknown('key', str(key), _KEYS)}")
    bounds, conserve = rules.get("bounds", (None, None)), rules.get("conserve", False)
    if not isinstance(conserve, bool | np.bool_):
        raise InputError(f"{what}: conserve must be true or false, not {conserve!r}")
    pair = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if isinstance(pair, list | tuple) and len(pair) == 2:
        ends = zip(pair, (-math.inf, math.inf), strict=True)
        low, high = (end if x is None else x for x, end in ends)
        if all(is_number(x) or (isinstance(x, float) and math.isinf(x)) for x in (low, high)):
            if not low < high:
                raise InputError(
                    f"{what}: the lower bound {low:g} is not below the upper, {high:g}"
                )
            return Constraint(float(low), float(high), bool(conserve))
    raise InputError(
        f"{what}: bounds must be two numbers, such as [0, 1] or [0, inf], not {bounds!r}"
    )
