"""The options, the parsing and the printing that commands share."""

import functools
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TypeVar

import click

from nirb_core.data.errors import InputError, import_extra, unknown

_F = TypeVar("_F", bound=Callable[..., Any])

_SUFFIXES = {".toml", ".csv", ".nirb", ".html", ".pvd", ".xdmf", ".npz", ".py", ".edp"}
_PICTURES = (".png", ".svg", ".pdf")
# All controls but tab and newline; the marks that reverse the text's direction; lone surrogates.
_CONTROLS = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

PATH = click.Path(path_type=Path)
trust = click.option(
    "--trust", is_flag=True, help="Let the model run its external program or Python file."
)
model = click.argument("model", type=PATH)
seed = click.option("--seed", type=int, default=0, help="Of the Sobol points.")
fix = click.option("--fix", multiple=True, metavar="NAME=VALUE", help="A parameter that is known.")
assignments = click.argument("assignments", nargs=-1, metavar="NAME=VALUE...")


def as_json(command: Callable[..., None]) -> Callable[..., None]:
    """The option --json, under which only `emit` reaches stdout."""

    @click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
    @functools.wraps(command)
    def quiet(**options: Any) -> None:
        with ExitStack() as stack:
            click.get_current_context().meta[__name__] = stack
            if options["as_json"]:
                stack.enter_context(_diverted())
            command(**options)

    return quiet


def output(meaning: str, required: bool = False) -> Callable[[_F], _F]:
    return click.option("-o", "--output", type=PATH, required=required, help=meaning)


def parallel(command: _F) -> _F:
    at_once = click.IntRange(1)
    command = click.option(
        "--scheduler", "executor", metavar="ADDRESS", help="Solve on this Dask cluster."
    )(command)
    return click.option(
        "-j", "--jobs", type=at_once, default=1, help="Solve in N local processes."
    )(command)


def training(command: _F) -> _F:
    """The options of `Study.train`."""
    command = click.option(
        "--skip-failed", is_flag=True, help="Go on without the parameters whose runs fail."
    )(command)
    store = click.option("--store", type=PATH, help="The run store [.nirb beside the study].")
    return parallel(store(command))


def parse_point(words: Iterable[str], kinds: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Read a=1 b=steel c=cycle.csv, or a=1,b=steel. `kinds` is a space's `ranges`."""
    from nirb_core.data.kinds import Choice, SignalRange

    mu: dict[str, Any] = {}
    for word in words:
        whole = "," in word and os.path.isfile(word.partition("=")[2])  # noqa: PTH113
        for item in [word] if whole else word.rstrip(", ").split(","):
            name, found, value = (text.strip() for text in item.partition("="))
            if not found:
                raise InputError(f"write parameters as NAME=VALUE, with a decimal point: {word!r}")
            if name in mu:
                raise InputError(f"the parameter {name!r} is given twice")
            if kinds is not None and name not in kinds:
                raise InputError(unknown("parameter", name, kinds))
            kind = kinds and kinds[name]
            if isinstance(kind, SignalRange):
                from nirb_core.files.tables.loads import load_from_text

                mu[name] = load_from_text(name, value, Path())
                continue
            text = isinstance(kind, Choice) and isinstance(kind.choices[0], str)
            mu[name] = value if text else parse_number(value, f"the parameter {name!r}")
    return mu


def parse_points(words: Iterable[str], kinds: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Read several points: each is a=1,b=2, or a=1 b=2 as for one point."""
    points: list[dict[str, Any]] = []
    for word in words:
        mu = parse_point([word], kinds)
        if points and len(points[-1]) < len(kinds) and not points[-1].keys() & mu.keys():
            points[-1] |= mu
        else:
            points.append(mu)
    return points


def parse_number(text: str, what: str) -> float:
    try:
        if "_" not in text and math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f"{what} must be a finite number, not {text!r}")


def exactly_one(options: Mapping[str, object]) -> None:
    if sum(map(bool, options.values())) != 1:
        raise click.UsageError(f"give exactly one of {', '.join(options)}")


def check_output(path: Path, suffix: str, *inputs: Path | None) -> None:
    """Refuse, before any long work, a file that cannot be written or that should not be replaced.

    `suffix` is the usual one of what is to be written.
    """
    from nirb_core.files.atomic import check_writable

    check_writable(path)
    if path.exists() and any(file and file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"cannot write {path}: it is also an input of this command")
    if path.exists() and path.suffix.lower() in _SUFFIXES - {suffix.lower()}:
        raise InputError(f"cannot replace {path} with a {suffix} file: choose another name")


def emit(as_json: bool, figures: Mapping[str, Any], *lines: str) -> None:
    click.get_current_context().meta[__name__].close()
    text = json.dumps(_plain(figures), indent=1) if as_json else "\n".join(filter(None, lines))
    click.echo(printable(text))


def printable(text: str) -> str:
    """Escape the control characters of a terminal, since names come from other people's files."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrote(*paths: Path | None) -> str:
    return "\n".join(f"Wrote {path}" for path in paths if path)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity: they become null."""
    import attrs

    from nirb_core.data.signal import Signal

    if isinstance(value, Signal):
        value = {"times": value.times, "values": value.values}
    elif attrs.has(type(value)):
        value = attrs.asdict(value, recurse=False)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@contextmanager
def _diverted() -> Iterator[None]:
    """Send to stderr whatever Python, compiled code or a new worker writes to stdout."""
    _flush()
    with ExitStack() as stack:
        with suppress(OSError):  # a stream is closed
            original = os.dup(1)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, 1)
            stack.callback(_flush)
            os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield


def _flush() -> None:
    import ctypes

    if sys.stdout:
        sys.stdout.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


def check_picture(path: Path | None, table: Path | None, module: str, extra: str) -> None:
    if path is None:
        return
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"cannot write {path}: the name must end in {', '.join(_PICTURES)}")
    if table and table.resolve() == path.resolve():
        raise click.UsageError("the table and the plot need different files")
    check_output(path, path.suffix)
    import_extra(module, extra, "--plot")


def save_picture(figure: Any, path: Path) -> None:
    from nirb_core.files.atomic import replacing

    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
