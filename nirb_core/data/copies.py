"""Copies of a run with other values, times or mesh, which keep all else that it holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, same_cells, with_points, with_regions
from nirb_core.data.trajectory import Trajectory


def changed(
    run: Trajectory,
    *,
    mesh: Mesh | None = None,
    times: ArrayLike | None = None,
    weights: Matrix | None = None,
    point_data: Mapping[str, ArrayLike] | None = None,
    cell_data: Mapping[str, ArrayLike] | None = None,
    **extras: Any,
) -> Trajectory:
    """`run` with the parts that are given in place of its own.

    `weights (new times, old times)`, dense or sparse, makes the new steps of all that is not
    given, and of the times. Without it, `times` only relabels the steps. Series keep their times.

    Another `mesh` with the same cells gains the run's regions. A motion is kept as a displacement
    from it. What belongs to a field or to a region that is gone is dropped.
    """

    def resampled(u: Floats) -> Floats:
        if weights is None:
            return u
        rows = np.asarray(weights @ u.reshape(len(u), u[0].size))
        return seal(rows.reshape(len(rows), *u.shape[1:]))

    motion = None if run.motion is None or "motion" in extras else resampled(run.motion)
    if mesh is None:
        moved = motion is not None and weights is not None
        mesh = with_points(run.mesh, motion[0]) if moved else run.mesh  # type: ignore[index]
    else:
        if run.mesh.regions.keys() - mesh.regions.keys() and same_cells(mesh, run.mesh):
            mesh = with_regions(mesh, {**run.mesh.regions, **mesh.regions})
        if motion is not None:
            if mesh.n_points != run.mesh.n_points or mesh.dim > motion.shape[2]:
                raise InputError("a run on a moving mesh cannot be put on a mesh of other points")
            motion = motion - motion[0]
            motion[:, :, : mesh.dim] += mesh.points
    if point_data is None:
        point_data = {name: resampled(u) for name, u in run.point_data.items()}
    if cell_data is None:
        cell_data = {name: resampled(u) for name, u in run.cell_data.items()}
    fields, regions = {*point_data, *cell_data}, mesh.regions
    kept: dict[str, Any] = {
        "series": run.series,
        "motion": motion,
        "boundary_data": {
            name: {r: resampled(u) for r, u in on.items() if regions.get(r) == run.mesh.regions[r]}
            for name, on in run.boundary_data.items()
            if name in cell_data
        },
        "steps": {n: _known(rows, weights) for n, rows in run.steps.items() if n in fields},
        "support": {n: r for n, r in run.support.items() if n in fields and r in regions},
    }
    times = resampled(run.times) if times is None else times
    return Trajectory(mesh, times, point_data, cell_data, **kept | extras)


def at_steps(run: Trajectory, steps: Any) -> Trajectory:
    """Some steps of `run`: a slice, or increasing indices."""
    from scipy.sparse import eye_array

    rows = np.arange(len(run.times))[steps]
    return changed(run, weights=eye_array(len(run.times), format="csr")[rows])


def _known(rows: Any, weights: Matrix | None) -> Any:
    """The new steps that are mostly made of known ones; failing any, the last."""
    if weights is None:
        return rows
    share = np.asarray(weights @ np.isin(np.arange(weights.shape[1]), rows).astype(float))
    return np.flatnonzero(share > 0.5) if share.max() > 0.5 else [len(share) - 1]
