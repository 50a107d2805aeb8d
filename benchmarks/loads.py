"""Loads of unseen shapes: errors, estimates, stepping, sensors, the FMU, and the cost of a step."""

import sys
import tempfile
import time
from pathlib import Path

import fmpy
import numpy as np
from fmpy.validation import validate_fmu
from load_problems import PROBLEMS, Chips, new_points
from pages import STORE, fill, table

import nirb_core as nirb

OUTPUTS = {"probe": "at(T, 0.3, 0.35)", "bulk": "mean(T)"}
SENSORS = [(0.3, 0.4), (0.7, 0.6), (0.5, 0.1)]
COMPILER = "cc" if "--cc" in sys.argv else None


def held(kind, mu, offset=0.0):
    """Each load held for a second at a time. From t = 100 the first has the relative `offset`."""
    t, loads = np.arange(301.0), {}
    for k, (name, (low, high)) in enumerate(kind.loads.items()):
        x = mu[name](t[:-1])
        x = np.clip(x + (k == 0) * (t[:-1] >= 100) * offset * (high - low), low, high)
        loads[name] = nirb.Signal(np.column_stack([t[:-1] + 1e-9, t[1:]]).ravel(), x.repeat(2))
    return mu | loads


def accuracy(model, fine, points, runs):
    def size(u):
        return np.sqrt(np.einsum("tn,nt->t", u, fine.K @ u.T).max())

    predictions = model.predict_many(points)
    pairs = zip(predictions, runs, strict=True)
    errors = np.array([size(p.trajectory()["T"] - u) / size(u) for p, u in pairs])
    ratios = np.array([p.estimate.h1 for p in predictions]) / errors
    honest = np.count_nonzero((ratios > 1 / 3) & (ratios < 3))
    return f"{np.median(errors):.1e} / {errors.max():.1e}", f"{honest} of {len(errors)}"


def constants(kind, mu):
    return {name: mu[name] for name in kind.box}


def at(kind, mu, t):
    return {name: mu[name](t) for name in kind.loads}


def fmu_errors(kind, model, fine, mu):
    """Against the fine solver, and against the stepper."""
    t, run = np.arange(301.0), fine.solve(held(kind, mu))["T"]
    weights = fine.M @ np.ones(run.shape[1]) / kind.width
    true = np.column_stack([run @ fine.basis.probes(np.array([[0.3], [0.35]])).T, run @ weights])
    loads = np.rec.fromarrays([t, *at(kind, mu, t).values()], names=["time", *kind.loads])
    with tempfile.TemporaryDirectory() as folder:
        nirb.export_fmu(model, path := str(Path(folder, "twin.fmu")), compiler=COMPILER)
        if faults := validate_fmu(path):
            raise ValueError(faults)
        result = fmpy.simulate_fmu(
            path, stop_time=300, output_interval=1, input=loads, start_values=constants(kind, mu)
        )
    found, twin = (
        np.column_stack([result[name] for name in OUTPUTS]),
        model.stepper(constants(kind, mu)),
    )
    stepped = [
        [*twin.outputs.values()],
        *([*twin.step(1, at(kind, mu, s)).values()] for s in t[:-1]),
    ]
    return [f"{(np.abs(found - y) / np.abs(true).max(axis=0)).max():.1e}" for y in (true, stepped)]


def largest_in_100_runs(kind, model, mu, runs):
    """The largest value under random loads, as a multiple of the largest in the fine test runs."""
    rng, twin, most = np.random.default_rng(0), model.stepper(constants(kind, mu)), 0
    while twin.time < 10_000:
        loads = {
            n: low + (high - low) * rng.beta(0.5, 0.5) for n, (low, high) in kind.loads.items()
        }
        twin.step(10 ** rng.uniform(-1, 2), loads)
        most = max(most, np.abs(twin.field("T")).max())
    return f"{most / max(np.abs(u).max() for u in runs):.2f}"


def gain_of_sensors(kind, model, fine, mu):
    """The field's error without the corrections, over that with them."""
    true, rng = fine.solve(held(kind, mu, 0.3))["T"], np.random.default_rng(0)
    exact = true @ fine.basis.probes(np.transpose(SENSORS)).T
    names, noise = [f"T@{x},{y}" for x, y in SENSORS], 0.01 * np.abs(exact).max()
    twins, squares = [model.stepper(constants(kind, mu)) for _ in range(2)], np.zeros(2)
    for t in range(300):
        for twin in twins:
            twin.step(1, at(kind, mu, t))
        readings = exact[t + 1] + noise * rng.standard_normal(3)
        twins[1].correct(dict(zip(names, readings, strict=True)), noise)
        squares += [np.sum((twin.field("T") - true[t + 1]) ** 2) for twin in twins]
    return f"{np.sqrt(squares[0] / squares[1]):.1f}"


def seconds(step, count):
    def once():
        start = time.process_time()
        for _ in range(count):
            step()
        return (time.process_time() - start) / count

    return min(once() for _ in range(5))


def main():
    errors, steps = [], []
    large = Chips(316, 0.25)
    scheme, u = large.scheme({"cooling": 0.03}), np.ones(large.basis.N)
    fine_step = seconds(lambda: scheme(u, (10, 10)), 5)
    for name, kind in PROBLEMS.items():
        fine, coarse = (kind(*size) for size in kind.sizes)
        model = nirb.train(fine, coarse, nirb.sobol(kind.space(), 8), outputs=OUTPUTS, store=STORE)
        fast, points = model.distill(), new_points(kind)
        runs = [fine.solve(mu)["T"] for mu in points]
        mix = " + ".join(f"{w:g} {m}" for m, w in model.verdict.methods["T"].items())
        errors.append(
            [name, mix, *(x for m in (model, fast) for x in accuracy(m, fine, points, runs))]
        )
        mu = points[0]
        twin, loads = fast.stepper(constants(kind, mu)), at(kind, mu, 0)
        cost = seconds(lambda twin=twin, loads=loads: twin.step(1.0, loads), 1000)
        steps.append(
            [
                name,
                largest_in_100_runs(kind, fast, mu, runs),
                *fmu_errors(kind, fast, fine, mu),
                gain_of_sensors(kind, fast, fine, mu),
                f"{1e6 * cost:.0f} µs",
            ]
        )
        print(errors[-1], steps[-1], flush=True)
    header = ["Problem", "Methods", "Error", "Estimate", "Distilled", "Estimate"]
    fill("benchmarks.md", "loads", table(header, errors))
    header = ["Problem", "Peak in 100 runs / fine peak", "FMU to fine", "FMU to stepper"]
    fill("benchmarks.md", "steps", table([*header, "Gain of 3 sensors", "A step"], steps))
    cost = (
        f"With {large.basis.N:,} unknowns and a factorised matrix, one time step of chips takes "
        f"{1e3 * fine_step:.0f} ms, and the four that one step of the model spans take "
        f"{4e3 * fine_step:.0f} ms."
    )
    fill("benchmarks.md", "step cost", cost)


if __name__ == "__main__":
    main()
