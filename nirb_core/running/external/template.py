"""Fill parameters into arguments (`{name}`) and into a template folder's files (`@{name}`)."""

import contextlib
import difflib
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.parameters import Point
from nirb_core.data.signal import Signal

MARK = ".template"  # ends the name of a file to fill in; the copy's name goes without it

_NAME = r"[^\W\d][\w-]*"
_IN_FILE = re.compile(r"@(?P<literal>@\{)|@\{(?P<inside>[^{}\n]*)\}")
# Python's formats that write a decimal number, in at most 99 characters or digits.
_FORMAT = re.compile(r"(?:[ 0]?[<>^=])?[-+ ]?z?#?0?\d{0,2}(?:(?:\.\d{1,2})?[eEfFgG]?|d)")
_ROUNDING = 1e-5  # six digits, which is what most programs print, lose less than this share
_SEARCHED = 10_000  # lines that are compared for a hint; a deck with its mesh has millions
# What editors and file managers leave beside a file that was only looked at.
_IGNORED = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|.+~|\..+\.sw[a-p]|\.#.+|#.+#")
_CACHES = ("__pycache__", ".git", ".nirb", ".ipynb_checkpoints")


def number(value: float) -> str:
    """The shortest text that reads back as `value`; a whole number has no point."""
    return repr(value if isinstance(value, int) else float(value)).removesuffix(".0")


def load_file(name: str, _: object = None) -> str:
    """The file in a run's folder that holds a load. Its name is safe in any syntax."""
    plain = re.sub(r"[^a-z0-9_]", "", name.lower())[:32]
    mark = "" if plain == name else "-" + hashlib.sha256(ascii(name).encode()).hexdigest()[:8]
    return f"nirb-{plain}{mark}.txt"


def load_files(mu: Point) -> dict[str, bytes]:
    """Each load as lines "time value", which C, Fortran and NumPy all read as they are."""
    return {
        load_file(name): "".join(
            f"{number(t)} {number(x)}\n" for t, x in zip(load.times, load.values, strict=True)
        ).encode()
        for name, load in mu.items()
        if isinstance(load, Signal)
    }


class Filler:
    """Replaces placeholders with `values`, and notes which ones it has `used`.

    With `width`, no number takes more characters than that. `load` gives the text for a load, and
    `{name:duration}` is its last time.
    """

    def __init__(
        self,
        values: Point,
        width: int | None = None,
        load: Callable[[str, Signal], str] | None = None,
    ) -> None:
        self.values = values
        self.width = width
        self.load = load or load_file
        self.used: set[str] = set()

    def argument(self, text: str, key: str, *, exact: bool = True) -> str:
        """Fill `{name}` and `{name:format}`. `{{name}}` gives `{name}`; all other braces stay.

        If the text need not be `exact`, as a file's name, a format may round without a warning.
        """
        known = "|".join(map(re.escape, sorted(self.values, key=len, reverse=True))) or "(?!)"
        inside = rf"(?:{known})(?::[^\s{{}}]*)?|{_NAME}"
        pattern = (
            rf"\{{(?P<literal>\{{(?:{inside})\}})\}}|\{{(?P<inside>{inside})\}}"
            rf"|\{{(?P<meant>{known})[.!\[][^\s{{}}]*\}}"
        )

        def replace(match: re.Match[str]) -> str:
            if name := match["meant"]:
                raise InputError(
                    f"{key}: a placeholder is a name alone, or with a format: {match[0]} → "
                    f"{{{name}}} or {{{name}:.12g}}"
                )
            return match["literal"] or self._value(match["inside"], key, f"{{{match[0]}}}", exact)

        return re.sub(pattern, replace, text)

    def marked(self, text: str, where: str) -> str:
        """Fill `@{name}` and `@{name:format}`. `@@{` gives `@{`."""

        def replace(match: re.Match[str]) -> str:
            return match["literal"] or self._value(match["inside"], where, f"@{match[0]}", True)

        return _IN_FILE.sub(replace, text)

    def file(self, path: Path) -> bytes:
        """The file's bytes, with its marked placeholders filled."""
        text = path.read_bytes().decode(errors="surrogateescape")
        return self.marked(text, str(path)).encode(errors="surrogateescape")

    def _value(self, inside: str, where: str, escaped: str, exact: bool) -> str:
        whole = inside in self.values or ":" not in inside
        name, spec = (inside, "") if whole else inside.rsplit(":", 1)
        if name not in self.values and name.endswith(":duration"):
            name, spec = name.removesuffix(":duration"), f"duration:{spec}"
        if name not in self.values:
            raise InputError(
                f"{where}: {unknown('placeholder', name, self.values)} "
                f"To keep the text as it is, write {escaped}."
            )
        self.used.add(name)
        value, place = self.values[name], f"{where}: {{{inside}}}"
        if isinstance(value, Signal):
            if not spec:
                return self.load(name, value)
            if spec.partition(":")[0] != "duration":
                raise InputError(
                    f"{place}: {name} is a load: write {{{name}}} or {{{name}:duration}}"
                )
            name, value, spec = f"{name}:duration", float(value.times[-1]), spec.partition(":")[2]
        if isinstance(value, str):
            if spec:
                raise InputError(f"{place}: {name} is text, and takes no format")
            return value
        text = _formatted(value, spec, place) if spec else _fitted(value, self.width)
        if self.width is not None and len(text) > self.width:
            raise InputError(
                f"{place} gives {text}, but the program reads only {self.width} characters there"
                + (". Leave the format out, or ask for fewer digits" if spec else "")
            )
        if exact and abs(float(text) - value) > _ROUNDING * abs(value):
            message = (
                f"{place} rounds {name}, so the program solves for another value than nirb "
                f"records. Give it more digits, as in {{{name}:.12g}}"
            )
            warnings.warn(message, NirbWarning, stacklevel=2)
        return text


