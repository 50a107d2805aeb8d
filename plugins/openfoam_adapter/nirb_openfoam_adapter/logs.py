"""What OpenFOAM's logs say of a run that exited with 0: errors, and warnings for the user."""

import mmap
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from nirb_core import NirbWarning, SolverError
from nirb_openfoam_adapter.case import CONTROL
from nirb_openfoam_adapter.foam_file import content
from nirb_openfoam_adapter.folders import time_folders

MARKER = "case.foam"  # the file that is read for a run's results; it is written last

_STEP = re.compile(rb"\n(Time = |Iteration: ).*\nExecutionTime", re.DOTALL)
_FATAL = re.compile(rb"FOAM FATAL (?:IO )?ERROR[^\n]*\s+([^\n]*)|sigFpe::sigHandler")
# Pure numbers that are near 1 or below it. A run that blows up soon passes any bound.
_MEASURES = (b"Courant Number mean: ", b"continuity errors : sum local = ")
_DIVERGED = 1e8
_TAIL = 2**16  # bytes of a log that hold its last steps and any error

_WARNING = re.compile(rb"--> FOAM (?:IO)?Warning ?:([^\n]*(?:\n[^\n]+){0,12})")
_RANK = re.compile(r"(?m)^\[\d+\] ?")
_ORIGIN = re.compile(r"\s*(From (function )?\S|in file .* at line \d+)")
# Warnings about the form of the input, or about files that nirb does not read.
_HARMLESS = re.compile(
    r"undefined faces in mesh|deprecated|superseded|This (keyword|entry) is deemed|Found \[v\d+\]"
    r"|Increased the timePrecision|Changing IOstream format|compression.* (binary|non-ascii)"
    r"|backward-compatibility|runTimePostProcessing|Setting field on boundary faces to zero",
)
_SHOWN = 3  # kinds of warning from one log; later ones mostly follow from those
_STALLED = re.compile(rb"Solving for (\w[\w.]*), [^\n]*No Iterations 1000\b")
_CRITERIA = re.compile(rb"\nSIMPLE: [cC]onvergence criteria(?: found)?\s*\n")


def check_logs(folder: Path) -> None:
    """A script goes on after a program's error, and a solver after it has diverged."""
    for log in _logs(folder):
        tail = _tail(log)
        if fatal := _FATAL.search(tail):
            cause = (fatal[1] or b"floating point exception").decode(errors="replace").strip()
            raise SolverError(f"OpenFOAM exited with 0 after an error in {log.name}: {cause!r}.")
        for measure in _MEASURES:
            _, found, rest = tail.rpartition(measure)
            value = re.match(rb"-?(?:nan|inf|\d+\.?\d*(?:e[-+]\d+)?)", rest)
            if found and value and not float(value[0]) < _DIVERGED:
                raise SolverError(f"the solution diverged: {(found + value[0]).decode()}.")
    for message in dict.fromkeys(text for log in _logs(folder) for text in _warnings(log)):
        warnings.warn(message, NirbWarning, stacklevel=2)


def check_run(start: str, folder: Path) -> None:
    """`check_logs`, for a run from the time folder `start`, which must have written a result."""
    check_logs(folder)
    places = [folder, *filter(Path.is_dir, folder.glob("processor*"))]
    times = {t for place in places for t in time_folders(place)}
    # potentialFoam and its like write their result over the initial fields.
    marker = (folder / MARKER).stat().st_mtime_ns
    fresh = (path.stat().st_mtime_ns > marker for path in folder.glob(f"{start}/*"))
    stepped = any(_STEP.search(content(log, _TAIL)) for log in _logs(folder))
    if len(times) < 2 and (stepped or not any(fresh)):
        raise SolverError(
            f"it wrote no time after t = {start}: see endTime and writeInterval in {CONTROL}."
        )


def _warnings(log: Path) -> Iterator[str]:
    """Their texts hold nothing of the run's own, so that each is shown once for a study."""
    if not log.stat().st_size:
        return
    with log.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        kinds: dict[str, str] = {}
        for found in _WARNING.finditer(data):
            text = _wording(found[1].decode(errors="replace"), log.parent)
            if not _HARMLESS.search(text):
                kinds.setdefault(re.sub(r"[-+.\de]*\d", "", text), text)
            if len(kinds) == _SHOWN:
                break
        yield from (f"OpenFOAM warns: {text}" for text in kinds.values())
        # In the first steps a field may be uniform, and its scaled residual mere round-off.
        last = data.rfind(b"\nTime = ")
        if last > data.find(b"\nTime = ") and (stalled := _STALLED.search(data, last)):
            yield (
                f"OpenFOAM's linear solver for {stalled[1].decode()} stopped at its limit of 1000 "
                "iterations in the last step, short of its tolerance: see fvSolution"
            )
        criteria = _CRITERIA.search(data)
        if criteria and data.find(b"solution converged in", criteria.end()) < 0:
            yield (
                "OpenFOAM reached endTime before its residualControl was met, so the run has not "
                'converged. Raise endTime; or, if that is meant, set residualControl to "{}"'
            )


def _wording(block: str, folder: Path) -> str:
    """A warning's own lines, which are indented, without the place in OpenFOAM's source."""
    first, *rest = _RANK.sub("", block).replace(f"{folder}/", "").split("\n")
    own = [first]
    for line in rest:
        if not line.startswith((" ", "\t")) and any(map(str.strip, own)):
            break
        own += [] if _ORIGIN.match(line) else [line]
    return "".join(filter(str.isprintable, " ".join(" ".join(own).split())))[:300]


def _logs(folder: Path) -> list[Path]:
    """nirb's own, and those of a script such as Allrun."""
    return list(filter(Path.is_file, [folder / "nirb.log", *sorted(folder.glob("log*"))]))


def _tail(log: Path) -> bytes:
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _TAIL))
        return file.read()
