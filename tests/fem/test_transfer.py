import meshio
import numpy as np
import pytest
from fem.meshes import (
    DIMENSIONS,
    KINDS,
    POLYTOPES,
    QUADRATIC,
    ball,
    box,
    merged,
    middles,
    moved,
    part,
    renumbered,
    ring,
    warped,
)
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import Delaunay

from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Trajectory
from nirb_core.fem.box_tree import BoxTree
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.transfer import Sampler, transfer
from nirb_core.files.write import write_result

LOCATIONS = "point", "cell"
# VTK has no pyramid14, and other shape functions for pyramid13.
NOT_IN_VTK = *POLYTOPES, "pyramid13", "pyramid14"
SEEDS = st.integers(0, 999)
PAIRS = st.sampled_from([(a, b) for a in KINDS for b in KINDS if DIMENSIONS[a] == DIMENSIONS[b]])


def sites(mesh, location):
    return mesh.points if location == "point" else volumes_and_centroids(mesh)[1]


def assert_exact_on_linear_fields(source, target, here="point", there="point", tolerance=1e-10):
    matrix = transfer(source, here, target, there)
    assert isinstance(matrix, sparse.csr_array)
    origin, size = target.points.min(axis=0), np.ptp(target.points, axis=0).max()
    x, y = ((sites(*where) - origin) / size for where in ((source, here), (target, there)))
    assert abs(matrix @ x - y).max() < tolerance
    assert abs(matrix.sum(axis=1) - 1).max() < tolerance
    return matrix


@pytest.mark.parametrize("there", LOCATIONS)
@pytest.mark.parametrize("here", LOCATIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_linear_fields_are_exact(kind, here, there):
    assert_exact_on_linear_fields(warped(box(kind, 3)), box(kind, 5), here, there)


@given(PAIRS, st.tuples(*[st.sampled_from(LOCATIONS)] * 2), SEEDS, st.sampled_from([1e-9, 1, 1e6]))
def test_linear_fields_are_exact_between_types_in_any_frame(kinds, locations, seed, scale):
    rng, dim = np.random.default_rng(seed), DIMENSIONS[kinds[0]]
    frame = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * 10 ** rng.uniform(-3, 0, (dim, 1))
    shift = rng.uniform(-100, 100, dim)
    source, target = (
        moved(warped(box(kind, rng.integers(2, 6, dim))), lambda x: scale * (x @ frame + shift))
        for kind in kinds
    )
    assert_exact_on_linear_fields(source, target, *locations, tolerance=1e-9)


@given(PAIRS, st.sampled_from(LOCATIONS), st.sampled_from(LOCATIONS), SEEDS)
def test_renumbering_permutes_the_matrix(kinds, here, there, seed):
    # Graded, so that no inner point is on a face, where a reconstruction has two values.
    source, target = moved(box(kinds[0], 3), lambda x: x**1.3), box(kinds[1], 4)
    (new_source, columns), (new_target, rows) = renumbered(source, seed), renumbered(target, seed)
    before = transfer(source, here, target, there)[rows[there]][:, columns[here]]
    after = transfer(new_source, here, new_target, there)
    if here == "cell":  # the diagonals of the cubes still pass through target points
        x = sites(new_target, there)
        off = np.array([len(set(row)) == len(row) for row in x.round(9)])
        if kinds[0].startswith("pyramid"):  # whose faces are the cubes' diagonal planes
            lines = (np.arange(4) / 3) ** 1.3
            local = np.abs(np.interp(x, lines, np.arange(4)) % 1 - 0.5)
            off = np.array([len(set(row)) == len(row) for row in local.round(9)])
        before, after = before[off], after[off]
    assert abs(after - before).max() < 1e-10


@pytest.mark.parametrize("kind", QUADRATIC)
def test_quadratic_fields_are_exact_on_quadratic_cells(kind):
    source = box(kind, 2)
    target = moved(warped(box(kind, 3)), lambda x: 1.02 * x - 0.01)  # its rim is extrapolated
    u, v = ((mesh.points @ [1, -2, 3][: mesh.dim] + 1) ** 2 for mesh in (source, target))
    assert transfer(source, "point", target, "point") @ u == pytest.approx(v, abs=1e-11)


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_order_of_convergence(kind, location):
    points = np.random.default_rng(0).random((2000, DIMENSIONS[kind]))
    sizes, errors = np.array([6, 9, 14]) * {1: 10, 2: 3, 3: 1}[DIMENSIONS[kind]], []
    # On such coarse serendipity cells, a field with mixed terms converges faster than in the limit.
    serendipity = kind in ("hexahedron20", "wedge15") and location == "point"
    field = (lambda x: np.exp(x).sum(axis=1)) if serendipity else lambda x: np.exp(x.sum(axis=1))
    for n in sizes:
        mesh = warped(box(kind, n))
        values = Sampler(mesh, location).matrix(points) @ field(sites(mesh, location))
        errors.append(np.abs(values - field(points)).mean())
    order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    if location == "point":
        assert order == pytest.approx(3 if kind in QUADRATIC else 2, abs=0.15)
    else:  # above 2 at first, while the share of cells with one-sided gradients shrinks
        assert 1.9 < order < 2.3


@pytest.mark.parametrize("kind", [k for k in KINDS if DIMENSIONS[k] > 1 and k not in NOT_IN_VTK])
def test_any_field_has_the_values_that_vtk_gives_it(kind, tmp_path):
    """VTK reads what meshio writes, where it can, so this checks the node order too."""
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.vtkCommonCore import reference

    mesh, rng = warped(box(kind, 2)), np.random.default_rng(0)
    xyz = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))
    if kind == "wedge15":
        write_result(tmp_path / "u.pvd", Trajectory(mesh, [0], {"u": xyz[None]}))
        next(tmp_path.rglob("*.vtu")).rename(tmp_path / "mesh.vtu")
    else:
        meshio.write_points_cells(tmp_path / "mesh.vtu", xyz, dict(mesh.cells))
    reader = xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "mesh.vtu"))
    reader.Update()
    points, expected = np.zeros((mesh.n_cells, 3)), np.zeros((mesh.n_cells, mesh.n_points))
    for point, row, number in zip(points, expected, range(mesh.n_cells), strict=True):
        cell = reader.GetOutput().GetCell(number)
        weights = np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), rng.uniform(0.02, 0.32, 3), point, weights)
        row[[cell.GetPointId(node) for node in range(len(weights))]] = weights
    assert Sampler(mesh).matrix(points).toarray() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("kind", ["triangle", "quad", "wedge", "hexahedron", "tetra"])
