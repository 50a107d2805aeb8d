"""The least value of a cheap function under constraints, over real and discrete parameters.

The best of some Sobol points start SciPy's COBYQA, which needs no derivatives: a coarse solver's
files hold few digits, and a peak has kinks. Choices and integers move to any better neighbour.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.kinds import Choice, Integer
from nirb_core.data.parameters import ParameterSpace, Point, reals
from nirb_core.outputs.learning import unit_rows

# The objective, and then the constraints, which must be ≤ 0; each in units of its own spread.
Goal: TypeAlias = Callable[[Point], Floats]

_APART = 0.5  # of a range: a start that is nearer to a better one would find the same minimum
_FINEST = 3e-4  # of a range: the last radius of the trust region
_INSIDE = 1e-4  # by which constraints are tightened, so that COBYQA's own slack stays feasible


def merit(values: Floats) -> tuple[float, float]:
    """Smaller is better: first the violation, then the objective."""
    return float(values[1:].max(initial=0)), float(values[0])


def least(
    goal: Goal, space: ParameterSpace, pool: Sequence[Point], starts: int, radius: float
) -> Point:
    """From the best points of the `pool`, with first steps of this `radius` in the unit cube."""
    ranked = sorted(pool, key=lambda mu: merit(goal(mu)))[: 8 * starts]
    X, chosen = unit_rows(space, ranked), [0]
    for k in range(len(ranked)):
        if len(chosen) < starts and np.abs(X[chosen] - X[k]).max(axis=1, initial=0).min() > _APART:
            chosen.append(k)
    found = [_descent(goal, space, ranked[k], radius) for k in chosen]
    tried = {_levels(space, mu) for mu in found}
    while True:
        best = min(found, key=lambda mu: merit(goal(mu)))
        if not (
            others := [mu for mu in _neighbours(space, best) if _levels(space, mu) not in tried]
        ):
            return best
        tried |= {_levels(space, mu) for mu in others}
        found += [_descent(goal, space, mu, radius) for mu in others]


def _descent(goal: Goal, space: ParameterSpace, start: Point, radius: float) -> Point:
    from scipy.optimize import NonlinearConstraint, minimize

    if not (ranges := {name: (a, b) for name, (a, b) in reals(space).items() if a < b}):
        return start
    free, seen = ParameterSpace(ranges, space.log & set(ranges)), [start]

    def values(x: Floats) -> Floats:
        seen.append({**start, **free.from_unit(x.clip(0, 1)[None])[0]})
        return goal(seen[-1])

    limits = NonlinearConstraint(lambda x: values(x)[1:], -np.inf, -_INSIDE)
    minimize(
        lambda x: values(x)[0],
        unit_rows(free, [start])[0].clip(0, 1),
        method="COBYQA",
        bounds=[(0, 1)] * len(ranges),
        constraints=[limits] if len(goal(start)) > 1 else [],
        options={
            "initial_tr_radius": radius,
            "final_tr_radius": _FINEST,
            "maxfev": 30 * (len(ranges) + 1),
        },
    )
    return min(seen, key=lambda mu: merit(goal(mu)))


def _levels(space: ParameterSpace, mu: Point) -> tuple[object, ...]:
    return tuple(mu[n] for n, kind in space.ranges.items() if isinstance(kind, Choice | Integer))


def _neighbours(space: ParameterSpace, mu: Point) -> Iterator[Point]:
    """Each other choice; and integers at the distances 1, 4, 16 and so on."""
    for name, kind in space.ranges.items():
        if isinstance(kind, Choice):
            yield from ({**mu, name: choice} for choice in kind.choices)
        elif isinstance(kind, Integer):
            steps = [4**k for k in range(((kind.high - kind.low).bit_length() + 1) // 2)]
            levels = (mu[name] + sign * step for step in steps for sign in (-1, 1))
            yield from ({**mu, name: n} for n in levels if kind.low <= n <= kind.high)
