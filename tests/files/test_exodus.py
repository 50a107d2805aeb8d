"""Exodus files, against their formulas and against vtk's reader."""

import warnings

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from nirb_core import InputError, NirbWarning, Region, read_result
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.files.formats import exodus
from nirb_core.files.formats.netcdf import variables

POINTS = np.array([(x, y) for y in (0.0, 1.0) for x in (0.0, 1.0, 2.0, 3.0)])
QUADS = np.array([[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]])
TWO_BLOCKS = [("QUAD4", QUADS[:1]), ("QUAD4", QUADS[1:])]


def save(path, times=(0,), nodal=None, elemental=None, points=POINTS, blocks=TWO_BLOCKS, **sets):
    """An element variable has an array, or None, for each block. A set is its nodes, or a pair of
    its cells and their sides.
    """
    nodal = {"u": np.zeros((len(times), len(points)))} if nodal is None else nodal
    with netcdf_file(path, "w", version=2) as file:
        file.title, file.floating_point_word_size, file.file_size = "t", np.int32(8), np.int32(1)
        file.api_version = file.version = np.float32(6)

        def put(name, kind, values, dims):
            for dim, size in zip(dims.split(), np.shape(values), strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim == "time_step" else size)
            (variable := file.createVariable(name, kind, dims.split()))[:] = values
            return variable

        def names(name, texts, dim):
            letters = np.array(list(texts), "S33").view("S1").reshape(-1, 33)
            put(name, "c", letters, f"{dim} len_name")

        def listed(kind, dim, count):
            put(f"{kind}_status", "i", np.ones(count), dim)
            put(f"{kind}_prop1", "i", 10 * np.arange(1, count + 1), dim).name = "ID"

        put("time_whole", "d", times, "time_step")
        file.createDimension("len_string", 33)
        file.createDimension("num_dim", points.shape[1])
        file.createDimension("num_elem", sum(len(cells) for _, cells in blocks))
        for axis, x in zip("xyz", points.T, strict=False):
            put(f"coord{axis}", "d", x, "num_nodes")
        listed("eb", "num_el_blk", len(blocks))
        for b, (kind, cells) in enumerate(blocks, 1):
            dims = f"num_el_in_blk{b} num_nod_per_el{b}"
            put(f"connect{b}", "i", np.add(cells, 1), dims).elem_type = kind
        for kind, held in ("nod", nodal), ("elem", elemental):
            if held:
                names(f"name_{kind}_var", held, f"num_{kind}_var")
        for k, u in enumerate(nodal.values(), 1):
            put(f"vals_nod_var{k}", "d", u, "time_step num_nodes")
        for k, arrays in enumerate((elemental or {}).values(), 1):
            for b, u in enumerate(arrays, 1):
                if u is not None:
                    put(f"vals_elem_var{k}eb{b}", "d", u, f"time_step num_el_in_blk{b}")
        for kind, dim, ndim in ("ns", "num_node_sets", 1), ("ss", "num_side_sets", 2):
            if own := {name: np.add(x, 1) for name, x in sets.items() if np.ndim(x) == ndim}:
                listed(kind, dim, len(own))
                names(f"{kind}_names", own, dim)
            for k, rows in enumerate(own.values(), 1):
                keys = ["node"] if ndim == 1 else ["elem", "side"]
                for key, row in zip(keys, np.atleast_2d(rows), strict=True):
                    put(f"{key}_{kind}{k}", "i", row, f"num_{['nod', 'side'][ndim - 1]}_{kind}{k}")
    return path


def numbered_steps(path, times):
    return save(path, times, {"u": np.arange(len(times))[:, None] + np.zeros(8)})


