"""The runs of one solver over a design, read from the store as they are needed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import overload

import attrs

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, SolverError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.running.store.entry import DamagedError, Summary, read_field


@attrs.define(eq=False, repr=False)
class Runs(Sequence[Trajectory]):
    """The runs that succeeded, in the order asked for. `solved` of them were not yet stored."""

    points: list[Point]
    failures: list[tuple[Point, str]]
    solved: int
    _entries: list[Summary]
    _mesh: Mesh | None
    _repair: Callable[[Point, Summary, DamagedError], Summary]

    @property
    def seconds(self) -> list[float]:
        """The solver's wall time for each run, NaN where it is unknown."""
        return [entry.seconds for entry in self._entries]

    @property
    def mesh(self) -> Mesh:
        if self._mesh is None:
            raise SolverError("\n".join(["no run succeeded", *(m for _, m in self.failures[:3])]))
        return self._mesh

    @property
    def shapes(self) -> dict[str, tuple[Location, tuple[int, ...]]]:
        """Each field's location, and the shape of one step."""
        return self._entries[0].shapes if self._entries else {}

    def times(self, k: int) -> Floats:
        return self._entries[k].times

    def field(self, k: int, name: str) -> Floats:
        """Read one field of one run."""
        if name not in (shapes := self._entries[k].shapes):
            raise InputError(unknown("field", name, shapes))
        return self._read(k, shapes[name][0], name)

    def take(self, indices: Iterable[int]) -> "Runs":
        chosen = list(indices)
        points, entries = [self.points[k] for k in chosen], [self._entries[k] for k in chosen]
        return attrs.evolve(self, points=points, entries=entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Trajectory]:
        return (self[k] for k in range(len(self)))

    @overload
    def __getitem__(self, k: int) -> Trajectory: ...
    @overload
    def __getitem__(self, k: slice) -> "Runs": ...
    def __getitem__(self, k: int | slice) -> "Trajectory | Runs":
        if isinstance(k, slice):
            return self.take(range(len(self))[k])
        data: dict[Location, dict[str, Floats]] = {"point": {}, "cell": {}}
        for location, name, _ in self._entries[k].meta["fields"]:
            data[location][name] = self._read(k, location, name)
        return Trajectory(self.mesh, self.times(k), data["point"], data["cell"])

    def __repr__(self) -> str:
        return f"Runs({len(self)} runs, {len(self.failures)} failures)"

    def _read(self, k: int, location: Location, name: str) -> Floats:
        try:
            return read_field(self._entries[k].path, location, name)
        except DamagedError as error:
            self._entries[k] = self._repair(self.points[k], self._entries[k], error)
            return read_field(self._entries[k].path, location, name)
