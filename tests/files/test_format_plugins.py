"""A format that a plugin adds is read and written like the core's own."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.files.result import Streamed
from nirb_core.protocols import registry

MESH = nirb.Mesh([0.0, 1.0, 3.0], {"line": [[0, 1], [1, 2]]})
RUN = nirb.Trajectory(MESH, [0, 0.5], {"u": [[1, 2, 3], [4, 5, 6]], "v": np.ones((2, 3))})


def read_rod(path, fields=None):
    rod = json.loads(path.read_text())
    return nirb.Trajectory(MESH, rod["t"], {name: rod["u"][name] for name in fields or rod["u"]})


def write_rod(path, run):
    values = {name: run[name].tolist() for name in run.fields}
    path.write_text(json.dumps({"t": run.times.tolist(), "u": values}))


def read_column(path):
    return nirb.Trajectory(MESH, [0], {"u": [np.loadtxt(path)]})


read_column.holds_times = False


@pytest.fixture
def install(monkeypatch):
    def install(readers=(), writers=(), name="rod"):
        plugin = type(name, (), {})
        plugin.nirb_result_readers = nirb.hookimpl(lambda: dict(readers))
        plugin.nirb_result_writers = nirb.hookimpl(lambda: dict(writers))
        new = registry.discover([SimpleNamespace(name=name, dist=None, load=lambda: plugin)])
        both = registry.Registry(registry.installed().registrations + new.registrations, new.broken)
        monkeypatch.setattr(registry, "installed", lambda: both)

    install({".rod": read_rod, ".col.txt": read_column}, {".rod": write_rod})
    return install


def test_inspect_converts_to_and_from_it(install, tmp_path):
    nirb.write_result(tmp_path / "a.npz", RUN)
    for source, target in [("a.npz", "new/b.ROD"), ("new/b.ROD", "c.pvd")]:
        words = ["inspect", str(tmp_path / source), "-o", str(tmp_path / target)]
        assert CliRunner().invoke(main, words).exit_code == 0
    assert_array_equal(nirb.read_result(tmp_path / "c.pvd")["u"], RUN["u"])


def test_fields_reach_the_reader_and_a_slip_lists_all_of_them(install, tmp_path):
    asked = []
    install({".spy": lambda _, fields: asked.append(fields) or RUN}, name="spy")
    (tmp_path / "empty.spy").touch()
    assert list(nirb.read_result(tmp_path / "empty.spy", fields={"T": "point:u"}).fields) == ["T"]
    assert asked == [["u"]]
    nirb.write_result(tmp_path / "a.rod", RUN)
    with pytest.raises(nirb.InputError, match=r"a\.rod: .*Did you mean 'u'\? Known: u, v"):
        nirb.read_result(tmp_path / "a.rod", fields=["U"])


def test_a_glob_of_files_without_times(install, tmp_path):
    for n in (8, 9, 10):
        np.savetxt(tmp_path / f"u_{n}.col.txt", [n] * 3)
    run = nirb.read_result(tmp_path / "u_*", times={"start": 1, "step": 2})
    assert (list(run.times), list(run["u"][:, 0])) == ([1, 3, 5], [8, 9, 10])
    assert list(nirb.read_result(tmp_path / "u_9.col.txt", times=[7]).times) == [7]
    with pytest.raises(nirb.InputError, match="hold no times"):
        nirb.read_result(tmp_path / "u_*")


def test_a_writer_gets_a_trajectory_for_a_streamed_result(install, tmp_path):
    streamed = Streamed(MESH, RUN.times)
    streamed.add("u", "point", (3,), RUN["u"].__getitem__)
    nirb.write_result(tmp_path / "a.rod", streamed)
    assert_array_equal(nirb.read_result(tmp_path / "a.rod")["u"], RUN["u"])


def test_faults_name_the_file_or_the_plugin(install, tmp_path):
    (path := tmp_path / "a.rod").write_text("{")
    with pytest.raises(nirb.InputError, match=r"a\.rod is truncated, damaged or not a \.rod file"):
        nirb.read_result(path)
    install({".rod": read_rod, ".vtu": lambda _: {}}, {".bad": lambda *_: 1 / 0}, name="rival")
    with pytest.raises(nirb.InputError, match=r"rod .* and rival .* each offer a reader of \.rod"):
        nirb.read_result(path)
    with pytest.raises(nirb.InputError, match="the plugin rival read it as dict"):
        nirb.read_result(path.rename(tmp_path / "a.vtu"))
    with pytest.raises(nirb.NirbError, match="the plugin rival raised ZeroDivisionError"):
        nirb.write_result(tmp_path / "a.bad", RUN)
