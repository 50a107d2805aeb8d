"""Where slow fits run, and where they are kept, so that a training that is killed resumes."""

import functools
import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.errors import NirbError
from nirb_core.data.fitting import Fit, TrainingRuns
from nirb_core.model.storage.archive import read_archive, write_archive
from nirb_core.model.storage.tree import packed, unpacked
from nirb_core.running.inputs import digest
from nirb_core.running.store.keys import code_mark
from nirb_core.training.methods import Entry

logger = logging.getLogger(__name__)

FITS = "fits"  # the folder of a run store


@attrs.frozen
class Workspace:
    """The run `store`, if there is one, and how many fits may run at once."""

    store: Path | None = None
    jobs: int = 1

    def map(self, work: Callable[[Any], Fit], items: Sequence[Any]) -> Iterator[Fit]:
        """Threads share the runs, and the products of matrices release Python's lock."""
        if self.jobs == 1 or len(items) == 1:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(self.jobs) as pool:
            yield from pool.map(work, items)

    def kept(
        self, entry: Entry, runs: TrainingRuns, mark: Callable[[], bytes], fit: Callable[[], Fit]
    ) -> Fit:
        """The last fit of these fields, if it was of runs with the same `mark`; else `fit()`."""
        if self.store is None or not entry.reach or (recipe := entry.given.recipe) is None:
            return fit()
        name = _digest(entry.name, list(runs.wanted))
        code = code_mark(entry.given), _own_code()
        key = _digest(mark(), recipe.options, code, {f: runs.to_beat.get(f) for f in runs.wanted})
        path = self.store / FITS / f"{name}.h5"
        with suppress(NirbError, LookupError, TypeError, ValueError):  # absent, or damaged
            _, about, arrays = read_archive(path)
            if about["key"] == key:
                logger.info("the fit of %s is from the store", entry.name)
                return Fit(**unpacked(about["fit"], arrays))
        found = fit()
        if all(each is not None for each in found.functions.values()):  # a basis may change
            tree, arrays = packed(attrs.asdict(found, recurse=False))
            with suppress(NirbError, OSError):  # a store that is read-only or full costs only time
                path.parent.mkdir(exist_ok=True)
                write_archive(path, {"key": key, "fit": tree}, arrays)
        return found


def stored_fits(store: Path) -> list[Path]:
    """The files that hold fits. Others in their folder are not nirb's."""
    return sorted((store / FITS).glob("[0-9a-f]" * 32 + ".h5"))


@functools.cache
def _own_code() -> str:
    """A digest of nirb's source: a method can change while the version number does not."""
    return _digest(*map(digest, sorted(Path(__file__).parents[1].rglob("*.py"))))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
