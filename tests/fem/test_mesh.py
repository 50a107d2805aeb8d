"""The forms in which a mesh is given, and the order of its cells."""

import pickle

import meshio
import numpy as np
import pytest

from nirb_core import InputError, Mesh
from nirb_core.data import mesh as meshes
from nirb_core.data.polytopes import unpack_polygons, unpack_polyhedra

STRIP = [(x, y) for x in range(4) for y in range(2)]
QUADS, TRIANGLES = [[0, 2, 3, 1], [4, 6, 7, 5]], [[2, 4, 5], [2, 5, 3]]
MIXED = [("quad", QUADS[:1]), ("line", [[0, 1]]), ("triangle", TRIANGLES), ("quad", QUADS[1:])]
CUBE = Mesh.grid([0, 1], [0, 1], [0, 1]).points
TETRA = [[0, 1, 2], [0, 1, 4], [0, 2, 4], [1, 2, 4]]
PYRAMID = [[0, 1, 3, 2], [0, 1, 7], [1, 3, 7], [3, 2, 7], [2, 0, 7]]


def test_cells_are_numbered_in_the_order_given():
    mesh = Mesh(STRIP, MIXED)
    assert {k: v.tolist() for k, v in mesh.cell_numbers.items()} == {
        "quad": [0, 3],
        "triangle": [1, 2],
    }
    assert meshes.cell_order(mesh).tolist() == [0, 2, 3, 1]
    cells, places = {"triangle": TRIANGLES, "quad": QUADS[::-1]}, [[20, 30], [45, 7]]
    assert mesh.matches(Mesh(STRIP, cells, dict(zip(cells, places, strict=True))))
    assert mesh.matches(Mesh(STRIP, meshio.Mesh(STRIP, MIXED).cells))
    grouped = Mesh(STRIP, {"triangle": TRIANGLES, "quad": QUADS})
    assert not mesh.matches(grouped)
    assert meshes.renumbering(grouped, mesh).tolist() == [2, 0, 1, 3]
    assert meshes.renumbering(mesh, grouped).tolist() == [1, 2, 0, 3]
    assert meshes.renumbering(mesh, meshes.with_points(mesh, 2 * mesh.points)) is None


def test_a_mesh_survives_its_arrays_and_a_pickle():
    plain = Mesh(STRIP, {"quad": QUADS, "triangle": TRIANGLES})
    assert list(meshes.mesh_arrays(plain)) == ["points", "cells.quad", "cells.triangle"]
    assert len(plain.__reduce__()[1]) == 2
    polygons = Mesh(STRIP, {"polygon": [[0, 2, 4, 5, 3, 1], [4, 6, 7], [4, 7, 5]]})
    for mesh in plain, Mesh(STRIP, MIXED), polygons, Mesh(CUBE, {"polyhedron": [TETRA, PYRAMID]}):
        assert meshes.mesh_from_arrays(meshes.mesh_arrays(mesh)).matches(mesh)
        assert pickle.loads(pickle.dumps(mesh)).matches(mesh)


def test_polygons_and_polyhedra_come_in_several_forms():
    mesh = Mesh(STRIP, {"polygon": [[0, 2, 4, 5, 1], [4, 6, 7]]})
    assert mesh.cells["polygon"].tolist() == [[0, 2, 4, 5, 1], [4, 6, 7, 7, 7]]
    assert unpack_polygons(mesh.cells["polygon"])[0].tolist() == [5, 3]
    assert mesh.matches(Mesh(STRIP, {"polygon": np.array([[0, 2, 4, 5, 1], [4, 6, 7, -1, -1]])}))
    assert mesh.matches(Mesh(STRIP, {"polygon5": [[0, 2, 4, 5, 1]], "polygon3": [[4, 6, 7]]}))

    mesh = Mesh(CUBE, {"polyhedron": [TETRA, PYRAMID]})
    counts, sizes, corners = unpack_polyhedra(mesh.cells["polyhedron"])
    assert counts.tolist() == [4, 5]
    assert [f.tolist() for f in np.split(corners, sizes.cumsum()[:-1])] == TETRA + PYRAMID
    padded = [[(f + [-1] * 4)[:4] for f in [*cell, []][:5]] for cell in (TETRA, PYRAMID)]
    assert mesh.matches(Mesh(CUBE, {"polyhedron": np.array(padded)}))
    assert mesh.matches(Mesh(CUBE, [("polyhedron4", [TETRA]), ("polyhedron5", [PYRAMID])]))


@pytest.mark.parametrize(
    ("cells", "numbers", "message"),
    [
        ({"polygon": [[0, 1, 1]]}, None, "2 corners"),
        ({"polygon": [[0, 1, 2.5]]}, None, "integers"),
        ({"polygon": [0, 1, 2]}, None, "lists of point numbers"),
        ({"polygon": [[0, 1, -2]]}, None, "name points -2"),
        ({"polygon": [[0, 1, 2] * 2000]}, None, "limit"),
        ({"polyhedron": [range(8)]}, None, "lists of faces"),
        ({"polyhedron": [TETRA[:3]]}, None, "3 faces"),
        ({"polyhedron": 3}, None, "lists of faces"),
        ({"triangle": [[0, 1, 2], [0, 1]]}, None, "3 nodes"),
        ({"quad": QUADS}, {"quad": [1]}, "2 integers"),
        ({"quad": QUADS}, {"quad": [1, 1]}, "two cells"),
        (QUADS, None, "mapping"),
    ],
)
def test_bad_cells_are_refused(cells, numbers, message):
    with pytest.raises(InputError, match=message):
        Mesh(CUBE, cells, numbers)


def test_coordinates_are_kept_unless_they_are_zero():
    for z, dim in (0, 2), (2.5, 3):
        mesh = Mesh([(*p, z) for p in STRIP], {"quad": QUADS})
        assert (mesh.dim, mesh.cell_dim) == (dim, 2)
    assert Mesh([(0, 0, 0), (1, 1, 0)], {"line": [[0, 1]]}).dim == 2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_grid_is_numbered_as_numpy_flattens(dim):
    axes = [np.array(a) for a in ([0, 1, 3.0], [5, 4, 2, 1.0], [0, 0.5])][:dim]
    mesh = Mesh.grid(*axes)
    centres = mesh.points[next(iter(mesh.cells.values()))].mean(axis=1)
    for points, lines in (mesh.points, axes), (centres, [(a[1:] + a[:-1]) / 2 for a in axes]):
        assert np.array_equal(points.T, [x.ravel() for x in np.meshgrid(*lines, indexing="ij")])


@pytest.mark.parametrize("axes", [([0],), ([0, 1, 1],), ([[0, 1]],), ([0, 1], None, [0, 1])])
def test_a_bad_grid_is_refused(axes):
    with pytest.raises(InputError, match="grid"):
        Mesh.grid(*axes)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("step", [1, -1])
def test_tensor_order_is_recognised(dim, step):
    grid = Mesh.grid(*[[0, 1, 3]] * dim)
    ((name, block),) = grid.cells.items()
    x = grid.points[Mesh(grid.points, {name: np.sort(block)[:, ::step]}).cells[name]]
    assert np.array_equal(x[:, 0] + x[:, 2], x[:, 1] + x[:, 3])
    if dim == 3:
        assert (np.linalg.det(x[:, [1, 3, 4]] - x[:, :1]) > 0).all()
