"""However a run ends, no process of it stays behind."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from nirb_core import Command, SolverError

# The solver and its child ignore SIGTERM and SIGINT. Each leaves a file named after its id.
STUBBORN = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
child = os.fork() == 0
if child and sys.argv[2] == "escape":
    os.setsid()
open("%s/%d.pid" % (sys.argv[1], os.getpid()), "w").close()
while sys.argv[2] == "leave" and not child:
    if sum(name.endswith(".pid") for name in os.listdir(sys.argv[1])) == 2:
        sys.exit()
time.sleep(120)
"""
HOST = """
import os, signal, sys, threading
from nirb_core.running.external.process import run_program
signal.signal(signal.SIGINT, signal.default_int_handler)
def run():
    run_program(sys.argv[2:], "/", os.environ, sys.stdout.buffer, None)
if sys.argv[1] == "thread":
    threading.Thread(target=run).start()
else:
    run()
"""


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def running(folder):
    found = []
    for path in folder.glob("*.pid"):
        with contextlib.suppress(psutil.Error):
            if str(folder) in (process := psutil.Process(int(path.stem))).cmdline():
                found.append(process)
    return found


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield tmp_path
    for process in running(tmp_path):
        process.kill()


def stubborn(folder, mode):
    return [sys.executable, "-S", "-c", STUBBORN, str(folder), mode]


@pytest.mark.parametrize(
    ("mode", "timeout", "message"),
    [("stay", 1, "timed out"), ("escape", 1, "timed out"), ("leave", None, "u.npz")],
)
def test_children_end_with_the_run(folder, mode, timeout, message):
    with pytest.raises(SolverError, match=message):
        Command(stubborn(folder, mode), "u.npz", timeout=timeout, env={"K": "{k}"}).solve({"k": 1})
    assert len(list(folder.glob("*.pid"))) == 2
    wait_until(lambda: not running(folder))


def test_the_time_out_covers_all_steps(folder):
    with pytest.raises(SolverError, match="timed out"):
        Command([["sleep", "{k}"]] * 5, "u.npz", timeout=0.5).solve({"k": 0.2})


@pytest.mark.parametrize(
    ("where", "send", "number"),
    [
        ("main", os.kill, signal.SIGINT),
        ("main", os.kill, signal.SIGTERM),
        ("main", os.killpg, signal.SIGKILL),
        ("thread", os.killpg, signal.SIGINT),
    ],
)
def test_children_end_with_nirb(folder, where, send, number):
    arguments = [sys.executable, "-c", HOST, where, *stubborn(folder, "stay")]
    with subprocess.Popen(arguments, start_new_session=True, stderr=subprocess.DEVNULL) as host:
        try:
            wait_until(lambda: len(running(folder)) == 2)
            wait_until(lambda: not psutil.Process(host.pid).children()[1:])  # watchdogs are up
            send(host.pid, number)
            wait_until(lambda: not running(folder))
            host.wait(30)
        finally:
            host.kill()
