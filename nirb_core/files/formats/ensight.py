"""EnSight Gold cases, as text or binary, through vtk's reader.

That reader hangs or crashes on a damaged case file, and makes up the end of a variable's file, so
both are checked here. vtk's older reader, the only one for EnSight 6, crashes on a cut geometry.
"""

import re
import shlex
from functools import partial
from pathlib import Path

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


def ensight_steps(path: Path) -> list[Step]:
    """Each part is a piece."""
    case = re.sub(r"(?m)^\s*#.*", "", read_text(path, limit=MAX_INDEX_BYTES))
    if not re.search(r"type:\s*ensight\s+gold", case, re.IGNORECASE):
        raise InputError("it is no EnSight Gold case: save it as Gold, not as EnSight 6")
    variables: dict[Key, str] = {}
    for place, line in re.findall(_VARIABLE, case):
        *_, name, file = shlex.split(line.replace("\\", "/"))
        variables["point" if place == "node" else "cell", name] = file
    if not variables or not re.search(r"model:.*\S", case):
        raise InputError("it holds no fields, or is truncated")
    counts = _listed(case, "number of steps")
    unlisted = "time values file" not in case and counts != [*map(len, _lists(case, "time values"))]
    if unlisted or ("*" in case and not counts):
        raise InputError("it is truncated or damaged: it does not give a time for each step")
    _check_lines(case)
    _check_file_numbers(case)
    reader = through_vtk.new_reader("EnSight.vtkEnSightGoldCombinedReader", path, "EnSight")
    steps = through_vtk.reader_steps(path, reader)
    labels = _listed(case, "filename numbers") or [
        start + stride * n
        for start in _listed(case, "filename start number")
        for stride in _listed(case, "filename increment")
        for n in range(len(steps))
    ]
    if len(counts) > 1 or len(labels) != len(steps):  # several sets of times, or listed elsewhere
        labels = [0] * len(steps)
        variables = {key: file for key, file in variables.items() if "*" not in file}
    checked = (partial(_load, step, variables, n) for step, n in zip(steps, labels, strict=True))
    return [attrs.evolve(step, load=load) for step, load in zip(steps, checked, strict=True)]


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


def _load(step: Step, variables: dict[Key, str], label: int, grids: Grids) -> list[Piece]:
    pieces = step.load(grids)
    for key, name in variables.items():
        file = step.source.parent / re.sub(r"\*+", lambda m: f"{label:0{len(m[0])}d}", name)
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
