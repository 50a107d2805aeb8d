"""A deck with its includes, and values written into it so that CalculiX reads them whole."""

import contextlib
import glob
import gzip
import os
import re
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path

from nirb_calculix_adapter.cards import cards
from nirb_core import Command, InputError, Signal

WIDTH = 20  # CalculiX reads so many characters of a number, and drops the rest without a word
JOB = "job"  # the deck's name in the run's folder
MAX_INCLUDES, MAX_DEPTH = 1000, 32  # far above any real deck; they stop one that explodes

_INCLUDE = re.compile(r"^[ \t]*\*[ \t]*INCLUDE[ \t]*,[ \t]*INPUT[ \t]*=(.*)$", re.I | re.M)
# Other cards name files too: *SUBMODEL, *TEMPERATURE, *VIEWFACTOR.
_NAMED = re.compile(r"^[ \t]*\*(?!\*).*?,[ \t]*(?:INPUT|FILE)[ \t]*=([^,\n]*)", re.I | re.M)
_PLACEHOLDER = re.compile(r"@\{[^{}]*\}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
# These cards take a line with no decimal point for a list of degrees of freedom.
_NEEDS_POINT = ("*SPRING", "*DASHPOT")
_NEED_MODES = ("MODALDYNAMIC", "STEADYSTATEDYNAMICS", "COMPLEXFREQUENCY")


class Deck:
    """One `text`, with the replacements made and each include in its place.

    `others` maps the names of further files that it reads to their paths. `choose` fills the
    placeholders in a file's name; without it, such a name stands for all files that it may become.
    """

    def __init__(
        self,
        path: Path,
        replace: Mapping[str, Mapping[str, str]],
        study_dir: Path,
        choose: Callable[[str], str] | None = None,
    ) -> None:
        self._choose, self.has_choices = choose, False
        self._folder, self._replace, self._study_dir = path.parent, replace, study_dir
        self._read: list[Path] = []
        self._replaced: set[str] = set()
        self.text = self._expanded(path, ())
        # A file that is not chosen in this run has been checked with the inputs.
        if unknown := [name for name in replace if name not in self._replaced and not choose]:
            known = ", ".join(os.path.relpath(path, self._folder) for path in self._read)
            raise InputError(f"replace: {unknown[0]!r} is none of the deck's files: {known}")
        names = {name: name for text in _NAMED.findall(self.text) for name in self._names(text)}
        self.job = path.name.removesuffix(".gz").removesuffix(".inp")
        names |= {JOB + ending: self.job + ending for ending in _earlier_results(self.text)}
        paths = {ours: Path(os.path.normpath(self._folder / name)) for ours, name in names.items()}
        self.others = {name: path for name, path in paths.items() if _stored(path) == path}

    def inputs(self) -> list[Path]:
        return sorted({*self._read, *self.others.values()})

    def _names(self, text: str) -> list[str]:
        if "@{" not in (name := _name(text)):
            return [name]
        self.has_choices = True
        if self._choose:
            return [_name(self._choose(text))]
        pattern = "*".join(map(glob.escape, _PLACEHOLDER.split(name)))
        names = glob.glob(pattern, root_dir=self._folder)  # noqa: PTH207 - it may be absolute
        return [name for name in sorted(names) if (self._folder / name).is_file()]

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
            paths = [self._folder / name for name in self._names(card[1])]
            if "@{" in card[1] and not self._choose:
                return "\n".join(self._candidate(path, (*above, found)) for path in paths)
            return self._expanded(paths[0], (*above, found)).rstrip("\n")

        return _INCLUDE.sub(include, text)

    def _candidate(self, path: Path, above: tuple[Path, ...]) -> str:
        """A file that fits a name may be another deck, which no run includes."""
        with contextlib.suppress(InputError):
            return "" if _stored(path) in self._read else self._expanded(path, above)
        return ""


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


def filled(
    text: str, fill: Callable[[str, int | None], str], mu: Mapping[str, object] | None = None
) -> str:
    """The deck with its placeholders filled by `fill(text, width)`, outside comments.

    `mu` tells which of them stand for a text or for a load.
    """
    words = [f"@{{{name}}}" for name, x in (mu or {}).items() if _is_word(x)]
    loads = [f"@{{{name}}}" for name, x in (mu or {}).items() if isinstance(x, Signal)]
    if "@{" not in text:
        return text
    lines, card = text.split("\n"), ""
    for n, line in enumerate(lines):
        start = line.lstrip()
        if start.startswith("*") and not start.startswith("**"):
            card = start.partition(",")[0].replace(" ", "").upper()
        if "@{" not in line or start.startswith("**"):
            continue
        if load := next((load for load in loads if load in line), None):
            if card != "*AMPLITUDE" or line.strip(" \t,") != load:
                raise InputError(
                    f"{line.strip()}: {load} is a load, and must stand alone on the line after "
                    f"*AMPLITUDE. Its last time is {load[:-1]}:duration}}"
                )
            lines[n] = fill(load, None)
        else:
            point = card in _NEEDS_POINT and not start.startswith("*")
            fields = re.split(r"([,=])(?![^{}]*\})", line)
            for k, field in enumerate(fields):
                if card == "*HEADING" or any(word in field for word in words):
                    fields[k] = fill(field, None)
                elif "@{" in field:
                    fields[k] = _field(field, fill, point)
            lines[n] = "".join(fields)
    return "\n".join(lines)


def amplitude(_: str, load: Signal) -> str:
    """The data lines of *AMPLITUDE. Thirteen digits fit with any sign and exponent."""
    return "\n".join(f"{t:.13g},{x:.13g}" for t, x in zip(load.times, load.values, strict=True))


def _is_word(value: object) -> bool:
    """A choice that spells a number must fit as any number does."""
    return isinstance(value, str) and not _NUMBER.fullmatch(value.strip())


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
    if len(text) > WIDTH or not _NUMBER.fullmatch(text):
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
    """The file, or its compressed form, as Debian installs the examples."""
    forms = (Path(os.path.normpath(f"{path}{ending}")) for ending in ("", ".gz"))
    return next((form for form in forms if os.path.isfile(form)), None)  # noqa: PTH113
