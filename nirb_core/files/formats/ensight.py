"""EnSight Gold cases, as text or binary, through vtk's reader.

That reader hangs on a damaged case file, and makes up the end of a variable's file, so both are
checked here. It finds a step by its time, and repeats a variable at times that are not its own.
"""

import glob
import os
import re
import shlex
from functools import partial
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.formats import through_vtk
from nirb_core.files.guards import MAX_INDEX_BYTES, FileError
from nirb_core.files.steps.pieces import Grids, Key, Piece, Step, numbers
from nirb_core.files.text import read_text

_LINE = 80  # the bytes of a heading in a binary file
# What each section's lines can be, besides more numbers.
_LINES = {
    "FORMAT": r"type:.*",
    "GEOMETRY": r"(?i:model|measured|match|boundary|rigid_body|vector_glyphs):.*",
    "VARIABLE": r"(complex )?(constant|scalar|vector|tensor a?symm) per [a-z ]+:[^:]*(:[/\\].*)?",
    "TIME": r"time set:\s*\d+(\s[^:]*)?|(filename numbers|time values) file:.+|maximum time .+"
    r"|(number of steps|filename (start number|increment|numbers)|time values):[-+.\deE\s]*",
}
_VARIABLE = r"(?m)^\s*(?:scalar|vector|tensor a?symm) per (node|element):(.*)"
_FILE_LINE = r"""(?m)^(\s*(?:model|measured|match|(?:complex )?(?:scalar|vector|tensor).*?):.*?)"""


class _TimeSet(NamedTuple):
    """The times of some files, and the numbers in their names if the case lists them."""

    times: list[float]
    labels: list[int]


class _Variable(NamedTuple):
    file: str
    time_set: _TimeSet | None  # None if it does not change


def ensight_steps(path: Path, fields: list[str] | None = None) -> list[Step]:
    """Each part is a piece."""
    case = re.sub(r"(?m)^\s*#.*", "", read_text(path, limit=MAX_INDEX_BYTES))
    if not re.search(r"type:\s*ensight\s+gold", case, re.IGNORECASE):
        raise InputError("it is no EnSight Gold case: save it as Gold, not as EnSight 6")
    lines = re.findall(_VARIABLE, case)
    if not lines or not re.search(r"model:.*\S", case):
        raise InputError("it holds no fields, or is truncated")
    counts = _listed(case, "number of steps")
    unlisted = "time values file" not in case and counts != [*map(len, _lists(case, "time values"))]
    if unlisted or ("*" in case and not counts):
        raise InputError("it is truncated or damaged: it does not give a time for each step")
    _check_lines(case)
    _check_file_numbers(case)
    sets = _time_sets(path, case)
    variables: dict[Key, _Variable] = {}
    for place, line in lines:
        *numbered, name, file = shlex.split(line.replace("\\", "/"))
        own = sets.get(int(numbered[0])) if numbered else next(iter(sets.values()), None)
        changes = "*" in file or len(numbered) > 1  # a second number is that of a file of steps
        key: Key = "point" if place == "node" else "cell", name
        variables[key] = _Variable(file, own if changes else None)
    names = [*re.findall(r"model:(.*)", case), *(line for _, line in lines)]
    size = sum(_largest(path.parent, shlex.split(name.replace("\\", "/"))) for name in names)
    reader = through_vtk.Reader("EnSight.vtkEnSightGoldCombinedReader", path, "EnSight", size=size)
    lists = [own.times for own in sets.values()]
    if renumbered := not all(map(through_vtk.increase, lists)):
        if any(times != lists[0] for times in lists):
            raise InputError("it has several sets of times, and those of one do not increase")
        copy = reader.scratch_file()
        copy.write_text(_numbered(path, copy, case, len(lists[0])), encoding="utf-8")
    steps = []
    for n, step in enumerate(reader.steps(lists[0] if renumbered else ())):
        files = {
            key: _file(variable, n if renumbered else None, step.time)
            for key, variable in variables.items()
        }
        asked = [file for (_, name), file in files.items() if name in (fields or ())]
        if any(file is not None for file in asked or files.values()):
            steps.append(attrs.evolve(step, load=partial(_load, step, files)))
    return steps


def _largest(folder: Path, words: list[str]) -> int:
    """The size of the largest file that a line of the case names."""
    patterns = (re.sub(r"\*+", "*", word.replace("[", "[[]")) for word in words)
    names = (name for own in patterns for name in glob.glob(own, root_dir=folder))  # noqa: PTH207
    return max(((folder / name).stat().st_size for name in names), default=0)


