"""A deck with its includes, and values written into it so that CalculiX reads them whole."""

import gzip
import os
import re
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path

from nirb_calculix_adapter.cards import cards
from nirb_core import Command, InputError

WIDTH = 20  # CalculiX reads so many characters of a number, and drops the rest without a word
JOB = "job"  # the deck's name in the run's folder
MAX_INCLUDES, MAX_DEPTH = 1000, 32  # far above any real deck; they stop one that explodes

_INCLUDE = re.compile(r"^[ \t]*\*[ \t]*INCLUDE[ \t]*,[ \t]*INPUT[ \t]*=(.*)$", re.I | re.M)
# Other cards name files too: *SUBMODEL, *TEMPERATURE, *VIEWFACTOR.
_NAMED = re.compile(r"^[ \t]*\*(?!\*).*?,[ \t]*(?:INPUT|FILE)[ \t]*=([^,\n]*)", re.I | re.M)
_PLACEHOLDER = re.compile(r"@\{[^{}]*\}")
# These cards take a line with no decimal point for a list of degrees of freedom.
_NEEDS_POINT = ("*SPRING", "*DASHPOT")
_NEED_MODES = ("MODALDYNAMIC", "STEADYSTATEDYNAMICS", "COMPLEXFREQUENCY")


class Deck:
    """One `text`, with the replacements made and each include in its place.

    `others` maps the names of further files that it reads to their paths.
    """

    def __init__(
        self, path: Path, replace: Mapping[str, Mapping[str, str]], study_dir: Path
    ) -> None:
        self._folder, self._replace, self._study_dir = path.parent, replace, study_dir
        self._read: list[Path] = []
        self._replaced: set[str] = set()
        self.text = self._expanded(path, ())
        if unknown := [name for name in replace if name not in self._replaced]:
            known = ", ".join(os.path.relpath(path, self._folder) for path in self._read)
            raise InputError(f"replace: {unknown[0]!r} is none of the deck's files: {known}")
        names = {name: name for name in map(_name, _NAMED.findall(self.text))}
        self.job = path.name.removesuffix(".gz").removesuffix(".inp")
        names |= {JOB + ending: self.job + ending for ending in _earlier_results(self.text)}
        paths = {ours: Path(os.path.normpath(self._folder / name)) for ours, name in names.items()}
        self.others = {name: path for name, path in paths.items() if _stored(path) == path}

    def inputs(self) -> list[Path]:
        return sorted({*self._read, *self.others.values()})

    def _expanded(self, path: Path, above: tuple[Path, ...]) -> str:
        if (found := _stored(path)) is None:
            raise InputError(
                f"{f'{above[-1]} includes' if above else 'deck:'} {path}: no such file"
            )
        self._read.append(found)
        if found in above or len(above) > MAX_DEPTH or len(self._read) > MAX_INCLUDES:
            raise InputError(
                f"{found} includes itself, or the deck has more than {MAX_INCLUDES} includes or "
                f"{MAX_DEPTH} levels of them"
            )
        try:
            data = found.read_bytes()
            data = gzip.decompress(data) if found.suffix == ".gz" else data
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot read {found}: {error}") from error
        text = os.fsdecode(data).replace("\r\n", "\n")
        for name, pairs in self._replace.items():
            if found in (_stored(folder / name) for folder in (self._folder, self._study_dir)):
                marked = {old: re.sub(r"(?<!@)\{", "@{", new) for old, new in pairs.items()}
                text = Command.replaced(text, marked, name)
                self._replaced.add(name)

        def include(card: re.Match[str]) -> str:
            # CalculiX looks in its current folder, not beside the file that includes.
            return self._expanded(self._folder / _name(card[1]), (*above, found)).rstrip("\n")

        return _INCLUDE.sub(include, text)


def _earlier_results(text: str) -> list[str]:
    """The endings of the files that an earlier job of the same name may have left for this one."""
    endings, stored = [".rin"], set()
    for name, options, _ in cards(text):
        if name in ("FREQUENCY", "HEATTRANSFER") and options.get("STORAGE") == "YES":
            stored.add(".eig")
        elif name in _NEED_MODES or (name == "HEATTRANSFER" and "MODALDYNAMIC" in options):
            endings += {".eig"} - stored
        elif name == "VIEWFACTOR" and any(option.startswith("WRITE") for option in options):
            stored.add(".vwf")
        elif name == "VIEWFACTOR" and "READ" in options and "INPUT" not in options:
            endings += {".vwf"} - stored
    return endings


def filled(text: str, fill: Callable[[str, int | None], str]) -> str:
    """The deck with its placeholders filled by `fill(text, width)`, outside comments."""
    if "@{" not in text:
        return text
    lines, card = text.split("\n"), ""
    for n, line in enumerate(lines):
        start = line.lstrip()
        if start.startswith("*") and not start.startswith("**"):
            card = start.partition(",")[0].replace(" ", "").upper()
        if "@{" in line and not start.startswith("**"):
            point = card in _NEEDS_POINT and not start.startswith("*")
            fields = re.split(r"([,=])(?![^{}]*\})", line)
            text_only = card == "*HEADING"
            lines[n] = "".join(
                fill(f, None) if text_only else _field(f, fill, point) if "@{" in f else f
                for f in fields
            )
    return "\n".join(lines)


def _field(field: str, fill: Callable[[str, int | None], str], point: bool) -> str:
    """The width is the whole field's: a sign or an exponent beside the placeholder counts."""
    rest = "".join(_PLACEHOLDER.sub("", field).split())
    numeric = bool(re.fullmatch(r"[-+.\deEdD]*", rest))
    if not numeric:
        return fill(field, None)
    text = "".join(fill(field, WIDTH - len(rest) - point).split())
    text = re.sub(r"^\+?--|^\+(?=-)", "", text)  # -@{k} at a negative k
    if point and "." not in text:
        text = re.sub(r"(?=[eE]|$)", ".", text, count=1)
    if len(text) > WIDTH or not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", text):
        raise InputError(
            f"{field.strip()} gives {text}, which is no number of at most {WIDTH} characters. "
            "Let the placeholder stand alone"
        )
    return text


def _name(text: str) -> str:
    """CalculiX drops the blanks of a name, unless it is in quotes."""
    text = text.strip()
    return text.split('"')[1] if text.startswith('"') else "".join(text.split()).rstrip(",")


def _stored(path: Path) -> Path | None:
    """The file, or its compressed twin, as Debian installs the examples."""
    twins = (Path(os.path.normpath(f"{path}{ending}")) for ending in ("", ".gz"))
    return next((twin for twin in twins if os.path.isfile(twin)), None)  # noqa: PTH113
