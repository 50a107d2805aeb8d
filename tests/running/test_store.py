import errno
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from running.toy import Toy, assert_exact, design, exact, run

from nirb_core import Command, InputError, NirbError, NirbWarning, Trajectory, read_result
from nirb_core.cli.main import main
from nirb_core.protocols.recipes import create
from nirb_core.running.runner import Runner
from nirb_core.running.store.entry import (
    DamagedError,
    read_field,
    read_mesh,
    read_summary,
    write_entry,
)
from nirb_core.running.store.folder import RunStore
from nirb_core.running.store.keys import solver_key
from nirb_core.running.store.locks import claim

FIXTURE = Path(__file__).parents[1] / "fixtures/store-1"


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path / "journal")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "mes calculs é" / ".nirb"


def solved(store, solver, points):
    with Runner(store) as runner:
        runs = run(runner, solver, points)
    assert not runs.failures
    return runs.solved


def test_runs_are_solved_once_and_come_back_in_order(store, toy):
    assert solved(store, toy, design(1, 2, 1)) == 2
    with Runner(store) as runner:
        runs = run(runner, toy, design(3, 2, 1, 2))
    assert_exact(runs, [3, 2, 1, 2])
    assert_exact(runs.take([2, 0]), [1, 3])
    assert (runs.solved, toy.solved()) == (1, [1, 2, 3])
    assert runs.shapes == {"u": ("point", (9,))}
    entries = RunStore(store).entries()
    assert [(e.solver, e.mu, e.damaged) for e in entries] == [
        ("Toy", mu, False) for mu in design(1, 2, 3)
    ]
    assert runs.seconds[2] == entries[0].seconds > 0
    np.testing.assert_array_equal(read_result(entries[0].path)["u"], exact(1)["u"])
    assert (store / ".gitignore").read_text() == "*\n"


def test_a_field_held_both_ways_and_a_vector_are_kept():
    def solve(mu):
        u, cells = exact(mu["a"]), np.full((5, 8, 2), mu["a"])
        return Trajectory(u.mesh, u.times, {"u": u["u"], "é/v.npy": u["u"]}, {"u": cells})

    with Runner() as runner:
        runs = run(runner, solve, design(2))
        assert runs.shapes == {"u": ("cell", (8, 2)), "é/v.npy": ("point", (9,))}
        assert (runs.field(0, "u") == 2).all()
        np.testing.assert_array_equal(runs[0].point_data["u"], exact(2)["u"])
    with pytest.raises(NirbError, match="runner has ended"):
        runs.field(0, "u")


def test_no_flipped_byte_and_no_truncation_changes_what_is_read(tmp_path):
    path, truth = tmp_path / "entry.npz", exact(2, 2, np.arange(2.0))
    write_entry(path, truth, "toy", {"a": 2}, 1.5)
    sound, meta = path.read_bytes(), read_summary(path, verify=True).meta
    flips = [sound[:n] + bytes([byte ^ 4]) + sound[n + 1 :] for n, byte in enumerate(sound)]
    noticed = 0
    for content in flips + [sound[:n] for n in range(0, len(sound), 7)]:
        path.write_bytes(content)
        try:
            entry = read_summary(path, verify=True)
        except DamagedError:
            noticed += 1
            continue
        assert (entry.meta, entry.times.tolist()) == (meta, [0, 1])
        assert read_mesh(entry).matches(truth.mesh)
        np.testing.assert_array_equal(read_field(path, "point", "u"), truth["u"])
    assert noticed > len(sound) / 2


def flip(path, a):
    content = bytearray(path.read_bytes())
    content[content.index(exact(a)["u"].tobytes()) + 8] ^= 1
    path.write_bytes(content)


def test_damaged_entries_are_shown_and_solved_again(store, toy, caplog):
    solved(store, toy, design(1, 2, 3, 4))
    one, two, three, four = (entry.path for entry in RunStore(store).entries())
    flip(one, 1)
    os.truncate(two, 0)
    shutil.copy(four, three)
    assert [e.solver for e in RunStore(store).entries() if e.damaged] == ["Toy"] * 3
    with Runner(store) as runner:
        runs = run(runner, toy, design(1, 2, 3, 4))
        assert toy.solved() == [1, 1, 2, 2, 3, 3, 4]
        flip(four, 4)  # found only on reading
        assert_exact(runs, [1, 2, 3, 4])
    assert caplog.text.count("is damaged") == 4


