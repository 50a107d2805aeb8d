"""A small process that ends nirb's solvers when nirb cannot, as after `kill -9`.

It reads lines from a pipe: a process group's id to watch it, its negative to forget it. The pipe
closes when nirb ends, however it ends. This file runs as a script and imports nothing of nirb's.
"""

import contextlib
import os
import signal
import sys
import time

GRACE = 1.0  # seconds between SIGTERM and SIGKILL: mpirun needs them to end its ranks


def signal_group(group: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _watch() -> None:
    groups: set[int] = set()

    def end_groups(*_: object) -> None:
        doomed = list(groups)
        for group in doomed:
            signal_group(group, signal.SIGTERM)
        time.sleep(GRACE if doomed else 0)
        for group in doomed:
            signal_group(group, signal.SIGKILL)

    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, end_groups)
    if os.fork():  # an orphan outlives a kill of nirb's whole process tree
        os._exit(0)
    for group in map(int, sys.stdin.buffer):
        if group > 0:
            groups.add(group)
        else:
            groups.discard(-group)
    end_groups()


if __name__ == "__main__":
    _watch()
