"""Maps between domains that the user names as scripts, which a model carries along."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from nirb_core.alignment.maps import ROLES, DomainMaps
from nirb_core.data.alignment import Geometry
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point


@attrs.frozen
class ScriptFunction:
    """The function that `reference`, "FILE.py:NAME", names in `folder`."""

    reference: str
    folder: Path

    def __call__(self, points: Floats, mu: Point) -> Any:
        from nirb_core.running.python_function import load_function, split_reference

        return load_function(*split_reference(self.reference, self.folder))(points, mu)

    def packed(self) -> tuple[str, dict[str, bytes]]:
        """The reference relative to its script's folder, and the files there that it needs."""
        from nirb_core.running.python_function import source_files, split_reference

        script, name = split_reference(self.reference, self.folder)
        files = {
            p.relative_to(script.parent).as_posix(): p.read_bytes() for p in source_files(script)
        }
        return f"{script.name}:{name}", files


def packed_maps(maps: DomainMaps) -> tuple[list[str], dict[str, bytes]]:
    """The references and the files that a model keeps, if both maps are scripts."""
    packed = [f.packed() for f in maps.functions if isinstance(f, ScriptFunction)]
    if len(packed) < len(ROLES):
        return [], {}
    (forth, files), (back, more) = packed
    if any(files[name] != more[name] for name in files.keys() & more.keys()):
        raise InputError("to_reference and from_reference come from two files of one name")
    return [forth, back], files | more


def domain_maps(geometry: Geometry, folder: Path) -> DomainMaps:
    functions = [f for role in ROLES if (f := getattr(geometry, role)) is not None]
    return DomainMaps([_script(f, folder) if isinstance(f, str) else f for f in functions])


def _script(reference: str, folder: Path) -> ScriptFunction:
    from nirb_core.running.python_function import source_files, split_reference

    source_files(split_reference(reference, folder)[0])  # a wrong name shows before any solve
    return ScriptFunction(reference, folder)


def loaded_maps(
    references: Sequence[str], files: Mapping[str, bytes], given: object, path: Path, trust: bool
) -> DomainMaps:
    """The maps of the geometry `given`, or else those that a model file holds as scripts."""
    if not isinstance(given, Geometry | None):
        raise InputError(f"geometry must be a nirb.Geometry, not {given!r}")
    if given and given.to_reference:
        return domain_maps(given, Path.cwd())
    if not references:
        remedy = "pass it again in Python, as load(path, geometry=...)"
        return DomainMaps(refusal=f"{path} was trained with a Geometry of functions: {remedy}")
    from nirb_core.running.inputs import folder_with
    from nirb_core.running.trust import ADVICE

    if not trust:
        named = " and ".join(map(repr, references))
        return DomainMaps(
            refusal=f"{path} maps its domain by the Python functions {named}. {ADVICE}"
        )
    folder = folder_with(files, [path.absolute().parent])
    return DomainMaps([ScriptFunction(reference, folder) for reference in references])
