"""OpenFOAM's file format: where each entry of a dictionary stands, and the numbers of a list.

VTK's reader gives single precision and takes longer to import than a coarse run takes; foamlib
would be a dependency, and leaves the mesh's cells to its caller.
"""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core import InputError

Array: TypeAlias = NDArray[Any]

INCLUDES = ("#include", "#sinclude", "#includeIfPresent")
PREFIXES = ("#default", "#overwrite", "#merge", "#warn", "#error")  # of the next entry
COMPONENTS = {"scalar": 1, "vector": 3, "sphericalTensor": 1, "symmTensor": 6, "tensor": 9}
MAX_DEPTH = 64  # of dictionaries, includes and macros; real cases stay below ten

_COMMENT = rb"//[^\n]*|/\*.*?(?:\*/|\Z)"
_STRING = rb'"(?:[^"\\]|\\.)*+"'
_STRING_OR_COMMENT = re.compile(rb"(%s)|%s" % (_STRING, _COMMENT), re.DOTALL)
_GAP = re.compile(rb"(?:\s+|%s)*+" % _COMMENT, re.DOTALL)
_KEY = re.compile(rb'%s|(?:[^\s{};"/]|/(?![/*]))++' % _STRING, re.DOTALL)
_DIRECTIVE = re.compile(rb"#\w+")
_BRACKET = re.compile(rb"[(){}]|%s|%s" % (_STRING, _COMMENT), re.DOTALL)
_ARGUMENT = re.compile(rb'%s|[^\s(){}";]*' % _STRING, re.DOTALL)
_IN_VALUE = re.compile(
    rb'[;{}]|%s|%s|"|#\{.*?(?:#\}|\Z)|List<(?P<kind>\w+)>\s*(?P<count>\d{1,18})\s*\('
    % (_STRING, _COMMENT),
    re.DOTALL,
)
# That of a file of zones holds a dictionary, `meta`.
_HEADER = re.compile(
    rb'FoamFile(?:\s|%s)*+\{((?:[^"/{}]++|%s|%s|/|\{[^{}]*+\})*+)\}'
    % (_COMMENT, _STRING, _COMMENT),
    re.DOTALL,
)
_HEADER_ENTRY = re.compile(r'\b(format|class|arch)\s+("[^"]*"|[^;]*);')
_COUNT = re.compile(rb"(\d{0,18})\s*([({])")
_EMPTY = re.compile(rb"0(?=\s*(?:;|//))")  # in a binary file, it has no brackets
_TYPE = re.compile(rb"List<\w+>")
_END_OF_LISTS = re.compile(rb"\)\s*\)")
_BLANKS = bytes.maketrans(b"()", b"  ")


def stored(path: Path) -> Path | None:
    """The file that OpenFOAM would open for `path`: itself, or its compressed form."""
    return next((p for p in (path, path.with_name(path.name + ".gz")) if p.is_file()), None)


def content(path: Path, size: int = -1) -> bytes:
    """The file's bytes, or the first `size`, uncompressed."""
    if (found := stored(path)) is None:
        raise InputError(f"{path} is missing")
    try:
        with gzip.open(found) if found.suffix == ".gz" else found.open("rb") as file:
            return file.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {found}: {error}") from error


def uncommented(data: bytes) -> bytes:
    if b"//" not in data and b"/*" not in data:
        return data
    return _STRING_OR_COMMENT.sub(lambda found: found[1] or b" ", data)


def included(name: str, beside: Path, case: Path) -> Path:
    """The file that `#include name` means, in a file of the folder `beside`."""
    name = re.sub(r"^<(constant|system)>", r"<case>/\1", name.strip('"'))
    rest = re.sub(r"^(<case>|\$FOAM_CASE|\$\{FOAM_CASE\})/", "", name)
    return Path(os.path.normpath((beside if rest == name else case) / rest))


@attrs.frozen
class Entry:
    """A keyword, whose value is `data[start:end]`: without its semicolon, or with its braces."""

    key: str
    start: int
    end: int
    children: "list[Entry] | None" = None