@pytest.mark.parametrize(
    ("times", "kept", "message"),
    [
        ([0, 1, 2, 2, 3], [0, 1, 3, 4], "t = 2 twice"),
        ([0, 1, 2, 3, 1.5, 2.5, 3.5], [0, 1, 4, 5, 6], "abandoned steps at t = 2, 3 "),
        ([0, 1, 2, 3, 1, 2], [0, 4, 5], "abandoned steps at t = 3 "),
    ],
)
def test_a_restart_takes_the_place_of_the_steps_after_it(times, kept, message, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as said:
        run = read_result(numbered_steps(tmp_path / "u.e", times))
    assert message in str(said[0].message)
    assert_array_equal(run["u"][:, 0], kept)
    assert_array_equal(run.times, np.take(times, kept))


def test_steps_without_times_or_in_falling_order(tmp_path):
    run = read_result(numbered_steps(tmp_path / "u.e", [0, 0, 0]), times=[1, 2, 3])
    assert_array_equal(run["u"][:, 0], [0, 1, 2])
    assert_array_equal(
        read_result(numbered_steps(tmp_path / "u.e", [3, 2, 1]))["u"][:, 0], [2, 1, 0]
    )


@pytest.mark.parametrize(
    ("stored", "fields"),
    [
        ("s_xx s_xy s_yy", {"s_xx": [0], "s_xy": [1], "s_yy": [2]}),
        ("s_yx s_yy", {"s_yx": [0], "s_yy": [1]}),
        ("s_xx s_xy s_zx s_yy s_yz s_zz T", {"s": [0, 3, 5, 1, 4, 2], "T": [6]}),
        ("FXX FYY FZZ FXY FYZ FZX FYX FZY FXZ", {"F": [0, 3, 8, 6, 1, 4, 5, 7, 2]}),
        ("VELX VELY VELZ flux", {"VEL": [0, 1, 2], "flux": [3]}),
    ],
)
def test_only_whole_vectors_and_tensors_are_joined(stored, fields, tmp_path):
    nodal = {name: np.full((1, 8), k) for k, name in enumerate(stored.split())}
    run = read_result(path := save(tmp_path / "u.e", nodal=nodal))
    assert {name: np.ravel(run[name][0, 0]).tolist() for name in run.fields} == fields
    second = stored.split()[1]
    assert read_result(path, fields=[second])[second][0, 0] == 1


def test_a_field_on_one_block(tmp_path):
    path = save(tmp_path / "u.e", elemental={"damage": [None, [[0.1, 0.2]]]}, ends=[0, 3])
    with pytest.warns(NirbWarning, match="'damage'"):
        assert list(read_result(path).fields) == ["u"]
    alone = read_result(path, fields=["damage"])
    assert_allclose(volumes_and_centroids(alone.mesh)[1], [[1.5, 0.5], [2.5, 0.5]])
    assert_array_equal(alone["damage"], [[0.1, 0.2]])
    assert alone.mesh.regions == {"block_20": Region(cells=[0, 1]), "ends": Region(points=[2])}
    both = read_result(path, fields={"u": "u", "d": "damage"})
    assert_array_equal(both["d"], [[0, 0.1, 0.2]])
    assert both.support == {"d": "block_20"}


@pytest.mark.parametrize(
    ("kind", "size", "sides"),
    [
        *[("TRI", 6, 3), ("QUAD", 9, 4), ("TETRA", 10, 4), ("PYRAMID", 5, 5)],
        *[("WEDGE", 15, 5), ("WEDGE", 18, 5), ("HEX", 20, 6), ("HEX", 27, 6)],
    ],
)
def test_nodes_and_sides_are_those_that_vtk_reads(kind, size, sides, tmp_path):
    points = np.random.default_rng(0).random((size, 2 if kind in ("TRI", "QUAD") else 3))
    blocks = [(f"{kind}{size}", [np.arange(size)])]
    sets = {f"side{k}": ([0], [k]) for k in range(sides)}
    path = save(tmp_path / "u.e", points=points, blocks=blocks, **sets)
    grid = exodus.exodus_steps(path)[0].load({})[0].grid  # before wedges are turned upright
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.SetSqueezePoints(False)
    reader.UpdateInformation()
    for k in range(sides):
        reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    reader.Update()

    def nodes(group, k):
        cells = reader.GetOutput().GetBlock(group).GetBlock(k).GetCells()
        return vtk_to_numpy(cells.GetConnectivityArray()).tolist()

    assert grid.blocks[0].nodes.tolist() == [nodes(0, 0)]
    faces = [group.rows[0].tolist() for group in grid.groups if group.place == "face"]
    assert len(faces) == sides
    for k, face in enumerate(faces):
        assert set(face) == set(nodes(4, k)[: len(face)])


def test_netcdf_4_reads_as_the_classic_form(tmp_path):
    classic = save(tmp_path / "u.e", [0, 1], {"u": np.arange(16).reshape(2, 8)}, top=([1], [2]))
    with variables(classic) as held, h5py.File(tmp_path / "v.e", "w") as file:
        for name, variable in held.items():
            file[name] = variable.read()
            file[name].attrs.update({k: np.bytes_(v) for k, v in variable.attributes.items()})
    run = read_result(tmp_path / "v.e")
    assert_array_equal(run["u"].ravel(), range(16))
    assert run.mesh.regions["top"] == Region(faces=[[6, 5]])


def test_a_step_that_was_never_written(tmp_path):
    with pytest.raises(InputError, match="'u' is not finite"):
        read_result(save(tmp_path / "u.e", nodal={"u": np.full((1, 8), 9.969209968386869e36)}))