def test_points_are_found_in_a_curved_boundary_layer(kind):
    mesh, rng = ring(kind, 24, 30, grading=3), np.random.default_rng(0)  # aspect ratio 7000
    block = mesh.cells[kind]
    shares = rng.dirichlet(np.ones(block.shape[1]), len(block))
    matrix = Sampler(mesh).matrix(np.einsum("cn,cnd->cd", shares, mesh.points[block]))
    assert matrix.min() >= 0
    assert np.array_equal(np.sort(matrix.indices.reshape(block.shape)), np.sort(block))


@pytest.mark.parametrize("kind", ["triangle6", "quad9"])
def test_points_are_found_where_thin_cells_bulge_beyond_their_nodes(kind):
    mesh = ring(kind, 7, 12, grading=2, turn=0.2)
    x = ring("quad", 97, 20, inner=0.51).points * 0.99
    matrix = Sampler(mesh).matrix(x)
    assert abs(matrix).sum(axis=1).max() < 1.7  # the Lebesgue constant: nothing is extrapolated
    assert matrix @ mesh.points == pytest.approx(x)


@given(st.integers(1, 3), st.integers(1, 700), SEEDS)
def test_the_box_tree_agrees_with_brute_force(dim, n, seed):
    rng = np.random.default_rng(seed)
    lower, points = rng.integers(0, 20, (dim, n)) / 7, rng.integers(-2, 30, (200, dim)) / 7
    upper = ((7 * lower).round() + rng.integers(0, 9, (dim, n))) / 7
    found = np.zeros((200, n), dtype=int)
    for pairs in BoxTree(lower, upper).pairs(points):
        np.add.at(found, pairs, 1)
    assert np.array_equal(
        found, ((points[..., None] >= lower) & (points[..., None] <= upper)).all(1)
    )


