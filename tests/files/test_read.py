"""Series, options and meshes, on files that meshio and vtk write."""

import json
import logging

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nirb_core import InputError, NirbWarning
from nirb_core.files import guards
from nirb_core.files.read import check_options, read_result, read_results

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0]], dtype=float)
TRIANGLES = [("triangle", [[0, 1, 2], [0, 2, 3], [1, 4, 5], [1, 5, 2]])]
EVEN = {"start": 0.0, "step": 0.5}


def save(path, value=1.0, points=POINTS, cells=TRIANGLES, cell_data=None, **point_data):
    path.parent.mkdir(exist_ok=True)
    point_data = {"u": np.full(len(points), float(value))} | point_data
    meshio.Mesh(points, cells, point_data, cell_data).write(path)
    return path


def save_pvd(path, *entries):
    lines = (f'<DataSet timestep="{t}" part="{part}" file="{file}"/>' for t, part, file in entries)
    path.write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")
    return path


@pytest.mark.parametrize(
    "names",
    [
        ["u_8", "u_9", "u_10"],
        ["u_0", "u_0.25", "u_0.5", "u_0.75", "u_1"],
        ["u_0.33", "u_0.67", "u_1.00"],
        ["u_5e-05", "u_0.0001", "u_0.00015"],
        ["u_-1", "u_-0.5", "u_0"],
        ["u-9", "u-10", "u-11"],
        ["run2.5", "run2.10", "run2.15"],
        ["0.5/u", "1/u", "1.5/u"],
    ],
)
def test_files_without_times_follow_the_numbers_in_their_names(names, tmp_path):
    folder = tmp_path / "run [1] *é"
    folder.mkdir()
    for n, name in enumerate(names):
        save(folder / f"{name}.vtu", n)
    run = read_result(folder / "**" / "*.vtu", times=EVEN)
    assert_array_equal(run["u"][:, 0], range(len(names)))
    assert_array_equal(run.times, np.arange(len(names)) / 2)


@pytest.mark.parametrize(
    ("names", "times", "message"),
    [
        (["u_0", "u_1"], None, "2 steps hold no times"),
        (["u_0", "u_1", "u_3"], EVEN, r"missing between u_1\.vtu and u_3\.vtu"),
        (["u_0", "u_20", "u_30"], EVEN, r"missing between u_0\.vtu and u_20\.vtu"),
        (["u_0", "u_1"], EVEN | {"count": 3}, "found 2 steps, but `times` gives 3"),
        (["u_0", "u_1"], [0, 1, 2], "found 2 steps, but `times` gives 3"),
        (["u_0", "v_0"], EVEN, "do not number one series"),
        (["u_0_0", "u_0_1", "u_1_0", "u_1_1"], EVEN, "do not number one series"),
        ([], EVEN, "matches no file"),
    ],
)
def test_doubtful_series_are_refused(names, times, message, tmp_path):
    for name in names:
        save(tmp_path / f"{name}.vtu")
    with pytest.raises(InputError, match=message):
        read_result(tmp_path / "*.vtu", times=times)


def test_steps_can_be_listed_numbered_or_stationary(tmp_path, caplog):
    for n in (0, 1, 3):
        save(tmp_path / f"u_{n}.vtu")
    assert list(read_result(tmp_path / "*.vtu", times=[0, 0.1, 0.3]).times) == [0, 0.1, 0.3]
    assert list(read_result(tmp_path / "u_3.vtu").times) == [0]
    with caplog.at_level(logging.INFO):
        assert list(read_results(tmp_path, "*.vtu", number_steps=True).times) == [0, 1, 2]
    assert "holds no times" in caplog.text


