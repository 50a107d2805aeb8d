"""The fresh working folder of one run: what is copied into it, and what its log says."""

import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from nirb_core.data.errors import SolverError
from nirb_core.running.external.process import remove_if_killed

LOG = "nirb.log"
_TAIL = 2**14  # bytes of a log that are read for its last lines
_FRAME = re.compile(r"(\[\d+\] )?#\d+ +\S")  # of a backtrace, which would crowd out the cause

_held: ContextVar[list["RunFolder"] | None] = ContextVar("held", default=None)


class RunError(SolverError):
    """A failed run, whose message already names its parameters."""


class StartError(SolverError):
    """A program that could not start, whatever the parameters."""


@contextmanager
def holding() -> Iterator[list["RunFolder"]]:
    """Collect the folder of the last program that succeeds inside, for the caller to remove.

    Only a comparison with other runs shows that a run has missed steps.
    """
    folders: list[RunFolder] = []
    token = _held.set(folders)
    try:
        yield folders
    except BaseException:
        for folder in folders:
            folder.remove()
        raise
    finally:
        _held.reset(token)


class RunFolder:
    """An empty temporary folder, deep enough that `names` such as ../a.msh stay in its `root`."""

    def __init__(self, names: Iterable[str]) -> None:
        depth = max((Path(name).parts.count("..") for name in names), default=0)
        self.root = Path(tempfile.mkdtemp(prefix="nirb-")).resolve()
        self.own()
        self.path = self.root.joinpath(*["run"] * (depth + 1))
        self.path.mkdir(parents=True)
        self.log = self.path / LOG
        self._copies: dict[Path, int] = {}

    def receive(self, files: Mapping[str, Path], contents: Mapping[str, bytes]) -> None:
        """Copy each source to its name, or write its `contents`. A folder is made empty.

        These are copies, never links, so that a run cannot write to the user's files.
        """
        for name, source in files.items():
            target = self.path / name
            if source.is_dir():
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if name in contents:
                target.write_bytes(contents[name])
            else:
                shutil.copyfile(source, target)
            original = source.stat()
            target.chmod(stat.S_IMODE(original.st_mode) & 0o777 | stat.S_IWUSR)
            os.utime(target, ns=(original.st_atime_ns, original.st_mtime_ns))
            self._copies[target.resolve()] = target.stat().st_mtime_ns

    def stale(self, pattern: str) -> Path | None:
        """A file that matches `pattern`, but was copied in and not written since."""
        for path in sorted(self.path.glob(pattern)) if self._copies else ():
            if path.is_file() and self._copies.get(path.resolve()) == path.stat().st_mtime_ns:
                return path
        return None

    def report(self) -> str:
        """The end of the log, and where to look for more. The folder then stays for good."""
        self.disown()
        return f"{self.ending()}The run's folder is kept: {self.path}"

    def ending(self) -> str:
        """The last lines of the output, and of the latest log that the run wrote by itself."""
        named = {*self.path.glob("log"), *self.path.glob("log.*"), *self.path.glob("*.log")}
        written = {
            path: stamp
            for path in sorted(named - {self.log})
            if path.is_file() and (stamp := path.stat().st_mtime_ns) != self._copies.get(path)
        }
        logs = [self.log, *sorted(written, key=written.__getitem__)[-1:]]
        tails = {path.name: _last_lines(path) for path in logs if path.name.isprintable()}
        parts = [f"The end of its log ({name}):\n{tail}" for name, tail in tails.items() if tail]
        return "".join(parts) or "Its log is empty.\n"

    def release(self) -> None:
        """Remove the folder of a run that succeeded, unless `holding` wants it."""
        if (held := _held.get()) is None:
            self.remove()
            return
        while held:
            held.pop().remove()
        held.append(self)

    def own(self) -> None:
        """Let the folder go with this process, should that be killed."""
        remove_if_killed(self.root)

    def disown(self) -> None:
        remove_if_killed(self.root, wanted=False)

    def remove(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)
        self.disown()


def _last_lines(path: Path, count: int = 15) -> str:
    try:
        with path.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL))
            text = log.read().decode(errors="replace")
    except OSError:  # the program cleaned its folder
        return ""
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f]", "", text)
    lines = [line for line in text.rstrip().splitlines() if not _FRAME.match(line)]
    shown = (line if len(line) < 300 else f"{line[:200]} … {line[-80:]}" for line in lines[-count:])
    return "".join(f"  {line}\n" for line in shown)
