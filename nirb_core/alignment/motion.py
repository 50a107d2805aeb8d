"""A mesh that moves in time, as one more field on a mesh at rest: its displacement."""

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.copies import changed
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Trajectory

MOTION = "mesh motion"


def at_rest(run: Trajectory, dim: int) -> Trajectory:
    """The run on its first mesh, with a displacement of `dim` components; zero if it has none."""
    if MOTION in run.point_data:
        return run
    displacement = np.zeros((len(run.times), run.mesh.n_points, dim))
    if run.motion is not None:
        displacement[..., : run.motion.shape[2]] = run.motion - run.motion[0]
    return changed(run, point_data={**run.point_data, MOTION: displacement}, motion=None)


def displaced(mesh: Mesh, displacement: Floats) -> Floats:
    """The points `(steps, n, dim)` of the steps with this displacement."""
    points = np.atleast_3d(displacement).copy()
    points[..., : mesh.dim] += mesh.points
    return points
