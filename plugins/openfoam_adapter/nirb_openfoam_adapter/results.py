"""The time folders of a case as a trajectory."""

import re
import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import attrs
import numpy as np

from nirb_core import InputError, Mesh, NirbWarning, Trajectory
from nirb_openfoam_adapter.fields import NotPlainError, field_class, read_field
from nirb_openfoam_adapter.foam_file import COMPONENTS, Array, stored
from nirb_openfoam_adapter.poly_mesh import FILES, MeshFiles, join_meshes, read_labels, read_mesh

_TIME = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Backups, and the old levels that a time scheme saves for a restart.
_NO_RESULT = re.compile(r".*(\.orig|\.org|\.bak|\.old|~|_0)|ddt\w*0\(.*|\..*")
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


def read_case(path: Path, fields: Sequence[str] | None = None) -> Trajectory | list[Trajectory]:
    """Read the case around the file `path`: one trajectory for each mesh that it has in turn.

    Of `fields`, the times that hold them all are read. Without it, the fields of all times.
    """
    case = path.parent
    ranks = _ranks(case)
    steps = _steps(case, ranks, fields)
    names = _chosen(steps, fields)
    times = [t for t, held in steps.items() if held.keys() >= set(names)]
    if lacking := [t for t in list(steps)[1:] if steps[t] and t not in times]:
        _warn(f"left out the times that lack one of {', '.join(names)}: {_few(lacking)}")
    used = {t: {name: steps[t][name] for name in names} for t in times}
    if not any(source.decomposed for held in used.values() for source in held.values()):
        ranks = []
    meshes = [mesh_files(place, times) for place in (case, *ranks)]

    def stretches(times: list[float]) -> list[Trajectory]:
        groups = groupby(times, lambda t: [files[t] for files in meshes])
        return [_trajectory(*_mesh(case, files), {t: used[t] for t in ts}) for files, ts in groups]

    try:
        runs = stretches(times)
    except NotPlainError as error:
        if len(times) == 1:
            raise
        runs = stretches(times[1:])
        _warn(f"left out t = {times[0]:g}: {error}")
    return runs if len(runs) > 1 else runs[0]


def _trajectory(
    mesh: Mesh, places: dict[str, list[Array]], steps: dict[float, dict[str, Source]]
) -> Trajectory:
    sizes = {"cell": mesh.n_cells, "point": mesh.n_points}
    data: dict[str, dict[str, Array]] = {"cell": {}, "point": {}}
    for name, last in steps[max(steps)].items():
        location, kind = last.location, last.kind
        values = data[location][name] = np.empty((len(steps), sizes[location], COMPONENTS[kind]))
        for step, source in zip(values, (held[name] for held in steps.values()), strict=True):
            if (source.location, source.kind) != (location, kind):
                raise InputError(f"{source.paths[0]} and {last.paths[0]} differ in class")
            if source.decomposed:
                for file, rows in zip(source.paths, places[location], strict=True):
                    step[rows] = read_field(file, kind, len(rows))
            else:
                step[:] = read_field(source.paths[0], kind, len(step))
    return Trajectory(mesh, list(steps), data["point"], data["cell"])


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
    others: list[Path] = []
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
                elif wanted and name not in held:
                    others.append(folders[0] / name)
            regions = [p.name for p in inside if p.is_dir() and p.name not in _BOOKKEEPING]
            if regions and not held and t == times[-1]:
                raise InputError(
                    f"the results of t = {t:g} are in regions or clouds ({', '.join(regions)}), "
                    "which are not read. Convert one with foamToVTK -region NAME"
                )
            if regions and not fields and t == times[-1] != times[0]:
                _warn(f"left out the regions or clouds {', '.join(regions)}")
    for path in others:
        if fields or any(path.name in held for held in steps.values()):
            raise InputError(f"{path} holds no field of cells or points, or its header is damaged")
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


def mesh_files(case: Path, times: Sequence[float]) -> dict[float, MeshFiles | None]:
    """The mesh at each of `times`. A time folder replaces those of its files that it holds."""
    folders, found = {-np.inf: case / "constant", **time_folders(case)}, {}
    held: dict[str, Path] = {}
    for t in sorted({*folders, *times}):
        if t in folders and (folder := folders[t] / "polyMesh").is_dir():
            held |= {name: folder / name for name in FILES if stored(folder / name)}
        if held and (missing := [name for name in FILES if name not in held]) and t in times:
            raise InputError(f"the mesh of {case} lacks its file {missing[0]}")
        found[t] = tuple(held[name] for name in FILES) if len(held) == len(FILES) else None
    return {t: found[t] for t in times}


def _mesh(case: Path, files: list[MeshFiles | None]) -> tuple[Mesh, dict[str, list[Array]]]:
    """From the case's and the ranks' files: the mesh, and each rank's points and cells in it."""
    whole, ranks = files[0], [rank for rank in files[1:] if rank]
    if len(ranks) < len(files) - 1 or not (whole or ranks):
        raise InputError(f"{case}, or one of its ranks, has no mesh in constant/polyMesh")
    if whole and not ranks:
        return read_mesh(whole), {}
    folders = [rank[-1].parent for rank in ranks]
    addressed = all(stored(folder / "cellProcAddressing") for folder in folders)
    # After meshing or refining in parallel, the mesh at the top is only what that started from.
    if whole and addressed and whole[0].parts[-3] == ranks[0][0].parts[-3]:
        mesh = read_mesh(whole)
        sizes = {"point": mesh.n_points, "cell": mesh.n_cells}
        return mesh, {what: _addresses(folders, what, size) for what, size in sizes.items()}
    mesh, points, cells = join_meshes(ranks)
    if addressed:
        order = _addresses(folders, "cell", mesh.n_cells)
        if list(map(len, order)) != list(map(len, cells)):
            raise InputError("the ranks' cellProcAddressing does not fit their meshes")
        place = np.concatenate(order)
        numbers = {name: place[rows] for name, rows in mesh.cell_numbers.items()}
        mesh, cells = Mesh(mesh.points, mesh.cells, cell_numbers=numbers), order
    return mesh, {"point": points, "cell": cells}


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
