"""The boundary of a large mesh, which is found without sorting all its faces."""

import numpy as np
import pytest
from fem.meshes import DIMENSIONS, box, part, renumbered

from nirb_core.fem import faces


def holed(kind):
    mesh = box(kind, {2: 60, 3: 22}[DIMENSIONS[kind]])
    return renumbered(part(mesh, lambda x: np.abs(x - 0.5).max(axis=1) > 0.05), seed=1)[0]


@pytest.mark.parametrize("counters", [faces._COUNTERS, np.uint64(8)])
@pytest.mark.parametrize("kind", ["triangle", "quad+triangle", "tetra", "hexahedron+wedge"])
def test_the_lone_faces_are_those_that_pair_with_none(kind, counters, monkeypatch):
    """With one counter, half of the boundary's points are missed, and the checksum must tell."""
    monkeypatch.setattr(faces, "_MANY", 0)
    monkeypatch.setattr(faces, "_COUNTERS", counters)
    mesh = holed(kind)
    table = faces.faces_of(mesh)
    assert (table._lone_at_the_rim() is None) == (counters == 8)
    np.testing.assert_array_equal(table.lone(), table.pairs()[3])
    x = mesh.points[table.corners(table.lone())[0]]
    radii = np.abs(x - 0.5).max(axis=2)
    assert ((radii == 0.5).all(axis=1) | (radii < 0.1).all(axis=1)).all()
