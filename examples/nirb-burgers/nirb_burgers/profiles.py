"""A text format for u(t, x): x in the first row, and t in the first column."""

from pathlib import Path

import numpy as np

import nirb_core as nirb


def read_profiles(path: Path) -> nirb.Trajectory:
    table = np.loadtxt(path, ndmin=2)
    return nirb.Trajectory(nirb.Mesh.grid(table[0, 1:]), table[1:, 0], {"u": table[1:, 1:]})


def write_profiles(path: Path, run: nirb.Trajectory) -> None:
    if run.mesh.dim != 1 or run.fields != {"u": "point"} or run["u"].ndim != 2:
        raise nirb.InputError(f"{path} can hold only a scalar u on the points of a line")
    x, order = np.unique(run.mesh.points[:, 0], return_index=True)
    np.savetxt(path, np.vstack([np.r_[0, x], np.column_stack([run.times, run["u"][:, order]])]))