def test_the_two_sides_of_a_narrow_slit_are_kept_apart():
    def slit(kind, n):
        mesh = part(box(kind, (n, 3)), lambda x: (abs(x[:, 1] - 0.5) > 0.1) | (x[:, 0] < 0.25))
        stretch = [0, 1 / 3, 2 / 3, 1], [0, 0.9, 0.901, 1]
        return moved(mesh, lambda x: np.column_stack([x[:, 0], np.interp(x[:, 1], *stretch)]))

    source, target = slit("triangle", 4), slit("quad", 12)
    above = transfer(source, "point", target, "point") @ (source.points[:, 1] > 0.9005)
    assert above == pytest.approx(1.0 * (target.points[:, 1] > 0.9005))


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_mesh_gives_the_identity(kind, location):
    mesh = warped(box(kind, 3))
    other, old = renumbered(mesh, 1)
    identity = np.eye(len(old[location]))
    assert np.array_equal(transfer(mesh, location, mesh, location).toarray(), identity)
    permutation = transfer(mesh, location, other, location).toarray()
    assert permutation == pytest.approx(identity[old[location]], abs=1e-12)


@pytest.mark.parametrize("divisions", [4, 8])
def test_unused_points_are_ignored(divisions):
    source, target = (part(box("triangle", n), lambda x: x[:, 0] < 0.5) for n in (4, divisions))
    matrix = transfer(source, "point", target, "point")
    assert np.array_equal(np.diff(matrix.indptr) == 0, target.points[:, 0] > 0.5)
    assert source.points[matrix.indices, 0].max() == 0.5


@pytest.mark.parametrize("kind", ["hexahedron", "wedge", "hexahedron+wedge"])
def test_cell_data_in_one_layer_is_constant_across_it(kind):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    source, target = (
        moved(box(kind, (n, n, 1)), lambda x: ((x * [1, 1, 0.01]) @ turn).astype(np.float32))
        for n in (5, 12)
    )
    matrix = transfer(source, "cell", target, "point")
    in_plane = matrix @ sites(source, "cell") @ turn.T[:, :2]
    assert in_plane == pytest.approx(target.points @ turn.T[:, :2], abs=1e-5)
    assert abs(matrix).sum(axis=1).max() < 10


@given(st.integers(2, 3), SEEDS)
@example(2, 400)
def test_cell_data_is_exact_among_slivers(dim, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(200, dim))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points[150:] *= 0.8 * rng.random((50, 1))
    mesh = Mesh(points, {"triangle" if dim == 2 else "tetra": Delaunay(points).simplices})
    (block,) = mesh.cells.values()
    x = np.einsum("cn,cnd->cd", rng.dirichlet(np.ones(dim + 1), len(block)), points[block])
    assert abs(Sampler(mesh, "cell").matrix(x) @ middles(mesh) - x).max() < 1e-9


def test_cell_data_of_a_single_cell_is_constant():
    matrix = transfer(box("quad", 1), "cell", box("triangle", 2), "point")
    assert np.array_equal(matrix.toarray(), np.ones((9, 1)))


def test_cell_data_keeps_its_slope_across_a_curved_boundary_layer():
    mesh = ring("quad", 24, 30, grading=3)
    centroids = sites(mesh, "cell")
    radii = np.linalg.norm(centroids, axis=1)
    wall = radii < radii.min() + 1e-9
    values = Sampler(mesh, "cell").matrix(centroids[wall] * (1 + 1e-5)) @ radii
    # The two neighbours along the wall are 7.5° off the tangent, and each takes sin² of that.
    slope = 1 / (1 + 2 * np.sin(np.pi / 24) ** 2)
    assert (values / radii[wall] - 1) == pytest.approx(1e-5 * slope, rel=1e-3)


