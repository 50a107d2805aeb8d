"""The distilled Brusselator: its accuracy and speed beside other surrogates, and its posteriors."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path
from unittest import mock

import numpy as np
from pages import STORE, fill, table
from peers import PEERS, PROBE, kriging, rivals
from problems import FINE, PAPER_POINT, SPACE, UNSEEN, medians, model

import nirb_core as nirb
from nirb_core.method.regressions import folded
from nirb_core.protocols.recipes import as_component
from nirb_core.running.runner import Runner

TRIALS, SIGMAS = 10, (0.01, 0.001)
SENSORS = np.array([(x, y) for x in (0.1, 0.5, 0.9) for y in (0.1, 0.5, 0.9)])
STEPS = np.arange(10, 251, 30)


def main():
    two_grid = model("Sobol, 16")
    fast = two_grid.distill(1024, store=STORE, jobs=2)
    with Runner(STORE) as runner:
        runs = runner.run(as_component("fine", FINE), UNSEEN, "fine runs")
        fill("benchmarks.md", "distilled", f"{beside_peers(two_grid, fast)}\n\n{batches(fast)}")
        fill("benchmarks.md", "distilled-bands", bands(two_grid, fast, runs))
        fill("benchmarks.md", "posteriors", posteriors(fast, runs))
    fill("benchmarks.md", "start-up", start_up(fast))


def beside_peers(two_grid, fast):
    found, row = [], np.array([*PAPER_POINT.values()])
    for label, ours in ("nirb, distilled", fast), ("nirb, with a coarse run", two_grid):
        result = nirb.validate(ours, FINE, UNSEEN, store=STORE)
        probe = functools.partial(ours.function("u1@{},{}".format(*PROBE)), row)
        whole = functools.partial(ours.predict, PAPER_POINT)
        found.append((label, [result.median.h1, result.worst.h1], whole, probe))
    found += rivals(two_grid.points, {**PEERS, "SMT, kriging": kriging})
    works = [work for *_, whole, probe in found for work in (whole, probe)]
    calls = 50  # in a row, as an optimiser makes them
    loops = [functools.partial(timeit.timeit, work, number=calls) for work in works]
    solve, *seconds = medians(lambda: FINE.solve(PAPER_POINT), *loops, rounds=15)
    rows = []
    for (label, errors, *_), (whole, probe) in zip(
        found, np.reshape(seconds, (-1, 2)) / calls, strict=True
    ):
        times = [f"{1e3 * whole:.2f}", f"{1e6 * probe:,.0f}", f"{solve / probe:,.0f}"]
        rows.append([label, *(f"{e:.1e}" for e in errors), *times])
    header = [
        "Method",
        "Median",
        "Worst",
        "All coefficients, ms",
        "Probe, µs",
        "Fine solve / probe",
    ]
    return table(header, rows)


def batches(fast):
    X, probe = SPACE.encode(nirb.sobol(SPACE, 10_000, seed=2)), "u1@{},{}".format(*PROBE)

    def work(f, compiled, points, calls):
        with contextlib.nullcontext() if compiled else mock.patch.object(folded, "_loops", bool):
            for _ in range(calls):
                f(points)

    every, last = fast.function(probe), fast.function(probe, "last")
    cases = [(every, X[0], 10_000), (every, X, 1), (last, X, 1)]
    works = [functools.partial(work, f, c, *rest) for c in (True, False) for f, *rest in cases]
    solve, *seconds = medians(lambda: FINE.solve(PAPER_POINT), *works, rounds=7)
    rows = zip(["With Numba", "NumPy alone"], np.reshape(seconds, (2, -1)) / len(X), strict=True)
    rows = [[name, *(f"{solve / s:,.0f}" for s in each)] for name, each in rows]
    return table(["Fine solve / probe", "One point", "10,000 points", "At the last time"], rows)


def bands(two_grid, fast, runs):
    rows = []
    for label, ours in ("Distilled", fast), ("With a coarse run", two_grid):
        cases, figures = nirb.validate(ours, FINE, UNSEEN, store=STORE).cases, []
        for k, prediction in enumerate(ours.predict_many(UNSEEN)):
            low, high = prediction.band("u1")
            error, width = np.abs((low + high) / 2 - runs.field(k, "u1")), (high - low) / 2
            ratio = prediction.estimate.h1 / cases[k].rectified.h1
            figures.append([ratio, np.mean(error <= width), width.mean(), error.mean()])
        ratio, covered, width, error = np.transpose(figures)
        spread = f"{ratio.min():.2f} to {ratio.max():.1f}"
        rows.append([label, spread, f"{covered.mean():.0%}", f"{width.mean() / error.mean():.1f}"])
    return table(
        ["Model", "Estimate / true `h1`", "Within the 95% band", "Half-width / error"], rows
    )


def posteriors(fast, runs):
    nodes = [np.linalg.norm(fast.mesh.points - x, axis=1).argmin() for x in SENSORS]
    field, step, node = (a.ravel() for a in np.meshgrid(["u1", "u2"], STEPS, nodes, indexing="ij"))
    x, y = fast.mesh.points[node].T
    random, rows = np.random.default_rng(0), []
    for sigma in SIGMAS:
        held, widths = [], []
        for k in range(TRIALS):
            true = np.ravel([runs.field(k, name)[np.ix_(STEPS, nodes)] for name in ("u1", "u2")])
            data = {"field": field, "time": fast.times[step], "x": x, "y": y, "sigma": sigma}
            data["value"] = random.normal(true, sigma)
            samples = nirb.calibrate(fast, data, starts=2, posterior=True).samples
            low, high = np.quantile([*samples.values()], [0.05, 0.95], axis=1)
            mu = np.array([*UNSEEN[k].values()])
            held.append((low <= mu) & (mu <= high))
            widths.append((high - low) / 2 / mu)
        cells = zip(np.sum(held, axis=0), np.median(widths, axis=0), strict=True)
        rows.append([sigma, *(f"{n} of {TRIALS} (±{100 * width:.2g}%)" for n, width in cells)])
    return table(["Noise", *SPACE.ranges], rows)


def start_up(fast):
    with tempfile.TemporaryDirectory() as folder:
        fast.save(Path(folder, "fast.nirb"))
        predict = ["-m", "nirb_core", "predict", "fast.nirb"]
        predict += [f"{name}={value}" for name, value in PAPER_POINT.items()]
        commands = {
            '`python -c "import numpy, h5py"`': ["-c", "import numpy, h5py"],
            "`nirb predict`": predict,
            "`nirb predict --probe`": [*predict, "--probe", "u1@{},{}".format(*PROBE)],
            "`nirb predict -o fields.npz` (10 MB)": [*predict, "-o", "fields.npz"],
        }
        # Both sides run from bytecode, as after any installation by pip.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = functools.partial(
            subprocess.run, cwd=folder, env=env, check=True, capture_output=True
        )
        works = [functools.partial(run, [sys.executable, *words]) for words in commands.values()]
        seconds = medians(*works, rounds=9)
    each = zip(commands, seconds, strict=True)
    rows = [[name, f"{1e3 * time:.0f}", f"{time / seconds[0]:.2f}"] for name, time in each]
    return table(["Command", "Start to exit, ms", "Ratio"], rows)


if __name__ == "__main__":
    main()
