import logging

import numpy as np
import pytest
import skfem
from fem.meshes import (
    DIMENSIONS,
    KINDS,
    QUADRATIC,
    box,
    middles,
    moved,
    part,
    renumbered,
    ring,
    warped,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from skfem.models import poisson

from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.products import inner_products

LOCATIONS = "point", "cell"


def squares(products, u):
    return u @ products.mass @ u, u @ products.stiffness @ u


def assert_same(a, b, tolerance=1e-12):
    assert abs(a - b).max() <= tolerance * abs(b).max()


@pytest.mark.parametrize("kind", KINDS)
def test_linear_fields_are_integrated_exactly_on_distorted_cells(kind):
    mesh = warped(box(kind, 3))
    slope = np.array([1.0, 2.0, -4.0])[: mesh.dim]
    products = inner_products(mesh)
    expected = slope.sum() ** 2 / 4 + slope @ slope / 12, slope @ slope
    assert squares(products, mesh.points @ slope) == pytest.approx(expected, rel=1e-9)
    assert abs(products.stiffness.sum(axis=1)).max() < 1e-12
    for matrix in products.mass, products.stiffness:
        assert isinstance(matrix, sparse.csr_array)
        assert (matrix != matrix.T).nnz == 0
    assert np.linalg.eigvalsh(products.mass.toarray())[0] > 0
    assert np.linalg.eigvalsh(products.stiffness.toarray())[1] > 1e-3


@pytest.mark.parametrize("kind", QUADRATIC)
def test_quadratic_fields_are_integrated_exactly(kind):
    mesh = box(kind, 2)
    x, y = mesh.points[:, 0], mesh.points[:, -1]
    expected = (1 / 5, 4 / 3) if mesh.dim == 1 else (1 / 9, 2 / 3)
    assert squares(inner_products(mesh), x * y) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_norms_converge_at_twice_the_degree(kind):
    sizes, errors = np.array([4, 6, 9]), []
    for n in sizes:
        mesh = warped(box(kind, n))
        exact = mesh.dim * ((np.e**2 - 1) / 2) ** mesh.dim
        errors.append(abs(squares(inner_products(mesh), np.exp(mesh.points.sum(1)))[1] - exact))
    order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    assert order == pytest.approx(4 if kind in QUADRATIC else 2, abs=0.2)


def test_curved_cells_follow_the_circle():
    areas = [inner_products(ring("triangle6", n, 1)).mass.sum() for n in (16, 32)]
    errors = np.abs(np.array(areas) - 0.75 * np.pi)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "reference"), [("triangle", skfem.MeshTri), ("tetra", skfem.MeshTet)]
)
def test_many_chunks_agree_with_the_assembly_of_scikit_fem(kind, reference):
    mesh, _ = renumbered(warped(box(kind, 200 if kind == "triangle" else 19)), 0)
    theirs = reference(mesh.points.T.copy(), mesh.cells[kind].T.copy())
    basis, ours = skfem.Basis(theirs, theirs.elem()), inner_products(mesh)
    assert_same(ours.mass, poisson.mass.assemble(basis))
    assert_same(ours.stiffness, poisson.laplace.assemble(basis))


@given(st.sampled_from(KINDS), st.sampled_from(LOCATIONS), st.integers(0, 999))
def test_renumbering_permutes_the_matrices(kind, location, seed):
    mesh = warped(box(kind, 3))
    other, old = renumbered(mesh, seed)
    before, after = inner_products(mesh, location), inner_products(other, location)
    assert_same(after.mass, before.mass[old[location]][:, old[location]])
    assert_same(after.stiffness, before.stiffness[old[location]][:, old[location]])


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e6, 0), (1, 1e6), (-1, 0)])
def test_units_origin_and_orientation_do_not_matter(kind, location, scale, shift):
    mesh = warped(box(kind, 2))
    factors = np.array([scale, abs(scale), abs(scale)])[: mesh.dim]
    before = inner_products(mesh, location)
    after = inner_products(moved(mesh, lambda x: x * factors + shift), location)
    assert_same(after.mass, before.mass * abs(scale) ** mesh.dim, 1e-8)
    assert_same(after.stiffness, before.stiffness * abs(scale) ** (mesh.dim - 2), 1e-8)


