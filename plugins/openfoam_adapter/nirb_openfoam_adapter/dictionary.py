"""What a dictionary's entries come to, once its includes and macros are followed.

nirb follows only those two, so that common cases are read without starting a program. Anything
else is `unresolved`, and OpenFOAM's foamDictionary expands it where it can.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import attrs

from nirb_core import InputError
from nirb_openfoam_adapter.foam_file import (
    INCLUDES,
    MAX_DEPTH,
    PREFIXES,
    Entry,
    FoamFile,
    included,
    stored,
)
from nirb_openfoam_adapter.installation import expanded

_MACRO = re.compile(r"\$(?:\{([^{}$]*)\}|([:/!]?[\w.]+(?:/[\w.]+)*))")
_QUOTED = re.compile(r'"[^"]*"')
# These add function objects, or conditions for patches that have no values of their own.
_HARMLESS = re.compile(r'#includeFunc .*|#includeEtc "caseDicts/setConstraintTypes"', re.DOTALL)
_MAX_GROWTH = 10**6  # entries and characters that macros and includes may add to one file
CONDITIONAL = "#if"


@attrs.frozen
class Value:
    """An entry of `file`. `unresolved` is the directive or macro that may give it another value."""

    file: FoamFile
    entry: Entry
    unresolved: str = ""

    @property
    def text(self) -> str:
        return self.file.text(self.entry)

    @property
    def listed(self) -> bool:
        """Whether it is a list with a value for each cell or face, which may be binary."""
        return self.file.data.startswith(b"nonuniform", self.entry.start)


Scope: TypeAlias = dict[str, "Value | Scope"]


class Dictionary:
    """The `entries` of a file in the folder `folder` of `case`, and the first `unresolved`."""

    def __init__(self, file: FoamFile, folder: Path, case: Path) -> None:
        self.entries: Scope = {}
        self.unresolved = ""
        self.name, self._case = file.name, case
        self._conditions, self._mode, self._growth = 0, "", 0
        self._read(file, file.entries(), folder, [self.entries], 0)

    @classmethod
    def read(cls, path: Path, case: Path) -> "Dictionary":
        """The file as OpenFOAM reads it. This starts foamDictionary if anything is unresolved."""
        file = FoamFile.read(path)
        ours = cls(file, path.parent, case)
        # That variable names the program that reads the file.
        if (
            ours.unresolved
            and b"FOAM_EXECUTABLE" not in file.data
            and (text := expanded(path, case))
        ):
            file = FoamFile(text, f"{path}, as foamDictionary expands it")
            file.header["format"] = "ascii"
            return cls(file, path.parent, case)
        return ours

    def find(self, *keys: str) -> "Value | Scope | None":
        return _inside(self.entries, keys)

    def word(self, *keys: str) -> str:
        """The text of a setting, or "" if there is none. One that `#if` chooses is refused."""
        if not isinstance(value := self.find(*keys), Value):
            return ""
        if value.unresolved == CONDITIONAL:
            raise InputError(
                f"{self.name}: nirb must know {keys[-1]} before a run, but #if chooses it. "
                "Give it a value with the key set"
            )
        return value.text.strip('"')

    def _read(
        self,
        file: FoamFile,
        entries: Iterable[Entry],
        folder: Path,
        scopes: list[Scope],
        depth: int,
    ) -> None:
        if depth > MAX_DEPTH:
            raise InputError(f"{self.name}: includes and dictionaries nest over {MAX_DEPTH} deep")
        scope = scopes[-1]
        for entry in entries:
            if entry.key in INCLUDES:
                self._include(file, entry, folder, scopes, depth)
            elif entry.key.startswith("#"):
                self._direct(entry.key, file.text(entry), scope)
            elif entry.key.startswith("$"):
                macro = _MACRO.fullmatch(entry.key)
                found = macro and entry.start == entry.end and _look_up(macro, scopes)
                if isinstance(found, dict):
                    self._merge(scope, found, depth)
                else:
                    self._suspect(scope, entry.key)
            elif entry.children is not None:
                inner: Scope = {}
                self._read(file, entry.children, folder, [*scopes, inner], depth + 1)
                self._merge(scope, {entry.key: inner}, depth)
            else:
                self._merge(scope, {entry.key: self._value(Value(file, entry), scopes)}, depth)

    def _include(
        self, file: FoamFile, entry: Entry, folder: Path, scopes: list[Scope], depth: int
    ) -> None:
        name = file.text(entry)
        path = included(name, folder, self._case)
        if "\0" not in name and stored(path):
            self._grow(_MAX_GROWTH // 1000)
            other = FoamFile.read(path)
            self._read(other, other.entries(), path.parent, scopes, depth + 1)
        elif entry.key == "#include" or re.search("[$<~]", path.as_posix()):
            self._suspect(scopes[-1], f"{entry.key} {name}")

    def _direct(self, key: str, argument: str, scope: Scope) -> None:
        if key.startswith(("#if", "#el", "#endif")):
            self._conditions += key.startswith("#if") - (key == "#endif")
            self.unresolved = self.unresolved or CONDITIONAL
            if re.search("[;#]", argument):  # entries on the line of the condition
                self._suspect(scope, key)
        elif key in ("#inputMode", *PREFIXES):
            self._mode = "" if argument == "merge" else key
            self.unresolved = self.unresolved or self._mode
        elif not _HARMLESS.fullmatch(f"{key} {argument}"):
            self._suspect(scope, key)

    def _value(self, value: Value, scopes: list[Scope]) -> "Value | Scope":
        if value.listed or not re.search("[$#]", _QUOTED.sub("", text := value.text)):
            return value
        if (whole := _MACRO.fullmatch(text)) and (found := _look_up(whole, scopes)):
            return found
        causes = []

        def expand(macro: re.Match[str]) -> str:
            if not isinstance(found := _look_up(macro, scopes), Value) or found.listed:
                return macro[0]
            causes.append(found.unresolved)
            self._grow(found.entry.end - found.entry.start)
            return found.text

        text = _MACRO.sub(expand, text)
        unresolved = next(filter(None, causes + re.findall(r"[$#]\w*", _QUOTED.sub("", text))), "")
        self.unresolved, data = self.unresolved or unresolved, text.encode()
        return Value(
            FoamFile(data, value.file.name), Entry(value.entry.key, 0, len(data)), unresolved
        )

    def _merge(self, scope: Scope, new: Scope, depth: int) -> None:
        """A later entry replaces an earlier one, and a dictionary adds to its namesake."""
        self._grow(len(new) if depth < 2 * MAX_DEPTH else _MAX_GROWTH)
        for key, value in list(new.items()):
            old = scope.get(key)
            if isinstance(value, dict):
                inner = scope[key] = old if isinstance(old, dict) else {}
                self._merge(inner, value, depth + 1)
            elif self._conditions and not (isinstance(old, Value) and old.text == value.text):
                scope[key] = attrs.evolve(value, unresolved=CONDITIONAL)
            elif self._mode and old is not None:
                scope[key] = attrs.evolve(value, unresolved=self._mode)
            else:
                scope[key] = value

    def _suspect(self, scope: Scope, cause: str) -> None:
        """What is not understood may replace any entry that stands before it."""
        self.unresolved = self.unresolved or cause
        self._grow(len(scope))
        for key, value in scope.items():
            if isinstance(value, dict):
                self._suspect(value, cause)
            else:
                scope[key] = attrs.evolve(value, unresolved=value.unresolved or cause)

    def _grow(self, amount: int) -> None:
        self._growth += amount
        if self._growth > _MAX_GROWTH:
            raise InputError(
                f"{self.name}: with its macros and includes it has over {_MAX_GROWTH:,} entries "
                "and characters, or includes over 1,000 files"
            )


def _inside(found: "Value | Scope | None", keys: Iterable[str]) -> "Value | Scope | None":
    for key in keys:
        found = found.get(key) if isinstance(found, dict) else None
    return found


def _look_up(macro: re.Match[str], scopes: list[Scope]) -> "Value | Scope | None":
    """A name is sought from the innermost dictionary outward, or at the top after : / or !."""
    name = macro[1] or macro[2] or ""
    if name.startswith((":", "/", "!")):
        name, scopes = name[1:], scopes[:1]
    paths = [name], name.split("/" if "/" in name else ".")
    found = (_inside(scope, keys) for keys in paths for scope in reversed(scopes))
    return next((each for each in found if each is not None), None)
