"""The user's maps between a physical domain and the reference one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from nirb_core.data.alignment import Geometry, Map
from nirb_core.data.arrays import Floats, frozen, in_space
from nirb_core.data.errors import InputError, NirbError
from nirb_core.data.mesh import Mesh, with_points
from nirb_core.data.parameters import Point

ROLES = ("to_reference", "from_reference")
_INVERSE = 1e-6  # of the domain's size; a map that is inverted by iteration may be off by that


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


@attrs.frozen
class DomainMaps:
    """`functions` holds those of `ROLES`; or none, and `refusal` then says why."""

    functions: Sequence[Map] = ()
    refusal: str = ""

    def forth(self, mesh: Mesh, mu: Point) -> Mesh:
        """A run's mesh, on the reference domain."""
        points = self._apply(0, mesh.points, mu)
        again = self._apply(1, points, mu)
        miss = np.abs(in_space(again) - in_space(mesh.points)).max(axis=1)
        if miss.max() > _INVERSE * np.ptp(mesh.points, axis=0).max():
            there, back = (
                ", ".join(f"{c:.6g}" for c in x[miss.argmax()]) for x in (mesh.points, again)
            )
            raise InputError(
                f"from_reference is not the inverse of to_reference: together they take the point "
                f"({there}) to ({back})"
            )
        return morphed(mesh, points, "to_reference")

    def back(self, mesh: Mesh, mu: Point) -> Mesh:
        """A mesh of the reference domain, on the physical one."""
        return morphed(mesh, self._apply(1, mesh.points, mu), "from_reference")

    def packed(self) -> tuple[list[str], dict[str, bytes]]:
        """The references and the files that a model keeps, if both maps are scripts."""
        packed = [f.packed() for f in self.functions if isinstance(f, ScriptFunction)]
        if len(packed) < len(ROLES):
            return [], {}
        (forth, files), (back, more) = packed
        if any(files[name] != more[name] for name in files.keys() & more.keys()):
            raise InputError("to_reference and from_reference come from two files of one name")
        return [forth, back], files | more

    def _apply(self, role: int, points: Floats, mu: Point) -> Floats:
        if not self.functions:
            raise InputError(self.refusal)
        try:
            result = self.functions[role](points.copy(), dict(mu))
        except NirbError:
            raise
        except Exception as error:
            raise InputError(f"{ROLES[role]} failed: {type(error).__name__}: {error}") from error
        x = frozen(result, f"what {ROLES[role]} returned")
        if x.ndim != 2 or len(x) != len(points) or not 1 <= x.shape[1] <= 3:
            raise InputError(f"{ROLES[role]} returned the shape {x.shape}, not {points.shape}")
        if not np.isfinite(x).all():
            raise InputError(f"{ROLES[role]} returned NaN or infinity")
        return x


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
        mend = "pass it again in Python, as load(path, geometry=...)"
        return DomainMaps(refusal=f"{path} was trained with a Geometry of functions: {mend}")
    from nirb_core.running.inputs import folder_with
    from nirb_core.running.trust import ADVICE

    if not trust:
        named = " and ".join(map(repr, references))
        return DomainMaps(
            refusal=f"{path} maps its domain by the Python functions {named}. {ADVICE}"
        )
    folder = folder_with(files, [path.absolute().parent])
    return DomainMaps([ScriptFunction(reference, folder) for reference in references])


def morphed(mesh: Mesh, points: Floats, cause: str) -> Mesh:
    from nirb_core.fem.quality import inverted_cells

    if len(inverted := inverted_cells(mesh, points)):
        raise InputError(
            f"{cause} leaves {len(inverted)} of the {mesh.n_cells} cells inverted or flat, such as "
            f"cell {inverted[0]}"
        )
    return with_points(mesh, points)