def test_a_full_disk_loses_nothing_stored(store, toy, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    solved(store, toy, design(1))
    with monkeypatch.context() as patch, Runner(store) as runner:
        patch.setattr(os, "fsync", full)
        with pytest.raises(NirbError, match=r"No space left.*stored so far are safe"):
            run(runner, toy, design(1, 2, 3))
    assert not list(store.glob(".*.tmp"))
    assert solved(store, toy, design(1, 2, 3)) == 2


def test_ctrl_c_waits_for_a_finished_run_to_be_stored(store, toy, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solved(store, toy, design(1, 2))
    finally:
        signal.signal(signal.SIGINT, before)
    assert [entry.mu for entry in RunStore(store).entries()] == design(1)


def test_only_nirbs_own_idle_files_are_removed(tmp_path, toy):
    (store := tmp_path / "mine").mkdir()
    mine = [store / name for name in ("u.npz", ".notes.tmp", "a.lock")]
    for path in mine:
        path.touch()
    solved(store, toy, design(1, 2))
    solved(store, lambda mu: exact(mu["a"]), design(1))
    one, two = (e.path for e in RunStore(store).entries() if e.solver == "Toy")
    dead, live = (store / f".{path.name}.0123abcd.tmp" for path in (one, two))
    dead.touch()
    live.touch()
    lock = claim(two)
    solved(store, toy, design(1))
    assert (dead.exists(), live.exists()) == (False, True)
    lock.release()
    left = []
    for only in ["--solver", "other"], ["--solver", "Toy"], []:
        CliRunner().invoke(main, ["store", str(store), "--clear", *only], catch_exceptions=False)
        left.append(len(RunStore(store).entries()))
    assert left == [3, 1, 0]
    assert sorted(store.iterdir()) == sorted(mine)
    with pytest.raises(InputError, match="not a folder"):
        Runner(mine[0])


def test_keys_follow_what_decides_the_result(tmp_path):
    def key(kind="fine", name="command", **options):
        base = {"run": ["a", "{k}"], "results": "u.npz"} if name == "command" else {}
        return solver_key(create(kind, name, base | options, tmp_path))

    assert key() == key(timeout=5) == key(fields=None) != key(fields=["u"])
    assert key(env={"A": 1, "B": 2}) == key(env={"B": 2, "A": 1})
    assert key("fine", "heat_p1") != key("coarse", "heat_p1")

    def solve(mu):
        return exact(mu["a"] + mu["b"])

    assert solved(tmp_path / "s", solve, [{"a": 1, "b": 0.5}]) == 1
    assert solved(tmp_path / "s", solve, [{"b": 0.5, "a": 1.0}]) == 0
    assert solved(tmp_path / "s", solve, [{"a": 1, "b": np.nextafter(0.5, 1)}]) == 1


def test_the_first_formats_store_opens_and_its_keys_hit(tmp_path):
    """The fixture is never made again: a change that fails here discards users' runs."""
    study = shutil.copytree(FIXTURE, tmp_path / "moved")
    copier = {"run": ["cp", "{study_dir}/runs/{a}.npz", "u.npz"], "results": "u.npz"}
    copier = create("fine", "command", copier | {"depends": ["runs"]}, study)
    with Runner(study / "store") as runner:
        runs = run(runner, copier, design(1, 2))
        heat = run(runner, create("coarse", "heat_p1", {"cells": 2}, study), [{"mu": 0.5}])
    assert (runs.solved, heat.solved, heat[0]["u"].shape) == (0, 0, (11, 9))
    np.testing.assert_array_equal(runs[1]["u"], read_result(study / "runs/2.npz")["u"])
    (study / "runs/notes.txt").write_text("a new input")
    assert solved(study / "store", copier, design(1, 2)) == 2


def test_runs_made_after_an_input_was_edited_are_not_filed_under_its_old_content(store, tmp_path):
    script, ready = tmp_path / "solve.sh", FIXTURE / "runs"
    script.write_text(first := f'cp "{ready}/$1.npz" u.npz; [ $1 = 1 ] || echo >> "$0"; exit\n')
    solver = Command(["sh", "{study_dir}/solve.sh", "{a}"], "u.npz", study_dir=tmp_path)
    with Runner(store) as runner, pytest.warns(NirbWarning, match="solve.sh changed"):
        assert len(list(run(runner, solver, design(1, 2)))) == 2
    script.write_text(first)
    assert [entry.mu for entry in RunStore(store).entries()] == design(1)
    assert solved(store, solver, design(1)) == 0
