"""Opening HDF5 files so that a full disk, or a lock, is an ordinary error."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError


class _DeferringFile(io.FileIO):
    """Keeps an error for later, since HDF5 can crash the process once a write has failed."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def new_hdf5(path: Path, **options: Any) -> Iterator[Any]:
    import h5py

    with _DeferringFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w", **options) as file:
                yield file
        finally:
            if stream.error:
                raise stream.error


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """A read-only `h5py.File`, even if another process holds the file, as a running solver does."""
    import h5py

    with ExitStack() as stack:
        try:
            try:
                file = h5py.File(path, "r")
            except OSError:  # a stream takes no lock; a damaged file fails again
                file = h5py.File(stack.enter_context(path.open("rb")), "r")
            yield stack.enter_context(file)
        except (OSError, KeyError, RuntimeError):
            _check_not_held(path)
            raise


def check_whole(path: Path) -> None:
    """Raise unless `path` is an HDF5 file of its full length that another library can open."""
    _check_not_held(path)
    with open_hdf5(path):
        pass


def _check_not_held(path: Path) -> None:
    """Refuse a file that a writer has locked, and whose content may lag behind."""
    import h5py

    try:
        h5py.File(path, "r").close()
    except OSError as error:
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise InputError(
                f"another process holds {path.name}, or ended without closing it: "
                "wait until the solver has finished, and close any program that has the file open"
            ) from error
