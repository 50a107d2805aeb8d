"""A solver that takes every kind of parameter, and returns everything that a run can hold."""

import numpy as np

import nirb_core as nirb
from nirb_core.data.run_arrays import extra_arrays

RAMP = nirb.Signal([0, 2], [0, 4])
POINTS = [
    {"metal": "tin", "fins": 2, "power": RAMP},
    {"metal": "zinc", "fins": 2, "power": RAMP},
    {"metal": "tin", "fins": 2, "power": nirb.Signal([0, 2], [0, 8])},
]


def rich(mu):
    regions = {
        "in.let": nirb.Region(faces=[[0]], points=[0]),
        "solid": nirb.Region(cells=[1]),
        "unused": nirb.Region(faces=[]),
    }
    x, t = np.arange(3.0), np.arange(3.0)
    return nirb.Trajectory(
        nirb.Mesh(x, {"line": [[0, 1], [1, 2]]}, regions=regions),
        t,
        {"T": np.outer(mu["power"](t), x) + len(mu["metal"])},
        {"p@1": [[0, 1], [0, 1], [0, mu["fins"]]]},
        series={"drag.x": (t / 2, mu["power"](t))},
        boundary_data={"p@1": {"in.let": t[:, None], "unused": np.empty((3, 0))}},
        motion=np.outer(1 + t, x),
        steps={"p@1": [0, 2]},
        support={"p@1": "solid"},
    )


def assert_same(found, truth):
    assert found.mesh.matches(truth.mesh)
    assert found.mesh.regions == truth.mesh.regions
    for part in "point_data", "cell_data":
        np.testing.assert_equal(dict(getattr(found, part)), dict(getattr(truth, part)))
    np.testing.assert_equal(extra_arrays(found), extra_arrays(truth))
    assert len(extra_arrays(found)) == 7
