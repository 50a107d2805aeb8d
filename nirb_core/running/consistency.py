"""What the runs of one solver must have in common, and how they must differ."""

import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import NirbWarning, SolverError
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point, show
from nirb_core.running.store.entry import Summary, read_mesh

_STALE = (
    " Some of these runs come from the store: if the solver has changed since, in a file that it "
    "does not declare, clear the store."
)


class RunSet:
    """The runs at `points`, checked against each other as they arrive."""

    def __init__(self, points: Sequence[Point], label: str) -> None:
        self.points, self.label = points, label
        self.entries: dict[int, Summary] = {}
        self.mesh: Mesh | None = None
        self._first: tuple[int, Summary] | None = None
        self._marks: set[object] = set()
        self._hint = ""
        self._ends = {
            pick(range(len(points)), key=lambda k: points[k].get(name, 0))
            for name in (points[0] if points else ())
            for pick in (min, max)
        }

    def add(self, k: int, entry: Summary, *, stored: bool) -> None:
        self._hint = _STALE if stored else self._hint
        if self._first is None or self.mesh is None:
            self.mesh, self._first = read_mesh(entry), (k, entry)
        j, first = self._first
        if entry.mesh_mark != first.mesh_mark and not self.mesh.matches(mesh := read_mesh(entry)):
            other = "other points or cells" if repr(mesh) == repr(self.mesh) else repr(mesh)
            self._refuse("mesh", j, repr(self.mesh), k, other)
        if entry.shapes != first.shapes:
            self._refuse("fields", j, _fields(first), k, _fields(entry))
        if k < j and entry.mesh_mark != first.mesh_mark:  # the order of arrival must not matter
            self.mesh = read_mesh(entry)
        self._first = (k, entry) if k < j else self._first
        self.entries[k] = entry
        self._marks.add(entry.values_mark)
        if len(self.entries) > 2 and self.suspects() == set():
            self.check_variety()

    def suspects(self) -> set[int] | None:
        """While all runs are identical: the design's extremes that would settle the matter."""
        alike = len(self._marks) == 1 and len(self.entries) > 1
        return self._ends - self.entries.keys() if alike else None

    def check_variety(self) -> None:
        """Report identical results at different parameters."""
        twins = defaultdict(list)
        for k in sorted(self.entries):
            twins[self.entries[k].values_mark].append(self.points[k])
        groups = [group for group in twins.values() if len(group) > 1]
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
        if len(twins) == 1:
            raise SolverError(
                f"{self.label}: all {len(self.entries)} results are identical, as at {pair}. "
                f"{hint}{self._hint}"
            )
        more = sum(map(len, groups)) - 2
        others = f", and {more} more runs have such a twin" if more else ""
        message = f"{self.label}: the results at {pair} are identical{others}. {hint}"
        warnings.warn(message, NirbWarning, stacklevel=2)

    def _refuse(self, what: str, j: int, one: str, k: int, other: str) -> None:
        raise SolverError(
            f"{self.label}: the {what} must be the same for all parameters, but "
            f"{show(self.points[j])} gave {one} and {show(self.points[k])} gave {other}."
            f"{self._hint}"
        )


class TimeGroups:
    """Runs grouped by their times. The largest group is right; on a tie, the longest runs."""

    def __init__(self) -> None:
        self.groups: list[tuple[Floats, list[int]]] = []

    def add(self, k: int, times: Floats) -> None:
        group = next((group for group in self.groups if same_times(group[0], times)), None)
        if group is None:
            self.groups.append(group := (times, []))
        group[1].append(k)
        self.groups.sort(key=lambda group: (-len(group[1]), -len(group[0]), min(group[1])))

    def settled(self) -> Floats | None:
        """The right times, once more than two runs agree on them."""
        return self.groups[0][0] if self.groups and len(self.groups[0][1]) > 2 else None

    def odd(self) -> list[int]:
        return sorted(k for _, members in self.groups[1:] for k in members)

    def fault(self, times: Floats, points: Sequence[Point]) -> str:
        right, members = self.groups[0]
        other = f"the run at {show(points[min(members)])}"
        if len(times) == len(right):
            n = int(np.abs(times - right).argmax())
            fault = f"its step {n} is at t = {times[n]:.9g}, but {other} has t = {right[n]:.9g}"
        else:
            fault = f"it has {_span(times)}, but {other} has {_span(right)}"
        return f"{fault}. The times must be the same for all parameters."


def same_times(a: Floats, b: Floats) -> bool:
    return len(a) == len(b) and bool(np.abs(a - b).max() <= time_slack(a))


def time_slack(times: Floats) -> float:
    """The six digits that text files often hold, and well within a step."""
    return float(min(1e-5 * np.abs(times).max(), 1e-2 * np.diff(times).min(initial=np.inf)))


def _span(times: Floats) -> str:
    return f"{len(times)} step{'s' * (len(times) > 1)} from t = {times[0]:g} to {times[-1]:g}"


def _fields(entry: Summary) -> str:
    return ", ".join(
        f"{name} ({place} data{''.join(f', {n} components' for n in shape[1:])})"
        for name, (place, shape) in entry.shapes.items()
    )
