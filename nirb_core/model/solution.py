"""One predicted solution, as the parts of nirb hand it to each other."""

from collections.abc import Mapping

import attrs

from nirb_core.data.arrays import Floats
from nirb_core.data.parameters import Point
from nirb_core.model.fields import FineSpace
from nirb_core.model.verdict import Errors


@attrs.frozen(eq=False)
class Solution:
    """Field f at `mu` is `space.fields[f].expand(coordinates[f])`; those are `(times, size)`.

    Every output is linear in the coordinates, through `space`.
    """

    mu: Point
    coordinates: Mapping[str, Floats]
    estimate: Errors
    space: FineSpace
