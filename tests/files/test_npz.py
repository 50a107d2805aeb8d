import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nirb_core import InputError, Mesh, Trajectory
from nirb_core.files.formats.npz import read_npz, write_npz
from nirb_core.files.read import read_result

ARRAYS = {
    "times": [0.0, 0.5],
    "points": [[0, 0], [9, 9], [1, 0], [1, 1], [0, 1], [2, 0]],
    "cells.quad": [[0, 2, 3, 4]],
    "cells.line": [[0, 2], [2, 5]],
    "cells.triangle": [[2, 5, 3]],
    "point_data.u": np.arange(12.0).reshape(2, 6),
    "cell_data.p": [[1.0, -1, -1, 2], [3, -1, -1, 4]],
}


def saved(path, **changes):
    arrays = {key: value for key, value in (ARRAYS | changes).items() if value is not None}
    np.savez_compressed(path, **arrays)
    return path


def test_boundary_cells_and_unused_points_go_with_their_values(tmp_path):
    run = read_result(saved(tmp_path / "u.npz"))
    assert list(run.mesh.cells) == ["quad", "triangle"]
    assert_array_equal(run["p"], [[1, 2], [3, 4]])
    assert_array_equal(run["u"][0], [0, 2, 3, 4, 5])
    assert_array_equal(run.mesh.points[run.mesh.cells["triangle"][0]], [[1, 0], [2, 0], [1, 1]])
    assert read_npz(tmp_path / "u.npz").mesh.n_points == 6


def test_numpy_loads_what_we_write(tmp_path):
    run = read_npz(saved(tmp_path / "u.npz"))
    with (tmp_path / "entry").open("wb") as file:
        write_npz(file, run, {"meta": np.array("{}")})
    with np.load(tmp_path / "entry") as arrays:
        assert set(arrays) == {*ARRAYS, "meta"} - {"cells.line"}
        assert_array_equal(arrays["point_data.u"], ARRAYS["point_data.u"])
    assert read_npz(tmp_path / "entry").fields == {"u": "point", "p": "cell"}


def test_a_glob_of_archives_is_one_series(tmp_path):
    saved(tmp_path / "a.npz", times=[2.0, 3.0])
    saved(tmp_path / "b.npz", **{"cell_data.p": np.zeros((2, 4))})
    run = read_result(tmp_path / "*.npz")
    assert_array_equal(run.times, [0, 0.5, 2, 3])
    assert_array_equal(run["p"][:, 0], [0, 0, 1, 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": None}, "'times' is missing"),
        ({"times": None, "time": [0, 1]}, "Did you mean 'times'"),
        ({"pointdata.v": [1]}, "Did you mean 'point_data.v'"),
        ({"cells.triangles": [[0, 1, 2]]}, "Did you mean 'triangle'"),
        ({"point_data.u": np.array([{}, {}])}, "pickled"),
        ({"point_data.u": np.zeros((6, 2))}, r"shape \(6, 2\)"),
        ({"point_data.u": np.full((2, 6), np.nan)}, "not finite"),
    ],
)
def test_faults_are_named(changes, message, tmp_path):
    with pytest.raises(InputError, match=rf"u\.npz: .*{message}"):
        read_npz(saved(tmp_path / "u.npz", **changes))


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    write_npz(path := tmp_path / "u.npz", whole := read_npz(saved(tmp_path / "source.npz")))
    data = path.read_bytes()
    for n in range(0, len(data), 3):
        for damaged in (data[:n], data[:n] + bytes([data[n] ^ 0x41]) + data[n + 1 :]):
            path.write_bytes(damaged)
            try:
                run = read_npz(path)
            except InputError:
                continue
            assert run.fields == whole.fields and run.mesh.matches(whole.mesh)
            assert all(np.array_equal(run[name], whole[name]) for name in run.fields)


@pytest.mark.parametrize("read", [read_npz, read_result])
def test_a_large_field_is_not_copied(read, tmp_path):
    mesh = Mesh(np.arange(1000), {"line": np.arange(999)[:, None] + [0, 1]})
    write_npz(tmp_path / "u.npz", Trajectory(mesh, np.arange(2000), {"u": np.ones((2000, 1000))}))
    tracemalloc.start()
    run = read(tmp_path / "u.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * run["u"].nbytes
