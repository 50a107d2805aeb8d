"""A field that exists in a part of the mesh, read over a region that reaches beyond that part."""

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.outputs.named import Measured


def value(text):
    """Four unit squares in a row. `u`, `v` and `x` exist in the first two."""
    grid = nirb.Mesh.grid(np.arange(5.0), np.arange(2.0))
    x, y = grid.points.T
    low = np.flatnonzero(y == 0)[np.argsort(x[y == 0])]
    edges = np.column_stack([low[:-1], low[1:]])
    regions = {
        "fluid": nirb.Region(cells=[0, 1]),
        "middle": nirb.Region(cells=[1, 2]),
        "solid": nirb.Region(cells=[2, 3]),
        "floor": nirb.Region(faces=edges),
        "fluid_floor": nirb.Region(faces=edges[:2]),
        "solid_floor": nirb.Region(faces=edges[2:]),
        "nodes": nirb.Region(points=low),
    }
    u, v = np.array([[4.0, 6, 0, 0]]), np.array([[[0, 1.0], [0, 2], [0, 0], [0, 0]]])
    run = nirb.Trajectory(
        nirb.Mesh(grid.points, grid.cells, regions=regions),
        [0],
        {"x": np.where(x <= 2, 1 + x, 0)[None]},
        {"u": u, "v": v},
        boundary_data={"u": {"floor": 10 * u}, "v": {"floor": v}},
        support=dict.fromkeys("uvx", "fluid"),
    )
    return Measured.of({"o": text}, run, {}, None)["o"].values.item()


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("mean(u, middle)", 6),
        ("min(u, middle)", 6),
        ("mean(u, floor)", 50),
        ("sum(u + 1, floor)", 102),
        ("flux(v + 1, floor)", -5),
        ("mean(x, middle)", 2.5),
        ("mean(x, floor)", 2),
        ("min(x, floor)", 1),
        ("min(x, nodes)", 1),
    ],
)
def test_only_the_part_where_the_field_exists_counts(text, right):
    assert value(text) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mean(u, solid)", "only in 'fluid', and the region 'solid' is outside"),
        ("mean(u, solid_floor)", "'solid_floor' is outside"),
        ("min(u, floor)", "'floor' reaches beyond that: use fluid_floor"),
    ],
)
def test_a_region_that_cannot_be_narrowed_is_refused(text, message):
    with pytest.raises(nirb.InputError, match=message):
        value(text)
