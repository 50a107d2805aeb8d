"""The one mesh of a case, from those of its regions and ranks, and the place of each in it."""

import hashlib
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from nirb_core import InputError, Mesh
from nirb_openfoam_adapter.foam_file import Array, content, stored
from nirb_openfoam_adapter.folders import MeshFiles
from nirb_openfoam_adapter.poly_mesh import (
    NAMING,
    Faces,
    Patch,
    PolyMesh,
    joined,
    read_labels,
    read_patches,
    read_points,
    read_poly_mesh,
)

_ADDRESSING = tuple(f"{what}ProcAddressing" for what in ("point", "cell", "face"))
_KEPT = 2  # a study's fine and coarse mesh, which come back with every run
_domains: dict[bytes, "Domain"] = {}
_lock = threading.Lock()


class Meshes(NamedTuple):
    """The files of a region's mesh at one time: the undivided one's, and each rank's."""

    whole: MeshFiles | None
    ranks: tuple[MeshFiles, ...]


@attrs.frozen
class Share:
    """What one file of a field holds: these points and cells, and these rows of each patch."""

    points: Array
    cells: Array
    rows: Mapping[str, Array]

    def within(self, outer: "Share") -> "Share":
        rows = {name: outer.rows[name][rows] for name, rows in self.rows.items()}
        return Share(outer.points[self.points], outer.cells[self.cells], rows)


@attrs.frozen
class Part:
    """A region of the case. `undivided` tells whether `whole` is in the order of its own files."""

    patches: Mapping[str, Patch]
    whole: Share
    ranks: Sequence[Share]
    undivided: bool


@attrs.frozen
class Domain:
    """`parts` has one item, named "", unless the case has regions.

    Regions share no points, so each side of an interface is a patch. A patch that several regions
    have is one patch here; `aliases` gives each region's rows of it, by the name of their `Region`.
    """

    mesh: Mesh
    faces: Faces
    patches: Mapping[str, Patch]
    parts: Mapping[str, Part]
    aliases: Mapping[str, tuple[str, Array]]

    def points(self, meshes: Mapping[str, Meshes]) -> Array:
        """The points `(n, 3)` at a time at which the regions have these files."""
        xyz = np.empty((self.mesh.n_points, 3))
        for region, (whole, ranks) in meshes.items():
            part = self.parts[region]
            sources = list(zip(ranks, part.ranks, strict=True))
            if whole and part.undivided and all(whole.moved >= rank.moved for rank in ranks):
                sources = [(whole, part.whole)]
            for files, share in sources:
                if len(points := read_points(files.points)) != len(share.points):
                    raise InputError(
                        f"{files.points} has {len(points)} points, "
                        f"but the mesh needs {len(share.points)}"
                    )
                xyz[share.points] = points
        return xyz


def read_domain(meshes: Mapping[str, Meshes], groups: Mapping[str, Sequence[str]]) -> Domain:
    """The domain of the regions' `meshes`. Each of `groups` of regions becomes a `Region` too."""
    mark = hashlib.sha256(ascii([list(meshes), groups]).encode())
    for whole, ranks in meshes.values():
        for files in filter(None, [whole, *ranks]):
            beside = (files.faces.with_name(name) for name in (*NAMING, *_ADDRESSING))
            mark.update(ascii(files.made).encode())
            for path in (*files[:4], *beside):
                mark.update(hashlib.sha256(content(path) if stored(path) else b"").digest())
    with _lock:
        domain = _domains.pop(mark.digest(), None) or _domain(meshes, groups)
        _domains[mark.digest()] = domain
        if len(_domains) > _KEPT:
            del _domains[next(iter(_domains))]
    return domain


