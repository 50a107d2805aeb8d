"""A store that several users and hosts share."""

import os
import platform
import subprocess
import sys
import time

import pytest
from running.toy import Toy, design, run, wait_until

from nirb_core.running.runner import Runner
from nirb_core.running.store import locks
from nirb_core.running.store.folder import RunStore


@pytest.fixture
def entry(tmp_path):
    return tmp_path / "u.npz"


def leave(entry, text, age=0):
    (lock := entry.with_name(f".{entry.name}.lock")).write_text(text)
    os.utime(lock, (time.time() - age,) * 2)
    return lock


def test_a_silent_host_is_waited_for_openly_and_not_for_ever(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(locks, "SILENCE", 0.3)
    toy, store = Toy(tmp_path / "journal"), RunStore(tmp_path / "store")
    for _ in range(2):
        with Runner(store.folder) as runner:
            assert run(runner, toy, design(1)).solved == 1
        store.remove(entries := store.entries())
        leave(entries[0].path, "1\nanother-host\n")
    assert caplog.text.count("waiting for another training (process 1 on another-host)") == 1


def test_a_host_that_touches_its_lock_keeps_it(entry, monkeypatch):
    monkeypatch.setattr(locks, "SILENCE", 0.05)
    for age in 30, 20, 10:
        leave(entry, "1\nanother-host\n", age)
        assert locks.claim(entry) is None
        time.sleep(0.06)
    locks.claim(entry).release()


def test_a_holder_touches_its_lock(entry):
    held = locks.claim(entry)
    (lock,) = entry.parent.iterdir()
    os.utime(lock, (0, 0))
    wait_until(lambda: lock.stat().st_mtime > 0)
    assert locks.claim(entry) is None
    held.release()
    assert not lock.exists()


def test_a_lock_whose_holder_is_surely_gone_is_taken_at_once(entry):
    (dead := subprocess.Popen(["true"])).wait()
    here = platform.node()
    left = [
        (f"{dead.pid}\n{here}\n", 0),
        (f"{os.getpid()}\n{here}\n", 0),
        (f"{10**30}\n{here}\n", 0),
    ]
    for text, age in [*left, ("", 5), ("1\nanother-host\n", 3600), ("\0?", 3600)]:
        leave(entry, text, age)
        locks.claim(entry).release()
        assert not list(entry.parent.iterdir())


SECOND_USER = """
import os, pathlib, psutil
from nirb_core.running.store.locks import claim
os.setuid(65534)
claim(pathlib.Path("u.npz")).release()
"""


@pytest.mark.skipif(os.name != "posix" or os.getuid() != 0, reason="only root can be another user")
@pytest.mark.parametrize("mode", [0o777, 0o1777])
def test_a_second_user_is_not_stopped_by_the_first_ones_lock(entry, mode):
    leave(entry, "", 60).chmod(0o600)
    entry.parent.chmod(mode)
    subprocess.run([sys.executable, "-c", SECOND_USER], cwd=entry.parent, check=True, timeout=60)
