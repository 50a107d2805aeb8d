"""Writing that leaves either the old file or the whole new one."""

import glob
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from nirb_core.data.errors import InputError, NirbError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`; on success, flush that file and rename it to `path`.

    The temporary file is locked while it is written. One that is not was left by a killed process.
    """
    start = f".{path.name[:80]}."
    temporary = path.parent / f"{start}{uuid.uuid4().hex[:8]}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for old in path.parent.glob(f"{glob.escape(start)}{'[0-9a-f]' * 8}.tmp"):
            with suppress(OSError):
                with old.open("rb+") as file:
                    _lock(file)
                old.unlink()
        with temporary.open("xb") as held:
            with suppress(OSError):  # a file system without locks
                _lock(held)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise NirbError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _lock(file: BinaryIO) -> None:
    if sys.platform != "win32":  # where an open file cannot be removed anyway
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def check_writable(path: Path) -> None:
    """Refuse, before any long work, a file that could not be written. Leaves nothing behind."""
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise InputError(f"cannot write {path}: {folder} is not a folder")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