def _time_sets(path: Path, case: str) -> dict[int, _TimeSet]:
    sets = {}
    for number, text in re.findall(r"(?s)time set:\s*(\d+)(.*?)(?=time set:|\nFILE\s|$)", case):
        for key, name in re.findall(r"(time values|filename numbers) file:(.+)", text):
            listed = read_text(path.parent / name.strip().strip('"'), limit=MAX_INDEX_BYTES)
            text += f"\n{key}: {listed}"
        times = [t for values in _lists(text, "time values") for t in values]
        labels = _listed(text, "filename numbers") or [
            start + stride * n
            for start in _listed(text, "filename start number")
            for stride in _listed(text, "filename increment")
            for n in range(len(times))
        ]
        sets[int(number)] = _TimeSet(times, labels)
    return sets


def _numbered(path: Path, copy: Path, case: str, count: int) -> str:
    """The case with the times 0, 1, 2 ..., to be read from the file `copy`."""
    times = "time values: " + "\n".join(map(str, range(count)))
    case = re.sub(r"time values(?: file:.*|:(?:\s*[-+.\d][-+.\deE]*)*)", times, case)
    folder = Path(os.path.relpath(path.parent.resolve(), copy.parent.resolve()))
    return re.sub(
        _FILE_LINE + r"""("[^"]+"|\S+)((?:[ \t]+change_coords_only.*)?)[ \t]*$""",
        lambda line: f'{line[1]}"{folder / line[2].strip(chr(34))}"{line[3]}',
        case,
    )


def _file(variable: _Variable, n: int | None, time: float | None) -> str | None:
    """The variable's file for step `n`, or else for `time`. None if it has no values then."""
    if variable.time_set is None or time is None:
        return variable.file
    times, labels = variable.time_set
    if n is None:
        n = int(np.abs(np.subtract(times, time)).argmin())
        if not np.isclose(times[n], time, 2.0**-23, 0):
            return None
    if "*" in variable.file and n >= len(labels):
        return ""  # only vtk knows its name
    return re.sub(r"\*+", lambda stars: f"{labels[n]:0{len(stars[0])}d}", variable.file)


def _check_lines(case: str) -> None:
    section = "FORMAT"
    for line in filter(None, map(str.strip, case.splitlines())):
        if line in (*_LINES, "FILE", "MATERIAL", "BLOCK_CONTINUATION", "SCRIPTS"):
            section = line
        elif not re.fullmatch(rf"{_LINES.get(section, '.*')}|[-+.\deE\s]+", line):
            raise InputError(f"it is damaged: {line[:60]!r} does not belong in {section}")


def _check_file_numbers(case: str) -> None:
    starts, strides = (_lists(case, f"filename {key}") for key in ("start number", "increment"))
    labels = [*starts, *strides, *_lists(case, "filename numbers")]
    given = labels or "*" not in case or re.search("filename (numbers file|index):", case)
    whole = all(values and all(n % 1 == 0 and 0 <= n < 2**31 for n in values) for values in labels)
    if not (given and whole and len(starts) == len(strides)):
        raise InputError("it is truncated or damaged: it does not number the files of its steps")


def _lists(case: str, key: str) -> list[list[float]]:
    """The numbers after each `key:`."""
    found = re.findall(rf"{key}:((?:\s*[-+.\d][-+.\deE]*)*)", case)
    return [numbers(text).tolist() for text in found]


def _listed(case: str, key: str) -> list[int]:
    return [int(number) for values in _lists(case, key) for number in values]


def _load(step: Step, files: dict[Key, str | None], grids: Grids) -> list[Piece]:
    pieces = [
        attrs.evolve(
            p, data={key: u for key, u in p.data.items() if files.get(key, "") is not None}
        )
        for p in step.load(grids)
    ]
    for key, file in ((key, step.source.parent / name) for key, name in files.items() if name):
        parts = [piece for piece in pieces if key in piece.data]
        # A tensor may have been filled out, and values that the file leaves undefined are NaN.
        given = (piece.data[key].reshape(len(piece.data[key]), -1)[:, :6] for piece in parts)
        values = sum(int(np.isfinite(array).sum()) for array in given)
        headings = 1 + sum(1 + (len(p.grid.blocks) if key[0] == "cell" else 1) for p in parts)
        data = file.read_bytes()
        if b"\0" in data[: 3 * _LINE]:
            whole = len(data) >= _LINE * headings + 4 * (len(parts) + values)
        else:
            words = data.partition(b"\n")[2].split()  # the first line is free text
            whole = len(words) >= headings - 1 + len(parts) + values and data[-1:].isspace()
        if not whole:
            raise FileError(f"{file} is truncated: it ends before its {values} values")
    return pieces
