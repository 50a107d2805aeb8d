"""Outputs, opened with VTK's own readers, and under failure."""

import errno
import itertools
import os
import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from nirb_core import InputError, Mesh, NirbError, Trajectory
from nirb_core.data.mesh import CELL_TYPES
from nirb_core.files.read import read_result
from nirb_core.files.write import check_result_path, write_result

SUFFIXES = [".pvd", ".xdmf", ".npz"]
TRIANGLE = [(0, 0), (1, 0), (0, 1)]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
TETRA = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]


def with_midpoints(corners, edges):
    return [*corners, *(np.add(corners[a], corners[b]) / 2 for a, b in edges)]


CUBE = [(*xy, z) for z in (0, 1) for xy in SQUARE]
WEDGE = [(*xy, z) for z in (0, 1) for xy in TRIANGLE]
PYRAMID = [*CUBE[:4], (0, 0, 1)]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
CUBE_EDGES = [*RING, *np.add(RING, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
WEDGE_EDGES = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)]
PYRAMID_EDGES = [*RING, (0, 4), (1, 4), (2, 4), (3, 4)]
CUBE_CENTRES = [(0, 7), (1, 6), (0, 5), (3, 6), (0, 2), (4, 6), (0, 6)]
WEDGE_FACES = [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]]
# name → (the nodes of one cell, its size)
CELLS = {
    "line": ([(0,), (1,)], 1),
    "line3": ([(0,), (1,), (0.5,)], 1),
    "triangle": (TRIANGLE, 1 / 2),
    "triangle6": (with_midpoints(TRIANGLE, [(0, 1), (1, 2), (2, 0)]), 1 / 2),
    "quad": (SQUARE, 1),
    "quad9": (with_midpoints(SQUARE, [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]), 1),
    "tetra": (TETRA, 1 / 6),
    "tetra10": (with_midpoints(TETRA, [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]), 1 / 6),
    "hexahedron": (CUBE, 1),
    "wedge": (WEDGE, 1 / 2),
    "quad8": (with_midpoints(SQUARE, RING), 1),
    "polygon": ([*SQUARE[:3], (0.5, 2), SQUARE[3]], 3 / 2),
    "hexahedron20": (with_midpoints(CUBE, CUBE_EDGES), 1),
    "hexahedron27": (with_midpoints(CUBE, CUBE_EDGES + CUBE_CENTRES), 1),
    "wedge15": (with_midpoints(WEDGE, WEDGE_EDGES), 1 / 2),
    "wedge18": (with_midpoints(WEDGE, [*WEDGE_EDGES, (0, 4), (1, 5), (2, 3)]), 1 / 2),
    "pyramid": (PYRAMID, 1 / 3),
    "pyramid13": (with_midpoints(PYRAMID, PYRAMID_EDGES), 1 / 3),
    "polyhedron": (WEDGE, 1 / 2),
}
MESHES = [
    *([name] for name in CELL_TYPES if name not in ("vertex", "pyramid14")),
    ["line3", "line"],
    ["quad", "triangle"],
    ["triangle6", "quad9"],
    ["wedge", "tetra", "hexahedron"],
    ["triangle", "polygon", "quad", "triangle"],
    ["tetra", "polyhedron", "pyramid", "tetra", "polyhedron"],
]
ODD_NAME = "a/b <é> & \"c\" 'd': 温度"


def example(kinds=("quad", "triangle"), steps=3, seed=0):
    points, cells = [], []
    for name in kinds:
        for _ in range(2):
            nodes = np.array(CELLS[name][0], dtype=float)
            own = len(points) + np.arange(len(nodes))
            cells.append((name, [[own[f] for f in WEDGE_FACES] if name == "polyhedron" else own]))
            points += list(nodes + 2 * len(points))
    mesh, random = Mesh(points, cells), np.random.default_rng(seed).random
    n, m = mesh.n_points, mesh.n_cells
    return Trajectory(
        mesh,
        np.arange(steps) / 3,
        {"u": random((steps, n)), ODD_NAME: random((steps, n, 2)), "s": random((steps, n, 4))},
        {"u": random((steps, m)), "U": random((steps, m, 3)), "τ": random((steps, m, 9))},
    )


