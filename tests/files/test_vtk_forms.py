"""The forms of VTK's files, and those that vtk reads for us, as real programs write them."""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file
from vtkmodules import vtkIOParallelXML, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkRectilinearGrid, vtkUnstructuredGrid
from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet, vtkRectilinearGridClip
from vtkmodules.vtkFiltersGeometry import vtkImageDataGeometryFilter
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkImagingCore import vtkRTAnalyticSource
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter

from nirb_core import InputError, NirbError, read_result, write_result
from nirb_core.files.hdf5 import open_hdf5
from nirb_core.files.read import read_in_full
from nirb_core.files.steps.pieces import numbers

SAMPLES = Path(__file__).parents[1] / "samples"
FORMS = SAMPLES / "vtk_forms"


def save(grid, path):
    """With each point's place as the field x, and each cell's number as n."""
    x = np.array([grid.GetPoint(n) for n in range(grid.GetNumberOfPoints())])
    n = np.arange(grid.GetNumberOfCells(), dtype=float)
    for section, name, values in (grid.GetPointData(), "x", x), (grid.GetCellData(), "n", n):
        (array := numpy_to_vtk(values, deep=True)).SetName(name)
        section.AddArray(array)
    xml = vtkIOXML.vtkXMLUnstructuredGridWriter
    writer = {".vtu": xml, ".vtk": vtkDataSetWriter, ".vtkhdf": vtkHDFWriter}[path.suffix]()
    if path.stem == "raw":
        writer.EncodeAppendedDataOff()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def vtk_sizes(run, folder):
    """The cells' sizes as vtk finds them in what nirb writes."""
    write_result(folder / "out.pvd", run)
    reader, sizes = vtkIOXML.vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(folder / "out_vtu/out_0000.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    name = ["Length", "Area", "Volume"][run.mesh.cell_dim - 1]
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(name)).copy()


@pytest.mark.parametrize("file", ["u.vtu", "raw.vtu", "u.vtk", "u.vtkhdf"])
@pytest.mark.parametrize(
    ("code", "name"),
    [
        *[(14, "pyramid"), (23, "quad8"), (25, "hexahedron20"), (26, "wedge15")],
        *[(15, "polyhedron"), (16, "polyhedron"), (42, "polyhedron")],
        *[(70, "quad9"), (71, "tetra10"), (72, "hexahedron27"), (73, "wedge18")],
    ],
)
def test_cells_fill_their_box(code, name, file, tmp_path):
    source = vtkCellTypeSource()
    source.SetCellType(code)
    source.SetCellOrder(2)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(source.GetOutput())
    sizes.Update()
    theirs = sizes.GetOutput().GetCellData().GetArray("Area" if "quad" in name else "Volume")
    run = read_result(save(source.GetOutput(), tmp_path / file), fields=["x", "n"])
    assert list(run.mesh.cells) == [name]
    assert_allclose(run["x"][0, :, : run.mesh.dim], run.mesh.points, atol=1e-6)
    assert_allclose(vtk_sizes(run, tmp_path), np.abs(vtk_to_numpy(theirs)), rtol=1e-5)


@pytest.mark.parametrize(
    ("cells", "owners", "sizes"),
    [
        ([(6, [0, 3, 1, 4, 4]), (5, [1, 2, 5]), (6, [1, 5, 4])], [0, 0, 1, 2], [0.5] * 4),
        ([(4, [0, 1, 2]), (3, [2, 5])], [0, 0, 1], [1] * 3),
        ([(5, [1, 2, 5]), (7, [0, 1, 5, 4, 3]), (1, [0])], [0, 1], [0.5, 1.5]),
    ],
)
def test_strips_polylines_and_polygons_in_space(cells, owners, sizes, tmp_path):
    grid, points = vtkUnstructuredGrid(), vtkPoints()
    for y, z in np.ndindex(2, 3):
        points.InsertNextPoint(2.5, y, z)
    grid.SetPoints(points)
    for code, nodes in cells:
        grid.InsertNextCell(code, len(nodes), nodes)
    run = read_result(save(grid, tmp_path / "u.vtu"))
    assert_array_equal(run["n"], [owners])
    assert_array_equal(run["x"][0], run.mesh.points)
    assert_allclose(vtk_sizes(run, tmp_path), sizes)


@pytest.mark.parametrize("name", ["internal.vtu", "foam_polyhedral.vtk.series"])
def test_openfoam_polyhedra_keep_their_order(name, tmp_path):
    run = read_result(FORMS / "polyhedra" / name)
    assert_array_equal(run.mesh.cell_numbers["polyhedron"], [1, 4, 5, 8, 9, 12])
    assert_allclose(run["T"][0, :5], [306.25, 337.5, 362.5, 387.5, 312.5])
    assert vtk_sizes(run, tmp_path).sum() == pytest.approx(0.08)
    assert read_result(tmp_path / "out.pvd").mesh.matches(run.mesh)


