"""Run the benchmarks named, or all, and write their tables into the manual.

A benchmark is a script of this folder that can be run as a program. Each gets a new process with
one BLAS thread, and one that fails does not stop the others.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

SCRIPTS = {
    path.stem: path
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if path.stem != "run" and 'if __name__ == "__main__":' in path.read_text("utf-8")
}
THREADS = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def main(names):
    if unknown := [name for name in names if name not in SCRIPTS]:
        sys.exit(f"no benchmark {unknown[0]!r}; choose from {', '.join(SCRIPTS)}")
    failed = []
    for name in names or SCRIPTS:
        start = time.monotonic()
        if subprocess.run([sys.executable, SCRIPTS[name]], env=os.environ | THREADS).returncode:
            failed.append(name)
        print(f"{name} took {time.monotonic() - start:.0f} s\n", flush=True)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
