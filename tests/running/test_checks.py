"""Failed runs, and runs that disagree with the others."""

import math
import re
import shutil
import tempfile
from pathlib import Path

import meshio
import numpy as np
import pytest
from running.toy import TIMES, Toy, assert_exact, design, exact, run

from nirb_core import (
    Command,
    InputError,
    Mesh,
    NirbWarning,
    SolverError,
    Trajectory,
    grid,
    train,
    write_result,
)
from nirb_core.alignment.time_rules import any_times
from nirb_core.protocols.recipes import as_component, create
from nirb_core.running.runner import Runner
from nirb_core.running.solve import solve_once


@pytest.fixture
def runner():
    with Runner() as runner:
        yield runner


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_a_failure_stops_no_other_run(runner, tmp_path):
    runs = run(runner, Toy(tmp_path), design(-1, -2, 1, 2))
    assert_exact(runs, [1, 2])
    assert runs.failures == [
        ({"a": a}, f"the run at a={a} failed: ZeroDivisionError: diverged") for a in (-1, -2)
    ]


@pytest.mark.parametrize(
    ("solve", "cause"),
    [(lambda mu: None, "returned None"), (lambda mu: mu["b"], "KeyError"), (exit, "SystemExit")],
)
def test_one_solve_names_its_parameters(solve, cause):
    with pytest.raises(SolverError, match=f"a=2 failed: .*{cause}"):
        solve_once(as_component("fine", solve), {"a": 2})


def test_a_fault_in_the_set_up_is_told_once(runner, scratch):
    for solver in create("coarse", "heat_p1", {}, scratch), Command(["no-such", "{a}"], "u.npz"):
        with pytest.raises(SolverError, match="every run fails in the same way") as caught:
            run(runner, solver, design(*range(1, 50)))
        assert str(caught.value).count("the run at") == 1
    assert len(list(scratch.glob("nirb-*/run"))) <= 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [({}, "hold no times"), ({"times": [0, 1], "fields": ["T"]}, "unknown field 'T'")],
)
def test_options_that_suit_no_result_stop_after_two_runs(runner, scratch, options, cause):
    mesh = meshio.Mesh([[0.0, 0, 0], [1, 0, 0]], {"line": [[0, 1]]}, point_data={"u": [1.0, 2]})
    for n in range(2):
        mesh.write(scratch / f"u_{n}.vtu")
    copy = ["cp", *(scratch / f"u_{n}.vtu" for n in range(2)), "."]
    solver = Command([*map(str, copy)], "u_*.vtu", env={"A": "{a}"}, **options)
    with pytest.raises(SolverError, match=f"every run fails in the same way.*{cause}"):
        run(runner, solver, design(*range(1, 20)))
    assert len(list(scratch.glob("nirb-*/run"))) == 2


def test_a_changing_mesh_stops_at_once(runner):
    calls = []

    def solve(mu):
        calls.append(mu["a"])
        return exact(mu["a"], 9 if mu["a"] == 2 else 8)

    with pytest.raises(SolverError, match=r"the mesh must be the same.*a=1 gave.*a=2 gave"):
        run(runner, solve, design(1, 2, 3))
    assert calls == [1, 2]


def test_a_field_in_another_place_fails_its_run_alone(runner):
    odd = Trajectory(exact(2).mesh, TIMES, cell_data={"u": np.ones((5, 8))})
    runs = run(runner, lambda mu: odd if mu["a"] == 1 else exact(mu["a"]), design(1, 2, 3))
    ((_, message),) = runs.failures
    assert re.search(r"a=1 failed: it has u \(cell data\).*a=2 has u \(point data\)", message)
    assert runs.points == design(2, 3)


def test_meshes_match_to_rounding_wherever_they_lie():
    x, cells = np.array([0, 0.3, 1.1]), {"line": [[0, 1], [1, 2]]}
    for origin in 0, 5e4:
        mesh = Mesh(x + origin, cells)
        assert mesh.matches(Mesh((x + origin).astype(np.float32), cells))
        assert mesh.matches(Mesh((x + origin) * (1 + 1e-15), cells))
        assert not mesh.matches(Mesh(x + origin + [0, 1e-4, 0], cells))


