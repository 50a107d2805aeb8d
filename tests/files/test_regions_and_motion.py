"""Regions, motion and a run's other extras, through reading and writing."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from nirb_core import Mesh, Region, Trajectory, read_result, write_result
from nirb_core.data.copies import at_steps
from nirb_core.data.mesh import with_regions
from nirb_core.data.trajectory import extras_of
from nirb_core.fem.faces import areas, faces_of
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.files.read import read_mesh_file
from nirb_core.files.result import Streamed

RESULTS = Path(__file__).parent / "results"
REGIONS = {
    "in.let <1>": Region(faces=[[0, 1]], points=[0, 1]),
    "right": Region(cells=[1]),
}
MESH = with_regions(Mesh.grid([0, 1, 2], [0, 1]), REGIONS)
TIMES = np.arange(3.0)
EXTRAS = {
    "series": {"drag": ([0, 0.5, 2], [4, 5, 6])},
    "boundary_data": {"p": {"in.let <1>": TIMES[:, None] + 7}},
    "steps": {"u": [0, 2]},
    "support": {"p": "right"},
}
SLIDING = MESH.points + TIMES[:, None, None] * (MESH.points == [1, 9]) / 10  # in a domain at rest
RUN = Trajectory(
    MESH, TIMES, {"u": np.outer([1, 1, 2], range(6))}, {"p": np.outer(TIMES, [0, 1])},
    motion=SLIDING, **EXTRAS,
)  # fmt: skip


def measure(mesh, name):
    """The size of a region of faces, or else of cells; and its centre."""
    if (faces := mesh.regions[name].faces) is not None:
        sizes, centres = areas(mesh.points[faces].T), mesh.points[faces].mean(axis=1)
    else:
        sizes, centres = (x[mesh.regions[name].cells] for x in volumes_and_centroids(mesh))
    return [sizes.sum(), *(sizes @ centres / sizes.sum())]


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf", ".npz"])
@pytest.mark.parametrize("lazy", [False, True])
def test_regions_and_motion_are_written(suffix, lazy, tmp_path):
    result = RUN
    if lazy:
        result = Streamed(MESH, TIMES, extras=EXTRAS)
        result.add("u", "point", (6,), RUN["u"].__getitem__)
        result.add("p", "cell", (2,), RUN["p"].__getitem__)
        result.move(2, SLIDING.__getitem__)
    write_result(path := (tmp_path / "u").with_suffix(suffix), result)
    run = read_result(path)
    assert run.mesh.regions == REGIONS
    assert_array_equal(run.motion, SLIDING)
    assert_array_equal(run["u"], RUN["u"])
    if suffix == ".npz":
        assert_equal(extras_of(run), extras_of(RUN))
    if suffix == ".pvd":
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

        (reader := vtkXMLUnstructuredGridReader()).SetFileName(f"{tmp_path}/u_vtu/u_0002.vtu")
        reader.Update()
        assert reader.GetOutput().GetPoint(2) == (1.2, 0, 0)


def test_extras_follow_their_fields_through_selection_and_joining(tmp_path):
    write_result(tmp_path / "b.npz", at_steps(RUN, slice(2)))
    write_result(tmp_path / "a.npz", at_steps(RUN, [2]))
    assert_equal(extras_of(read_result(tmp_path / "*.npz")), extras_of(RUN))
    run = read_result(tmp_path / "b.npz", fields={"q": "p"}, times=[0, 1])
    assert (run.support, run.steps, list(run.series)) == ({"q": "right"}, {}, ["drag"])
    assert_array_equal(run.boundary_data["q"]["in.let <1>"], [[7], [8]])
    assert_array_equal(run.motion, SLIDING[:2])


def test_regions_are_renumbered_when_unused_points_go(tmp_path):
    regions = {"end": Region(faces=[[1, 2]], points=[0, 2])}
    mesh = Mesh([[9, 9], [0, 0], [1, 0], [0, 1]], {"triangle": [[1, 2, 3]]}, regions=regions)
    run = Trajectory(mesh, [0], cell_data={"p": [[1]]}, boundary_data={"p": {"end": [[5]]}})
    write_result(tmp_path / "u.npz", run)
    run = read_result(tmp_path / "u.npz")
    assert run.mesh.regions == {"end": Region(faces=[[0, 1]], points=[1])}
    assert run.boundary_data["p"]["end"].tolist() == [[5]]


@pytest.mark.parametrize("name", ["groups_2.2.msh", "groups_4.1.msh", "groups_parts_4.1.msh"])
def test_gmsh_physical_groups(name):
    mesh = read_result(RESULTS / name).mesh
    assert read_mesh_file(RESULTS / name).regions == mesh.regions
    assert set(mesh.regions) == {"all", "surface_7", "curve_7", "inlet", "9"}
    assert_allclose(measure(mesh, "all"), [2, 1, 0.5])
    assert_allclose(measure(mesh, "surface_7"), [1, 1.5, 0.5])
    assert_allclose(measure(mesh, "curve_7"), [1, 1, 0.5])
    assert_allclose(measure(mesh, "inlet"), [1, 0, 0.5])
    assert mesh.points[mesh.regions["9"].points].tolist() == [[2, 1]]


def test_med_groups(tmp_path):
    mesh = meshio.Mesh(
        MESH.points,
        [("line", [[0, 1], [4, 5]]), ("quad", MESH.cells["quad"])],
        {"u": np.arange(6.0), "point_tags": [0, 0, 0, 0, 0, 1]},
        {"cell_tags": [[-1, 0], [-2, -3]]},
    )
    mesh.point_tags = {1: ["corner"]}
    mesh.cell_tags = {-1: ["inlet"], -2: ["all"], -3: ["all", "right"]}
    mesh.write(tmp_path / "u.med")
    with h5py.File(tmp_path / "u.med", "r+") as file:
        file["INFOS_GENERALES"].attrs["MAJ"] = 3
    assert read_result(tmp_path / "u.med").mesh.regions == {
        **{"corner": Region(points=[5]), "inlet": Region(faces=[[0, 1]])},
        **{"all": Region(cells=[0, 1]), "right": Region(cells=[1])},
    }


def test_the_blocks_of_a_vtm_and_its_patches(tmp_path):
    import pyvista

    def cube(x, **more):
        grid = pyvista.ImageData(dimensions=(3, 2, 2), spacing=(0.5, 1, 1), origin=(x, 0, 0))
        grid = grid.cast_to_unstructured_grid()
        grid.point_data.update(dict.fromkeys(("u", *more), grid.points[:, 0] + 1.0))
        return grid

    outlet = pyvista.PolyData(
        np.array([[2, 0, 0], [2, 1, 0], [2, 1, 1], [2, 0, 1.0]]), [4, *range(4)]
    )
    boundary = pyvista.MultiBlock({"outlet": outlet})
    blocks = {"solid": cube(0), "fluid": cube(1, v=True), "boundary": boundary}
    pyvista.MultiBlock(blocks).save(path := tmp_path / "u.vtm")
    run = read_result(path, fields=["u", "v"])
    assert_allclose(measure(run.mesh, "fluid"), [1, 1.5, 0.5, 0.5])
    for name in "outlet", "boundary":
        assert_allclose(measure(run.mesh, name), [1, 2, 0.5, 0.5])
    x = run.mesh.points[:, 0]
    assert_array_equal(run["v"][0], (x + 1) * (x >= 1))
    assert run.support == {"v": "fluid"}
    part = read_result(path, fields=["v"])
    assert_array_equal(part["v"][0], part.mesh.points[:, 0] + 1)
    assert (part.mesh.n_cells, set(part.mesh.regions)) == (2, {"fluid", "outlet", "boundary"})


@pytest.mark.parametrize("kind", [skfem.MeshLine, skfem.MeshTri, skfem.MeshTet])
def test_regions_survive_resampling(kind, tmp_path):
    base = kind().refined(2 if kind is not skfem.MeshTet else 1)
    for n, side in enumerate([0, 1]):
        fine = base.refined(np.flatnonzero(np.abs(base.p[0, base.t].mean(axis=0) - side) < 0.4))
        mesh = Mesh(fine.p.T, {["line", "triangle", "tetra"][len(fine.p) - 1]: fine.t.T})
        faces, x = faces_of(mesh), mesh.points[:, 0]
        rim = faces.corners(faces.lone())[0]
        regions = {f"x={k}": Region(faces=rim[(x[rim] == k).all(axis=1)]) for k in (0, 1)}
        regions["floor"] = Region(faces=rim[(mesh.points[rim, -1] == 0).all(axis=1)])
        regions["ends"] = Region(points=np.isin(x, [0, 1]))
        regions["all"] = Region(cells=np.arange(mesh.n_cells))
        write_result(
            tmp_path / f"{n}.npz", Trajectory(with_regions(mesh, regions), [n], {"u": [x]})
        )
    joined = read_result(tmp_path / "*.npz").mesh
    assert joined.n_cells > mesh.n_cells
    for name in "x=0", "x=1", "floor", "all":
        assert_allclose(measure(joined, name), measure(with_regions(mesh, regions), name))
    assert joined.regions["ends"] == Region(points=np.isin(joined.points[:, 0], [0, 1]))
