"""Fill parameters into arguments (`{name}`) and into a template folder's files (`@{name}`)."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from nirb_core.data.errors import InputError, unknown

MARK = ".template"  # ends the name of a file to fill in; the copy's name goes without it

_NAME = r"[^\W\d][\w-]*"
_IN_ARGUMENT = re.compile(
    rf"\{{(?P<literal>\{{{_NAME}\}})\}}|\{{(?P<name>{_NAME})(?P<format>[.:!\[][^\s{{}}]*)?\}}"
)
_IN_FILE = re.compile(r"@(?P<literal>@\{)|@\{(?P<name>[^{}\n]*)\}")
# What editors and file managers leave beside a file that was only looked at.
_LITTER = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|.+~|\..+\.sw[a-p]|\.#.+|#.+#")
_CACHES = ("__pycache__", ".git", ".nirb", ".ipynb_checkpoints")


def number(value: float) -> str:
    """The shortest text that reads back as `value`; a whole number has no point."""
    return repr(value if isinstance(value, int) else float(value)).removesuffix(".0")


class Filler:
    """Replaces placeholders with `values`, and notes which ones it has `used`."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self.values = values
        self.used: set[str] = set()

    def argument(self, text: str, key: str) -> str:
        """Fill `{name}`. `{{name}}` gives `{name}`, and all other braces stay."""

        def replace(match: re.Match[str]) -> str:
            name = match["name"]
            if not match["format"]:
                return match["literal"] or self._value(name, key, f"{{{match[0]}}}")
            if name in self.values:
                raise InputError(f"{key}: a placeholder is a name alone: {match[0]} → {{{name}}}")
            return match[0]

        return _IN_ARGUMENT.sub(replace, text)

    def file(self, path: Path) -> bytes:
        """The file's bytes with `@{name}` filled. `@@{` gives `@{`."""
        text = path.read_bytes().decode(errors="surrogateescape")

        def replace(match: re.Match[str]) -> str:
            return match["literal"] or self._value(match["name"], str(path), f"@{match[0]}")

        return _IN_FILE.sub(replace, text).encode(errors="surrogateescape")

    def _value(self, name: str, where: str, escaped: str) -> str:
        if name not in self.values:
            raise InputError(
                f"{where}: {unknown('placeholder', name, self.values)} "
                f"To keep the text as it is, write {escaped}."
            )
        self.used.add(name)
        return self.values[name]


def walk(folder: Path) -> list[Path]:
    """The files and folders under `folder`, through links, without caches and litter."""
    found = []
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            found += [path] if path.is_file() and not _LITTER.fullmatch(path.name) else []
        elif path.name not in _CACHES and not _loops(path):
            found += [path, *walk(path)]
    return found


def _loops(folder: Path) -> bool:
    return folder.is_symlink() and any(folder.samefile(above) for above in folder.parents)


def template_files(template: Path) -> dict[str, Path]:
    """Each name in the run's folder → its source. A marked file wins over a plain twin."""
    paths = sorted(walk(template), key=is_marked)
    names = (os.fspath(path.relative_to(template)) for path in paths)
    return {
        name.removesuffix(MARK) if is_marked(path) else name: path
        for name, path in zip(names, paths, strict=True)
    }


def is_marked(path: Path) -> bool:
    return path.suffix == MARK and path.is_file()
