"""An output as arithmetic on the coordinates of one instant, which Python and C both evaluate."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.outputs.evaluation import pointwise


@attrs.frozen(eq=False, repr=False)
class Formula:
    """An operation on `arguments`, whose result is `(sites, components)`. A number has one site.

    | `op` | `value` |
    |---|---|
    | "linear" | The matrix `(sites, components, L)` that multiplies the coordinates |
    | "number", "parameter" | The number; the name of the parameter or of the load |
    | "sum" | The weights `(sites,)` of a sum over the sites |
    | "max", "min" | None: they go over the sites |
    | One of an output's pointwise functions | For "index", the component |
    """

    op: str
    arguments: tuple["Formula", ...] = ()
    value: Any = None
    sites: int = 1
    components: int = 1

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return int(np.size(self.value)) + sum(argument.size for argument in self.arguments)

    def component(self, k: int) -> "Formula":
        """Of a formula with one site."""
        if self.op == "linear":
            return Formula("linear", (), self.value[:, k : k + 1])
        return Formula("index", (self,), k) if self.components > 1 else self

    def __call__(self, coordinates: Floats, mu: Mapping[str, Any]) -> Floats:
        if self.op == "linear":
            rows = self.value.reshape(-1, len(coordinates))
            return np.asarray(rows.dot(coordinates).reshape(self.sites, -1))
        if self.op in ("number", "parameter"):
            return np.full((1, 1), float(self.value if self.op == "number" else mu[self.value]))
        parts = [argument(coordinates, mu) for argument in self.arguments]
        if self.op == "sum":
            return np.asarray(self.value @ parts[0])[None]
        if self.op in ("max", "min"):
            return np.asarray(getattr(parts[0], self.op)(axis=0, keepdims=True))
        return pointwise(self.op, self.value, parts)
