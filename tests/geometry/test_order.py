"""A prediction's points and cells come as the solver's own file has them."""

import meshio
import numpy as np
import pytest
from fem.meshes import box
from numpy.testing import assert_allclose, assert_array_equal

import nirb_core as nirb

POINTS, UNSEEN = nirb.sobol({"a": (1, 2)}, 6), {"a": 1.37}


def shuffled(divisions):
    """Points in any order, and cells of two types that take turns."""
    mesh, rng = box("quad+triangle", divisions), np.random.default_rng(0)
    order = rng.permutation(mesh.n_points)
    cells = [(name, order.argsort()[row]) for name, block in mesh.cells.items() for row in block]
    return mesh.points[order], [cells[k] for k in rng.permutation(len(cells))]


def contents(divisions, mu, moves):
    points, cells = shuffled(divisions)
    points = np.pad(points * [mu["a"] if moves else 1, 1], [(0, 0), (0, 1)])
    u = mu["a"] * points[:, 0] + points[:, 1]
    return points, cells, u, np.array([u[row].mean() for _, row in cells])


def solver(folder, divisions, moves, grouped=lambda mu: False):
    def solve(mu):
        points, cells, u, c = contents(divisions, mu, moves)
        order = (
            np.argsort([name for name, _ in cells], kind="stable") if grouped(mu) else range(len(c))
        )
        blocks = [(cells[k][0], cells[k][1][None]) for k in order]
        data = {"c": [c[k, None] for k in order]}
        meshio.write(folder / "run.vtu", meshio.Mesh(points, blocks, {"u": u}, data))
        return nirb.read_result(folder / "run.vtu")

    return solve


@pytest.mark.parametrize(
    ("moves", "grouped"),
    [(False, lambda mu: False), (True, lambda mu: False), (False, lambda mu: mu["a"] < 1.5)],
    ids=["fixed", "morphed", "some grouped by type, as the first release stored them"],
)
def test_a_prediction_can_be_handed_back_to_the_solver(moves, grouped, tmp_path):
    levels = [solver(tmp_path, n, moves, grouped) for n in (6, 2)]
    nirb.train(*levels, POINTS, method="basis").save(tmp_path / "m.nirb")
    model = nirb.load(tmp_path / "m.nirb", coarse=levels[1])
    assert nirb.validate(model, levels[0], [UNSEEN]).worst.l2 < 1e-4
    model.predict(UNSEEN).write(tmp_path / "out/u.pvd")
    (written,) = map(meshio.read, (tmp_path / "out").rglob("*.vtu"))
    points, cells, u, c = contents(6, UNSEEN, moves)
    assert_allclose(written.points, points, atol=1e-12)
    rows = [(block.type, row) for block in written.cells for row in block.data]
    assert [name for name, _ in rows] == [name for name, _ in cells]
    assert_array_equal(*(np.concatenate([row for _, row in each]) for each in (rows, cells)))
    assert_allclose(written.point_data["u"].ravel(), u, atol=1e-4)
    assert_allclose(np.concatenate(written.cell_data["c"]).ravel(), c, atol=1e-4)
