"""The entries of one solver: where a new run goes, and which stored one can stand for it."""

import contextlib
import functools
import itertools
import json
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.errors import NirbError, NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.protocols.recipes import Component
from nirb_core.running.store.entry import DamagedError, Summary, read_summary
from nirb_core.running.store.fingerprint import released_fingerprint
from nirb_core.running.store.folder import RunStore, aside
from nirb_core.running.store.keys import Inputs, run_key, solver_key
from nirb_core.running.store.migrations import is_outdated
from nirb_core.running.store.selections import (
    narrowed,
    selection_of,
    selections_behind,
    with_selection,
)


class SolverStore:
    """The part of `store` that holds the runs of `solver`, whose key is `key`.

    `scratch` gives a temporary store, for the runs that end after an input has been edited.
    """

    def __init__(
        self, solver: Component, key: str, store: RunStore, scratch: Callable[[], RunStore]
    ) -> None:
        self.solver = solver
        self._key, self._store, self._scratch = key, store, scratch
        self._inputs = Inputs(solver)
        self._edited: Path | None = None

    def path(self, mu: Point) -> Path:
        """Where a new run at `mu` goes."""
        return self._path(self._key, mu)

    def find(self, mu: Point, *, suspect: bool = False) -> Summary | None:
        """The stored run at `mu`, verified; with `suspect`, the one that was set aside.

        Raises `DamagedError` if the run that a new one would replace is damaged.
        """
        place = aside if suspect else Path
        own = [read_summary(path, verify=True)] if (path := place(self.path(mu))).exists() else []
        found = itertools.chain(own, self._wider_runs(mu, place, verify=True))
        return next((entry for entry in found if not is_outdated(entry.meta)), None)

    def paths(self, mu: Point) -> set[Path]:
        """Every entry that `find` might give, and one that was rejected."""
        wider = (run.path for at in (Path, aside) for run in self._wider_runs(mu, at, verify=False))
        own = self.path(mu)
        return {own, aside(own), aside(own, for_good=True), *wider}

    def restore(self, entry: Summary) -> Summary:
        """Take back a run that was set aside."""
        with contextlib.suppress(OSError):  # it can be read where it is
            path = entry.path.replace(self._store.folder / entry.path.name)
            return attrs.evolve(entry, path=path)
        return entry

    def edited(self) -> bool:
        """Whether an input has changed since the runs began."""
        self._edited = self._edited or self._inputs.edited()
        return self._edited is not None

    def settle(self, path: Path) -> Path:
        """Where a new entry stays. After an input is edited, its key no longer describes it."""
        known = self._edited
        if not self.edited():
            return path
        spare = Path(shutil.move(path, self._scratch().folder / path.name))
        if not known:
            warnings.warn(
                f"{self._edited} changed while {self.solver.label} was running: the runs may mix "
                "two versions of it, and the later ones are not kept in the store",
                NirbWarning,
                stacklevel=2,
            )
        return spare

    def _path(self, key: str, mu: Point) -> Path:
        return self._store.path(self.solver.label, run_key(key, self._inputs, mu))

    def _wider_runs(
        self, mu: Point, place: Callable[[Path], Path], verify: bool
    ) -> Iterator[Summary]:
        released = released_fingerprint(self._key)
        if released and (path := place(self._path(released, mu))).exists():
            with contextlib.suppress(DamagedError):
                if (entry := read_summary(path, verify=verify)).meta["predates_extras"]:
                    yield entry
        for key, held in self._other_selections.items():
            if (path := place(self._path(key, mu))).exists():
                with contextlib.suppress(DamagedError):
                    entry = read_summary(path, verify=verify)
                    if found := narrowed(entry, held, selection_of(self.solver)):
                        yield found

    @functools.cached_property
    def _other_selections(self) -> dict[str, Any]:
        """The keys that this solver has with each `fields` that the store may hold runs of."""
        found = {}
        for path in self._store.paths(self.solver.label) if selection_of(self.solver) else ():
            with contextlib.suppress(NirbError):
                entry = read_summary(path, verify=False)
                found[json.dumps([entry.meta.get("selection", 0), [*entry.shapes]])] = entry
        selections = (held for entry in found.values() for held in selections_behind(entry))
        return {solver_key(with_selection(self.solver, held)): held for held in selections}
