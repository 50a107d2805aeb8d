"""Each figure is a ratio of two things that are timed side by side."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from pages import STORE, fill, table
from problems import COARSE, DESIGNS, FINE, PAPER_POINT, SPACE, UNSEEN, medians, model

import nirb_core as nirb
from nirb_brusselator import Brusselator
from nirb_core.analysis.sweep import sweep
from nirb_core.model.model import predictor_of
from nirb_core.model.outputs import Outputs
from nirb_core.protocols.recipes import as_component
from nirb_core.running.runner import Runner
from nirb_heat_p1 import CoarseHeat, Heat

GRID, SOBOL = list(DESIGNS)[:2]


def main():
    rows = [*_online(SOBOL), *_online(GRID), _mesh_growth(), _fields(), *_bases(), _jobs(), _help()]
    rows = [
        [what, f"{_shown(a)} / {_shown(b)}", f"{a / b:.2f}" if a < 50 * b else f"{a / b:.0f}"]
        for what, a, b in rows
    ]
    fill("benchmarks.md", "speed", table(["What", "Times", "Ratio"], rows))


def _shown(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def _online(design):
    m, points, many = model(design), UNSEEN[:8], nirb.sobol(SPACE, 1000, seed=1)

    def each(work):
        return lambda: [work(mu) for mu in points]

    fine, ours = medians(lambda: FINE.solve(PAPER_POINT), lambda: m.predict(PAPER_POINT), rounds=9)
    yield f"Fine solve / `predict` ({design})", fine, ours
    ours, coarse = medians(each(m.predict), each(COARSE.solve), rounds=60) / len(points)
    yield f"`predict` / coarse solve ({design})", ours, coarse
    outputs = Outputs.named(predictor_of(m), ["u1@0.5,0.5", "mean(u2)"], "all")
    works = {
        "a sweep": lambda: sweep(m, many, outputs, Runner(), None),
        "`predict_many`": lambda: m.predict_many(many),
    }
    for name, work in works.items():
        fine, ours = medians(each(FINE.solve), work, rounds=3) / [len(points), len(many)]
        yield f"Fine solve / one of 1,000 in {name} ({design})", fine, ours


def _mesh_growth():
    points = nirb.grid({"mu": [0.5, 1, 2, 4, 9.5]})
    large, small = (nirb.train(Heat(n, 0.05), CoarseHeat(), points, store=STORE) for n in (316, 99))

    def use(m):
        return lambda: m.predict({"mu": 3}).probe("u", [0.3, 0.4])

    return (
        "Heat `predict` and a probe: 100,000 / 10,000 nodes",
        *medians(use(large), use(small), rounds=200),
    )


def _fields():
    m = model(SOBOL)
    p = m.predict(PAPER_POINT)
    factors = [(np.ascontiguousarray(p.coefficients[name]), b.modes) for name, b in m.bases.items()]
    seconds = medians(p.trajectory, lambda: [alpha @ Phi for alpha, Phi in factors], rounds=100)
    return "All fine fields / the bare matrix product", *seconds


def _bases():
    """Both fields in one basis. nirb gets the fewest modes that match HAPOD's projection error."""
    from pymor.algorithms.hapod import inc_hapod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    with Runner(STORE) as runner:
        stored = runner.run(as_component("fine", FINE), DESIGNS[GRID], "fine runs")
        runs = [
            np.stack([run["u1"], run["u2"]], axis=2).reshape(len(run.times), -1) for run in stored
        ]
        products = nirb.inner_products(stored.mesh, components=2)
    M, count = NumpyMatrixOperator(products.mass), sum(map(len, runs))

    def error(Phi):
        weighted = products.mass @ Phi.T
        rests = (u - u @ weighted @ Phi for u in runs)
        return np.sqrt(sum(np.vdot(r.T, products.mass @ r.T) for r in rests) / count)

    for eps in (1e-4, 1e-6):

        def hapod(eps=eps):
            arrays = (M.source.from_numpy(u.T) for u in runs)
            return inc_hapod(len(runs), arrays, eps, 0.9, product=M)[0].to_numpy().T

        theirs = hapod()
        N, allowed = len(theirs) - 1, error(theirs)
        while error(nirb.POD(max_modes=N).build(runs, products).modes) > allowed:
            N += 1
        seconds = medians(hapod, lambda N=N: nirb.POD(max_modes=N).build(runs, products), rounds=3)
        yield (f"pyMOR's HAPOD ({len(theirs)} modes) / `pod` ({N}), error {allowed:.0e}", *seconds)


def _jobs():
    def solve(jobs):
        def work():
            with Runner(jobs=jobs) as runner:
                runner.run(as_component("fine", Brusselator()), DESIGNS[GRID], "fine runs")

        return work

    return (
        "36 fine solves: one job / two, start-up included",
        *medians(solve(1), solve(2), rounds=1),
    )


def _help():
    def run(*command):
        return lambda: subprocess.run(
            command, check=True, capture_output=True, cwd=tempfile.gettempdir()
        )

    ours = run(Path(sys.executable).with_name("nirb"), "--help")
    theirs = run(sys.executable, "-c", "import numpy, scipy.sparse")
    return ("`nirb --help` / importing numpy and scipy.sparse", *medians(ours, theirs, rounds=11))


if __name__ == "__main__":
    main()