class FoamFile:
    """A file's bytes, its `header`, and the place `body` at which that ends."""

    def __init__(self, data: bytes, name: object) -> None:
        self.data, self.name = data, name
        self.header: dict[str, str] = {}
        self.body = 0
        if header := _HEADER.match(data, self._skip(0)):
            pairs = _HEADER_ENTRY.findall(uncommented(header[1]).decode(errors="replace"))
            self.header = {key: value.strip().strip('"') for key, value in pairs}
            self.body = header.end()

    @classmethod
    def read(cls, path: Path) -> "FoamFile":
        return cls(content(path), path)

    @property
    def binary(self) -> bool:
        return self.header.get("format") == "binary"

    def dtype(self, kind: str) -> np.dtype[Any]:
        """How a binary file stores a "bool", a "label", or a scalar of any other `kind`."""
        if kind == "bool":
            return np.dtype(np.uint8)
        kind = "label" if kind == "label" else "scalar"
        arch = self.header.get("arch", "")
        bits = re.search(rf"{kind}=(\d+)", arch)
        size = {"32": 4, "64": 8}.get(bits[1] if bits else "32" if kind == "label" else "64")
        if size is None:
            raise InputError(f"{self.name}: numbers of the form {arch!r} are not read")
        return np.dtype(f"{'>' if 'MSB' in arch else '<'}{'i' if kind == 'label' else 'f'}{size}")

    def text(self, entry: Entry) -> str:
        return uncommented(self.data[entry.start : entry.end]).decode(errors="replace").strip()

    def entries(self) -> Iterator[Entry]:
        """The entries at the top, in order. A directive such as `#include "a"` is one too."""
        at = self._next_key(self.body)
        while at < len(self.data):
            entry, at = self._entry(at, 0)
            yield entry

    def listed_entries(self) -> Iterator[Entry]:
        """The entries of a file that is one list of dictionaries, as those of patches and zones."""
        if not (opening := _COUNT.match(self.data, self._skip(self.body))):
            if _EMPTY.match(self.data, self._skip(self.body)):
                return
            raise self.error(self.body, "a list is missing")
        at = self._next_key(opening.end())
        while not self.data.startswith(b")", at):
            entry, at = self._entry(at, 0)
            yield entry

    def list_at(self, at: int, kind: str, limit: int = 0) -> tuple[Array, int]:
        """The list of `kind` that starts at `at`, as `(count, components)`, and where it ends.

        A list may give one value for all its items only up to `limit` of them.
        """
        if not (opening := _COUNT.match(self.data, self._skip(at))):
            if empty := _EMPTY.match(self.data, self._skip(at)):
                return self.numbers(at, at, kind, 0), empty.end()
            raise self.error(at, "a list is missing")
        at, count, width = opening.end(), int(opening[1] or -1), COMPONENTS.get(kind, 1)
        if opening[2] == b"{":
            if (end := self.data.find(b"}", at)) < 0 or not 0 <= count <= limit:
                raise self.error(at, "a list is cut short, or too long")
            one = self.numbers(at, end, kind, 1)
            return np.repeat(one, count, axis=0), end + 1
        if self.binary and count > 0:
            end = self._binary_end(at, kind, count)
            values = np.frombuffer(self.data, self.dtype(kind), count * width, at)
            values = values.reshape(count, width)
            return values.astype(np.int64 if kind == "label" else np.float64), end + 1
        if self.data.startswith(b"(", self._skip(at)):
            closing = _END_OF_LISTS.search(self.data, at)
            end = closing.end() - 1 if closing else -1
        else:
            end = self.data.find(b")", at)
        if end < 0:
            raise self.error(at, "a list is cut short")
        return self.numbers(at, end, kind, count), end + 1

    def typed_list(self, at: int, kind: str, limit: int) -> tuple[Array, int]:
        """`list_at`, for an entry's list, before which its type may stand."""
        named = _TYPE.match(self.data, self._skip(at))
        return self.list_at(named.end() if named else at, kind, limit)

    def numbers(self, start: int, end: int, kind: str, count: int) -> Array:
        """`count` items of `kind` written as text (any number of them, if it is negative)."""
        words = uncommented(self.data[start:end]).translate(_BLANKS).split()
        try:
            values = np.array(words, np.int64 if kind == "label" else np.float64)
            return values.reshape(count, COMPONENTS.get(kind, 1))
        except (ValueError, OverflowError):
            wanted = f"{count} " * (count >= 0) + f"of the kind {kind}"
            raise self.error(start, f"these are not plain numbers, {wanted}") from None

    def faces(self) -> tuple[Array, Array]:
        """Of a file of faces: where each starts among the corners `(faces + 1,)`, and those."""
        if self.header.get("class") == "faceCompactList":
            starts, at = self.list_at(self.body, "label")
            return starts[:, 0], self.list_at(at, "label")[0][:, 0]
        if self.binary:
            raise InputError(f"{self.name} is an old binary faceList: run foamFormatConvert")
        # Each face is "size(corners)". A mark in place of its bracket shows where it starts.
        text = uncommented(self.data[self.body :]).strip().rstrip(b";")
        count, _, text = text.partition(b"(")
        try:
            words = np.array(text.replace(b"(", b" -1 ").translate(_BLANKS).split(), np.int64)
            marks = np.flatnonzero(words == -1)
            sizes = np.diff(marks, append=len(words) + 1) - 2
            whole = int(count) == len(marks) and np.array_equal(words[marks - 1], sizes)
        except (ValueError, OverflowError):
            whole = False
        if not whole or text.count(b")") != len(marks) + 1:
            raise self.error(self.body, "the list of faces is cut short or damaged")
        return np.append(0, np.cumsum(sizes)), np.delete(words, np.append(marks, marks - 1))

    def error(self, at: int, cause: str) -> InputError:
        line = self.data.count(b"\n", 0, at) + 1
        return InputError(f"{self.name}, line {line}: {cause}")

    def _skip(self, at: int) -> int:
        gap = _GAP.match(self.data, at)
        return gap.end() if gap else at

    def _next_key(self, at: int) -> int:
        while self.data.startswith(b";", at := self._skip(at)):
            at += 1
        return at

    def _entry(self, at: int, depth: int) -> tuple[Entry, int]:
        """The entry at `at`, and where the next one starts."""
        word = _DIRECTIVE.match(self.data, at) or _KEY.match(self.data, at)
        if depth > MAX_DEPTH or not word:
            raise self.error(at, "a keyword is missing, or dictionaries are nested too deeply")
        after = self._closed(at + 1) if self.data.startswith(b"${", at) else word.end()
        key, start = self.data[at:after].decode(errors="replace"), self._skip(after)
        if key.startswith("#"):
            end = self._directive_end(key, after)
            return Entry(key, min(start, end), end), self._next_key(end)
        if self.data.startswith(b"{", start):
            children, at = [], self._next_key(start + 1)
            while not self.data.startswith(b"}", at):
                child, at = self._entry(at, depth + 1)
                children.append(child)
            return Entry(key, start, at + 1, children), self._next_key(at + 1)
        # A macro that stands for a dictionary's entries needs no semicolon: "{ $p }".
        if key.startswith("$") and (
            self.data[start : start + 1] in b"}" or b"\n" in self.data[after:start]
        ):
            return Entry(key, after, after), self._next_key(after)
        end = self._value_end(start)
        return Entry(key, start, end), self._next_key(end)

    def _directive_end(self, key: str, at: int) -> int:
        """A directive has no semicolon. It takes a name, brackets, both, or its whole line."""
        if key in ("#else", "#endif", *PREFIXES):
            return at
        if key.startswith(("#if", "#elif")):
            return end if (end := self.data.find(b"\n", at)) >= 0 else len(self.data)
        end = self._skip(at)
        while not self.data.startswith(b"{", end) and (name := _ARGUMENT.match(self.data, end)):
            if not name[0].endswith(b"$") or not self.data.startswith(b"{", name.end()):
                opening = self._skip(name.end())
                return self._closed(opening) if self.data.startswith(b"(", opening) else name.end()
            end = self._closed(name.end())
        return self._closed(end)

    def _closed(self, start: int) -> int:
        """Where the bracket that opens at `start` has been closed."""
        depth = 0
        for mark in _BRACKET.finditer(self.data, start):
            depth += (mark[0] in (b"(", b"{")) - (mark[0] in (b")", b"}"))
            if not depth:
                return mark.end()
        raise self.error(start, "a bracket is never closed")

    def _value_end(self, start: int) -> int:
        at, depth = start, 0
        while (mark := _IN_VALUE.search(self.data, at)) and mark[0] != b'"' and depth >= 0:
            at = mark.end()
            if mark[0] == b";" and not depth:
                return mark.start()
            depth += (mark[0] == b"{") - (mark[0] == b"}")
            kind = (mark["kind"] or b"").decode()
            if self.binary and (kind in COMPONENTS or kind in ("label", "bool")):
                at = self._binary_end(at, kind, int(mark["count"]))
        raise self.error(start, "an entry has no end: a semicolon is missing, or the file is cut")

    def _binary_end(self, at: int, kind: str, count: int) -> int:
        end = at + count * COMPONENTS.get(kind, 1) * self.dtype(kind).itemsize
        if self.data[end : end + 1] != b")":
            raise self.error(at, f"a binary list of {count} is cut short or damaged")
        return end
