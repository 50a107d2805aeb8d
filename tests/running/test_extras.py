"""Regions, series, motion and the other extras, from a solver through the store."""

import json
import pickle
import sys

import numpy as np
import pytest
from running.rich import POINTS, assert_same, rich
from running.toy import design, exact, run

import nirb_core as nirb
from nirb_core.data.copies import at_steps, changed
from nirb_core.data.mesh import with_points, with_regions
from nirb_core.files.formats.npz import read_npz
from nirb_core.protocols.recipes import create
from nirb_core.running.runner import Runner
from nirb_core.running.store.fingerprint import fingerprint, released_fingerprint
from nirb_core.running.store.folder import RunStore

RUN = rich(POINTS[0])


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_store_keeps_all_and_tells_choices_and_loads_apart(tmp_path, jobs):
    for solved in 3, 0:
        with Runner(tmp_path, jobs) as runner:
            runs = run(runner, rich, POINTS)
            assert runs.solved == solved
            for found, mu in zip(runs, POINTS, strict=True):
                assert_same(found, rich(mu))
            assert runs[1].mesh is runs.mesh
            assert runs.series(2)["drag.x"].values.tolist() == [0, 4, 8]
            assert (runs.moves(0), runs.predates_extras(0)) == (True, False)
    assert all(entry.mu in POINTS for entry in RunStore(tmp_path).entries())


def test_a_run_survives_pickle_and_npz(tmp_path):
    nirb.write_result(tmp_path / "a.npz", RUN)
    for found in pickle.loads(pickle.dumps(RUN)), read_npz(tmp_path / "a.npz"):
        assert_same(found, RUN)


def test_each_run_has_its_own_regions():
    def solve(mu):
        u = exact(mu["a"])
        return changed(u, mesh=with_regions(u.mesh, {"hot": nirb.Region(cells=[int(mu["a"])])}))

    with Runner() as runner:
        runs = run(runner, solve, design(1, 2))
        assert runs.one_mesh
        assert [each.mesh.regions["hot"].cells.tolist() for each in runs] == [[1], [2]]


def test_copies_resample_all_that_depends_on_the_step():
    late = at_steps(RUN, slice(1, None))
    assert (late.times.tolist(), late.steps["p@1"].tolist()) == ([1, 2], [1])
    np.testing.assert_array_equal(late.mesh.points, RUN.mesh_at(1).points)
    middle = changed(RUN, weights=np.array([[0.5, 0.5, 0]]))
    assert middle.boundary_data["p@1"]["in.let"].tolist() == [[0.5]]
    shifted = changed(RUN, mesh=with_regions(with_points(RUN.mesh, RUN.mesh.points + 5), {}))
    np.testing.assert_array_equal(shifted.motion, RUN.motion + 5)
    assert shifted.mesh.regions == RUN.mesh.regions
    assert not changed(RUN, cell_data={}).support


@pytest.mark.parametrize(
    ("extras", "message"),
    [
        ({"series": {"d": [1, 2, 3]}}, "a pair"),
        ({"series": {"d": ([0, 1], [1, np.inf])}}, "not finite .* t = 1"),
        ({"boundary_data": {"p@1": {"in.let": np.ones((3, 2))}}}, r"expected \(3, 1\)"),
        ({"boundary_data": {"p@1": {"solid": np.ones((3, 1))}}}, "has no faces"),
        ({"motion": RUN.motion - RUN.motion[0]}, "not displacements"),
        ({"steps": {"T": [3]}}, "0 to 2"),
        ({"support": {"T": "soild"}}, "Did you mean 'solid'"),
    ],
)
def test_extras_that_do_not_fit_are_refused(extras, message):
    with pytest.raises(nirb.InputError, match=message):
        changed(RUN, **extras)


def test_regions_take_masks_and_ragged_faces_and_must_fit_their_mesh():
    region = nirb.Region(points=[False, True, True], faces=[[0, 1, 2], [3, 4, 5, 6]])
    assert region == nirb.Region(points=[2, 1], faces=np.array([[0, 1, 2, -1], [3, 4, 5, 6]]))
    with pytest.raises(nirb.InputError, match="'wall' names point 6"):
        with_regions(RUN.mesh, {"wall": region})


def test_a_step_is_matched_to_a_time_wherever_the_clock_starts():
    late = changed(RUN, times=3e7 + RUN.times)
    np.testing.assert_array_equal(late.mesh_at(3e7 + 1).points, RUN.motion[1])
    with pytest.raises(nirb.InputError, match="no step has the time"):
        late.mesh_at(3e7 + 1.5)


def test_a_key_sees_regions_but_not_that_a_point_remembers_its_space():
    bare = with_regions(RUN.mesh, {})
    assert fingerprint(RUN.mesh) != fingerprint(bare) == released_fingerprint(fingerprint(RUN.mesh))
    points = list(nirb.sobol({"a": (0, 1)}, 2))
    assert fingerprint(points) == fingerprint([dict(mu) for mu in points])


class OnMesh:
    def __init__(self, mesh):
        self.mesh = mesh

    def solve(self, mu):
        return nirb.Trajectory(self.mesh, [0], {"u": [mu["a"] * self.mesh.points[:, 0]]})