def test_times_in_files_set_the_order_and_the_option_must_agree(tmp_path):
    files = [{"name": save(tmp_path / f"u_{n}.vtu", n).name, "time": 1 - n / 2} for n in range(3)]
    (index := tmp_path / "u.vtu.series").write_text(json.dumps({"files": files}))
    assert_array_equal(read_result(index, times=EVEN)["u"][:, 0], [2, 1, 0])
    with pytest.raises(InputError, match=r"t = 0\.5 for step 1, but `times` gives 0\.4"):
        read_result(index, times=[0, 0.4, 1])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((1, 0, "gone.vtu"), r"u\.pvd: it lists gone\.vtu, which is missing"),
        ((0, 0, "nan.vtu"), r"u\.pvd: it lists t = 0 twice"),
        ((0, 1, "nan.vtu"), "two different fields 'u'"),
        ((1, 0, "nan.vtu"), r"nan\.vtu: field 'u' is not finite"),
        ((1, 0, "moved.vtu"), r"moved\.vtu: the domain moves in time and its cells change"),
        ((1, 0, "vector.vtu"), r"vector\.vtu: field 'u' has 3 components"),
        (("nan", 0, "a.vtu"), r"a\.vtu is nan"),
    ],
)
def test_faults_in_a_series_name_the_file(second, message, tmp_path):
    save(tmp_path / "a.vtu")
    save(tmp_path / "nan.vtu", np.nan)
    save(tmp_path / "moved.vtu", points=POINTS * 1.001, cells=[("triangle", TRIANGLES[0][1][::-1])])
    save(tmp_path / "vector.vtu", u=POINTS)
    with pytest.raises(InputError, match=message):
        read_result(save_pvd(tmp_path / "u.pvd", (0, 0, "a.vtu"), second))


@pytest.mark.parametrize("lacking", [0, 1])
def test_a_field_that_some_steps_lack(lacking, tmp_path):
    for n in range(3):
        save(tmp_path / f"u_{n}.vtu", **({} if n == lacking else {"phi": np.full(6, np.nan)}))
    with pytest.warns(NirbWarning, match=rf"'phi' is not in .*u_{lacking}\.vtu"):
        assert list(read_result(tmp_path / "*.vtu", times=EVEN).fields) == ["u"]
    assert list(read_result(tmp_path / "*.vtu", times=EVEN, fields=["u"]).fields) == ["u"]
    with pytest.raises(InputError, match=rf"u_{lacking}\.vtu: .*'phi'"):
        read_result(tmp_path / "*.vtu", times=EVEN, fields=["phi"])


def test_labels_are_read_only_by_name(tmp_path):
    path = save(tmp_path / "u.vtu", zone=np.arange(6), GlobalNodeId=np.ones(6), vtkMask=np.ones(6))
    assert list(read_result(path).fields) == ["u"]
    assert_array_equal(read_result(path, fields=["zone"])["zone"], [range(6)])
    with pytest.raises(InputError, match="Did you mean 'u'"):
        read_result(path, fields=["U"])
    with pytest.raises(InputError, match="stored as point data, not cell data"):
        read_result(path, fields=["cell:u"])


@pytest.mark.parametrize(
    ("fields", "times"),
    [
        *((fields, None) for fields in ("u", [], [1], ["u", "u"], ["point:"], {"u": 1})),
        *((None, times) for times in (0.1, "01", [], [1, 0], [0, True], [0, np.nan], {"step": 1})),
        *(
            (None, EVEN | more)
            for more in ({"step": 0}, {"stop": 1}, {"count": 1.5}, {"step": "1"})
        ),
    ],
)
def test_bad_options(fields, times):
    with pytest.raises(InputError, match="fields" if times is None else "times"):
        check_options(fields, times)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("u.vtu", {}),
        ("u.vtu", {"compression": "lzma"}),
        ("u.vtu", {"binary": False}),
        ("u.vtk", {"binary": False}),
        ("u.vtk", {"file_format": "vtk42"}),
        ("u.xdmf", {}),
        ("u.xdmf", {"data_format": "XML"}),
    ],
)
def test_a_mixed_mesh_keeps_its_cell_data_aligned(name, options, tmp_path):
    points = np.vstack([[9, 9, 0], POINTS])  # the first is only on a line
    cells = [
        ("triangle", [[2, 5, 6]]),
        ("line", [[0, 1], [1, 2]]),
        ("quad", [[1, 2, 3, 4]]),
        ("triangle", [[2, 6, 3]]),
    ]
    centres = [points[np.array(block)].mean(axis=1) for _, block in cells]
    meshio.Mesh(points, cells, {"x": points}, {"c": centres}).write(tmp_path / name, **options)
    with pytest.warns(NirbWarning, match="left out its line cells"):
        run = read_result(tmp_path / name)
    assert_array_equal(run.mesh.points, POINTS[:, :2])
    assert_array_equal(run["x"][0], POINTS)
    assert_allclose(run["c"][0], np.vstack([centres[0], *centres[2:]]))  # in the file's order
    for name, block in run.mesh.cells.items():
        ours = run.mesh.points[block].mean(axis=1)
        assert_allclose(run["c"][0, run.mesh.cell_numbers[name], :2], ours)


