"""Valid files that programs write in unusual ways, and what a killed write leaves."""

import subprocess
import sys
import warnings
from base64 import b64encode
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nirb_core import InputError, Mesh, NirbWarning, inner_products, read_result
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.files.atomic import replacing
from nirb_core.files.tables.table import read_table

RESULTS = Path(__file__).parent / "results"


def array(name, values, kind="Float64"):
    text = values if isinstance(values, str) else " ".join(map(str, np.ravel(values)))
    width = np.shape(values)[1] if np.ndim(values) == 2 else 1
    return f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{width}">{text}</DataArray>'


def strip(path, start=0, count=1, u=None, cell_data="", more_cells="", apart=False, **arrays):
    """Unit squares from x = `start`. By default u is x."""
    mesh = Mesh.grid(np.arange(start, start + count + 1), [0, 1])
    x, cells = np.pad(mesh.points, [(0, 0), (0, 1)]), mesh.cells["quad"]
    if apart:
        x, cells = x[cells.ravel()], np.arange(cells.size)
    arrays["u"] = x[:, 0] if u is None else np.zeros(len(x)) + u
    path.write_text(
        '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{len(x)}" NumberOfCells="{count}"><Points>{array("x", x)}</Points>'
        f"<Cells>{array('connectivity', cells.ravel(), 'Int64')}"
        f"{array('offsets', 4 + 4 * np.arange(count), 'Int64')}"
        f"{array('types', [9] * count, 'UInt8')}{more_cells}</Cells>"
        f"<PointData>{''.join(map(array, arrays, arrays.values()))}</PointData>"
        f"<CellData>{cell_data}</CellData></Piece></UnstructuredGrid></VTKFile>"
    )
    return path


def pvd(folder, entries):
    """Each entry is a time and where its square starts. u is the entry's index."""
    lines = []
    for n, (t, start) in enumerate(entries):
        strip(folder / f"{n}.vtu", start, u=n)
        lines.append(f'<DataSet timestep="{t}" file="{n}.vtu"/>')
    (folder / "u.pvd").write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")
    return folder / "u.pvd"


