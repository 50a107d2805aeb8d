"""Where the runs of one solver go: the store, or a temporary folder if they cannot be reused."""

import contextlib
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path

import attrs

from nirb_core.data.errors import NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.protocols.recipes import Component
from nirb_core.running.store.entry import DamagedError, Summary, read_summary
from nirb_core.running.store.folder import RunStore, aside
from nirb_core.running.store.keys import Inputs, run_key


class SolverStore:
    def __init__(
        self, solver: Component, key: str, store: RunStore, scratch: Callable[[], RunStore]
    ) -> None:
        self.solver = solver
        self._key, self._store, self._scratch = key, store, scratch
        self._inputs = Inputs(solver)
        self._edited: Path | None = None
        store.prepare()

    def path(self, mu: Point) -> Path:
        return self._store.path(self.solver.label, run_key(self._key, self._inputs, mu))

    def find(self, mu: Point) -> Summary | None:
        """The stored run at `mu`, verified. Raises `DamagedError`."""
        path = self.path(mu)
        return read_summary(path, verify=True) if path.exists() else None

    def find_aside(self, mu: Point) -> Summary | None:
        """The run at `mu` that was set aside, if there is a sound one."""
        with contextlib.suppress(DamagedError):
            if (path := aside(self.path(mu))).exists():
                return read_summary(path, verify=True)
        return None

    def restore(self, entry: Summary) -> Summary:
        """Take back a run that was set aside."""
        with contextlib.suppress(OSError):  # it can be read where it is
            return attrs.evolve(
                entry, path=entry.path.replace(self._store.folder / entry.path.name)
            )
        return entry

    def edited(self) -> bool:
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
