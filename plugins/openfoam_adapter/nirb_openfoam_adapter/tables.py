"""The tables that function objects write in postProcessing, as series."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from nirb_core import InputError, NirbWarning
from nirb_openfoam_adapter.foam_file import Array, content
from nirb_openfoam_adapter.folders import is_time

Series: TypeAlias = dict[str, tuple[Array, Array]]

_HEAD = re.compile(rb"(?:[ \t]*#[^\n]*\n)+")
# A word, with any brackets that are attached to it, or a bracket of words: mag(U), (1 0 0).
_WORD = re.compile(r"(?:[^\s()]|\((?:[^()]|\((?:[^()]|\([^()]*\))*+\))*+\))++")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)|N/A", re.IGNORECASE)
_SUFFIXES = {
    3: ("x", "y", "z"),
    6: ("xx", "xy", "xz", "yy", "yz", "zz"),
    9: tuple(a + b for a in "xyz" for b in "xyz"),
}
_UNSET = 1e299  # OpenFOAM writes ±1e300 where it has no value, as for a probe outside the mesh


def read_tables(case: Path, regions: Collection[str]) -> Series:
    """Each column as `OBJECT.COLUMN`, or as `OBJECT` if there is no other."""
    series: Series = {}
    for parts, files in sorted(_files(case / "postProcessing").items()):
        columns: Series = {}
        for stem, paths in sorted(files.items()):
            try:
                table = _restarted(stem, paths)
            except InputError as error:
                warnings.warn(f"left out a table: {error}", NirbWarning, stacklevel=2)
                continue
            # The moments have the same headings as the forces, which come first.
            prefix = f"{stem}." * bool(table.keys() & columns.keys())
            columns |= {prefix + column: pair for column, pair in table.items()}
        name = ".".join([part for part in parts if part not in regions] or parts[-1:])
        if any(known == name or known.startswith(f"{name}.") for known in series):
            name = ".".join(parts)
        series |= {name + f".{column}" * (len(columns) > 1): x for column, x in columns.items()}
    return series


def _files(top: Path) -> dict[tuple[str, ...], dict[str, list[Path]]]:
    """The folders of an object → a table's name → its files, from the first start to the last."""
    found: dict[tuple[str, ...], dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    starts = [p for pattern in ("*/*", "*/*/*") for p in top.glob(pattern) if is_time(p.name)]
    for folder in sorted(filter(Path.is_dir, starts), key=lambda path: float(path.name)):
        # A second run from the same time writes force_0.dat beside force.dat.
        for path in sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name)):
            stem = re.sub(rf"(_{re.escape(folder.name)})?\.dat$", "", path.name)
            if path.is_file() and content(path, 1) == b"#":
                found[folder.parent.relative_to(top).parts][stem].append(path)
    return found


def _restarted(stem: str, paths: list[Path]) -> Series:
    """The rows of a later start replace those of an earlier one from that time on."""
    series: Series = {}
    for path in paths:
        for name, t, x in _columns(stem, path):
            if name in series:
                kept = (series[name][0] <= float(path.parent.name)) & (series[name][0] < t[0])
                t, x = np.append(series[name][0][kept], t), np.append(series[name][1][kept], x)
            series[name] = t, x
    if lost := [name for name, (_, x) in series.items() if not np.isfinite(x).all()]:
        message = f"left out {', '.join(lost[:5])} of {paths[-1]}: some values are not finite"
        warnings.warn(message, NirbWarning, stacklevel=2)
    return {name: pair for name, pair in series.items() if name not in lost}


def _columns(stem: str, path: Path) -> Iterator[tuple[str, Array, Array]]:
    """The name, the times and the values of each column of numbers. Other files have none."""
    head = _HEAD.match(content(path, 2**20))
    comments = [
        line.strip()[1:].strip()
        for line in (head[0] if head else b"").decode(errors="replace").splitlines()
    ]
    if not head or not re.match(r"Time\b(?!\s*[:=])", comments[-1]):
        return
    # A last line without its end is still being written.
    lines = content(path)[head.end() :].decode(errors="replace").split("\n")[:-1]
    if not (lines := [line for line in lines if line.strip() and not line.startswith("#")]):
        return
    widths = [len(_words(word)) for word in _WORD.findall(lines[0])[1:]]
    names = _headings(stem, comments, widths, path)
    # Some objects write a row for each patch or field, at every time.
    keyed = names[:1] in (["patch"], ["field"])
    tables = defaultdict(list)
    for line in lines:
        if keyed:
            time, key, rest = [*line.split(None, 2), "", ""][:3]
            tables[key].append([time, "-", *_words(rest)])
        else:
            tables[""].append(_words(line))
    for key, rows in tables.items():
        if any(len(row) != len(names) + 1 or not is_time(row[0]) for row in rows):
            raise InputError(f"{path} has rows that do not fit its headings")
        times, *columns = (np.array(column) for column in zip(*rows, strict=True))
        t = times.astype(float)
        last = np.diff(t, append=np.inf) > 0  # with few digits, two steps may have one time
        if (np.diff(t) < 0).any() or 2 * last.sum() <= len(t) > 2:
            raise InputError(f"the times in {path} do not increase: raise timePrecision")
        for name, words in zip(names, columns, strict=True):
            if _NUMBER.fullmatch(words[0]):
                try:
                    x = np.where(words == "N/A", "1e300", words).astype(float)
                except ValueError:
                    raise InputError(f"{path} has text in its column {name}") from None
                if (known := last & ~(np.isfinite(x) & (np.abs(x) > _UNSET))).any():
                    yield name + f"({key})" * keyed, t[known], x[known]


def _headings(stem: str, comments: list[str], widths: list[int], path: Path) -> list[str]:
    """A name for each number of a row, after the time. `widths` counts those of each bracket."""
    if comments[0].startswith("Probe"):
        numbers = [f".{n}" * (len(widths) > 1) for n in range(len(widths))]
        return [x + n for n, w in zip(numbers, widths, strict=True) for x in _components(stem, w)]
    words = _WORD.findall(comments[-1])[1:]
    names = [x for word in words for x in (_words(word) if word.startswith("(") else [word])]
    if len(names) == sum(widths):
        return names
    if len(words) != len(widths):
        raise InputError(f"{path} has {len(words)} headings for {len(widths)} columns")
    return [x for word, w in zip(words, widths, strict=True) for x in _components(word, w)]


def _components(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{x}" for x in _SUFFIXES.get(count, range(count))]


def _words(text: str) -> list[str]:
    """The words of a row, without the brackets of vectors. A name such as mag(U) stays whole."""
    if re.fullmatch(r"\w+\(\S*", text):
        return [text]
    return text.replace("(", " ").replace(")", " ").split()
