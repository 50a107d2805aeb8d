"""The file of one field at one time: its values, and the same file with other values."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from nirb_core import InputError
from nirb_openfoam_adapter.dictionary import Dictionary, Scope, Value
from nirb_openfoam_adapter.foam_file import COMPONENTS, Array, FoamFile, content, uncommented
from nirb_openfoam_adapter.poly_mesh import Patch

_CLASS = re.compile(r"(vol|point)(Scalar|Vector|(?:Spherical|Symm)?Tensor)Field")
_HEAD = 2**14  # bytes that hold any banner and header
# Patches on which the equations go on, or that stand for a direction that is not solved.
_COUPLED = re.compile(r"empty|wedge|overset|(nonuniformTransform|nonConformal)?[cC]yclic.*")
_MIRRORS = ("slip", "symmetry", "symmetryPlane")
# Conditions whose values do not depend on the solution, or are not kept in the file.
_SETTLED = ("fixedValue", "noSlip", "zeroGradient", *_MIRRORS)
# A symmetric tensor's xx xy xz yy yz zz → nirb's xx yy zz xy yz xz. It is its own inverse.
SYMMETRIC = [0, 3, 5, 1, 4, 2]
# nirb's six components → the nine of the matrix by rows, and back.
_AS_MATRIX = [0, 3, 5, 3, 1, 4, 5, 4, 2], [0, 4, 8, 1, 5, 2]


class NotPlainError(InputError):
    """Values that OpenFOAM computes as it reads the file."""


def field_class(path: Path) -> tuple[str, str] | None:
    """Where a file's field lives ("cell" or "point") and its kind, if it holds such a field."""
    if found := _CLASS.fullmatch(FoamFile(content(path, _HEAD), path).header.get("class", "")):
        kind = found[2]
        return "cell" if found[1] == "vol" else "point", kind[0].lower() + kind[1:]
    return None


