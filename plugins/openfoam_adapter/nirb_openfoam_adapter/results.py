"""The time folders of a case as a trajectory."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from nirb_core import InputError, Mesh, NirbWarning, Trajectory
from nirb_openfoam_adapter.fields import NotPlainError, field_class, read_field
from nirb_openfoam_adapter.foam_file import COMPONENTS, Array, stored
from nirb_openfoam_adapter.poly_mesh import join_meshes, read_labels, read_mesh

_TIME = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Backups, and the old levels that a time scheme saves for a restart.
_NO_RESULT = re.compile(r".*(\.orig|\.org|\.bak|\.old|~|_0)|ddt0\(.*|\..*")
# What a solver puts in a time folder besides fields.
_BOOKKEEPING = {"uniform", "polyMesh", "include"}


def time_folders(case: Path) -> dict[float, Path]:
    """The folders that are named by a time, in order."""
    found = (path for path in case.iterdir() if _TIME.fullmatch(path.name) and path.is_dir())
    return dict(sorted((float(path.name), path) for path in found))


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


@attrs.frozen
class Source:
    """A field at one time: its file, or one for each rank."""

    paths: list[Path]
    location: str
    kind: str
    decomposed: bool


def read_case(path: Path, fields: Sequence[str] | None = None) -> Trajectory:
    """Read the case around the file `path`, as cell data (and point data, for point fields).

    Of `fields`, the times that hold them all are read. Without it, the fields of all times.
    """
    case = path.parent
    ranks = _ranks(case)
    steps = _steps(case, ranks, fields)
    names = _chosen(steps, fields)
    times = [t for t, held in steps.items() if held.keys() >= set(names)]
    if lacking := [t for t in list(steps)[1:] if steps[t] and t not in times]:
        _warn(f"{case}: left out the times that lack one of {', '.join(names)}: {_few(lacking)}")
    used = {t: [steps[t][name] for name in names] for t in times}
    if not any(source.decomposed for sources in used.values() for source in sources):
        ranks = []
    mesh, places = _mesh(case, ranks, list(steps))
    sizes = {"cell": mesh.n_cells, "point": mesh.n_points}

    def read(source: Source) -> Array:
        if not source.decomposed:
            return read_field(source.paths[0], source.kind, sizes[source.location])
        values = np.full((sizes[source.location], COMPONENTS[source.kind]), np.nan)
        for file, rows in zip(source.paths, places[source.location], strict=True):
            values[rows] = read_field(file, source.kind, len(rows))
        return values

    last = used[times[-1]]
    data = [np.empty((len(times), sizes[s.location], COMPONENTS[s.kind])) for s in last]
    first = 0
    for n, t in enumerate(times):
        try:
            for values, source, model in zip(data, used[t], last, strict=True):
                if (source.location, source.kind) != (model.location, model.kind):
                    raise InputError(f"{source.paths[0]} and {model.paths[0]} differ in class")
                values[n] = read(source)
        except NotPlainError as error:
            if n or len(times) == 1:
                raise
            _warn(f"left out t = {t:g}: {error}")
            first = 1
    point_data, cell_data = (
        {k: u[first:] for k, u, s in zip(names, data, last, strict=True) if s.location == location}
        for location in ("point", "cell")
    )
    return Trajectory(mesh, times[first:], point_data, cell_data)


def _ranks(case: Path) -> list[Path]:
    count = sum(bool(re.fullmatch(r"processor\d+", path.name)) for path in case.iterdir())
    ranks = [case / f"processor{n}" for n in range(count)]
    for rank in ranks:
        if not rank.is_dir():
            raise InputError(f"{rank} is missing")
    return ranks


def _steps(
    case: Path, ranks: list[Path], fields: Sequence[str] | None
) -> dict[float, dict[str, Source]]:
    """For each time, the wanted fields that it holds. A reconstructed field comes first."""
    whole, parts = time_folders(case), [time_folders(rank) for rank in ranks]
    times = sorted({*whole, *(t for part in parts for t in part)})
    for collated in filter(Path.is_dir, case.glob("processors[0-9]*")):
        if time_folders(collated).keys() - set(times):
            raise InputError(
                f"the results in {collated.name} are in the collated layout, which is not read: "
                "run reconstructPar, or solve with -fileHandler uncollated"
            )
    if not times:
        raise InputError(f"{case} has no time folder")
    steps: dict[float, dict[str, Source]] = {}
    for t in times:
        held = steps[t] = {}
        pieces = [part[t] for part in parts if t in part]
        if len(pieces) < len(parts) and t not in whole:
            raise InputError(f"only {len(pieces)} of {len(parts)} ranks have written t = {t:g}")
        layouts = [([whole[t]], False)] if t in whole else []
        layouts += [(pieces, True)] if pieces and len(pieces) == len(parts) else []
        for folders, decomposed in layouts:
            inside = sorted(folders[0].iterdir())
            for name in (path.name.removesuffix(".gz") for path in inside if path.is_file()):
                wanted = name in fields if fields else not _NO_RESULT.fullmatch(name)
                if wanted and name not in held and (found := field_class(folders[0] / name)):
                    held[name] = Source([folder / name for folder in folders], *found, decomposed)
            others = [p.name for p in inside if p.is_dir() and p.name not in _BOOKKEEPING]
            if others and not held and t == times[-1]:
                raise InputError(
                    f"the results of t = {t:g} are in regions or clouds ({', '.join(others)}), "
                    "which are not read. Convert one with foamToVTK -region NAME"
                )
            if others and not fields and t == times[-1] != times[0]:
                _warn(f"{case}: left out the regions or clouds {', '.join(others)}")
    return steps


def _chosen(steps: dict[float, dict[str, Source]], fields: Sequence[str] | None) -> list[str]:
    """The first folder holds inputs too, so the later ones say what is a result."""
    first, *later = steps.values()
    results = [held for held in later if held] if later else [first]
    written = list(dict.fromkeys(name for held in results for name in held))
    if not written:
        when = " after its first" * bool(later)
        raise InputError(f"no time folder{when} holds {' or '.join(fields or ['a field'])}")
    if fields:
        if not any(held.keys() >= set(fields) for held in results):
            raise InputError(f"no time holds all of {', '.join(fields)}")
        return list(fields)
    always = [name for name in written if all(name in held for held in results)]
    names = [name for name in always if name in first] or always
    if not names:
        raise InputError(f"no field is written at every time: choose from {', '.join(written)}")
    if lacking := [name for name in written if name not in names]:
        _warn(
            f"left out fields that some times lack: {', '.join(lacking)}. "
            "Name the wanted ones in `fields` to silence this."
        )
    return names


def mesh_folder(case: Path, start: float) -> Path | None:
    """The mesh that holds at the time `start`. Meshers may write it into a time folder."""
    found = case / "constant/polyMesh"
    for t, folder in time_folders(case).items():
        if stored(folder / "polyMesh/points"):
            if t > start or not stored(folder / "polyMesh/faces"):
                raise InputError(
                    f"the mesh moves or changes in time ({folder / 'polyMesh'}), and nirb needs "
                    "a domain that stays. If a mesher wrote that folder, give it -overwrite"
                )
            found = folder / "polyMesh"
    return found if stored(found / "points") else None


def _mesh(case: Path, ranks: list[Path], times: list[float]) -> tuple[Mesh, dict[str, list[Array]]]:
    """The whole mesh, and the numbers in it of each rank's points and cells."""
    whole = mesh_folder(case, times[0])
    found = [mesh_folder(rank, times[0]) for rank in ranks]
    if not all(found if ranks else [whole]):
        raise InputError(f"{(ranks or [case])[0]} has no mesh in constant/polyMesh")
    folders = [folder for folder in found if folder]
    addressed = all(stored(folder / "cellProcAddressing") for folder in folders)
    if whole and not ranks:
        return read_mesh(whole), {}
    if not (whole and addressed):  # meshed in parallel: a mesh at the top is only its background
        mesh, points, cells = join_meshes(folders)
        if addressed:
            order = _addresses(folders, "cell", mesh.n_cells)
            if list(map(len, order)) != list(map(len, cells)):
                raise InputError("the ranks' cellProcAddressing does not fit their meshes")
            place = np.concatenate(order)
            numbers = {name: place[rows] for name, rows in mesh.cell_numbers.items()}
            mesh, cells = Mesh(mesh.points, mesh.cells, cell_numbers=numbers), order
        return mesh, {"point": points, "cell": cells}
    mesh = read_mesh(whole)
    sizes = {"point": mesh.n_points, "cell": mesh.n_cells}
    return mesh, {what: _addresses(folders, what, size) for what, size in sizes.items()}


def _addresses(folders: list[Path], what: str, size: int) -> list[Array]:
    numbers = [read_labels(folder / f"{what}ProcAddressing") for folder in folders]
    joined = np.concatenate(numbers)
    twice = what == "cell" and len(joined) != size
    if twice or not np.array_equal(np.unique(joined), np.arange(size)):
        raise InputError(
            f"the ranks' {what}s are not those of the mesh: a processor folder is missing, or the "
            "mesh was made again after decomposePar"
        )
    return numbers


def _few(times: Sequence[float]) -> str:
    return ", ".join(f"{t:g}" for t in times[:5]) + ", ..." * (len(times) > 5)


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)
