"""What the runs of one solver must have in common, and how they must differ."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence

from nirb_core.data.errors import NirbWarning, SolverError
from nirb_core.data.mesh import Mesh, has_geometry, renumbering
from nirb_core.data.parameters import Point, show
from nirb_core.data.signal import Signal
from nirb_core.running.store.entry import Summary, read_mesh

STALE = (
    " Some of these runs come from the store: if the solver has changed since, in a file that it "
    "does not declare, clear the store."
)


class ConsistentRuns:
    """The runs at `points`, which have one mesh if `same_mesh`.

    `mesh` is that of the first point, so that the order of arrival does not matter. But a mesh in
    its file's order goes before one that the first release stored, grouped by cell type; and one
    with regions goes before one without.
    """

    def __init__(self, points: Sequence[Point], label: str, same_mesh: bool) -> None:
        self.points, self.label, self._same_mesh = points, label, same_mesh
        self.entries: dict[int, Summary] = {}
        self.mesh: Mesh | None = None
        self._first = -1  # the run that `mesh` is from
        self._marks: set[object] = set()
        self._hint = ""
        self._ends = {
            pick(range(len(points)), key=lambda k: points[k].get(name, 0))
            for name in (points[0] if points else ())
            if not isinstance(points[0][name], Signal)
            for pick in (min, max)
        }

    def misfit(self, k: int, entry: Summary) -> str | None:
        """How this run's mesh keeps it from joining the others, if it does."""
        if self.mesh is None:
            return None
        first = self.entries[self._first]
        if self._same_mesh and entry.mesh_mark != first.mesh_mark:
            mesh = read_mesh(entry)
            if not self.mesh.matches(mesh) and renumbering(mesh, self.mesh) is None:
                parts = "points or cells" if has_geometry(mesh) else "matrices"
                other = f"other {parts}" if repr(mesh) == repr(self.mesh) else repr(mesh)
                return (
                    f"{self.label}: the mesh must be the same for all parameters, but "
                    f"{show(self.points[self._first])} gave {self.mesh!r} and "
                    f"{show(self.points[k])} gave {other}.{self._hint}"
                )
        return None

    def add(self, k: int, entry: Summary, *, stored: bool) -> None:
        """Add a run whose mesh fits. Raises once it is clear that all results are identical."""
        self._hint = STALE if stored else self._hint
        self._choose_mesh(k, entry)
        self.entries[k] = entry
        self._marks.add(entry.values_mark)
        if len(self.entries) > 2 and self.deciders() == set():
            self.check_variety()

    def remove(self, k: int) -> Summary:
        entry = self.entries.pop(k)
        self._marks = {other.values_mark for other in self.entries.values()}
        if k == self._first:
            self.mesh = None
            for j in sorted(self.entries):
                self._choose_mesh(j, self.entries[j])
        return entry

    def deciders(self) -> set[int] | None:
        """While all runs are identical: the design's extremes, which would confirm that."""
        alike = len(self._marks) == 1 and len(self.entries) > 1
        return self._ends - self.entries.keys() if alike else None

    def check_variety(self) -> None:
        """Report identical results at different parameters."""
        by_result = defaultdict(list)
        for k in sorted(self.entries):
            by_result[self.entries[k].values_mark].append(self.points[k])
        groups = [group for group in by_result.values() if len(group) > 1]
        if not groups:
            return
        names = dict.fromkeys(
            repr(name)
            for group in groups
            for name in group[0]
            if any(mu.get(name) != group[0][name] for mu in group)
        )
        hint = f"Does the solver read {' and '.join(names)}? Look for a misspelt flag or name."
        pair = f"{show(groups[0][0])} and at {show(groups[0][1])}"
        if len(by_result) == 1:
            raise SolverError(
                f"{self.label}: all {len(self.entries)} results are identical, as at {pair}. "
                f"{hint}{self._hint}"
            )
        more = sum(map(len, groups)) - 2
        others = f", and {more} more runs repeat another's result" if more else ""
        message = f"{self.label}: the results at {pair} are identical{others}. {hint}"
        warnings.warn(message, NirbWarning, stacklevel=2)

    def _choose_mesh(self, k: int, entry: Summary) -> None:
        if self.mesh is None:
            self.mesh, self._first = read_mesh(entry), k
        elif (_rank(entry), k) < (_rank(first := self.entries[self._first]), self._first):
            if (entry.mesh_mark, entry.regions_mark) != (first.mesh_mark, first.regions_mark):
                self.mesh = read_mesh(entry)
            self._first = k


def _rank(entry: Summary) -> tuple[bool, bool]:
    return not entry.interleaved, not entry.regions_mark


def odd_fields(runs: Mapping[int, Summary], right: Summary | None = None) -> dict[int, int]:
    """The runs whose fields are at fault, each with a valid run to compare it with.

    The valid fields are those of `right`, or else those of the most runs, not counting the runs
    that
    only lack some.
    """
    groups: dict[frozenset[object], list[int]] = defaultdict(list)
    for k in sorted(runs):
        groups[frozenset(runs[k].kinds.items())].append(k)

    def merit(kinds: frozenset[object]) -> tuple[bool, bool, int]:
        known = right is not None and kinds == right.kinds.items()
        return known, not any(kinds < other for other in groups), len(groups[kinds])

    sound = groups[max(groups, key=merit)] if groups else []
    return {k: sound[0] for group in groups.values() if group is not sound for k in group}


def field_fault(entry: Summary, right: Summary, other: str) -> str:
    """Describe how a run's fields differ from the `right` ones, those of the run called `other`."""
    return (
        f"it has {_fields(entry)}, but {other} has {_fields(right)}. The fields must be the same "
        "for all parameters: correct the solver, or name only those in `fields`."
    )


def _fields(entry: Summary) -> str:
    return ", ".join(
        f"{name} ({_form(entry, name, place, shape)})"
        for name, (place, shape) in entry.shapes.items()
    )


def _form(entry: Summary, name: str, place: str, shape: tuple[int, ...]) -> str:
    words = [f"{shape[0]} unknowns" if "vectors" in entry.meta["mesh"] else f"{place} data"]
    components, whole = math.prod(shape[1:]), name in entry.complex_fields
    components //= 1 + whole
    return ", ".join(words + [f"{components} components"] * (components > 1) + ["complex"] * whole)
