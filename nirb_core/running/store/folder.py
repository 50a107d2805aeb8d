"""The run store: a folder with one file for each finished run."""

import contextlib
import math
import re
import shutil
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, NirbError
from nirb_core.running.store.entry import DamagedError, read_summary
from nirb_core.running.store.locks import claim

ASIDE = "set-aside"  # the folder of suspect runs, inside the store
_REJECTED = "rejected"  # that of runs which are never taken back

_NAME = r"(?P<name>(?P<solver>\w[\w-]{0,31})-[0-9a-f]{32}\.npz)"
_ENTRY = re.compile(_NAME)
_TEMPORARY = re.compile(rf"\.{_NAME}\.[0-9a-f]{{8}}\.tmp")
_LOCK = re.compile(rf"\.{_NAME}\.lock")


@attrs.frozen
class Entry:
    """A stored run, with `values` numbers at each of its `steps`: they tell fine from coarse.

    If it is `damaged`, `mu` is empty, `seconds` NaN and the counts 0. One that is `set_aside`
    has failed a check.
    """

    solver: str
    mu: dict[str, Any]
    seconds: float
    bytes: int
    path: Path
    damaged: bool
    steps: int = 0
    values: int = 0
    set_aside: bool = False


class RunStore:
    """Files in `folder` that nirb did not name are never touched."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"the run store {folder} is a file, not a folder")

    def entries(self, *, verify: bool = True) -> list[Entry]:
        """Every stored run, by solver, size and parameters. To `verify` them reads every byte."""
        found = []
        for path, match in self._entries():
            with contextlib.suppress(FileNotFoundError):  # cleared meanwhile
                size = path.stat().st_size
                try:
                    run = read_summary(path, verify=verify)
                except DamagedError:
                    found.append(Entry(match["solver"], {}, math.nan, size, path, True))
                else:
                    solver, mu = run.meta["solver"], run.mu
                    counts = len(run.times), sum(math.prod(s) for _, s in run.shapes.values())
                    suspect = path.parent != self.folder
                    found.append(
                        Entry(solver, mu, run.seconds, size, path, False, *counts, suspect)
                    )
        return sorted(found, key=lambda e: (e.solver, e.values, _order(e.mu)))

    def remove(self, entries: Iterable[Entry], files: Iterable[Path] = ()) -> None:
        """Delete these runs and other `files`, and whatever killed trainings have left."""
        try:
            for path in [*(entry.path for entry in entries), *files]:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise NirbError(f"cannot remove {error.filename}: {error.strerror}") from error
        self._sweep(_TEMPORARY)
        self._sweep(_LOCK)
        for inside in ASIDE, _REJECTED:
            with contextlib.suppress(OSError):
                (self.folder / inside).rmdir()

    def prepare(self) -> None:
        """Make the folder, and remove what killed writers left."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not any(self.folder.iterdir()):  # never hide a folder of the user's from git
                (self.folder / ".gitignore").write_text("*\n")
        except OSError as error:
            raise NirbError(f"cannot make the run store {self.folder}: {error.strerror}") from error
        self._sweep(_TEMPORARY)

    def path(self, solver: str, key: str) -> Path:
        return self.folder / f"{_slug(solver)}-{key[:32]}.npz"

    def paths(self, solver: str) -> list[Path]:
        """The entries of all solvers with this label, those set aside too."""
        files = self._files(_ENTRY) + self._files(_ENTRY, ASIDE)
        return [path for path, match in files if match["solver"] == _slug(solver)]

    def _entries(self) -> list[tuple[Path, re.Match[str]]]:
        return [each for inside in ("", ASIDE, _REJECTED) for each in self._files(_ENTRY, inside)]

    def _files(
        self, pattern: re.Pattern[str], inside: str = ""
    ) -> list[tuple[Path, re.Match[str]]]:
        folder = self.folder / inside
        try:
            paths = sorted(folder.iterdir()) if folder.is_dir() else []
        except OSError as error:
            raise NirbError(f"cannot read the run store {self.folder}: {error.strerror}") from error
        return [(path, match) for path in paths if (match := pattern.fullmatch(path.name))]

    def _sweep(self, pattern: re.Pattern[str]) -> None:
        """Remove these files, except for runs that someone is solving."""
        for path, match in self._files(pattern):
            with contextlib.suppress(NirbError, OSError):
                if lock := claim(self.folder / match["name"]):
                    try:
                        path.unlink()
                    finally:
                        lock.release()


def aside(entry: Path, for_good: bool = False) -> Path:
    """Where an entry is kept while it is suspect; or `for_good`, where no training looks."""
    return entry.parent / (_REJECTED if for_good else ASIDE) / entry.name


def set_aside(entry: Path, for_good: bool = False) -> None:
    """Keep a suspect run where no training takes it unchecked."""
    if entry.parent.name == ASIDE:
        return
    target = aside(entry, for_good)
    with contextlib.suppress(OSError):  # it then stays, and is judged again next time
        target.parent.mkdir(exist_ok=True)
        with contextlib.suppress(OSError):  # those who share the store share this too
            shutil.copymode(entry.parent, target.parent)
        entry.replace(target)


def being_written(entry: Path) -> bool:
    return any(entry.parent.glob(f".{entry.name}.*.tmp"))


def _order(mu: dict[str, Any]) -> list[tuple[str, float, str]]:
    return [(name, x, "") if is_number(x) else (name, 0, str(x)) for name, x in mu.items()]


def _slug(label: str) -> str:
    return re.sub(r"[^\w-]|^-", "_", label, flags=re.ASCII)[:32] or "_"
