"""Memory, time and the model's size on large meshes in 3-D; and the cost of several fields."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import attrs
import numpy as np
from pages import STORE, fill, table
from transfer import peak_bytes

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"speed": (0.2, 0.6), "rate": (0.5, 2)})
# Nodes along an edge, runs, steps, fields, the method, and what is done.
CASES = [
    (46, 16, 20, 1, "auto", "train"),
    (100, 16, 20, 1, "auto", "train"),
    (100, 16, 20, 1, "auto", "validate"),
    (100, 16, 20, 1, "auto", "report"),
    (59, 8, 11, 1, "basis", "train"),
    (59, 8, 11, 1, "coarse", "train"),
    (59, 8, 11, 1, "network", "train"),
    (59, 8, 11, 1, "parameters", "train"),
    (59, 8, 11, 1, "local", "train"),
    (59, 8, 11, 1, "local", "distill"),
    (15, 16, 20, 1, "auto", "train"),
    (15, 16, 20, 6, "auto", "train"),
    (15, 16, 20, 6, "basis,parameters", "train"),
]


@attrs.frozen
class Wave:
    """Smooth waves that cross a cube and decay. A `lag` spoils them as a coarse solver would."""

    nodes: int
    steps: int
    fields: int
    lag: float = 0.0

    def solve(self, mu):
        mesh = nirb.Mesh.grid(*[np.linspace(0, 1, self.nodes)] * 3)
        (x, y, z), times = mesh.points.T, np.linspace(0, 1, self.steps)
        speed, rate = mu["speed"] * (1 + self.lag), mu["rate"] * (1 + self.lag)
        data = {}
        for f in range(self.fields):
            r2 = ((x - 0.2 - speed * t) ** 2 + (y - 0.1 * f - 0.3) ** 2 + z**2 for t in times)
            data[f"u{f}"] = [np.exp(-rate * t - 6 * r) for t, r in zip(times, r2, strict=True)]
        return nirb.Trajectory(mesh, times, data)


def main():
    STORE.mkdir(exist_ok=True)
    rows = []
    with tempfile.TemporaryDirectory(dir=STORE) as folder:  # on disk, where /tmp may not be
        for nodes, runs, steps, fields, method, work in CASES:
            words = [folder, nodes, runs, steps, fields, method, work]
            output = subprocess.check_output([sys.executable, __file__, *map(str, words)])
            chosen, seconds, peak, size = json.loads(output)
            sizes = 8e-6 * nodes**3 * runs * steps * fields, size / 1e6, peak / 1e6
            what = f"{nodes**3:,}", f"{runs} × {steps} × {fields}", f"{work}, {method}", chosen
            rows.append([*what, *(f"{x:,.0f}" for x in sizes), f"{seconds:.1f}"])
            print(*rows[-1], flush=True)
    header = ["Nodes", "Runs × steps × fields", "Work", "Chosen", "Fine runs, MB", "Model, MB"]
    fill("benchmarks.md", "scale", table([*header, "Peak, MB", "CPU, s"], rows))


def _measure(folder, nodes, runs, steps, fields, method, work):
    """The time leaves out the solves: a first training has stored them."""
    fine, coarse = Wave(int(nodes), int(steps), int(fields)), Wave(8, int(steps), int(fields), 0.1)
    path, points = Path(folder, "model.nirb"), nirb.sobol(SPACE, int(runs))
    if work != "train":  # on the model of the case before
        model, start = nirb.load(path, coarse=coarse), time.process_time()
        if work == "validate":
            nirb.validate(model, fine, nirb.sobol(SPACE, 2, seed=3), store=folder)
        elif work == "report":
            nirb.report(model, path.with_suffix(".html"))
        else:
            model = model.distill(128)
    else:
        from nirb_core.protocols.recipes import as_component
        from nirb_core.running.runner import Runner

        with Runner(folder) as runner:
            runner.run(as_component("fine", fine), points, "fine runs")
        start, methods = time.process_time(), method.split(",") if "," in method else method
        model = nirb.train(fine, coarse, points, method=methods, store=folder)
    seconds = time.process_time() - start
    model.save(path := path.with_stem("fast") if work != "train" else path)
    chosen = " + ".join(sorted({m for used in model.verdict.methods.values() for m in used}))
    return chosen, seconds, peak_bytes(), path.stat().st_size


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:]))) if sys.argv[1:] else main()