def _formatted(value: float, spec: str, place: str) -> str:
    whole = spec.endswith("d")
    if whole and value % 1:
        raise InputError(f"{place} writes a whole number, but the value is {number(value)}")
    # Zeros that pad on the right would multiply the number.
    if _FORMAT.fullmatch(spec) and not re.match(r"0?[<^][-+ ]?z?#?0|0[<^]", spec):
        with contextlib.suppress(ValueError):
            float(text := format(int(value) if whole else float(value), spec))
            return text
    raise InputError(f"{place}: {spec!r} is no format for a number, such as .12g, 12.5e or d")


def _fitted(value: float, width: int | None) -> str:
    """`number(value)`, or else as many of its digits as fit."""
    text = number(value)
    for digits in range(16, 0, -1):
        if width is None or len(text) <= width:
            break
        text = f"{value:.{digits}g}"
    return text


def replaced(text: str, pairs: Mapping[str, str], name: str) -> str:
    """Each old text is looked for in the original, so that one edit cannot feed another."""
    spans = []
    for old, new in pairs.items():
        found = list(re.finditer(r"\r?\n".join(map(re.escape, re.split(r"\r?\n", old))), text))
        if len(found) != 1:
            lines = ", ".join(str(text.count("\n", 0, place.start()) + 1) for place in found[:10])
            fault = f"{len(found)} times, on lines {lines}" if found else "nowhere"
            hint = "Lengthen it until it is unique" if found else _nearest(old, text)
            raise InputError(
                f"replace: {old!r} must occur once in {name}, but occurs {fault}. {hint}".strip()
            )
        spans.append((*found[0].span(), new))
    parts, at = [], 0
    for start, end, new in sorted(spans):
        if start < at:
            raise InputError(f"replace: two of the texts for {name} overlap")
        parts += [text[at:start], new]
        at = end
    return "".join([*parts, text[at:]])


def _nearest(old: str, text: str) -> str:
    """The same text with other blanks or capitals, or else a line like it."""
    loose = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", old)))
    if loose and (found := re.search(loose, text, re.IGNORECASE)):
        return f"Did you mean {found[0]!r}?"
    lines = [line.strip() for line in text.split("\n", _SEARCHED)[:_SEARCHED]]
    close = difflib.get_close_matches(old.strip(), lines, n=1, cutoff=0.4)
    return f"The nearest line is {close[0][:120]!r}" if close else ""


def walk(folder: Path) -> list[Path]:
    """The files and folders under `folder`, through links, without caches and editors' backups."""
    found = []
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            found += [path] if path.is_file() and not _IGNORED.fullmatch(path.name) else []
        elif path.name not in _CACHES and not _loops(path):
            found += [path, *walk(path)]
    return found


def _loops(folder: Path) -> bool:
    return folder.is_symlink() and any(folder.samefile(above) for above in folder.parents)


def template_files(template: Path) -> dict[str, Path]:
    """Each name in the run's folder → its source.

    A marked file wins over a plain one of its name.
    """
    paths = sorted(walk(template), key=is_marked)
    names = (os.fspath(path.relative_to(template)) for path in paths)
    return {
        name.removesuffix(MARK) if is_marked(path) else name: path
        for name, path in zip(names, paths, strict=True)
    }


def is_marked(path: Path) -> bool:
    return path.suffix == MARK and path.is_file()