def test_a_point_just_outside_takes_the_nearest_cell():
    mesh = moved(box("quad", (2, 1)), lambda x: x ** [6, 1])  # a thin cell beside a wide one
    u = np.abs(mesh.points[:, 0] - 1 / 64)
    values = Sampler(mesh).matrix([[0.01, 1.001], [0.02, 1.001], [1.1, 0.5]]) @ u
    assert values == pytest.approx(np.abs(np.array([0.01, 0.02, 1.1]) - 1 / 64))


def test_a_point_that_a_cells_map_misses_still_gets_linear_fields():
    mesh = Mesh([[0, 0], [1, 0], [0.55, 0.55], [0, 1]], {"quad": [[0, 1, 2, 3]]})
    x = np.array([[0.65, 0.65]])
    assert Sampler(mesh).matrix(x) @ (mesh.points + 1) == pytest.approx(x + 1)


def test_probes_accept_a_zero_z_and_no_points():
    mesh = box("triangle", 3)
    assert Sampler(mesh).matrix([[0.2, 0.7, 0]]) @ mesh.points == pytest.approx(
        np.array([[0.2, 0.7]])
    )
    for location, n in ("point", 16), ("cell", 18):
        assert Sampler(mesh, location).matrix(np.empty((0, 2))).shape == (0, n)


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.7, 0], [1.1, 0]], r"\(1.1, 0\) is outside the mesh, whose cells lie within \[-1, 1\]"),
        ([[0.1, 0.2], [1e300, 0]], r"\(0.1, 0.2\) is outside the mesh \(as are 1 more"),
        ([[0.7, 0, 0.5]], r"\(0.7, 0, 0.5\) is outside .* z must be 0"),
        ([[0.7, np.nan]], r"\(0.7, nan\) is not finite"),
        ([[0.7]], r"shape \(m, 2\), not \(1, 1\)"),
        ([0.7, 0], r"shape \(m, 2\), not \(2,\)"),
        ([["a", "b"]], "real numbers"),
    ],
)
def test_bad_probes_are_named(points, message, location):
    with pytest.raises(InputError, match=message):
        Sampler(ring("triangle", 24, 3), location).matrix(points)


def test_long_cells_do_not_let_a_probe_leave_a_thin_channel():
    with pytest.raises(InputError, match="outside"):
        Sampler(moved(box("quad", 4), lambda x: x * [1000, 1])).matrix([[300, 2]])


def test_a_deep_single_layer_does_not_let_a_probe_into_a_hole():
    sampler = Sampler(moved(ring("hexahedron", 24, 3), lambda x: x * [1, 1, 100]), "cell")
    with pytest.raises(InputError, match="outside"):
        sampler.matrix([[0.4, 0, 5]])


def with_hole(mesh):
    return part(mesh, lambda x: abs(x[:, :2] - 0.5).max(axis=1) > 0.1)


def plate(mesh):
    return moved(mesh, lambda x: x * [1, 1, 1e-3])


def with_hanging_nodes():
    left = part(box("quad", 4), lambda x: x[:, 0] < 0.5)
    right = part(box("quad", 8), lambda x: x[:, 0] > 0.5)
    cells = np.vstack([left.cells["quad"], right.cells["quad"] + left.n_points])
    both = Mesh(np.vstack([left.points, right.points]), {"quad": cells})
    return merged(Mesh(both.points[cells.ravel()], {"quad": np.arange(cells.size).reshape(-1, 4)}))


