"""Shocks, interfaces and waves, with the defaults but for bounds and conservation."""

import sys
import time
import warnings

import numpy as np
from fronts import PROBLEMS, make
from pages import fill, table

import nirb_core as nirb

HEADER = ["Problem", "Coarse", "Without `network`", "nirb", "Least gain", "Estimate / error"]
HEADER += ["Integral", "Training, s", "Prediction / fine solve"]
OTHERS = ["basis", "parameters", "coarse", "local"]


def main(names):
    warnings.simplefilter("ignore", nirb.NirbWarning)  # some unseen points lie outside the runs
    rows = [score(name, *make(name)) for name in names or PROBLEMS]
    if names:
        print(table(HEADER, rows))
    else:
        fill("benchmarks.md", "sharp", table(HEADER, rows))


def score(name, fine, coarse, space, physics):
    """All errors are in `l2`, at 8 points that are not among the 16 of training."""
    points, unseen = nirb.sobol(space, 16), nirb.sobol(space, 8, seed=5)
    (fine, fine_seconds), (coarse, coarse_seconds) = (
        replayed(solver, [*points, *unseen]) for solver in (fine, coarse)
    )
    model, seconds = timed(lambda: nirb.train(fine, coarse, points, physics=physics))
    runs, online = timed(lambda: [model.predict(mu).trajectory() for mu in unseen])
    cases = nirb.validate(model, fine, unseen).cases
    rough, ours, estimate = np.array(
        [(c.coarse.l2, c.rectified.l2, c.estimate.l2) for c in cases]
    ).T
    others = nirb.train(fine, coarse, points, physics=physics, method=OTHERS)
    errors = np.median(rough), nirb.validate(others, fine, unseen).median.l2, np.median(ours)
    drifts = []
    for field, rules in physics.items():
        weights = nirb.inner_products(model.mesh, runs[0].fields[field]).mass.sum(axis=0)
        for run, mu in zip(runs, unseen, strict=True):
            assert rules["bounds"][0] <= run[field].min() and run[field].max() <= rules["bounds"][1]
            drifts.append(np.abs(run[field] @ weights / (fine(mu)[field] @ weights) - 1).max())
    return [
        name,
        *(f"{error:.1e}" for error in errors),
        f"{(rough / ours).min():.1f}",
        f"{(estimate / ours).min():.2f} to {(estimate / ours).max():.1f}",
        f"{max(drifts):.0e}" if drifts else "",
        f"{seconds:.0f}",
        f"{(online / len(unseen) + coarse_seconds) / fine_seconds:.2g}",
    ]


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def replayed(solver, points):
    """A solver that returns runs made now, and the seconds of one."""
    runs, seconds = timed(lambda: {tuple(mu.values()): solver.solve(mu) for mu in points})
    return lambda mu: runs[tuple(mu.values())], seconds / len(points)


if __name__ == "__main__":
    main(sys.argv[1:])
