"""Files from Gmsh, GetDP, code_aster, MEDCoupling, OpenGeoSys and FEniCS against their formulas."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nirb_core import NirbWarning, read_result
from nirb_core.fem.finite_volumes import volumes_and_centroids

RESULTS = Path(__file__).parent / "results"


def formula(x, times):
    return np.outer(np.add(1, times), 1 + x @ [2, 3, 4][: x.shape[1]])


@pytest.mark.parametrize(
    ("name", "points", "times", "volume"),
    [
        *((f"T_{version}.msh", 16, [0, 1], 0.4) for version in ("2.2", "4.1")),
        *((f"T_{form}.pos", 16, [0, 0.5, 1], 0.4) for form in ("parsed", "v2", "v2bin")),
        ("hexa8.rmed", 12, [0, 0.5, 1], 0.08),
        ("hexa20.rmed", 32, [0, 0.5, 1], 0.08),
    ],
)
def test_the_heated_bar(name, points, times, volume):
    run = read_result(RESULTS / name)
    (values,) = run.point_data.values()
    assert (run.mesh.n_points, run.times.tolist()) == (points, times)
    assert_allclose(values, 100 * run.mesh.points[:, 0] + 10 * run.times[:, None], atol=1e-10)
    assert volumes_and_centroids(run.mesh)[0].sum() == pytest.approx(volume)


@pytest.mark.parametrize("form", ["parsed", "v2", "v2bin"])
def test_a_flux_that_is_constant_in_each_cell_is_cell_data(form):
    flux = read_result(RESULTS / f"q_{form}.pos").cell_data["q"]
    assert_allclose(flux, np.broadcast_to([-100, 0, 0], (3, 18, 3)), atol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        *("solids.pos", "complete_4.1.msh", "serendipity_2.2.msh"),
        *("complete.med", "serendipity.med", "parametric_2.2.msh", "partitioned_4.1.msh"),
    ],
)
def test_values_and_node_orders(name):
    """Each cell is an affine image of VTK's own reference cell, and not its mirror image."""
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    from nirb_core.files.formats.cells import VTK_CODES

    run = read_result(RESULTS / name, times=[0, 1 / 3])
    assert_allclose(run["u"], formula(run.mesh.points, [0, 1 / 3]))
    for kind, block in run.mesh.cells.items():
        x = run.mesh.points[block[0]]
        if kind.startswith("pyramid"):  # whose reference cell in VTK is a collapsed cube
            edges = [[0, 1], [1, 2], [2, 3], [3, 0], [0, 4], [1, 4], [2, 4], [3, 4]]
            assert_allclose(x[5:], np.vstack([x[edges].mean(1), x[:4].mean(0)])[: len(x) - 5])
        elif run.mesh.dim == 3:
            (cell := vtkGenericCell()).SetCellType(VTK_CODES[kind])
            reference = np.reshape(cell.GetRepresentativeCell().GetParametricCoords(), (-1, 3))
            assert_allclose(x - x[0], reference, atol=1e-9)
        if run.mesh.dim == 3:
            assert np.linalg.det(x[[1, 2, 3 if kind[0] in "tw" else 4]] - x[0]) > 0


def test_med_values_on_cells_at_their_nodes_and_at_gauss_points():
    centres = formula(np.array([[0.5, 0.5, 0.5], [1.5, 0.5, 0.5]]), 0)[..., None] * [1, -1]
    cubes = read_result(RESULTS / "cubes.med")
    assert list(cubes.mesh.cells) == ["hexahedron", "polyhedron"]
    assert_allclose(cubes.cell_data["u"], centres)
    with pytest.warns(NirbWarning, match="'elga' is given at Gauss points"):
        run = read_result(RESULTS / "supports.med")
    assert_allclose(run.cell_data["elga"], centres)
    assert_allclose(run.point_data["elno"], formula(run.mesh.points, 0)[..., None] * [1, -1])


def test_opengeosys():
    run = read_result(RESULTS / "out_m.xdmf")
    assert_array_equal(run.times, [0, 2e7, 4e7])
    assert_allclose(run["T"].max(axis=1), [283.15, 320.7335806, 338.41199149])
    assert run["heat_flux"].shape == (3, 16, 2)


def test_a_fenics_checkpoint():
    run = read_result(RESULTS.parents[1] / "samples/dolfin/xdmf_checkpoint/u.xdmf")
    assert_allclose(run["u"], formula(run.mesh.points, np.arange(12) / 2))


def test_a_field_that_is_not_asked_for_gives_no_warning():
    assert read_result(RESULTS / "supports.med", fields=["elno"]).fields == {"elno": "point"}
