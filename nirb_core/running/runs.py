"""The runs of one solver over a design, read from the store as they are needed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar, overload

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, seal
from nirb_core.data.complex_values import as_complex
from nirb_core.data.errors import InputError, SolverError, unknown
from nirb_core.data.mesh import Mesh, renumbering, with_regions, with_regions_of
from nirb_core.data.parameters import Point, as_rows
from nirb_core.data.series import Series
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.running.store.entry import (
    DamagedError,
    StoredField,
    Summary,
    peak_of,
    read_extras,
    read_field,
    read_mesh,
)
from nirb_core.running.store.folder import set_aside

_T = TypeVar("_T")


@attrs.define(eq=False, repr=False)
class Runs(Sequence[Trajectory]):
    """The runs that succeeded, in the order asked for. `solved` of them were not yet stored."""

    points: list[Point]
    failures: list[tuple[Point, str]]
    solved: int
    _entries: list[Summary]
    _mesh: Mesh | None
    _repair: Callable[[Point, Summary, DamagedError], Summary]
    _on_mesh: dict[object, "Indices | slice | None"] = attrs.field(factory=dict)
    _with_regions: dict[object, Mesh] = attrs.field(factory=dict)

    @property
    def parameters(self) -> Floats:
        """The `points` as an array `(runs, d)`."""
        return as_rows(self.points)

    @property
    def seconds(self) -> list[float]:
        """The solver's wall time for each run, NaN where it is unknown."""
        return [entry.seconds for entry in self._entries]

    @property
    def mesh(self) -> Mesh:
        """The mesh of all the runs if they have `one_mesh`; else that of one of them."""
        if self._mesh is None:
            raise SolverError("\n".join(["no run succeeded", *(m for _, m in self.failures[:3])]))
        return self._mesh

    @property
    def one_mesh(self) -> bool:
        return all(self._cell_rows(k) is not None for k in range(len(self)))

    def mesh_of(self, k: int) -> Mesh:
        """The mesh of run `k`: the very object `mesh`, or else its own, read from the store."""
        return self._repairing(k, read_mesh) if self._cell_rows(k) is None else self.mesh

    def meshes(self) -> Iterator[Mesh]:
        return map(self.mesh_of, range(len(self)))

    @property
    def shapes(self) -> dict[str, tuple[Location, tuple[int, ...]]]:
        """Each field's location, and the shape of one step of the first run."""
        return self._entries[0].shapes if self._entries else {}

    @property
    def complex_fields(self) -> frozenset[str]:
        """The fields that the solver gave as complex. Here they are real: see `in_parts`."""
        return self._entries[0].complex_fields if self._entries else frozenset()

    def times(self, k: int) -> Floats:
        return self._entries[k].times

    def all_times(self) -> list[Floats]:
        return [entry.times for entry in self._entries]

    def field(self, k: int, name: str) -> Floats:
        """Read one field of one run, `(times, n[, components])` on `mesh_of(k)`."""
        if name not in (shapes := self._entries[k].shapes):
            raise InputError(unknown("field", name, shapes))
        return self._read(k, {field.name: field for field in self._entries[k].fields}[name])

    def as_solved(self, k: int) -> Trajectory:
        """Run `k` with its complex fields complex, as outputs take it."""
        return as_complex(self[k], self.complex_fields)

    def series(self, k: int) -> dict[str, Series]:
        """The solver's own tables of run `k`, without reading its fields."""
        found = self._repairing(k, lambda entry: read_extras(entry, "series"))["series"]
        return {name: Series(*pair) for name, pair in found.items()}

    def moves(self, k: int) -> bool:
        """Whether run `k` has a `motion`."""
        return "motion" in self._entries[k].meta["extras"]

    def predates_extras(self, k: int) -> bool:
        """Whether an earlier release stored run `k`, and so kept no regions, series or extras."""
        return bool(self._entries[k].meta["predates_extras"])

    def resampling_errors(self, k: int) -> dict[str, tuple[float, float]]:
        """Each field's, if the steps of run `k` had meshes of their own: see `Resampled`."""
        errors, fields = self._entries[k].meta.get("resampling", {}), self._entries[k].fields
        return {f.name: errors[f.stored_as] for f in fields if f.stored_as in errors}

    def peak(self, k: int) -> float:
        """The largest magnitude in any field of run `k`. The first release did not note it."""
        noted = self._entries[k].meta["peaks"]
        return max(
            noted[field.key] if field.key in noted else peak_of(self._read(k, field))
            for field in self._entries[k].fields
        )

    def take(self, indices: Iterable[int]) -> "Runs":
        chosen = list(indices)
        points, entries = [self.points[k] for k in chosen], [self._entries[k] for k in chosen]
        return attrs.evolve(self, points=points, entries=entries)

    def set_aside(self, k: int) -> None:
        """Have run `k` solved again next time. It cannot be read from here afterwards."""
        set_aside(self._entries[k].path)

    def reject(self, k: int) -> None:
        """As `set_aside`, for a fault that the runner cannot see: no training takes it back."""
        set_aside(self._entries[k].path, for_good=True)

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
        for field in self._entries[k].fields:
            data[field.location][field.name] = self._read(k, field)
        mesh, extras = self._own_regions(k), self._repairing(k, read_extras)
        return Trajectory(mesh, self.times(k), data["point"], data["cell"], **extras)

    def __repr__(self) -> str:
        return f"Runs({len(self)} runs, {len(self.failures)} failures)"

    def _own_regions(self, k: int) -> Mesh:
        """`mesh_of(k)`; or a copy with the run's own regions, if the parameters change them."""
        mesh, entry = self.mesh_of(k), self._entries[k]
        if mesh is not self.mesh or not entry.regions_mark:
            return mesh
        if (mark := (entry.mesh_mark, entry.regions_mark)) not in self._with_regions:
            own = with_regions_of(with_regions(mesh, {}), self._repairing(k, read_mesh))
            self._with_regions[mark] = mesh if own.regions == mesh.regions else own
        return self._with_regions[mark]

    def _cell_rows(self, k: int) -> "Indices | slice | None":
        """What brings the run's cell data to the order of `mesh`; None if its mesh is another."""
        if (mark := self._entries[k].mesh_mark) not in self._on_mesh:
            own = self._repairing(k, read_mesh)
            same = self.mesh.matches(own)
            self._on_mesh[mark] = slice(None) if same else renumbering(own, self.mesh)
        return self._on_mesh[mark]

    def _read(self, k: int, field: StoredField) -> Floats:
        def read(entry: Summary) -> Floats:
            # A run that was solved again may hold the field under another name.
            name = next(f.stored_as for f in entry.fields if f[:2] == field[:2])
            return read_field(entry.path, field.location, name)

        values = self._repairing(k, read)
        if field.location == "cell" and isinstance(rows := self._cell_rows(k), np.ndarray):
            return seal(np.take(values, rows, axis=1))
        return values

    def _repairing(self, k: int, read: Callable[[Summary], _T]) -> _T:
        try:
            return read(self._entries[k])
        except DamagedError as error:
            self._entries[k] = self._repair(self.points[k], self._entries[k], error)
            return read(self._entries[k])