def test_an_earlier_run_serves_a_solver_whose_mesh_is_now_read_with_regions(tmp_path):
    with Runner(tmp_path) as runner:
        run(runner, OnMesh(with_regions(RUN.mesh, {})), design(1))
    (path,) = tmp_path.glob("*.npz")
    arrays = dict(np.load(path))
    meta = json.loads(arrays["meta"].tobytes())
    del meta["extras"], meta["regions"]  # as the last release wrote it
    np.savez(path, **arrays | {"meta": np.frombuffer(json.dumps(meta).encode(), np.uint8)})
    with Runner(tmp_path) as runner:
        runs = run(runner, OnMesh(RUN.mesh), design(1, 2))
        assert (runs.solved, runs.predates_extras(0), runs.predates_extras(1)) == (1, True, False)
        assert runs[0].mesh.regions == RUN.mesh.regions


PROGRAM = """
import sys, numpy as np
metal, fins, table, end = sys.argv[1:]
t, x = np.loadtxt(table).T
rows = ["time [s],drag [N],state,lift", "0,9,ok,", "0,1,ok,", f"{end},{x[-1]},ok,3"]
open("forces.csv", "w").write("\\n".join(rows))
open("mass.csv", "w").write(f"total\\n{int(fins)}\\n")
u = [[len(metal), np.interp(1, t, x)]]
np.savez("u.npz", times=[7], points=[0, 1], **{"cells.line": [[0, 1]], "point_data.u": u})
"""


def test_a_command_gets_choices_integers_and_loads_and_gives_series():
    words = [sys.executable, "-c", PROGRAM.replace("{end}", "{{end}}"), "{metal}", "{fins}"]
    command = nirb.Command([*words, "{power}", "{power:duration}"], "u.npz", series="*.csv")
    found = command.solve({"metal": "a; $b", "fins": 3, "power": nirb.Signal([0, 2.5], [0, 5])})
    assert found["u"].tolist() == [[5, 2]]
    assert {name: np.transpose(pair).tolist() for name, pair in found.series.items()} == {
        "forces.drag": [[0, 1], [2.5, 5]],
        "forces.lift": [[2.5, 3]],
        "mass": [[7, 3]],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [("step,a\n1,2\n2,3\n", "no column 'time'"), ("t,a\n1,2\n0,3\n", "times must increase")],
)
def test_a_table_without_sound_times_is_refused(tmp_path, text, message):
    from nirb_core.running.external.series_files import read_series

    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(nirb.InputError, match=message):
        read_series(tmp_path / "a.csv", 0)


def test_a_nan_costs_only_its_column_and_a_temperature_is_no_time(tmp_path):
    from nirb_core.running.external.series_files import read_series

    (tmp_path / "a.csv").write_text("t;T;r\n0;1,5;nan\n1;2,5;1\n")
    with pytest.warns(nirb.NirbWarning, match="left out.*'r'"):
        found = read_series(tmp_path / "a.csv", 0)
    assert {name: x.tolist() for name, (_, x) in found.items()} == {"a.T": [1.5, 2.5]}


def test_an_adapter_writes_a_load_in_its_own_syntax():
    command, used = nirb.Command(["-"], "-"), set()
    mu = {"P": nirb.Signal([0, 2], [1, 3]), "p": nirb.Signal([0, 1], [0, 0])}
    text = command.fill("{P} {P:duration:.1f}", mu, "", used=used, load=lambda n, x: f"{n}{x(1)}")
    assert (text, used) == ("P2.0 2.0", {"P"})
    assert len(set(command.fill("{P} {p}", mu, "").lower().split())) == 2
    with pytest.raises(nirb.InputError, match="P is a load"):
        command.fill("{P:.3g}", mu, "")


def test_recorded_runs_are_found_by_their_loads(tmp_path):
    for a in 1, 2:
        nirb.write_result(tmp_path / f"{a}.npz", exact(a))
        (tmp_path / f"{a}.csv").write_text(f"time,power\n0,0\n5,{a}\n")
    (tmp_path / "runs.csv").write_text("power,path\n1.csv,1.npz\n2.csv,2.npz\n")
    files = create("fine", "files", {"table": "runs.csv"}, tmp_path).value
    mu = files.points({"power": nirb.SignalRange(0, 2, duration=5)})[1]
    assert mu == {"power": nirb.Signal([0, 5], [0, 2])}
    np.testing.assert_array_equal(files.solve(mu)["u"], exact(2)["u"])


def test_recorded_runs_are_found_by_choices_and_integers(tmp_path):
    for a in 1, 2:
        nirb.write_result(tmp_path / f"{a}.npz", exact(a))
    (tmp_path / "runs.csv").write_text("metal,fins,path\ntin,3,1.npz\nzinc,3,2.npz\n")
    files = create("fine", "files", {"table": "runs.csv"}, tmp_path).value
    points = files.points({"metal": nirb.Choice(["tin", "zinc"]), "fins": nirb.Integer(2, 8)})
    assert [*map(repr, points[1].values())] == ["'zinc'", "3"]
    np.testing.assert_array_equal(files.solve(points[1])["u"], exact(2)["u"])
    with pytest.raises(nirb.InputError, match="nearest is on line 3: metal=zinc, fins=3"):
        files.solve({"metal": "zinc", "fins": 4})
    with pytest.raises(nirb.InputError, match="line 3: parameter 'metal' must be one of"):
        files.points({"metal": nirb.Choice(["tin"]), "fins": nirb.Integer(2, 8)})