@pytest.mark.parametrize("short", [1, 6])
def test_missing_steps_show_the_log_keep_the_folder_and_are_not_reused(tmp_path, scratch, short):
    for a in range(1, 7):
        write_result(tmp_path / f"{a}.npz", exact(a, times=TIMES[: 3 if a == short else 5]))
    script = 'echo "last words of $1"; cp "$0/$1.npz" u.npz'
    solver = Command(["sh", "-c", script, "{study_dir}", "{a}"], "u.npz", study_dir=tmp_path)
    points = design(*range(1, 7))
    with Runner(tmp_path / "store") as runner:
        ((mu, message),) = run(runner, solver, points).failures
        assert mu == {"a": short}
        assert re.search(rf"a={short} failed: it has 3 steps.* has 5 steps", message)
        assert f"last words of {short}" in message
        kept = Path(message.rpartition("kept: ")[2])
        assert list(scratch.glob("*/run/u.npz")) == [kept / "u.npz"]
        shutil.rmtree(kept.parent)

        # Alone, it passes and is stored, as it would be before a kill. In company, it runs again.
        assert run(runner, solver, [mu]).solved == 1
        write_result(tmp_path / f"{short}.npz", exact(short))
        runs = run(runner, solver, points)
    assert_exact(runs, range(1, 7))
    assert runs.solved == 1
    assert not list(scratch.iterdir())


def test_times_may_differ_where_allowed(runner):
    def solve(mu):
        return exact(1, times=TIMES * mu["a"])

    assert run(runner, solve, design(1, 2), any_times).times(1)[-1] == 2
    ((_, message),) = run(runner, solve, design(1, 1 + 1e-7, 2)).failures
    assert "a=2 failed: its step 4 is at t = 2" in message


def test_identical_results_stop_the_runs_early(runner):
    calls = []

    def deaf(mu):
        calls.append(mu["a"])
        return exact(1)

    with pytest.raises(SolverError, match=r"identical, as at a=1 and at a=2.*read 'a'"):
        run(runner, deaf, design(*range(1, 40)))
    assert calls == [1, 2, 39]


def test_some_identical_results_are_a_warning(runner):
    with pytest.warns(NirbWarning, match=r"a=1 and at a=2 are identical"):
        assert len(run(runner, lambda mu: exact(max(mu["a"], 4)), design(1, 2, 3, 4, 5))) == 5
    with pytest.warns(NirbWarning, match=r"Does the solver read 'b'\?"):
        run(runner, lambda mu: exact(mu["a"]), grid({"a": [1, 2], "b": [1, 2, 3]}))


def test_a_stream_batches_and_finds_the_point_that_fails(runner, tmp_path):
    class Many(Toy):
        def solve_many(self, mus):
            sizes.append(len(mus))
            return [exact(math.sqrt(mu["a"])) for mu in mus]

    sizes, points = [], design(*range(1290), -1, 4)
    answers = dict(runner.stream(as_component("coarse", Many(tmp_path)), points))
    assert (sizes, sorted(answers)) == ([1024, 267], list(range(1292)))
    assert [k for k in answers if isinstance(answers[k], SolverError)] == [1290]
    np.testing.assert_array_equal(answers[9]["u"], exact(3)["u"])


@pytest.mark.parametrize(
    "options", [{"jobs": 0}, {"jobs": 1.5}, {"jobs": 2, "executor": "x"}, {"executor": 3}]
)
def test_unusable_options_are_refused(options):
    with pytest.raises(InputError, match=r"jobs|executor"):
        Runner(**options)


@pytest.mark.parametrize(("results", "runs"), [("U.npz", 2), ("final.vtu", 5)])
def test_results_that_just_misses_a_file_stops_the_campaign(tmp_path, monkeypatch, results, runs):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    solver = Command([["touch", "u.npz"], ["true", "{a}"]], results)
    with pytest.raises(SolverError, match=r"holds nirb\.log, u\.npz"):
        train(solver, solver, design(1, 2, 3, 4, 5))
    assert len(list(tmp_path.glob("nirb-*/run"))) == runs
