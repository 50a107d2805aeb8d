"""The checks of the keys that need no script."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nirb_core import InputError

IDP = Path(__file__).with_name("nirb.idp")
RECORDED = "nirb-record.ffbin"
RECORD_MACROS = "nirb-record.idp"  # nirb.idp, under a name that an older copy cannot hide
_KEYS = ("fields", "time", "after", "start", "series")
# FreeFem++ acts on these wherever they stand, even as another flag's value.
RESERVED = frozenset(
    {"?", "cd", "cdtmp", "check_plugin", "f", "fglut", "gff", "glut", "jc", "log", "nc", "ne"}
    | {"ng", "nowait", "ns", "nw", "v", "wait", "wg"}
)


def check_names(names: Iterable[str], what: str) -> None:
    for name in names:
        if name in RESERVED:
            raise InputError(
                f"FreeFem++ takes -{name} for itself: rename the {what} {name!r}, in the script too"
            )
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w.-]*", name):
            raise InputError(f"the {what} {name!r} must be a plain name, with no leading dash")


def arguments(args: Any) -> dict[str, float | str]:
    """Check the table `args`."""
    if not isinstance(args, Mapping):
        raise InputError(f"args must be a table such as {{ n = 40 }}, not {args!r}")
    check_names(args, "entry of args")
    for name, value in args.items():
        if isinstance(value, str):
            if value[:1] == "-" and value[1:] in RESERVED:
                raise InputError(f"args.{name}: FreeFem++ takes {value} for itself")
        elif not isinstance(value, int | float) or not math.isfinite(value):
            raise InputError(f"args.{name} must be text or a finite number, not {value!r}")
    return {name: int(value) if isinstance(value, bool) else value for name, value in args.items()}


def check_launcher(script: str, words: Iterable[str]) -> None:
    """ff-mpirun joins its arguments into a line for the shell, and quotes only the script."""
    if "'" in script or not script.endswith(".edp"):
        raise InputError(f"ff-mpirun needs a script named *.edp, without a quote, not {script!r}")
    for word in words:
        if not re.fullmatch(r"[\w.,:=+/@%-]+", word) or word.endswith(".edp"):
            raise InputError(
                f"ff-mpirun would hand {word!r} to a shell. Start FreeFem++ without it: "
                'executable = ["mpirun", "-np", 4, "FreeFem++-mpi"]'
            )


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name closest to `name`, or nothing."""
    names = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(name.lower(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def is_text(value: object) -> bool:
    return isinstance(value, str) and "\0" not in value


def settings(table: Any) -> dict[str, Any]:
    """Check the table `set`."""
    if not isinstance(table, Mapping):
        raise InputError(f'set must be a table such as {{ k = "{{k}}", n = 40 }}, not {table!r}')
    checked = {}
    for name, given in table.items():
        checked[name] = value = given.tolist() if hasattr(given, "tolist") else given
        items = value if isinstance(value, list | tuple) else [value]
        finite = (isinstance(x, int) or (isinstance(x, float) and math.isfinite(x)) for x in items)
        if not is_text(name) or not all(
            f or is_text(x) for f, x in zip(finite, items, strict=True)
        ):
            raise InputError(
                f"set.{name} must be a finite number, text, or a list of those, not {value!r}"
            )
    return checked


def replacements(table: Any) -> dict[str, str]:
    """Check the table `replace`."""
    if not isinstance(table, Mapping) or not all(
        is_text(old) and old.strip() and is_text(new) for old, new in table.items()
    ):
        raise InputError(
            f'replace must map old text to new, as {{ "square(8, 8" = "square(40, 40" }}, '
            f"not {table!r}"
        )
    return dict(table)


def recording(table: Any) -> dict[str, Any] | None:
    """Check the table `record`."""
    if table is None:
        return None
    if not isinstance(table, Mapping) or "fields" not in table:
        raise InputError(
            f'record must be a table such as {{ fields = ["u"], time = "t" }}, not {table!r}'
        )
    for key in table.keys() - _KEYS:
        raise InputError(
            f"record has no key {key!r}.{nearest(str(key), _KEYS)} It has {', '.join(_KEYS)}"
        )
    components(table["fields"])
    series = table.get("series", {})
    if not isinstance(series, Mapping) or not all(
        _is_name(name) and _is_expression(value) for name, value in series.items()
    ):
        raise InputError(
            'record.series must map names to expressions, as { heat = "int1d(Th, 2)(dx(u))" }; '
            f"not {series!r}"
        )
    if "time" in table and not _is_expression(table["time"]):
        raise InputError(f'record.time must be text such as "t + dt", not {table["time"]!r}')
    if "after" in table and not texts(table["after"]):
        raise InputError(f"record.after must be text, or a list of texts, not {table['after']!r}")
    start = table.get("start", 0)
    if isinstance(start, bool) or not isinstance(start, int | float) or not math.isfinite(start):
        raise InputError(f"record.start must be the time before the first pass, not {start!r}")
    if "start" in table and "time" not in table:
        raise InputError("record.start needs record.time")
    return dict(table)


def _is_name(value: Any) -> bool:
    return is_text(value) and bool(re.fullmatch(r'[^"\\\n]+', value))


def _is_expression(value: Any) -> bool:
    return is_text(value) and bool(value.strip()) and not re.search(r";|//|/\*", value)


def texts(value: Any) -> list[str]:
    found = list(value) if isinstance(value, list | tuple) else [value]
    return found if all(is_text(text) and text.strip() for text in found) else []


def components(given: Any) -> dict[str, list[str]]:
    """Each field's name → the expressions of its components."""
    fields = {}
    if isinstance(given, Mapping):
        fields = {name: texts(value) for name, value in given.items()}
    elif isinstance(given, list | tuple) and len(set(texts(given))) == len(given):
        fields = {name: [name] for name in given}
    if not fields or not all(
        _is_name(name) and parts and all(map(_is_expression, parts))
        for name, parts in fields.items()
    ):
        raise InputError(
            'record.fields must list finite element functions, as ["u", "p"], or map names to '
            f'expressions, as {{ T = "v + ue", U = ["ux", "uy"] }}; not {given!r}'
        )
    return fields
