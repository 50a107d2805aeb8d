"""The size limits of results, and one wording for every way in which a file fails to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nirb_core.data.errors import InputError, NirbError
from nirb_core.files.text import check_file

MAX_FILE_BYTES = 2**40
MAX_INDEX_BYTES = 2**28
MAX_STEPS = 1_000_000


class FileError(InputError):
    """An InputError that already names its file."""


class OptionError(InputError):
    """A sound result that `results`, `fields` or `times` does not suit: no other run would do."""


@contextmanager
def reading(path: Path, limit: int = MAX_FILE_BYTES, plugin: str = "") -> Iterator[None]:
    """Check that `path` is a file within `limit`, and name it in whatever goes wrong inside.

    The `plugin` that reads it is named too, since the fault may be its own.
    """
    try:
        check_file(path, limit)
    except InputError as error:
        raise FileError(str(error)) from error
    try:
        yield
    except InputError as error:
        if isinstance(error, FileError) or str(error).startswith(str(path)):
            raise
        raise FileError(f"{path}: {error}") from error
    except (NirbError, Warning):
        raise
    except MemoryError as error:
        raise FileError(f"{path} is damaged, or too large for this machine's memory") from error
    except PermissionError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    # On a damaged file, the XML, zip, zlib and HDF5 libraries and numpy each raise their own types.
    except Exception as error:
        who = f"the plugin {plugin} raised " if plugin else ""
        raise FileError(
            f"{path} is truncated, damaged or not a {path.suffix} file "
            f"({who}{type(error).__name__}: {str(error)[:200]})"
        ) from error


def check_memory(size: int) -> None:
    """Refuse to load `size` bytes that the machine cannot hold, before the system kills us."""
    if size < 2**28:
        return
    import psutil

    memory = psutil.virtual_memory().total + psutil.swap_memory().total
    if size > memory:
        raise InputError(
            f"the result takes {size / 1e9:,.1f} GB, but this machine has {memory / 1e9:,.1f} GB "
            "of memory: save fewer steps or fields"
        )