def same(a, b):
    return (
        a.mesh.matches(b.mesh)
        and np.array_equal(a.times, b.times)
        and all(
            x.keys() == y.keys() and all(np.array_equal(x[name], y[name]) for name in x)
            for x, y in [(a.point_data, b.point_data), (a.cell_data, b.cell_data)]
        )
    )


def listing(folder):
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*"))


@pytest.mark.parametrize("kinds", MESHES, ids="+".join)
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_reads_back_exactly(kinds, suffix, tmp_path):
    write_result(tmp_path / f"u{suffix}", run := example(kinds))
    assert same(read_result(tmp_path / f"u{suffix}"), run)


@pytest.mark.parametrize("name", ["a b & é", "a:b", "[1]*", " u", "u.v"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_odd_paths_and_moved_outputs_work(name, suffix, tmp_path):
    write_result(tmp_path / "dé jà" / f"{name}{suffix}", run := example())
    moved = shutil.move(tmp_path / "dé jà", tmp_path / "moved")
    assert same(read_result(Path(moved) / f"{name}{suffix}"), run)


@pytest.mark.parametrize("kinds", MESHES, ids="+".join)
@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_vtk_sees_the_same_cells_and_fields(kinds, suffix, tmp_path, capfd):
    write_result(path := tmp_path / f"é u{suffix}", run := example(kinds))
    if suffix == ".pvd":  # the reader of the index is in ParaView, not in VTK
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / "é u_vtu" / "é u_0002.vtu"))
    else:
        reader = vtkXdmfReader()
        reader.SetFileName(str(path))
    reader.UpdateTimeStep(run.times[2])
    grid = reader.GetOutputDataObject(0)
    if not grid.IsA("vtkDataSet"):
        grid = grid.GetBlock(0)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    measure = (
        sizes.GetOutput().GetCellData().GetArray(["Length", "Area", "Volume"][run.mesh.dim - 1])
    )
    assert_allclose(vtk_to_numpy(measure), np.repeat([CELLS[name][1] for name in kinds], 2))
    for ours, theirs in [
        (run.point_data, grid.GetPointData()),
        (run.cell_data, grid.GetCellData()),
    ]:
        for name, values in ours.items():
            step = np.pad(values[2], [(0, 0), (0, 1)]) if name == ODD_NAME else values[2]
            assert_array_equal(vtk_to_numpy(theirs.GetArray(name)), step)
    assert capfd.readouterr() == ("", "")


def test_xdmf_components_are_the_last_dimension(tmp_path):
    """ParaView's XDMF Reader takes (n, 4, 1) for 4 n scalars, though newer VTK does not."""
    write_result(tmp_path / "u.xdmf", run := example())
    item = ElementTree.parse(tmp_path / "u.xdmf").find(".//Attribute[@Name='s']/DataItem")
    assert item.get("Dimensions") == f"{run.mesh.n_points} 1 4"


def test_no_step_in_a_pvd_looks_like_a_path_on_a_drive(tmp_path):
    """ParaView takes a name whose second character is a colon as absolute, on any system."""
    write_result(tmp_path / "a:b.pvd", example(steps=1))
    entry = ElementTree.parse(tmp_path / "a:b.pvd").find("Collection/DataSet")
    assert entry.get("file") == "./a:b_vtu/a:b_0000.vtu"


class Lazy:
    def __init__(self, steps, size, fault=None):
        self.shape, self.fault = (steps, size), fault

    def __getitem__(self, n):
        assert isinstance(n, int)
        return self.fault() if self.fault and n == 2 else np.full(self.shape[1], n + 0.5)