@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "StructuredGrid", "PolyData"])
def test_parallel_files_with_ghosts_read_as_the_whole(kind, tmp_path):
    source = vtkRTAnalyticSource()
    source.SetWholeExtent(0, 5, 0, 3, 2, 2 if kind == "PolyData" else 4)
    if kind == "RectilinearGrid":
        source.Update()
        image, grid = source.GetOutput(), vtkRectilinearGrid()
        grid.SetExtent(image.GetExtent())
        for axis, x in zip("XYZ", [np.arange(6.0) ** 2, np.arange(4.0), [2.0, 3, 5]], strict=True):
            getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(x, deep=True))
        grid.GetPointData().DeepCopy(image.GetPointData())
        (source := vtkRectilinearGridClip()).SetInputData(grid)
        source.ClipDataOn()
    elif kind != "ImageData":
        convert = vtkImageDataGeometryFilter() if kind == "PolyData" else vtkImageDataToPointSet()
        convert.SetInputConnection(source.GetOutputPort())
        source = convert
    runs, parallel = [], getattr(vtkIOParallelXML, f"vtkXMLP{kind}Writer")()
    parallel.SetNumberOfPieces(3)
    parallel.SetEndPiece(2)
    parallel.SetGhostLevel(int(kind != "PolyData"))
    suffix = parallel.GetDefaultFileExtension()
    for writer, name in (vtkDataSetWriter(), "u.vtk"), (parallel, f"u.{suffix}"):
        writer.SetInputConnection(source.GetOutputPort())
        writer.SetFileName(str(tmp_path / name))
        writer.Write()
        runs.append(read_result(tmp_path / name))
    assert repr(runs[0].mesh) == repr(runs[1].mesh)
    whole, joined = (run["RTData"][0, np.lexsort(run.mesh.points.T)] for run in runs)
    assert_allclose(whole, joined, rtol=1e-5)


def test_ensight_as_text(tmp_path):
    geometry = "a\nb\nnode id off\nelement id off\npart\n1\nplate\ncoordinates\n3\n"
    (tmp_path / "u.geo").write_text(geometry + "\n".join("010001000") + "\ntria3\n1\n1 2 3\n")
    values = "T\npart\n1\ncoordinates\n1.0\n2.0\n3.5\n"
    (tmp_path / "u.T").write_text(values)
    sections = "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: u.geo\nVARIABLE\n"
    (tmp_path / "u.case").write_text(sections + "scalar per node: T u.T\n")
    assert_array_equal(read_result(tmp_path / "u.case")["T"], [[1, 2, 3.5]])
    for cut in 2, 4:
        (tmp_path / "u.T").write_text(values[:-cut])
        with pytest.raises(InputError, match=r"truncated|damaged"):
            read_result(tmp_path / "u.case")


def test_one_file_of_several_steps():
    run = read_result(FORMS / "three_steps.vtu")
    assert (list(run.times), list(run["u"].max(axis=1))) == ([0, 0.5, 1], [3, 8, 13])


def test_fortran_exponents(tmp_path):
    assert list(numbers("1d2 0.5D-03 1.5-100 -2.Q+1 3")) == [100, 5e-4, 1.5e-100, -20, 3]
    for junk in "1 2 x", "1 2,5", "1.0-2.0", "1 *****":
        with pytest.raises(InputError, match="not a number"):
            numbers(junk)
    text = (SAMPLES / "freefem/vtk_ascii/u_1.vtk").read_text() + "SCALARS v double\n"
    (tmp_path / "u.vtk").write_text(text + "1 " * 15 + "0.5D-03\nCOLOR_SCALARS c 1\n" + "1 " * 16)
    run, left_out, _ = read_in_full(tmp_path, "u.vtk", None, None)
    assert run["v"][0, -1] == 5e-4
    assert [line.partition(": ")[2] for line in left_out] == ["12 line", "Label", "c"]


def test_exodus_holds_its_formula():
    run = read_result(FORMS / "hex20.e")
    assert (list(run.times), list(run.mesh.cells)) == ([0, 0.5, 1], ["hexahedron20"])
    assert_allclose(run["T"], 100 * run.mesh.points[:, 0] + 10 * run.times[:, None])
    x = run.mesh.points[run.mesh.cells["hexahedron20"]]
    assert_allclose(x[:, 16:], (x[:, :4] + x[:, 4:8]) / 2)  # Exodus lists these edges earlier


