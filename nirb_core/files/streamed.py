"""A result whose steps are built a few at a time, as a writer asks for them."""

from collections.abc import Callable

import attrs

from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location

_STEPS = 8  # built together, so that the modes are read once for all of them


class _Series:
    def __init__(self, shape: tuple[int, ...], build: Callable[[slice], Floats]) -> None:
        self.shape, self._build = shape, build
        self._block: dict[int, Floats] = {}

    def __getitem__(self, step: int, /) -> Floats:
        if step not in self._block:
            self._block.clear()
            self._block.update(enumerate(self._build(slice(step, step + _STEPS)), step))
        return self._block[step]


@attrs.frozen(eq=False)
class Streamed:
    mesh: Mesh
    times: Floats
    point_data: dict[str, _Series] = attrs.field(factory=dict)
    cell_data: dict[str, _Series] = attrs.field(factory=dict)

    def add(
        self,
        name: str,
        location: Location,
        shape: tuple[int, ...],
        build: Callable[[slice], Floats],
    ) -> None:
        data = self.point_data if location == "point" else self.cell_data
        data[name] = _Series((len(self.times), *shape), build)
