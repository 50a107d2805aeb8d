"""A small process that ends nirb's programs and removes its folders when nirb cannot (`kill -9`).

It reads lines from a pipe: + to watch or - to forget, then a process group's id, or / and a
folder's path in hexadecimal. The pipe closes when nirb ends, however it ends. This file runs as
a script, and imports nothing of nirb's.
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
    watched: set[bytes] = set()

    def end_groups(*_: object) -> None:
        doomed = [int(name) for name in list(watched) if name.isdigit()]
        for group in doomed:
            signal_group(group, signal.SIGTERM)
        time.sleep(GRACE if doomed else 0)
        for group in doomed:
            signal_group(group, signal.SIGKILL)

    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, end_groups)
    if os.fork():  # an orphan outlives a kill of nirb's whole process tree
        os._exit(0)
    for line in sys.stdin.buffer:
        (watched.add if line.startswith(b"+") else watched.discard)(line[1:].strip())
    end_groups()
    for name in watched:
        if name.startswith(b"/"):
            import shutil

            shutil.rmtree(bytes.fromhex(name[1:].decode()), ignore_errors=True)


if __name__ == "__main__":
    _watch()