def test_components_are_adjacent():
    mesh = box("triangle", 3)
    u = np.random.default_rng(0).random((mesh.n_points, 3))
    each = [squares(inner_products(mesh), column) for column in u.T]
    products = inner_products(mesh, components=3)
    assert isinstance(products.mass, sparse.csr_array)
    assert squares(products, u.ravel()) == pytest.approx(np.sum(each, axis=0))


def test_unused_points_have_empty_rows():
    mesh = part(box("quad", 4), lambda x: x[:, 0] < 0.5)
    products = inner_products(mesh)
    for matrix in products.mass, products.stiffness:
        assert np.array_equal(abs(matrix).sum(axis=1) == 0, mesh.points[:, 0] > 0.5)


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("shift", [0, 1e6])
def test_a_flat_cell_is_named(location, shift):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [1.1, 0.3], [1.3, 0.9]]) + shift
    mesh = Mesh(points, {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2], [1, 4, 5]]})
    with pytest.raises(InputError, match=r"cell 2 .* no volume"):
        inner_products(mesh, location)


@pytest.mark.parametrize("location", LOCATIONS)
def test_a_cell_in_the_wrong_node_order_is_named(location):
    mesh = Mesh([[0, 0], [1, 0], [0, 1], [1.2, 1]], {"quad": [[0, 1, 2, 3]]})
    with pytest.raises(InputError, match=r"cell 0 .* order of the cell's nodes"):
        inner_products(mesh, location)


def test_a_repeated_cell_is_named():
    mesh = Mesh([[0, 0], [1, 0], [0, 1]], {"triangle": [[0, 1, 2], [0, 1, 2]]})
    with pytest.raises(InputError, match="cells 0 and 1"):
        inner_products(mesh, "cell")


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="Did you mean 'cell'"):
        inner_products(box("line", 2), "cells")
    with pytest.raises(InputError, match="at least one component"):
        inner_products(box("line", 2), components=0)


def test_nothing_is_logged_or_printed(caplog, capsys):
    with caplog.at_level(logging.DEBUG):
        inner_products(box("triangle", 40))
    assert not caplog.records
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", KINDS)
def test_volumes_and_centroids_give_the_cubes_own(kind):
    volumes, centroids = volumes_and_centroids(warped(box(kind, 3)))
    assert volumes.sum() == pytest.approx(1, rel=1e-12)
    assert volumes @ centroids == pytest.approx([0.5] * DIMENSIONS[kind], rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "divisions"), [("line", 5), ("quad", (5, 3)), ("hexahedron", (5, 3, 1))]
)
def test_two_point_products_on_a_graded_grid(kind, divisions):
    mesh = moved(box(kind, divisions), lambda x: x**2)
    x = middles(mesh)[:, 0]
    products = inner_products(mesh, "cell")
    assert products.mass.nnz == mesh.n_cells
    assert (products.mass @ x).sum() == pytest.approx(0.5)
    # A unit slope counts between the first centroids and the last.
    assert squares(products, x)[1] == pytest.approx(np.ptp(x))


@pytest.mark.parametrize(
    "cells",
    [
        {"hexahedron": [[0, 1, 2, 3, 5, 6, 7, 8]], "wedge": [[1, 4, 2, 6, 9, 7]]},
        {"hexahedron": [[0, 1, 2, 3, 5, 6, 7, 8], [1, 4, 2, 2, 6, 9, 7, 7]]},
    ],
)
def test_two_point_coupling_across_cell_types(cells):
    plan = [(0, 0), (1, 0), (1, 1), (0, 1), (2.5, 0.5)]
    products = inner_products(Mesh([(*xy, z) for z in (0, 2) for xy in plan], cells), "cell")
    assert products.mass.diagonal() == pytest.approx([2, 1.5])
    assert products.stiffness.toarray() == pytest.approx(np.array([[2, -2], [-2, 2]]))


def test_two_point_coupling_across_a_triangle():
    plan = [(0, 0), (1, 0), (0, 1)]
    points = [*((*xy, z) for z in (0, 1) for xy in plan), (1 / 3, 1 / 3, 3)]
    mesh = Mesh(points, {"wedge": [[0, 1, 2, 3, 4, 5]], "tetra": [[3, 4, 5, 6]]})
    assert inner_products(mesh, "cell").stiffness[0, 1] == pytest.approx(-0.5)