def test_exodus_blocks_keep_the_files_points_undisplaced(tmp_path):
    x, y = np.array([[2, 1, 0, 0, 1, 2], [0, 0, 0, 1, 1, 1]]) + 0.1
    with netcdf_file(tmp_path / "u.e", "w") as file:
        file.version = file.api_version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "two blocks"
        sizes = {"time_step": None, "len_name": 33, "len_string": 33, "num_dim": 2, "num_nodes": 6}
        sizes |= {"num_elem": 3, "num_el_blk": 2, "num_nod_var": 2, "num_el_in_blk1": 1}
        sizes |= {"num_nod_per_el1": 4, "num_el_in_blk2": 2, "num_nod_per_el2": 3}
        for name, size in sizes.items():
            file.createDimension(name, size)
        names = np.array(["disp_x", "disp_y"], "S33").view("S1").reshape(2, 33)
        for name, kind, shape, values in [
            ("time_whole", "d", "time_step", [0.1, 0.2]),
            ("eb_status", "i", "num_el_blk", [1, 1]),
            ("eb_prop1", "i", "num_el_blk", [1, 2]),
            ("coordx", "d", "num_nodes", x),
            ("coordy", "d", "num_nodes", y),
            ("connect1", "i", "num_el_in_blk1 num_nod_per_el1", [[3, 2, 5, 4]]),
            ("connect2", "i", "num_el_in_blk2 num_nod_per_el2", [[2, 1, 6], [2, 6, 5]]),
            ("name_nod_var", "c", "num_nod_var len_name", names),
            ("vals_nod_var1", "d", "time_step num_nodes", [x, 2 * x]),
            ("vals_nod_var2", "d", "time_step num_nodes", [y, 2 * y]),
        ]:
            file.createVariable(name, kind, shape.split())[:] = values
        file.variables["eb_prop1"].name = "ID"
        file.variables["connect1"].elem_type, file.variables["connect2"].elem_type = "QUAD4", "TRI3"
    run = read_result(tmp_path / "u.e")
    assert_array_equal(run.mesh.points.T, [x, y])
    assert_array_equal(run.mesh.cells["triangle"], [[1, 0, 5], [1, 5, 4]])
    assert_array_equal(run["disp"][1, :, :2], 2 * run.mesh.points)
    assert list(run.times) == [0.1, 0.2]


def test_cgns_agrees_with_the_vtu_of_the_same_run(tmp_path):
    run, twin = (read_result(FORMS / f"flow_00002{suffix}") for suffix in (".cgns", ".vtu"))
    assert run.mesh.matches(twin.mesh) and run.fields == twin.fields
    assert_allclose(run["Pressure"], twin["Pressure"])
    for n in (1, 2):
        shutil.copy(FORMS / "flow_00002.cgns", tmp_path / f"flow_{n}.cgns")
    assert list(read_result(tmp_path / "*.cgns", times=[3, 4]).times) == [3, 4]


def test_ensight_holds_its_formula():
    run = read_result(FORMS / "ensight/foam_binary.case")
    centres = run.mesh.points[run.mesh.cells["hexahedron"]].mean(axis=1)
    assert list(run.times) == [0, 2, 4]
    assert_allclose(run["T"][[0, 2]], [300 + 0 * centres[:, 0], 300 + 100 * centres[:, 0]], 1e-6)


@pytest.mark.parametrize(
    ("entry", "name"),
    [
        *(("ensight/foam_binary.case", f"ensight/{n}") for n in ("geometry", "data/00000002/T")),
        *((name, name) for name in ("ensight/foam_binary.case", "hex20.e", "flow_00002.cgns")),
    ],
)
def test_a_cut_file_is_refused_or_reads_the_same(entry, name, tmp_path, capfd):
    shutil.copytree(FORMS, tmp_path, dirs_exist_ok=True)
    whole, data = read_result(tmp_path / entry), (tmp_path / name).read_bytes()
    for cut in range(0, len(data), len(data) // 45):
        (tmp_path / name).write_bytes(data[:cut])
        with contextlib.suppress(InputError):
            run = read_result(tmp_path / entry)
            assert run.mesh.matches(whole.mesh) and np.array_equal(run.times, whole.times)
            assert all(np.array_equal(run[field], whole[field]) for field in whole.fields)
    assert capfd.readouterr() == ("", "")


def test_a_missing_vtk_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(NirbError, match="needs the 'vtk' extra"):
        read_result(FORMS / "flow_00002.cgns")


def test_a_file_that_another_process_holds(tmp_path):
    with h5py.File(path := tmp_path / "u.vtkhdf", "w") as file:
        file["u"] = [1, 2]
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        holder.stdout.readline()
        with open_hdf5(path) as file:
            assert list(file["u"]) == [1, 2]
        with pytest.raises(InputError, match=r"another process holds u\.vtkhdf"):
            read_result(path)
        holder.communicate(b"\n")