class Field:
    """The file `path` of `case`. Values are `(count, components)`, in nirb's order."""

    def __init__(self, path: Path, kind: str, case: Path) -> None:
        self.path, self.kind = path, kind
        self._order = SYMMETRIC if kind == "symmTensor" else slice(None)
        self._dictionary = Dictionary.read(path, case)
        # OpenFOAM adds this to all that it reads from the file, and writes its results without it.
        level = self._dictionary.find("referenceLevel")
        self._level = self._values(level, 1) if isinstance(level, Value) else 0.0

    def internal(self, count: int) -> Array:
        if not isinstance(value := self._dictionary.find("internalField"), Value):
            if self._dictionary.unresolved:
                raise self._not_plain(self._dictionary.unresolved)
            raise InputError(f"{self.path} has no internalField")
        return self._values(value, count) + self._level

    def on_patch(
        self, name: str, patch: Patch, behind: Array, geometry: Callable[[], list[Array]]
    ) -> Array | None:
        """The values on faces whose cells have the values `behind`, if the file tells them.

        `geometry` gives `Faces.geometry` of these faces. Few conditions need it.
        """
        condition = self._condition(name, patch)
        kind, value = _type(condition, patch), condition.get("value")
        if kind == "zeroGradient" or (kind in _MIRRORS and COMPONENTS[self.kind] == 1):
            return behind
        if kind in _MIRRORS:
            return np.asarray((behind + _reflected(behind, geometry()[0])) / 2)
        if kind == "noSlip":
            return np.zeros_like(behind) + self._level
        try:
            if kind and isinstance(value, Value):
                return self._values(value, len(behind)) + self._level
            if kind == "fixedGradient" and isinstance(slope := condition.get("gradient"), Value):
                distances = np.vecdot(*geometry())[:, None]
                return np.asarray(behind + self._values(slope, len(behind)) * distances)
        except NotPlainError:
            pass
        return None

    def computed(self, patches: Mapping[str, Patch], stated: bool = False) -> list[str]:
        """The patches whose values the solver computes; or those of them that state a value."""
        conditions = {
            n: self._condition(n, patch) for n, patch in patches.items() if has_values(patch)
        }
        return [
            name
            for name, condition in conditions.items()
            if _type(condition, patches[name]) not in ("", *_SETTLED)
            and ("value" in condition or not stated)
        ]

    def with_values(
        self,
        values: Array,
        patches: Mapping[str, tuple[Patch, Array]],
        shared: bool,
    ) -> bytes:
        """The file with other values inside and on `patches`, and the conditions that it had.

        Those often say `$internalField`, which must keep its old meaning. If a file that is
        `shared` between fields says it, the old entry stays and a later one overrides it.
        """
        file = FoamFile.read(self.path)
        new = self._list(file, values)
        file = FoamFile(self._with_patches(file, patches), self.path)
        entries = [entry for entry in file.entries() if entry.key == "internalField"]
        if shared or len(entries) != 1 or self._dictionary.name != self.path:
            return file.data + b"\ninternalField %s;\n" % new
        start, end = entries[0].start, entries[0].end
        old = file.data[start:end]
        macro = rb"\$(?:[:/!]?internalField\b|\{[:/!]?internalField\})"
        return file.data[:start] + new + re.sub(macro, lambda _: old, file.data[end:])

    def _with_patches(self, file: FoamFile, patches: Mapping[str, tuple[Patch, Array]]) -> bytes:
        """A patch that a pattern or a group serves gets a dictionary of its own."""
        last = list(file.entries())[-1:]
        block = next((e for e in last if e.key == "boundaryField" and e.children is not None), None)
        own = {e.key: e for e in (block.children or () if block else ()) if e.children is not None}
        edits, added = [], b""
        for name, (patch, values) in patches.items():
            new = self._list(file, values)
            if name not in own:
                others = {k: v for k, v in self._condition(name, patch).items() if k != "value"}
                added += b"\n%s\n{\n%svalue %s;\n}\n" % (name.encode(), _written(others), new)
            elif (children := own[name].children) and children[-1].key == "value":
                edits.append((children[-1].start, children[-1].end, new))
            else:
                edits.append((own[name].end - 1, own[name].end - 1, b"\nvalue %s;\n" % new))
        if block:
            edits.append((block.end - 1, block.end - 1, added))
        data = file.data + (b"\nboundaryField\n{%s}\n" % added if added and not block else b"")
        for start, end, new in sorted(edits, reverse=True):
            data = data[:start] + new + data[end:]
        return data

    def _list(self, file: FoamFile, values: Array) -> bytes:
        rows = values.reshape(len(values), -1)
        if rows.shape[1] != COMPONENTS[self.kind]:
            raise InputError(f"{file.name} holds a {self.kind}, not {rows.shape[1]} components")
        rows = (rows - self._level)[:, self._order]
        if file.binary:
            items = rows.astype(file.dtype("scalar")).tobytes()
        else:
            form = "{}\n" if self.kind == "scalar" else "({})\n"
            lines = (form.format(" ".join(map(repr, row))) for row in rows.tolist())
            items = "".join(["\n", *lines]).encode()
        return b"nonuniform List<%s>\n%d\n(%s)\n" % (self.kind.encode(), len(rows), items)

    def _condition(self, name: str, patch: Patch) -> Scope:
        """As OpenFOAM chooses it: by the patch's name, or else by the last group or pattern."""
        found = self._dictionary.find("boundaryField")
        given = (
            {k: v for k, v in found.items() if isinstance(v, dict)}
            if isinstance(found, dict)
            else {}
        )
        for fits in (name.__eq__, patch.groups.__contains__, lambda key: _matches(key, name)):
            for key in filter(fits, reversed(given)):
                return given[key]
        return {}

    def _values(self, value: Value, count: int) -> Array:
        file, entry = value.file, value.entry
        if value.unresolved:
            raise self._not_plain(value.unresolved)
        if not value.listed:
            if "[" in (text := value.text):
                raise self._not_plain(text)
            data = text.removeprefix("uniform").encode()
            one = FoamFile(data, self.path).numbers(0, len(data), self.kind, 1)
            return np.repeat(one[:, self._order], count, axis=0)
        values, end = file.typed_list(entry.start + len("nonuniform"), self.kind, count)
        if len(values) != count:
            raise InputError(f"{self.path} has {len(values)} values, but the mesh needs {count}")
        if unit := uncommented(file.data[end : entry.end]).strip():
            raise self._not_plain(unit.decode(errors="replace"))
        return values[:, self._order]

    def _not_plain(self, cause: str) -> NotPlainError:
        return NotPlainError(f"the values in {self.path} are computed by OpenFOAM ({cause[:40]!r})")


def has_values(patch: Patch) -> bool:
    return not _COUPLED.fullmatch(patch.type)


def _reflected(u: Array, normals: Array) -> Array:
    """Vectors or tensors `(faces, components)`, each reflected in the plane of its face."""
    R = np.eye(3) - 2 * normals[:, :, None] * normals[:, None]
    if u.shape[1] == 3:
        return np.asarray(np.vecdot(R, u[:, None]))
    full, kept = _AS_MATRIX if u.shape[1] == 6 else (slice(None), slice(None))
    return np.asarray(R @ u[:, full].reshape(-1, 3, 3) @ R).reshape(-1, 9)[:, kept]


def _type(condition: Scope, patch: Patch) -> str:
    if patch.type in _MIRRORS:  # the mesh's own kind decides, whatever pattern fits its name
        return patch.type
    kind = condition.get("type")
    return kind.text if isinstance(kind, Value) and not kind.unresolved else ""


def _matches(key: str, name: str) -> bool:
    try:
        return key.startswith('"') and bool(re.fullmatch(key[1:-1], name))
    except (re.error, RecursionError, OverflowError):
        return False


def _written(scope: Scope) -> bytes:
    return b"".join(
        b"%s { %s}\n" % (key.encode(), _written(x))
        if isinstance(x, dict)
        else b"%s %s;\n" % (key.encode(), x.file.data[x.entry.start : x.entry.end])
        for key, x in scope.items()
    )
