"""The flags -NAME VALUE that a script gets, and the ways in which FreeFem++ would misread them."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from nirb_core import InputError, NirbWarning
from nirb_freefem_adapter.edits import check_fits, nearest
from nirb_freefem_adapter.script import Script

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


def check_read(values: Mapping[str, float | str], script: Script, name: str) -> None:
    """FreeFem++ ignores a flag that nothing reads, and the script's default then stands."""
    for flag, value in values.items():
        if flag in script.integers and not isinstance(value, str) and value % 1:
            raise InputError(
                f"{name} reads -{flag} as an integer, since its default has no decimal point, but "
                f'{flag} = {value}. Write the default as a real: getARGV("-{flag}", 1.0)'
            )
        if f"-{flag}" in script.targets and not isinstance(value, str):
            check_fits(value, *script.targets[f"-{flag}"])
        if flag in script.flags or (not script.certain and f"-{flag}" in script.strings):
            continue
        hint = nearest(flag, script.flags)
        if script.certain:
            reads = ", ".join(f"-{read}" for read in sorted(script.flags)) or "no flag"
            raise InputError(
                f"{name} never reads -{flag}.{hint} It reads {reads}. To give a variable a "
                f'value in any script, write: set = {{ variable = "{{{flag}}}" }}'
            )
        warnings.warn(
            f'"-{flag}" is nowhere in {name}, so the script may never read it.{hint}',
            NirbWarning,
            stacklevel=2,
        )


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
