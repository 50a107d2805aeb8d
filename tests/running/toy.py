"""A solver with a closed form, which keeps a journal and misbehaves on request."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import psutil

from nirb_core import Mesh, Trajectory
from nirb_core.alignment.time_rules import one_grid
from nirb_core.protocols.recipes import as_component

TIMES = np.linspace(0, 1, 5)


def exact(a, n=8, times=TIMES):
    x = np.linspace(0, 1, n + 1)
    mesh = Mesh(x, {"line": np.column_stack([np.arange(n), np.arange(n) + 1])})
    return Trajectory(mesh, times, {"u": np.exp(-a * times[:, None]) * np.sin(a * x + 1 / n)})


class Toy:
    """A file `crash-A` in `folder` kills the run at A once, `crash-A-always` each time; the run
    waits while there is a file `hold-A`. After `slow-A`, its process's disk is slow.
    These files are no part of its key.
    """

    def __init__(self, folder, n=8):
        self.folder, self.n = str(folder), n
        Path(folder).mkdir(exist_ok=True)

    def solve(self, mu):
        folder, a = Path(self.folder), mu["a"]
        self.note("began", a)
        while (folder / f"hold-{a:g}").exists():
            time.sleep(0.01)
        for order in *folder.glob(f"crash-{a:g}"), *folder.glob(f"crash-{a:g}-always"):
            if not order.name.endswith("always"):
                order.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        if a < 0:
            raise ZeroDivisionError("diverged")
        if (slow := folder / f"slow-{a:g}").exists():
            slow.unlink()
            os.fsync = lambda _: (self.note("flushing", a), time.sleep(1))
        self.note("ended", a)
        return exact(a, self.n)

    def note(self, event, a):
        with Path(self.folder, event).open("a") as file:
            file.write(f"{a:g} {os.getpid()}\n")

    def journal(self, event):
        path = Path(self.folder, event)
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [(float(a), int(pid)) for a, pid in map(str.split, lines)]

    def solved(self):
        return sorted(a for a, _ in self.journal("ended"))

    def order(self, name):
        (path := Path(self.folder, name)).touch()
        return path

    def holder(self, a):
        """The process that is solving at `a`, once there is one."""
        wait_until(lambda: a in dict(self.journal("began")))
        return dict(self.journal("began"))[a]


def design(*values):
    return [{"a": float(a)} for a in values]


def run(runner, solver, points, times=one_grid):
    return runner.run(as_component("fine", solver), points, "fine runs", times=times)


def assert_exact(runs, values):
    assert runs.points == design(*values)
    for found, a in zip(runs, values, strict=True):
        np.testing.assert_array_equal(found["u"], exact(a)["u"])


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
