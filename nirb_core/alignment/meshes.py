"""How the meshes of a level's runs differ, and the reference mesh that stands for them all."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from nirb_core.alignment.alignment import (
    Meshes,
    check_domain,
    on_reference_domain,
)
from nirb_core.alignment.maps import DomainMaps, morphed
from nirb_core.alignment.runs import RunSet
from nirb_core.alignment.shapes import ShapeMap, fit_shapes
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError
from nirb_core.data.fitting import bounds_of
from nirb_core.data.mesh import Mesh, has_geometry, same_cells
from nirb_core.data.parameters import ParameterSpace, Point, show
from nirb_core.fem.boundary import bounds
from nirb_core.method.distances import separations, unit_cube

_SAME_BOX = 0.05  # of a cell's width: two meshes of one curved boundary differ by less
_ROUGH_SHAPE = 1e-3  # of the domain's size; a smaller error in a shape is not reported
_ERRATIC = 0.5  # of the points' variation between runs: a prediction with a larger error is useless


def kind_of(
    runs: RunSet, maps: DomainMaps, given: Mesh | None, level: str, fine: Meshes | None = None
) -> Meshes:
    """How the runs' meshes differ. Coarse runs follow the `fine` ones where they can."""
    if maps.functions:
        return "mapped"
    if runs.one_mesh:
        return "fixed"
    if not has_geometry(runs.mesh):
        raise InputError(
            f"the {level} runs are on Vectors with different matrices. Give all runs the same "
            "ones, such as those of a middle point: they only define the norms"
        )
    first, alike, boxes = runs.mesh_of(0), not given, []
    for k, mesh in enumerate(runs.meshes()):
        if (mesh.dim, mesh.cell_dim) != (first.dim, first.cell_dim):
            raise InputError(
                f"the run at {show(runs.points[k])} is on {mesh!r}, but the run at "
                f"{show(runs.points[0])} on {first!r}: the dimensions must agree"
            )
        alike = alike and mesh.n_points == first.n_points and same_cells(mesh, first)
        boxes.append(bounds(mesh))
    width = np.ptp(boxes[0], axis=0).max() / first.n_cells ** (1 / first.cell_dim)
    stretch = fine == "stretched" or np.ptp(boxes, axis=0).max() > _SAME_BOX * width
    resampled: Meshes = "stretched" if stretch else "remeshed"
    if not alike:
        return resampled
    middle = runs.mesh_of(centre := central_run(runs))
    cause = f"its shape, beside that of the run at {show(runs.points[centre])},"
    for_each_run(runs, lambda k, _: morphed(middle, runs.mesh_of(k).points, cause).n_cells, level)
    # A mesher may give the same cells each time, with points that follow no pattern.
    if fine in ("remeshed", "stretched") or _erratic(runs):
        with suppress(InputError):
            on_one_domain(runs, resampled, None, maps, level)
            return resampled
    return "morphed"


def on_one_domain(
    runs: RunSet, kind: Meshes, given: Mesh | None, maps: DomainMaps, level: str
) -> list[Mesh]:
    """The meshes that the reference must resolve, on its domain. Refuses a run that is on none."""
    if kind == "fixed":
        return [runs.mesh]
    middle = runs.mesh_of(centre := central_run(runs))
    if kind == "morphed":
        return [middle]
    target = given or middle
    meshes = for_each_run(
        runs, lambda k, mu: on_reference_domain(runs.mesh_of(k), kind, target, mu, maps), level
    )
    # The central run may be the wrong one. If two others agree, they set the domain.
    witness, others = centre, [k for k in range(len(runs)) if k != centre][:2]
    if len(others) == 2 and not _fits(meshes[others[0]], meshes[centre]):
        witness = others[0] if _fits(meshes[others[0]], meshes[others[1]]) else centre
    for_each_run(runs, lambda k, _: check_domain(meshes[k], meshes[witness], kind), level)
    return meshes


def predicted_shapes(
    runs: RunSet, kind: Meshes, reference: Mesh, space: ParameterSpace
) -> tuple[ShapeMap | None, Floats | None, list[str]]:
    """Where shapes are to be predicted: their map, each run's as the others predict it; notes."""
    if kind not in ("morphed", "stretched"):
        return None, None, []
    shapes, held_out = fit_shapes(
        space.encode(runs.points), true := _shapes(runs, kind), bounds_of(space)
    )
    miss = _typical(held_out - true)
    rough = miss > _ROUGH_SHAPE * np.ptp(bounds(reference), axis=0).max()
    note = f"The points of a predicted mesh may be off by {miss:.1e}: add runs."
    return shapes, held_out, [note] if rough else []


def check_pairs(fine: RunSet, coarse: RunSet) -> None:
    """Refuse a point whose two runs have other domains. A few such are solved again next time."""
    if fine.one_mesh and coarse.one_mesh:
        return
    causes = {}
    for k in range(len(fine)):
        try:
            check_domain(coarse.mesh_of(k), fine.mesh_of(k), None)
        except InputError as error:
            causes[k] = error
    if not causes:
        return
    for runs in [runs for runs in (fine, coarse) if not runs.one_mesh]:
        for k in causes if 2 * len(causes) < len(runs) else ():
            runs.reject(k)
    first, *others = causes
    more = f" (and at {len(others)} more)" if others else ""
    raise InputError(
        f"at {show(fine.points[first])}{more}: the coarse mesh (source) does not fit the fine one "
        f"(target): {causes[first]}"
    )


def central_run(runs: RunSet) -> int:
    """The run nearest to the middle of the design."""
    parameters = _parameters(runs)
    apart = separations(unit_cube(parameters), np.median(parameters, axis=0)[None])
    return int(apart.sum(axis=2).argmin())


def for_each_run(runs: RunSet, work: Callable[[int, Point], Any], level: str) -> list[Any]:
    """The results of `work(k, mu)`. An error names its run."""
    results = []
    for k, mu in enumerate(runs.points):
        try:
            results.append(work(k, mu))
        except InputError as error:
            raise InputError(f"the {level} run at {show(mu)}: {error}") from error
    return results


def _erratic(runs: RunSet) -> bool:
    """Whether the points follow the parameters in no way that the runs can show."""
    if len(runs) < len(runs.points[0]) + 3:
        return False
    # Remove first the part of the motion that a stretch of the box explains.
    boxes = _shapes(runs, "stretched").reshape(len(runs), 2, 1, -1)
    sides = boxes[:, 1] - boxes[:, 0]
    x = _shapes(runs, "morphed").reshape(len(runs), -1, boxes.shape[-1]) - boxes[:, 0]
    x = (x / np.where(sides > 0, sides, 1))[:, :: 1 + x.shape[1] // 1000].reshape(len(runs), -1)
    if (stray := _typical(x - np.median(x, axis=0))) < _ROUGH_SHAPE / 10:
        return False
    return _typical(fit_shapes(_parameters(runs), x)[1] - x) > _ERRATIC * stray


def _parameters(runs: RunSet) -> Floats:
    return listed(runs.points).space.encode(runs.points)


def _shapes(runs: RunSet, kind: Meshes) -> Floats:
    """Each run's points, or its box, as a row."""
    meshes = runs.meshes()
    return np.array([(m.points if kind == "morphed" else bounds(m)).ravel() for m in meshes])


def _typical(misses: Floats) -> float:
    return float(np.median(np.abs(misses).max(axis=1)))


def _fits(one: Mesh, other: Mesh) -> bool:
    with suppress(InputError):
        check_domain(one, other, None)
        return True
    return False
