"""The time folders of a case as a trajectory."""

import functools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np

from nirb_core import InputError, Mesh, NirbWarning, Region, Trajectory
from nirb_openfoam_adapter.domain import Domain, Meshes, Part, read_domain
from nirb_openfoam_adapter.fields import Field, NotPlainError, field_class, has_values
from nirb_openfoam_adapter.foam_file import COMPONENTS, Array
from nirb_openfoam_adapter.folders import mesh_files, rank_folders, region_groups, time_folders
from nirb_openfoam_adapter.tables import read_tables

# Backups, and the old levels that a time scheme saves for a restart.
_NO_RESULT = re.compile(r".*(\.orig|\.org|\.bak|\.old|~|_0)|ddt\w*0\(.*|\..*")
# What a solver puts in a time folder besides fields.
_BOOKKEEPING = {"uniform", "polyMesh", "include"}


@attrs.frozen
class Source:
    """A field of one region at one time: its file, or one for each rank."""

    paths: list[Path]
    location: str
    kind: str
    decomposed: bool


Held: TypeAlias = dict[str, dict[str, Source]]  # at one time: field → region → its files


def read_case(path: Path, fields: Sequence[str] | None = None) -> Trajectory | list[Trajectory]:
    """Read the case around the file `path`: one trajectory for each set of cells that it has.

    Of `fields`, the times that hold them all are read. Without it, the fields of all times.
    """
    case = path.parent
    ranks = rank_folders(case)
    layouts = _layouts(case, ranks)
    regions = case_regions(case, ranks, list(layouts.values())[-1][0][0][0])
    steps = _steps(layouts, regions, fields)
    wanted = _chosen(steps, fields)
    times = [t for t, held in steps.items() if _holds(held, wanted)]
    if lacking := [t for t in list(steps)[1:] if steps[t] and t not in times]:
        _warn(f"left out the times that lack one of {', '.join(wanted)}: {_few(lacking)}")
    used = {t: {n: {r: steps[t][n][r] for r in wanted[n]} for n in wanted} for t in times}
    if not any(x.decomposed for held in used.values() for f in held.values() for x in f.values()):
        ranks = []
    meshes = meshes_of(case, ranks, regions, times)
    groups = {kind: own for kind, own in region_groups(case).items() if {*own} <= {*regions}}

    series = read_tables(case, regions)

    def made(t: float) -> list[float]:
        return [x.made for whole, own in meshes[t].values() for x in (whole, *own) if x]

    def stretches(times: list[float]) -> list[Trajectory]:
        # If the cells change, nirb resamples the steps, and needs each on its own points.
        key = made if made(times[0]) == made(times[-1]) else meshes.__getitem__
        spans = (list(span) for _, span in groupby(times, key))
        return [
            _trajectory(case, groups, {t: meshes[t] for t in ts}, {t: used[t] for t in ts}, series)
            for ts in spans
        ]

    try:
        runs = stretches(times)
    except NotPlainError as error:
        if len(times) == 1:
            raise
        runs = stretches(times[1:])
        _warn(f"left out t = {times[0]:g}: {error}")
    return runs if len(runs) > 1 else runs[0]


def case_regions(case: Path, ranks: Sequence[Path], last: Path) -> list[str]:
    """The regions that hold the results, or [""]. `last` is the last time folder."""
    constant = [place / "constant" for place in (case, *ranks[:1])]
    meshed = {path.parent.name for top in constant for path in top.glob("*/polyMesh")}
    listed = [name for names in region_groups(case).values() for name in names]
    if listed and meshed >= {*listed}:
        return list(dict.fromkeys(listed))
    if any(field_class(path) for path in last.iterdir() if path.is_file()):
        return [""]
    return sorted(name for name in meshed if (last / name).is_dir()) or [""]


def meshes_of(
    case: Path, ranks: Sequence[Path], regions: Sequence[str], times: Sequence[float]
) -> dict[float, dict[str, Meshes]]:
    meshes: dict[float, dict[str, Meshes]] = {t: {} for t in times}
    for region in regions:
        whole, *parts = (mesh_files(place, region, times) for place in (case, *ranks))
        for t in times:
            own = tuple(files for part in parts if (files := part[t]))
            if len(own) < len(parts) or not (whole[t] or own):
                folder = Path("constant", region, "polyMesh")
                raise InputError(f"{case}, or one of its ranks, has no mesh in {folder}")
            meshes[t][region] = Meshes(whole[t], own)
    return meshes