def lazy_result(steps, size, fault=None):
    mesh = Mesh(np.arange(size), {"line": np.arange(size - 1)[:, None] + [0, 1]})
    fields = {"u": Lazy(steps, size, fault)}
    return SimpleNamespace(mesh=mesh, times=np.arange(steps), point_data=fields, cell_data={})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_writing_streams(suffix, tmp_path):
    write_result(tmp_path / f"imports{suffix}", example())
    result = lazy_result(100, 2**14)
    tracemalloc.start()
    write_result(tmp_path / f"u{suffix}", result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    u = read_result(tmp_path / f"u{suffix}")["u"]
    assert_array_equal(u[:, -1], np.arange(100) + 0.5)
    assert peak < u.nbytes / 3


def test_arrays_of_several_blocks_read_back(tmp_path):
    write_result(tmp_path / "u.pvd", lazy_result(1, 2**18))  # exactly two blocks
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "u_vtu/u_0000.vtu"))
    reader.Update()
    assert vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("u")).sum() == 2**17
    assert read_result(tmp_path / "u.pvd")["u"].sum() == 2**17


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("fault", "message"),
    [(full_disk, "No space"), (lambda: np.full(5, np.nan), "not finite"), (lambda: [1], "shape")],
)
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_write_changes_nothing(suffix, fault, message, tmp_path):
    write_result(path := tmp_path / f"u{suffix}", old := example())
    before = listing(tmp_path)
    with pytest.raises(NirbError, match=message):
        write_result(path, lazy_result(4, 5, fault))
    assert listing(tmp_path) == before
    assert same(read_result(path), old)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_kill_at_any_point_leaves_the_old_result_or_the_new(suffix, tmp_path, monkeypatch):
    """A kill leaves the folder as it stands: copy it before each change that readers could see."""
    folder, copies = tmp_path / "out", []
    write_result(folder / f"u{suffix}", old := example(steps=4))

    def copying(operation):
        def wrapper(*args, **kwargs):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return operation(*args, **kwargs)

        return wrapper

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "link", "unlink", "rmdir", "fsync"):
            patch.setattr(os, name, copying(getattr(os, name)))
        write_result(folder / f"u{suffix}", new := example(["triangle"], steps=2, seed=1))
    states = []
    for copy in copies:
        run = read_result(copy / f"u{suffix}")
        states.append("old" if same(run, old) else "new" if same(run, new) else "mixed")
    assert [state for state, _ in itertools.groupby(states)] == ["old", "new"]

    monkeypatch.setattr("psutil.pid_exists", lambda pid: False)
    for copy in copies if suffix != ".npz" else []:
        write_result(copy / f"u{suffix}", new)
        assert listing(copy) == listing(folder)


def test_stale_steps_go_and_other_peoples_files_stay(tmp_path):
    write_result(tmp_path / "u.pvd", example(steps=4))
    (tmp_path / "u_vtu/notes.txt").write_text("mine")
    write_result(tmp_path / "u.pvd", example(steps=2))
    assert listing(tmp_path / "u_vtu") == ["notes.txt", "u_0000.vtu", "u_0001.vtu"]
    for suffix, theirs in [(".pvd", "u_vtu/u_0001.vtu"), (".xdmf", "u.h5")]:
        (tmp_path / theirs).write_text("mine")
        for seed in (1, 2):
            write_result(tmp_path / f"u{suffix}", run := example(seed=seed))
        assert same(read_result(tmp_path / f"u{suffix}"), run)
        assert (tmp_path / theirs).read_text() == "mine"


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_file_system_without_hard_links(suffix, tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    for seed in (0, 1):
        write_result(tmp_path / f"u{suffix}", run := example(seed=seed))
    assert same(read_result(tmp_path / f"u{suffix}"), run)
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("u.vtu", r"\.pvd, \.xdmf or \.npz"),
        ("folder.pvd", "is a folder"),
        ("file/deeper/u.pvd", "file is not a folder"),
        ("u" * 300 + ".npz", "longer"),
    ],
)
def test_a_bad_output_name_is_refused_early(name, message, tmp_path):
    (tmp_path / "folder.pvd").mkdir()
    (tmp_path / "file").touch()
    check_result_path(tmp_path / "new/folders/u.pvd")
    with pytest.raises(InputError, match=message):
        check_result_path(tmp_path / name)
    assert listing(tmp_path) == ["file", "folder.pvd"]
