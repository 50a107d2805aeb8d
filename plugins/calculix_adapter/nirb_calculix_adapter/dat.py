"""CalculiX's printed tables, the .dat file, as series."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nirb_core import NirbWarning

MAX_ROWS = 32  # of a table whose rows become series. A longer one is a field: *NODE OUTPUT has it

_VECTOR, _TENSOR = ("1", "2", "3", "4", "5", "6"), ("11", "22", "33", "12", "13", "23")
# A title, without "total" → the deck's key for that table, and the endings of its columns' names.
_TABLES: dict[str, tuple[str, tuple[str, ...]]] = {
    "displacements": ("U", _VECTOR),
    "velocities": ("V", _VECTOR),
    "accelerations": ("A", _VECTOR),
    "force": ("RF", _VECTOR),
    "forces": ("RF", _VECTOR),
    "heat flux": ("HFL", _VECTOR),
    "stresses": ("S", _TENSOR),
    "strains": ("E", _TENSOR),
    "mechanical strains": ("ME", _TENSOR),
    "internal state variables": ("SDV", tuple(map(str, range(1, 100)))),
    "statistics for surface": ("SO", ("F1", "F2", "F3", "M1", "M2", "M3")),
    "statistics for slave": ("CF", _VECTOR[:3]),
} | {
    title: (key, ("",))
    for title, key in {
        "temperatures": "NT",
        "heat generation": "RFL",
        "surface flux": "FLUX",
        "static pressures": "PS",
        "network pressures": "PN",
        "mass flows": "MF",
        "equivalent plastic strain": "PEEQ",
        "internal energy density": "ENER",
        "internal energy": "ELSE",
        "kinetic energy": "ELKE",
        "volume": "EVOL",
        "mass": "EMAS",
        "body heating": "EBHE",
        "contact spring energy": "CELS",
    }.items()
}
# A table's title ends in its time, and a part's title is in spaced capitals.
_TITLE = re.compile(r"^ *([a-z].* time +\S+|[A-Z] [A-Z] [A-Z] .*?) *\r?$", re.M)
_TABLE = re.compile(
    r"(?:total )?(?P<title>[a-z ]+?) *(?:\(.*\))? *(?:(?:for)? *set *(?P<set>[^\s,]+).* and|for)"
    r" time +(?P<time>\S+)"
)
_REAL = r"[-+]?\d*\.\d+(?:E?[-+]\d+)?|[-+]?(?:NaN|Infinity)|\*{5,}"
_ROW = re.compile(rf"^((?: +\d+(?= ))*)((?: *(?:{_REAL}))+)", re.M)

Series = dict[str, tuple[list[float], list[float]]]


class _Table(NamedTuple):
    """`axis` says whether `at` is a "time", the number of a "mode" or a frequency of a "sweep"."""

    axis: str
    at: float
    values: dict[str, float]
    time: float = math.nan  # as printed


def read_series(text: str, axis: str, steps: Sequence[float] = ()) -> Series:
    """The frequencies, the buckling factors, and the tables that are printed along `axis`.

    `steps` are the times of the fields.
    """
    columns: dict[str, list[tuple[float, float]]] = {}
    tables = _tables(text)
    modes = [table for table in tables if table.axis == "mode"]
    is_single = sum("frequency" in table.values for table in tables) == 1
    if axis == "time" and is_single and modes and modes[-1].time in steps:
        message = (
            f"left out tables of the .dat file at t = {modes[-1].time:g}, which may belong to the "
            "only mode or to the step after it. Ask for two modes to tell them apart"
        )
        warnings.warn(message, NirbWarning, stacklevel=2)
    for table in tables:
        for name, value in table.values.items() if table.axis in (axis, "") else ():
            columns.setdefault(name, []).append((table.at, value))
    series: Series = {}
    unusable = []
    for name, pairs in columns.items():
        times = [at for at, _ in pairs]
        if times == sorted(times) and all(math.isfinite(x) for pair in pairs for x in pair):
            last = dict(pairs)  # of two steps at one time, as for the fields
            series[name] = list(last), list(last.values())
        else:
            unusable.append(name)
    if unusable:
        message = "left out tables of the .dat file that are not finite, or go back in time: "
        warnings.warn(message + ", ".join(unusable[:8]), NirbWarning, stacklevel=2)
    return series


def _tables(text: str) -> list[_Table]:
    tables: list[_Table] = []
    parts, axis, at, offset = _TITLE.split(text), "time", 0.0, 0
    seen: dict[str, int] = {}  # how often each table was printed since the last part's title
    before: dict[str, int] | None = None  # the same for the mode before, if this is the last
    spectra: dict[str, list[float]] = {}
    spectrum, when = "", None
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        part = title.replace(" ", "")
        if part in ("EIGENVALUEOUTPUT", "BUCKLINGFACTOROUTPUT"):
            name = "frequency" if part[0] == "E" else "buckling"
            if "REAL PART" in body and "EIGENVALUE" not in body:
                name = "complex_frequency"
            if name != spectrum:  # as for the fields, only the last kind of modes is read
                tables = [table for table in tables if table.axis != "mode"]
            column = {"frequency": 2, "complex_frequency": 1, "buckling": 0}[spectrum := name]
            offset = len(spectra.setdefault(name, []))
            spectra[name] += [row[column] for _, row in _rows(body) if len(row) > column]
        elif number := re.fullmatch(r"EIGENVALUENUMBER(\d+)", part):
            before = seen if 1 < int(number[1]) == len(spectra.get(spectrum, [])) - offset else None
            axis, at, seen, when = "mode", offset + int(number[1]), {}, None
        elif frequency := re.match(rf"PARTICIPATIONFACTORSFORFREQUENCY({_REAL})", part):
            axis, at, seen, when = "sweep", _real(frequency[1]), {}, None
        elif match := _TABLE.fullmatch(title):
            key, time = title[: match.start("time")], _real(match["time"])
            seen[key] = seen.get(key, 0) + 1
            # A sweep prints each table twice: its real part, then its imaginary part.
            if when not in (None, time) or seen[key] > 1 + (axis == "sweep"):
                axis = "time"
            # The next step may print the same time as the modes, which all have the same tables.
            if axis == "mode" and before is not None and key not in before:
                axis = "time"
            when, values = time, _values(match["title"], match["set"], body)
            if axis == "sweep" and seen[key] == 2:
                values = {f"{name}.imag": value for name, value in values.items()}
            if axis == "mode" and spectrum == "buckling" and at == offset + 1:
                _drop_static_state(tables, values)
            tables.append(_Table(axis, time if axis == "time" else at, values, time))
    for name, found in spectra.items():
        tables += [_Table("", n, {name: value}) for n, value in enumerate(found, 1)]
    return tables


def _drop_static_state(tables: list[_Table], mode: dict[str, float]) -> None:
    """*BUCKLE first prints the state under its load, with the time of the step before."""
    for n in reversed(range(len(tables))):
        if tables[n].axis == "time" and tables[n].values.keys() == mode.keys():
            del tables[n]
            return


def _values(title: str, name: str | None, body: str) -> dict[str, float]:
    if title not in _TABLES or body.strip().count("\n") >= MAX_ROWS:
        return {}
    (key, endings), rows = _TABLES[title], list(_rows(body))
    rows = rows[:1] if title.startswith("statistics") else rows
    return {
        ".".join([*filter(None, [name]), key + ending, *(numbers if len(rows) > 1 else [])]): value
        for numbers, row in rows
        for ending, value in zip(endings, row, strict=False)
    }


def _rows(body: str) -> Iterator[tuple[list[str], list[float]]]:
    """Each row's numbers, of a node or of an element and its integration point, and its values."""
    for numbers, values in _ROW.findall(body):
        yield numbers.split(), [_real(value) for value in re.findall(_REAL, values)]


def _real(text: str) -> float:
    """Fortran leaves out the E before three digits, and prints stars for what does not fit."""
    try:
        return float(re.sub(r"(?<=\d)(?=[-+])", "E", text))
    except ValueError:
        return math.nan
