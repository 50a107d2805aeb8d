"""Choices and integers in a fit: the real parameters are fitted for each combination of them."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import levels_of
from nirb_core.data.errors import InputError
from nirb_core.data.kinds import Choice, Integer
from nirb_core.data.parameters import ParameterSpace, Point

MOST_COMBINATIONS = 200  # each costs a fit


def discrete(space: ParameterSpace, fixed: Point) -> dict[str, Choice | Integer]:
    """Those that are to be fitted."""
    for name in space.loads.keys() - fixed.keys():
        raise InputError(f"the load {name!r} cannot be fitted: give it as fixed")
    kinds = {n: k for n, k in space.ranges.items() if isinstance(k, Choice | Integer)}
    kinds = {name: kind for name, kind in kinds.items() if name not in fixed}
    if (count := math.prod(len(levels_of(kind)) for kind in kinds.values())) > MOST_COMBINATIONS:
        raise InputError(
            f"{', '.join(kinds)} have {count:,} combinations, and at most {MOST_COMBINATIONS} can "
            "be tried: fix some of them"
        )
    return kinds


def best_levels(
    kinds: Mapping[str, Choice | Integer], misfit: Callable[[Point], Floats], blur: float
) -> tuple[dict[str, Any], list[str]]:
    """The combination of the least `misfit`, and the names that differ in one that is as good.

    That is one within two deviations of the noise, and within the `blur` of the model's own error.
    """
    each = itertools.product(*map(levels_of, kinds.values()))
    combinations = [dict(zip(kinds, levels, strict=True)) for levels in each]
    misfits = [misfit(combination) for combination in combinations]
    norms = np.nan_to_num(np.linalg.norm(misfits, axis=1), nan=np.inf)
    best, least = combinations[norms.argmin()], norms.min()
    allowed = math.hypot(least, blur, 2 * least / math.sqrt(len(misfits[0])))
    rivals = [other for other, norm in zip(combinations, norms, strict=True) if norm <= allowed]
    return best, [name for name in kinds if any(other[name] != best[name] for other in rivals)]