SAME = {
    "annulus of 8": (ring("triangle", 8, 1), ring("triangle", 150, 12, turn=0.1)),
    "annulus of 12": (ring("quad", 12, 2, inner=0.1), ring("triangle6", 60, 9, inner=0.1)),
    "thin annulus": (ring("quad", 8, 2, inner=0.95), ring("quad", 90, 3, inner=0.95)),
    "two crude annuli": (ring("quad9", 8, 2), ring("triangle", 9, 2, turn=0.3)),
    "boundary layers": (ring("quad", 12, 8, grading=3), ring("quad", 70, 20, grading=3)),
    "tube": (ring("tetra", 8, 2), ring("tetra", 50, 5)),
    "disc of 8": (ball("triangle", 2), ball("triangle", 30)),
    "collapsed quads": (ring("quad", 8, 2, inner=0), ring("quad", 50, 5, inner=0)),
    "collapsed hexahedra": (
        ring("hexahedron", 8, 2, inner=0),
        moved(ring("hexahedron", 30, 5, inner=0), lambda x: x * [1, 1, 0.98] + [0, 0, 1e-3]),
    ),
    "vertices on chords": (
        moved(ring("quad", 12, 2), lambda x: x * np.where(x[:, :1] > 0.99, 0.96, 1)),
        ring("quad", 200, 5),
    ),
    "ball": (ball("tetra", 2), ball("tetra", 9)),
    "hanging nodes": (box("triangle", 9), with_hanging_nodes()),
    "single precision": (
        moved(box("wedge", 3), lambda x: (x / 3 + 100).astype(np.float32)),
        moved(box("tetra", 7), lambda x: x / 3 + 100),
    ),
}


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("case", SAME)
def test_meshes_of_one_domain_pass_however_crude(case, location):
    one, other = SAME[case]
    assert_exact_on_linear_fields(one, other, location, location, tolerance=1e-8)
    assert_exact_on_linear_fields(other, one, location, location, tolerance=1e-8)


SQUARE, FINE = box("triangle", 5), box("triangle", 40)
DIFFERENT = {
    "shifted": (SQUARE, moved(FINE, lambda x: x + np.array([0.03, 0])), "0.03 from"),
    "far from the origin": (
        moved(FINE, lambda x: x + 1e6),
        moved(FINE, lambda x: x + 1e6 + 0.05),
        r"\[1000000.05, 1000001.05\]",
    ),
    "scaled": (SQUARE, moved(FINE, lambda x: 1.05 * x), r"\[0, 1.05\]"),
    "millimetres": (SQUARE, moved(FINE, lambda x: 1000 * x), r"extents differ.*\[0, 1000\]"),
    "dimension": (SQUARE, box("tetra", 2), r"is \d-D and the other \d-D"),
    "half": (SQUARE, part(FINE, lambda x: x[:, 0] < 0.5), r"\[0, 0.5\]"),
    "L-shape": (SQUARE, part(FINE, lambda x: x.min(axis=1) < 0.75), "no counterpart"),
    "hole in the fine": (SQUARE, with_hole(FINE), "32 of the .* 192 boundary faces"),
    "hole in the coarse": (with_hole(SQUARE), FINE, "4 of the .* 24 boundary faces"),
    "another hole": (ring("quad", 12, 2), ring("quad", 90, 9, inner=0.4), "no counterpart"),
    "disc and square": (ball("triangle", 3), moved(FINE, lambda x: 2 * x - 1), "no counterpart"),
    "hole in a plate": (
        plate(box("hexahedron", (5, 5, 1))),
        plate(with_hole(box("hexahedron", (20, 20, 1)))),
        "16 of the",
    ),
    "cavity": (
        box("tetra", 2),
        part(box("tetra", 7), lambda x: abs(x - 0.5).max(axis=1) > 0.07),
        "12 of the",
    ),
    "longer line": (box("line", 4), moved(box("line", 50), lambda x: 1.05 * x), "0.05 from"),
}


@pytest.mark.parametrize("location", LOCATIONS)
@pytest.mark.parametrize("case", DIFFERENT)
def test_different_domains_are_refused_with_evidence(case, location):
    one, other, evidence = DIFFERENT[case]
    for source, target in (one, other), (other, one):
        with pytest.raises(InputError, match=f"do not cover the same domain: .*{evidence}"):
            transfer(source, location, target, location)


def test_cell_data_targets_are_sampled_at_their_centroids():
    trapezium = Mesh([[0, 0], [3, 0], [1, 1], [0, 1]], {"quad": [[0, 1, 2, 3]]})
    centroid = transfer(trapezium, "point", trapezium, "cell") @ trapezium.points
    assert centroid == pytest.approx(np.array([[13 / 12, 5 / 12]]))
    assert centroid != pytest.approx(middles(trapezium))