def _trajectory(
    case: Path,
    groups: Mapping[str, Sequence[str]],
    meshes: Mapping[float, Mapping[str, Meshes]],
    steps: Mapping[float, Held],
    series: Mapping[str, Any],
) -> Trajectory:
    domain = read_domain(first := meshes[min(meshes)], groups)
    mesh, motion = domain.mesh, None
    moves = any(each != first for each in meshes.values())
    if moves or any(rank.moved > rank.made for _, ranks in first.values() for rank in ranks):
        motion = np.array([domain.points(each) for each in meshes.values()])

    @functools.cache
    def geometry(step: int, patch: str) -> tuple[Array, Array]:
        if motion is None and step:
            return geometry(0, patch)
        points = domain.mesh.points if motion is None else motion[step]
        return domain.faces.geometry(points, domain.patches[patch].faces)

    data: dict[str, dict[str, Array]] = {"cell": {}, "point": {}}
    boundary, support, regions = {}, {}, dict(mesh.regions)
    for name, last in steps[max(steps)].items():
        sources = [held[name] for held in steps.values()]
        location = next(iter(last.values())).location
        data[location][name], boundary[name] = _field(case, domain, sources, geometry)
        if len(last) < len(domain.parts):
            cells = np.sort(np.concatenate([domain.parts[region].whole.cells for region in last]))
            names = (n for n in (*last, *groups) if np.array_equal(regions[n].cells, cells))  # type: ignore[arg-type]
            support[name] = next(names, "+".join(last))
            regions.setdefault(support[name], Region(cells=cells))
    points = mesh.points if motion is None else motion[0]
    if len(regions) > len(mesh.regions) or not np.array_equal(points, mesh.points):
        mesh = Mesh(points, mesh.cells, mesh.cell_numbers, regions)
    return Trajectory(
        mesh,
        list(steps),
        data["point"],
        data["cell"],
        series=series,
        boundary_data={name: patches for name, patches in boundary.items() if patches},
        motion=None if motion is None or (motion == points).all() else motion,
        support=support,
    )


def _field(
    case: Path,
    domain: Domain,
    sources: Sequence[Mapping[str, Source]],
    geometry: Callable[[int, str], tuple[Array, Array]],
) -> tuple[Array, dict[str, Array]]:
    """A field's values `(times, n, components)`, and those on each patch where they are known."""
    last = next(iter(sources[-1].values()))
    on_cells, width = last.location == "cell", COMPONENTS[last.kind]
    values = np.zeros(
        (len(sources), domain.mesh.n_cells if on_cells else domain.mesh.n_points, width)
    )
    names = {name for region in sources[-1] for name in domain.parts[region].patches}
    patches = {
        name: np.zeros((len(sources), len(patch.faces), width))
        for name, patch in domain.patches.items()
        if on_cells and name in names and has_values(patch)
    }
    for n, held in enumerate(sources):
        for region, source in held.items():
            if (source.location, source.kind) != (last.location, last.kind):
                raise InputError(f"{source.paths[0]} and {last.paths[0]} differ in class")
            now = {name: u[n] for name, u in patches.items()}
            part, geometry_now = domain.parts[region], functools.partial(geometry, n)
            unknown = _read(case, domain, part, source, values[n], now, geometry_now)
            # The initial file need not give a value that the solver computes: the cells' stands in.
            for name in unknown if n or len(sources) == 1 else ():
                del patches[name]
    patches |= {
        alias: patches[name][:, rows]
        for alias, (name, rows) in domain.aliases.items()
        if name in patches and alias.removesuffix(f"_{name}") in sources[-1]
    }
    return values, patches


def _read(
    case: Path,
    domain: Domain,
    part: Part,
    source: Source,
    u: Array,
    patches: Mapping[str, Array],
    geometry: Callable[[str], tuple[Array, Array]],
) -> set[str]:
    """Fill in one region's rows of `u` and of `patches`. Returns the patches not known."""

    def of_rows(patch: str, rows: Array) -> list[Array]:
        return [x[rows] for x in geometry(patch)]

    shares, unknown = part.ranks if source.decomposed else [part.whole], set()
    for path, share in zip(source.paths, shares, strict=True):
        field = Field(path, source.kind, case)
        rows = share.cells if source.location == "cell" else share.points
        u[rows] = field.internal(len(rows))
        for name in patches.keys() & share.rows.keys():
            behind = u[domain.patches[name].cells[share.rows[name]]]
            own = functools.partial(of_rows, name, share.rows[name])
            found = field.on_patch(name, part.patches[name], behind, own)
            patches[name][share.rows[name]] = behind if found is None else found
            unknown |= {name} if found is None else set()
    for name in patches.keys() & part.patches.keys():
        if sum(len(share.rows.get(name, ())) for share in shares) < len(part.patches[name].faces):
            unknown.add(name)
    return unknown


