"""Where a case keeps its times, its ranks, its regions and its meshes."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nirb_core import InputError
from nirb_openfoam_adapter.dictionary import Dictionary
from nirb_openfoam_adapter.foam_file import FoamFile, stored

_TIME = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MESH = ("points", "faces", "owner", "neighbour")
REGIONS = "constant/regionProperties"


class MeshFiles(NamedTuple):
    """A mesh's files, which may lie in several folders, and the times of two of those folders."""

    points: Path
    faces: Path
    owner: Path
    neighbour: Path
    moved: float  # that of the points; −∞ for `constant`
    made: float  # that of the faces


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def time_folders(case: Path) -> dict[float, Path]:
    """The folders that are named by a time, in order."""
    found = (path for path in case.iterdir() if is_time(path.name) and path.is_dir())
    return dict(sorted((float(path.name), path) for path in found))


def rank_folders(case: Path) -> list[Path]:
    count = sum(bool(re.fullmatch(r"processor\d+", path.name)) for path in case.iterdir())
    ranks = [case / f"processor{n}" for n in range(count)]
    for rank in ranks:
        if not rank.is_dir():
            raise InputError(f"{rank} is missing")
    return ranks


def region_groups(case: Path) -> dict[str, list[str]]:
    """The regions that the case's regionProperties lists, by their kind: fluid, solid."""
    if not stored(path := case / REGIONS):
        return {}
    text = Dictionary(FoamFile.read(path), path.parent, case).word("regions")
    groups = re.findall(r"(\w+)\s+\d*\s*\(([^()]*)\)", text)
    return {kind: re.findall(r"\w[\w.:+-]*", names) for kind, names in groups if names.strip()}


def mesh_files(case: Path, region: str, times: Sequence[float]) -> dict[float, MeshFiles | None]:
    """The mesh at each of `times`. A time folder replaces those of its files that it holds."""
    folders, found = {-math.inf: case / "constant", **time_folders(case)}, {}
    held: dict[str, tuple[Path, float]] = {}
    for t in sorted({*folders, *times}):
        if t in folders and (folder := folders[t] / region / "polyMesh").is_dir():
            held |= {name: (folder / name, t) for name in _MESH if stored(folder / name)}
        missing = [name for name in _MESH if name not in held]
        if held and missing and t in times:
            raise InputError(f"the mesh of {case / region} lacks its file {missing[0]}")
        if not missing:
            (points, moved), (faces, made), (owner, _), (neighbour, _) = map(
                held.__getitem__, _MESH
            )
            found[t] = MeshFiles(points, faces, owner, neighbour, moved, made)
    return {t: found.get(t) for t in times}