def _domain(meshes: Mapping[str, Meshes], groups: Mapping[str, Sequence[str]]) -> Domain:
    regions = {name: _region(*files) for name, files in meshes.items()}
    polys = [poly for poly, *_ in regions.values()]
    points = _in_turn([len(poly.points) for poly in polys])
    cells = _in_turn([poly.n_cells for poly in polys])
    whole = polys[0] if "" in meshes else joined(polys, points, cells)
    parts = {
        name: Part(poly.patches, share, [rank.within(share) for rank in ranks], undivided)
        for (name, (poly, ranks, undivided)), share in zip(
            regions.items(), _shares(polys, points, cells), strict=True
        )
    }
    aliases = {
        f"{region}_{name}": (name, rows)
        for region, part in parts.items()
        for name, rows in part.whole.rows.items()
        if len(rows) < len(whole.patches[name].faces) and f"{region}_{name}" not in whole.patches
    }
    members = {**groups, **{name: [name] for name in parts if name}}
    zones = {
        (name, "cells"): np.concatenate([parts[region].whole.cells for region in names])
        for name, names in members.items()
    }
    zones |= {
        (alias, "faces"): whole.patches[p].faces[rows] for alias, (p, rows) in aliases.items()
    }
    zones |= {key: numbers for key, numbers in whole.zones.items() if key not in zones}
    mesh = attrs.evolve(whole, zones=zones).mesh()
    return Domain(mesh, whole.faces, whole.patches, parts, aliases)


def _region(
    whole: MeshFiles | None, ranks: Sequence[MeshFiles]
) -> tuple[PolyMesh, list[Share], bool]:
    """A region's mesh, its ranks' shares, and whether that mesh is the undivided one."""
    folders = [rank.faces.parent for rank in ranks]
    addressed = all(stored(folder / "cellProcAddressing") for folder in folders)
    # After meshing or refining in parallel, the mesh at the top is only what that started from.
    if whole and addressed and all(rank.made == whole.made for rank in ranks):
        poly = read_poly_mesh(whole)
        points = _addresses(folders, "point", len(poly.points))
        cells = _addresses(folders, "cell", poly.n_cells)
        rows = [_patch_rows(folder, poly.patches) for folder in folders]
        return poly, list(map(Share, points, cells, rows)), True
    polys = list(map(read_poly_mesh, ranks))
    xyz = np.concatenate([poly.points for poly in polys])
    _, first, copy_of = np.unique(xyz, axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[copy_of.ravel()]
    points = [number[own] for own in _in_turn([len(poly.points) for poly in polys])]
    counts = [poly.n_cells for poly in polys]
    cells = _addresses(folders, "cell", sum(counts)) if addressed else _in_turn(counts)
    if list(map(len, cells)) != counts:
        raise InputError("the ranks' cellProcAddressing does not fit their meshes")
    return joined(polys, points, cells), _shares(polys, points, cells), False


def _in_turn(counts: Sequence[int]) -> list[Array]:
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _shares(polys: Sequence[PolyMesh], points: list[Array], cells: list[Array]) -> list[Share]:
    """The place of each mesh in the one that `joined` makes of them."""
    rows, taken = [], dict[str, int]()
    for poly in polys:
        rows.append({n: taken.get(n, 0) + np.arange(len(p.faces)) for n, p in poly.patches.items()})
        taken |= {name: int(own[-1]) + 1 for name, own in rows[-1].items()}
    return list(map(Share, points, cells, rows))


def _patch_rows(folder: Path, patches: Mapping[str, Patch]) -> dict[str, Array]:
    """Where a rank's faces are in the undivided mesh's patches."""
    if not stored(path := folder / "faceProcAddressing"):
        return {}
    faces, rows = np.abs(read_labels(path)) - 1, {}  # the sign says which way a face is turned
    for name, (*_, own) in read_patches(folder, len(faces)).items():
        if name not in patches or not np.isin(faces[own], patches[name].faces).all():
            raise InputError(f"{path} does not fit the patch {name!r} of the undivided mesh")
        rows[name] = faces[own] - patches[name].faces[0]
    return rows


def _addresses(folders: list[Path], what: str, size: int) -> list[Array]:
    numbers = [read_labels(folder / f"{what}ProcAddressing") for folder in folders]
    if numbers and (
        (what == "cell" and sum(map(len, numbers)) != size)
        or not np.array_equal(np.unique(np.concatenate(numbers)), np.arange(size))
    ):
        raise InputError(
            f"the ranks' {what}s are not those of the mesh: a processor folder is missing, or the "
            "mesh was made again after decomposePar"
        )
    return numbers
