"""However a training is disturbed, it ends with the same model and repeats no stored run."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from running.toy import Toy, alive, design, exact, wait_until

from nirb_core import NirbWarning, SolverError, train
from nirb_core.running.store.folder import RunStore

VALUES = [1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75]
SCRIPT = f"""
import os, resource, signal, sys
import numpy as np
from nirb_core import POD, Command, NirbError, train
from running.toy import Toy, design, exact

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

signal.signal(signal.SIGINT, signal.default_int_handler)
jobs, fault = int(sys.argv[1]), sys.argv[2]
if fault == "writing":
    os.fsync = die
if fault == "reducing":
    POD.build = die
if fault == "disk":
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
try:
    fine, coarse = Toy("fine", 32), Toy("coarse")
    model = train(fine, coarse, design(*{VALUES}), basis=POD(), store="store", jobs=jobs)
except (NirbError, KeyboardInterrupt) as error:
    sys.exit(repr(error))
prediction = model.predict({{"a": 2.1}}, coarse_result=exact(2.1))
np.save(f"{{os.getpid()}}.npy", prediction.trajectory()["u"])
"""


@pytest.fixture(scope="module")
def undisturbed():
    fine, coarse = (lambda mu: exact(mu["a"], 32)), (lambda mu: exact(mu["a"]))
    return train(fine, coarse, design(*VALUES), basis="pod").predict({"a": 2.1}).trajectory()["u"]


class Site:
    """A folder in which the script is started again and again."""

    def __init__(self, folder, expected):
        self.folder, self.expected, self.processes = folder, expected, []
        self.fine, self.coarse = Toy(folder / "fine"), Toy(folder / "coarse")
        self.store = RunStore(folder / "store")

    def start(self, jobs=1, fault="none", script=SCRIPT):
        process = subprocess.Popen(
            [sys.executable, "-c", script, str(jobs), fault],
            cwd=self.folder,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.processes.append(process)
        return process

    def finish(self, process, twice=()):
        errors = process.communicate(timeout=120)[1]
        assert process.returncode == 0, errors
        found = np.load(self.folder / f"{process.pid}.npy")
        np.testing.assert_allclose(found, self.expected, rtol=0, atol=1e-12)
        assert (self.fine.solved(), self.coarse.solved()) == (sorted([*VALUES, *twice]), VALUES)
        assert not list(self.store.folder.glob(".*.tmp"))


@pytest.fixture
def site(tmp_path, undisturbed):
    yield (site := Site(tmp_path, undisturbed))
    for process in site.processes:
        process.kill()
        process.communicate()


def test_kills_at_every_stage(site):
    site.coarse.order("crash-1.5")
    site.fine.order("crash-1.75")
    for fault, stored in ("none", 2), ("none", 11), ("writing", 11), ("reducing", 16):
        assert site.start(fault=fault).wait(120) == -signal.SIGKILL
        assert [entry.damaged for entry in site.store.entries()] == [False] * stored
    site.finish(site.start(), twice=[1.75])  # it was killed before it was on disk


@pytest.mark.parametrize("how", ["kill -9", "Ctrl-C"])
def test_workers_end_with_the_training(site, how):
    holds = [site.fine.order(f"hold-{a}") for a in (1.5, 2)]
    process = site.start(jobs=2)
    workers = [site.fine.holder(a) for a in (1.5, 2)]
    if how == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=60)[1] == "KeyboardInterrupt()\n"
    else:
        process.kill()
    wait_until(lambda: not any(map(alive, workers)))
    for hold in holds:
        hold.unlink()
    site.finish(site.start())


def test_ctrl_c_lets_a_finished_run_reach_the_disk(site):
    hold = site.fine.order("hold-1")
    site.fine.order("slow-1.25")
    process = site.start(jobs=2)
    wait_until(lambda: site.fine.journal("flushing"))
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=60)[1] == "KeyboardInterrupt()\n"
    hold.unlink()
    site.finish(site.start())


def test_ctrl_c_ends_the_programs_that_workers_run_and_removes_their_folders(site):
    command = ["sh", "-c", f'echo "$0 $$" >> "{site.fine.folder}/began"; exec sleep 600', "{a}"]
    script = SCRIPT.replace('Toy("coarse")', f"Command({command}, 'u.npz')")
    process = site.start(jobs=2, script=script)
    programs = [site.fine.holder(a) for a in VALUES[:2]]
    folders = [Path(psutil.Process(pid).cwd()) for pid in programs]
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=60)[1] == "KeyboardInterrupt()\n"
    assert not any(map(alive, programs))
    assert not any(folder.exists() for folder in folders)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_killed_training_leaves_no_folder(site, monkeypatch, jobs):
    (scratch := site.folder / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    command = ["sh", "-c", f'echo "$0 $$" >> "{site.fine.folder}/began"; exec sleep 600', "{a}"]
    script = SCRIPT.replace('Toy("coarse")', f"Command({command}, 'u.npz')")
    process = site.start(jobs=jobs, script=script.replace('store="store", ', ""))
    for a in VALUES[:jobs]:
        site.fine.holder(a)
    assert len(list(scratch.glob("nirb-*"))) > jobs
    os.killpg(process.pid, signal.SIGKILL)
    wait_until(lambda: not list(scratch.glob("nirb-*")))


def test_a_full_disk_then_truncated_entries_then_crashing_workers(site):
    assert "cannot store a run" in site.start(fault="disk").communicate(timeout=120)[1]
    assert len(site.store.entries()) == 8  # the coarse runs are small enough
    site.finish(site.start(), twice=[1])
    for entry in site.store.entries():
        if entry.bytes > 3000 and entry.mu["a"] in (2, 2.5):
            os.truncate(entry.path, entry.bytes // 2)
    crash = site.fine.order("crash-2.5")
    site.finish(site.start(jobs=2), twice=[1, 2, 2.5])
    assert not crash.exists()


def test_two_trainings_share_the_work(site):
    hold = site.fine.order("hold-1")
    first = site.start()
    assert site.fine.holder(1) == first.pid
    second = site.start()
    wait_until(lambda: site.fine.solved() == VALUES[1:])  # it skips the run that is taken
    hold.unlink()
    site.finish(first)
    site.finish(second)


def test_a_failing_parameter_is_listed_and_costs_no_other_run(tmp_path):
    fine, points = Toy(tmp_path / "fine", 32), design(-1, *VALUES)
    with pytest.raises(SolverError, match=r"(?s)1 of 9 runs failed.*a=-1.*diverged"):
        train(fine, lambda mu: exact(mu["a"]), points, store=tmp_path / "store")
    with pytest.warns(NirbWarning, match="a=-1"):
        model = train(
            fine, lambda mu: exact(mu["a"]), points, store=tmp_path / "store", skip_failed=True
        )
    assert (list(model.points), fine.solved()) == (design(*VALUES), VALUES)