def test_parts_are_merged_without_their_ghosts(tmp_path):
    for name, own, ghost in [("a", [0, 1], 3), ("b", [2, 3], 0)]:
        nodes = np.array(TRIANGLES[0][1])[[*own, ghost]]
        stale = np.isin(range(6), [0, 3] if name == "b" else [1, 2, 4, 5])
        save(
            tmp_path / f"{name}.vtu",
            cells=[("triangle", nodes)],
            cell_data={"vtkGhostType": [np.uint8([0, 0, 1])], "c": [np.array([*own, -1.0])]},
            u=np.where(stale, -1, POINTS[:, 0]),
            vtkGhostType=stale.astype(np.uint8),
        )
    run = read_result(save_pvd(tmp_path / "u.pvd", (0, 0, "a.vtu"), (0, 1, "b.vtu")))
    assert run.mesh.n_points == 6
    assert_array_equal(run["c"], [[0, 1, 2, 3]])
    assert_array_equal(run["u"][0], run.mesh.points[:, 0])


def test_points_doubled_inside_one_piece_stay_apart(tmp_path):
    points = POINTS[np.ravel(TRIANGLES[0][1])]
    save(tmp_path / "u.vtu", points=points, cells=[("triangle", np.arange(12).reshape(4, 3))])
    assert read_result(tmp_path / "u.vtu").mesh.n_points == 12


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 2, 1, 3, 5, 4]])
def test_wedges_of_either_convention_come_out_upright(order, tmp_path):
    points = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (0, 1)]], dtype=float)
    run = read_result(save(tmp_path / "u.vtu", points=points, cells=[("wedge", [order])]))
    assert_array_equal(run.mesh.cells["wedge"], [range(6)])


def test_unknown_cells_are_refused_by_name(tmp_path):
    path = save(tmp_path / "u.vtu", cells=[("line", [[0, 1]])])
    meshio.read(path).write(path, binary=False)
    path.write_text(path.read_text().replace('"types" format="ascii">\n3', '"types">\n41'))
    with pytest.raises(InputError, match=r"u\.vtu: 2-node VTK type 41 cells are not supported"):
        read_result(path)


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("form", ["vti", "vts", "ascii.vtk", "binary.vtk"])
def test_structured_grids(form, depth, tmp_path):
    from vtkmodules import vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkStringArray
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet
    from vtkmodules.vtkIOLegacy import vtkDataSetWriter

    grid = vtkImageData()
    grid.SetDimensions(4, 3, depth)
    grid.SetSpacing(0.1, 0.2, 0.3)
    x = numpy_to_vtk([grid.GetPoint(n) for n in range(grid.GetNumberOfPoints())], deep=True)
    x.SetName("x y")
    x.GetRange(-1)  # makes the legacy writer add METADATA
    grid.GetPointData().SetVectors(x)
    note = vtkStringArray()
    note.SetName("note")
    note.InsertNextValue("some words " * 9)
    grid.GetFieldData().AddArray(note)
    if form == "vts":
        convert = vtkImageDataToPointSet()
        convert.SetInputData(grid)
        convert.Update()
        grid = convert.GetOutput()
    writer = vtkDataSetWriter() if form.endswith("vtk") else vtkIOXML.vtkXMLDataSetWriter()
    if form == "binary.vtk":
        writer.SetFileTypeToBinary()
    writer.SetInputData(grid)
    writer.SetFileName(str(path := tmp_path / f"u.{form}"))
    writer.Write()
    run = read_result(path)
    assert_allclose(run["x y"][0, :, : run.mesh.dim], run.mesh.points)
    ((name, cells),) = run.mesh.cells.items()
    assert (name, len(cells)) == (("quad", 6) if depth == 1 else ("hexahedron", 12))
    assert_allclose(run.mesh.points[cells[0, :4], :2], [[0, 0], [0.1, 0], [0.1, 0.2], [0, 0.2]])


def test_limits_are_checked_before_loading(tmp_path, monkeypatch):
    with (tmp_path / "u.pvd").open("wb") as file:
        file.truncate(guards.MAX_INDEX_BYTES + 1)
    with pytest.raises(InputError, match="too large"):
        read_result(tmp_path / "u.pvd")
    with pytest.raises(InputError, match="of memory"):
        guards.check_memory(10**15)