@pytest.mark.parametrize(
    ("entries", "kept"),
    [
        ([(0, 0), (0, 2), (1, 0), (1, 2)], [[0, 1], [2, 3]]),
        ([(0, 0), (1, 0), (0, 2), (1, 2)], [[0, 2], [1, 3]]),
        ([(t, x) for t in (0, 1, 1) for x in (0, 2)], [[0, 1], [4, 5]]),
        ([(t, 0) for t in (0, 1, 2, 3, 1.5, 2.5)], [[0], [1], [4], [5]]),
        ([(t, 0) for t in (0, 1, 10, 11, 2, 3)], [[0], [1], [4], [5], [2], [3]]),
    ],
)
def test_a_pvd_without_part_numbers(entries, kept, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as said:
        assert_array_equal(read_result(pvd(tmp_path, entries))["u"][:, ::4], kept)
    assert bool(said) == (np.size(kept) < len(entries))


@pytest.mark.parametrize("name", ["TimeValue", "TIME"])
@pytest.mark.parametrize("form", ["", ' format="binary"'])
def test_the_time_of_a_vtm(name, form, tmp_path):
    text = b64encode(np.int32(8).tobytes() + np.float64(2.5).tobytes()).decode() if form else 2.5
    (tmp_path / "u.vtm").write_text(
        f'<VTKFile><vtkMultiBlockDataSet><DataSet file="{strip(tmp_path / "u.vtu").name}"/>'
        f'</vtkMultiBlockDataSet><FieldData><DataArray type="Float64" Name="{name}"{form}>{text}'
        "</DataArray></FieldData></VTKFile>"
    )
    assert read_result(tmp_path / "u.vtm").times.tolist() == [2.5]


@pytest.mark.parametrize(
    "word", ["nan", "1.#QNAN", "-1.#IND00e+000", "-nan(ind)", "1.#INF", "NaNQ"]
)
@pytest.mark.parametrize("suffix", [".vtu", ".vti"])
def test_a_side_field_that_is_not_finite(word, suffix, tmp_path):
    path = strip(tmp_path / f"u{suffix}", ratio=f"1 {word} 2 3")
    if suffix == ".vti":
        arrays = array("u", [0, 0, 1, 1]) + array("ratio", f"1 {word} 2 3")
        path.write_text(image("0 1 0 1 0 0", "0 1 0 1 0 0", arrays))
    assert_array_equal(read_result(path, fields=["u"])["u"], [[0, 0, 1, 1]])
    with pytest.warns(NirbWarning, match="'ratio' is not finite.*left out"):
        assert list(read_result(path).fields) == ["u"]
    with pytest.raises(InputError, match="'ratio' is not finite"):
        read_result(path, fields=["u", "ratio"])


def test_a_run_that_blew_up_is_refused_although_a_field_is_sound(tmp_path):
    for n, u in enumerate([1, np.nan]):
        strip(tmp_path / f"u_{n}.vtu", u=u, conductivity=[1] * 4)
    with pytest.raises(InputError, match=r"u_1\.vtu: field 'u' is not finite"):
        read_result(tmp_path / "*.vtu", times=[0, 1])


def image(whole, own, arrays):
    grid = f'WholeExtent="{whole}" Origin="0 0 0" Spacing="1 1 1"'
    arrays = arrays.replace(" Name=", ' format="ascii" Name=')
    return (
        f'<VTKFile type="ImageData"><ImageData {grid}>'
        f'<Piece Extent="{own}"><PointData>{arrays}</PointData></Piece></ImageData></VTKFile>'
    )


def test_structured_pieces_that_give_the_whole_extent(tmp_path):
    for n in 0, 1:
        arrays = array("u", [n, n + 1] * 2)
        (tmp_path / f"{n}.vti").write_text(image("0 2 0 1 0 0", f"{n} {n + 1} 0 1 0 0", arrays))
    (tmp_path / "u.pvti").write_text(
        '<VTKFile><Piece Source="0.vti"/><Piece Source="1.vti"/></VTKFile>'
    )
    run = read_result(tmp_path / "u.pvti")
    assert run.mesh.n_points == 6
    assert_array_equal(run["u"][0], run.mesh.points[:, 0])


def test_the_arrays_of_polyhedra_may_be_empty(tmp_path):
    faces = '<DataArray type="Int64" Name="faces" format="binary"/>'
    assert read_result(strip(tmp_path / "u.vtu", more_cells=faces)).mesh.n_cells == 1


def test_a_cell_with_a_hidden_point_is_blanked(tmp_path):
    path = strip(tmp_path / "u.vtu", count=2, u=[1] * 5 + [-999], vtkGhostType=[0] * 5 + [2])
    assert read_result(path)["u"].tolist() == [[1] * 4]


def test_a_cell_that_every_piece_calls_a_ghost_is_kept_once(tmp_path):
    for n, marks in enumerate([[1, 0, 0, 1], [1, 0, 0, 1]]):  # the outer two are a halo
        strip(tmp_path / f"{n}.vtu", 3 * n, 4, cell_data=array("vtkGhostType", marks, "UInt8"))
    (tmp_path / "u.pvtu").write_text(
        '<VTKFile><Piece Source="0.vtu"/><Piece Source="1.vtu"/></VTKFile>'
    )
    centres = volumes_and_centroids(read_result(tmp_path / "u.pvtu").mesh)[1]
    assert_allclose(centres[:, 0], [1.5, 2.5, 3.5, 4.5, 5.5])


def test_cells_with_their_own_points_are_joined_unless_a_field_jumps(tmp_path):
    run = read_result(strip(tmp_path / "u.vtu", count=8, apart=True))
    assert run.mesh.n_points == 18
    assert_array_equal(run["u"][0], run.mesh.points[:, 0])
    jumps = strip(tmp_path / "u.vtu", count=8, apart=True, u=np.arange(32) // 4)
    assert read_result(jumps).mesh.n_points == 32


@pytest.mark.parametrize("code", [68, 69, 70, 71, 72, 73, 76])
@pytest.mark.parametrize("degree", [3, 4])
def test_cells_of_a_high_degree_are_cut_at_their_nodes(code, degree, tmp_path):
    import pyvista
    from vtkmodules.vtkFiltersSources import vtkCellTypeSource

    source = vtkCellTypeSource()
    source.SetCellType(code)
    source.SetCellOrder(degree)
    source.SetBlocksDimensions(2, 1, 1)
    source.SetOutputPrecision(1)
    source.Update()
    grid = pyvista.wrap(source.GetOutput()).clean(tolerance=1e-9)  # some nodes come twice
    grid.clear_data()
    grid.points[:, 0] *= 50  # a stretched cell has the same order of nodes
    grid["u"], grid.cell_data["n"] = grid.points[:, 0] ** 3, np.arange(grid.n_cells) + 0.0
    grid.save(tmp_path / "u.vtu")
    with warnings.catch_warnings(record=True, action="always") as said:
        run = read_result(tmp_path / "u.vtu")
    bezier, volumes = code == 76, volumes_and_centroids(run.mesh)[0]
    assert [True] * bezier == ["corners only" in str(each.message) for each in said]
    assert run.mesh.n_cells == grid.n_cells * (1 if bezier else degree**run.mesh.dim)
    assert_allclose(run["u"][0], run.mesh.points[:, 0] ** 3)
    assert volumes.sum() == pytest.approx(100)
    assert_array_equal(np.ptp(np.bincount(run["n"][0].astype(int))), 0)
    # The cells conform: only a constant has no gradient, and a linear field loads no inner node.
    load = inner_products(run.mesh, "point").stiffness @ run.mesh.points[:, 0]
    assert_allclose(load[(run.mesh.points[:, 0] % 100).round(6) % 100 > 0], 0, atol=1e-6)


def test_gmsh_cubic_tetrahedra():
    run = read_result(RESULTS / "cubic_4.1.msh")
    assert_allclose(run["u"][0], 1 + run.mesh.points @ [2, 3, 4])
    assert_allclose(measure := volumes_and_centroids(run.mesh)[0], 1 / 6 / 27)
    assert len(measure) == 27


GMSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
GMSH += "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
GMSH += "$Elements\n3\n1 2 2 1 1 1 2 3\n2 2 2 1 2 1 3 4\n3 2 2 2 2 1 3 4\n$EndElements\n"


@pytest.mark.parametrize(
    ("kind", "rows", "values"),
    [
        ("ElementData", ["1 5", "3 7"], [5, 7]),
        ("ElementData", ["0 9", "1 5", "2 7", "8 9"], [5, 7]),
        ("ElementNodeData", ["1 3 5 5 5", "0 3 9 9 9", "3 3 7 7 7"], [5, 7]),
        ("NodeData", ["-1 9", "1 1", "2 2", "3 3", "4 4"], [1, 2, 3, 4]),
    ],
)
def test_gmsh_views_on_repeated_and_unsaved_elements(kind, rows, values, tmp_path):
    view = "\n".join([f"${kind}", '1\n"u"\n1\n0\n3\n0\n1', str(len(rows)), *rows, f"$End{kind}\n"])
    (tmp_path / "u.msh").write_text(GMSH + view)
    assert read_result(tmp_path / "u.msh")["u"].tolist() == [values]


@pytest.mark.parametrize("count", [201, 900])
def test_a_header_that_comes_too_late(count, tmp_path):
    (path := tmp_path / "t.csv").write_text("a title\n" * 200 + "mu,k\n1,2\n")
    assert read_table(path, numbers=["mu", "k"]).numbers["k"].tolist() == [2]
    path.write_text("a title\n" * count + "mu,k\n1,2\n")
    with pytest.raises(InputError, match=f"line {count + 1}.*at most 200 lines"):
        read_table(path, numbers=["mu", "k"])


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    code = (
        "import os, sys, pathlib; from nirb_core.files.atomic import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as file: file.write_text('x'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", code, path := tmp_path / "m[1].nirb"], check=False)
    assert len(list(tmp_path.iterdir())) == 1
    with replacing(path) as outer:
        outer.write_text("outer")
        with replacing(path) as inner:  # a write in progress is left alone
            inner.write_text("inner")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["outer"]
