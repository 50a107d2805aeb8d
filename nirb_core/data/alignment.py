"""How runs whose times or shapes differ are to be compared."""

from collections.abc import Callable
from os import PathLike
from typing import Literal, TypeAlias

import attrs
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import check_count
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import increasing_times

Map: TypeAlias = Callable[[Floats, Point], ArrayLike]

_MOST_TIMES = 100_000


@attrs.frozen(eq=False)
class TimeGrid:
    """The model's times. By default they are the fine runs' own, or those of the finest run.

    Args:
        count: This many times, evenly spaced over the runs' span.
        values: Or these times, increasing and within that span.
        early_end: "error" refuses a run that ends before the others; with "hold" it keeps its
            last state.
        steady: Only each run's last step counts, whatever its time or iteration number.
    """

    count: int | None = None
    values: ArrayLike | None = None
    early_end: Literal["error", "hold"] = "error"
    steady: bool = False

    def __attrs_post_init__(self) -> None:
        if self.count is not None:
            check_count("count", self.count, 2, _MOST_TIMES)
        if self.values is not None:
            object.__setattr__(self, "values", increasing_times(self.values))
        if self.early_end not in ("error", "hold"):
            raise InputError(unknown("early_end", self.early_end, ("error", "hold")))
        if not isinstance(self.steady, bool):
            raise InputError(f"steady must be true or false, not {self.steady!r}")
        if (self.count is not None) + (self.values is not None) + self.steady > 1:
            raise InputError("give only one of count, values and steady")


@attrs.frozen(eq=False)
class Geometry:
    """For runs on domains that no stretch of their box makes alike, or to choose the model's mesh.

    Args:
        to_reference: `f(points, mu) -> points`, both `(n, dim)`: from the domain at `mu` to one
            reference domain. A function, or its name as "shape.py:to_unit".
        from_reference: Its inverse. Give both or neither.
        mesh: The mesh of the reference domain to resample the fine runs onto, or a file that holds
            it. By default, one that is everywhere as fine as each run's.
    """

    to_reference: Map | str | None = None
    from_reference: Map | str | None = None
    mesh: Mesh | str | PathLike[str] | None = None

    def __attrs_post_init__(self) -> None:
        for name in ("to_reference", "from_reference"):
            if not (callable(value := getattr(self, name)) or isinstance(value, str | None)):
                raise InputError(f'{name} must name a function, as "shape.py:f", not {value!r}')
        if (self.to_reference is None) != (self.from_reference is None):
            raise InputError("give both to_reference and from_reference, each the other's inverse")
        if not isinstance(self.mesh, Mesh | str | PathLike | None):
            raise InputError(f"mesh must be a nirb Mesh or a file's name, not {self.mesh!r}")
