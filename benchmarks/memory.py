"""Training's peak memory and time on 4 GB of fine runs, and on a tenth of the runs or the nodes."""

import json
import subprocess
import sys
import tempfile
import time

import attrs
import numpy as np
from grids import grid
from pages import STORE, fill, table
from transfer import peak_bytes

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"speed": (0.2, 0.6), "width": (0.1, 0.2)})
STEPS = 50


@attrs.frozen
class Blob:
    """A spot that crosses the square and spreads: cheap to make, and slow to compress."""

    divisions: int
    smear: float = 0.0

    def solve(self, mu):
        mesh, times = grid("triangle", self.divisions), np.linspace(0, 1, STEPS)
        x, y = mesh.points.T.copy()
        u = np.empty((STEPS, len(x)))
        for t, row in zip(times, u, strict=True):
            r2 = (x - 0.2 - mu["speed"] * t) ** 2 + (y - 0.5 - 0.2 * np.sin(3 * t)) ** 2
            row[:] = np.exp(-r2 / (mu["width"] ** 2 + (0.01 + self.smear) * t))
        return nirb.Trajectory(mesh, times, {"u": u})


def main():
    sizes = [(40, 499, "auto"), (4, 499, "auto"), (40, 157, "auto"), (40, 499, "local")]
    results = [
        json.loads(subprocess.check_output([sys.executable, __file__, *map(str, size)]))
        for size in sizes
    ]
    rows = [
        [
            runs,
            f"{(d + 1) ** 2:,}",
            f"{8e-9 * runs * STEPS * (d + 1) ** 2:.1f}",
            methods,
            f"{peak / 1e9:.2f}",
            f"{seconds:.1f}",
            f"{results[0][0] / seconds:.1f}",
        ]
        for (runs, d, _), (seconds, peak, methods) in zip(sizes, results, strict=True)
    ]
    header = [
        "Runs",
        "Nodes",
        "Fine runs, GB",
        "Chosen",
        "Peak memory, GB",
        "Seconds",
        "First row / this",
    ]
    fill("benchmarks.md", "memory", table(header, rows))


def _train(runs, divisions, method):
    STORE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=STORE) as store:  # on disk, where /tmp may not be
        start = time.perf_counter()
        solvers, points = (Blob(int(divisions)), Blob(20, 0.003)), nirb.sobol(SPACE, int(runs))
        model = nirb.train(*solvers, points, method=method, store=store)
        model.save(f"{store}/model.nirb")
        return time.perf_counter() - start, peak_bytes(), " + ".join(model.verdict.methods["u"])


if __name__ == "__main__":
    print(json.dumps(_train(*sys.argv[1:]))) if sys.argv[1:] else main()