def _layouts(case: Path, ranks: list[Path]) -> dict[float, list[tuple[list[Path], bool]]]:
    """For each time, its undivided folder and then its ranks' folders, each with `decomposed`."""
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
    layouts = {}
    for t in times:
        pieces = [part[t] for part in parts if t in part]
        if len(pieces) < len(parts) and t not in whole:
            raise InputError(f"only {len(pieces)} of {len(parts)} ranks have written t = {t:g}")
        layouts[t] = [([whole[t]], False)] if t in whole else []
        layouts[t] += [(pieces, True)] if pieces and len(pieces) == len(parts) else []
    return layouts


def _steps(
    layouts: Mapping[float, list[tuple[list[Path], bool]]],
    regions: Sequence[str],
    fields: Sequence[str] | None,
) -> dict[float, Held]:
    """For each time, the wanted fields that it holds. A reconstructed field comes first."""
    steps: dict[float, Held] = {t: {} for t in layouts}
    others: list[Path] = []
    clouds = set()
    for t, held in steps.items():
        for region, (tops, decomposed) in ((r, each) for r in regions for each in layouts[t]):
            folders = [top / region for top in tops]
            inside = sorted(folders[0].iterdir()) if folders[0].is_dir() else []
            for name in (path.name.removesuffix(".gz") for path in inside if path.is_file()):
                wanted = name in fields if fields else not _NO_RESULT.fullmatch(name)
                if not wanted or region in held.get(name, {}):
                    continue
                if found := field_class(folders[0] / name):
                    paths = [folder / name for folder in folders]
                    held.setdefault(name, {})[region] = Source(paths, *found, decomposed)
                else:
                    others.append(folders[0] / name)
            if t == max(steps):
                clouds |= {path.name for path in inside if path.is_dir()} - _BOOKKEEPING
    if clouds and not steps[max(steps)]:
        raise InputError(
            f"the results of t = {max(steps):g} are in regions or clouds that have no mesh, or "
            f"lack the wanted fields: {', '.join(sorted(clouds))}"
        )
    if clouds and not fields and len(steps) > 1:
        _warn(f"left out the regions or clouds {', '.join(sorted(clouds))}")
    for path in others:
        if fields or any(path.name in held for held in steps.values()):
            raise InputError(f"{path} holds no field of cells or points, or its header is damaged")
    return steps


def _chosen(steps: Mapping[float, Held], fields: Sequence[str] | None) -> dict[str, list[str]]:
    """The fields to read, each with its regions.

    The first folder holds inputs too, so the later ones say what is a result.
    """
    first, *later = steps.values()
    results = [held for held in later if held] if later else [first]
    written: dict[str, list[str]] = {}
    for name, sources in (item for held in results for item in held.items()):
        written[name] = list(dict.fromkeys([*written.get(name, ()), *sources]))
    if not written:
        when = " after its first" * bool(later)
        raise InputError(f"no time folder{when} holds {' or '.join(fields or ['a field'])}")
    if fields:
        wanted = {name: written.get(name, [""]) for name in fields}
        if not any(_holds(held, wanted) for held in results):
            raise InputError(f"no time holds all of {', '.join(fields)}")
        return wanted
    always = {n: own for n, own in written.items() if all(_holds(x, {n: own}) for x in results)}
    wanted = {name: own for name, own in always.items() if _holds(first, {name: own})} or always
    if not wanted:
        raise InputError(f"no field is written at every time: choose from {', '.join(written)}")
    if lacking := [name for name in written if name not in wanted]:
        _warn(
            f"left out fields that some times lack: {', '.join(lacking)}. "
            "Name the wanted ones in `fields` to silence this."
        )
    return wanted


def _holds(held: Held, wanted: Mapping[str, Sequence[str]]) -> bool:
    return all(held.get(name, {}).keys() >= {*regions} for name, regions in wanted.items())


def _few(times: Sequence[float]) -> str:
    return ", ".join(f"{t:g}" for t in times[:5]) + ", ..." * (len(times) > 5)


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)
