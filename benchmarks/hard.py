"""Problems on which no one method wins: the default model against its alternatives."""

import functools
import sys
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
from moving import PROBLEMS
from pages import fill, table
from problems import medians
from scipy.interpolate import RBFInterpolator

import nirb_core as nirb

# The lowest median of RBF, "basis" and several variants of a prototype of the local method.
BEST_KNOWN = {
    "torch": 2.9e-2,
    "torch-rough": 3.9e-2,
    "puff-rough": 2.2e-2,
    "front-rough": 3.8e-2,
    "blocks": 4.6e-2,
    "kpp-front": 1.5e-2,
    "freefem-radiation": 3.3e-3,
    "calculix-stress": 5.5e-3,
    "openfoam-jet": 9.2e-4,
    "openfoam-step": 1.8e-2,
}


def main(names):
    warnings.simplefilter("ignore", nirb.NirbWarning)  # some unseen points lie outside the runs
    everything = [*BEST_KNOWN, *(name for name in PROBLEMS if name not in BEST_KNOWN)]
    scores = {name: score(name) for name in names or everything}
    accuracy, honesty = [], []
    for name, s in scores.items():
        coarse, rbf, basis, ours = (np.median(s[k]) for k in ("coarse", "rbf", "basis", "nirb"))
        best = f"{BEST_KNOWN[name]:.1e}" if name in BEST_KNOWN else ""
        errors = [f"{e:.1e}" for e in (coarse, rbf, basis)]
        accuracy.append(
            [name, *errors, best, f"**{ours:.1e}**", s["methods"], f"{s['seconds']:.0f}"]
        )
        ratios = s["estimate"] / s["nirb"]
        honesty.append(
            [
                name,
                f"{(s['coarse'] / s['nirb']).min():.1f}",
                f"{ratios.min():.2f} to {ratios.max():.1f}",
                f"{s['verdict'] / ours:.2f}",
                f"{s['covered']:.0%}",
                f"{s['width']:.1f}",
            ]
        )
    header = ["Problem", "Coarse", "RBF", "`basis`", "Best known", "nirb", "Chosen", "Training, s"]
    first = table(header, accuracy)
    header = ["Problem", "Least gain", "Estimate / error", "Verdict / error", "Band covers"]
    second = table([*header, "Band / error"], honesty)
    if names:
        print(first, second, sep="\n\n")
        return
    mean = np.exp(
        np.mean([np.log(np.median(scores[n]["nirb"]) / b) for n, b in BEST_KNOWN.items()])
    )
    summary = f"Over the first ten, nirb's geometric mean is {mean:.2f} times the best known."
    fill("benchmarks.md", "hard", f"{first}\n\n{summary}\n\n{_online()}")
    ratios = np.concatenate([s["estimate"] / s["nirb"] for s in scores.values()])
    within = np.mean(np.abs(np.log(ratios)) < np.log(3))
    summary = f"The estimate is within a factor 3 at {within:.0%} of these {len(ratios)} points."
    fill("benchmarks.md", "hard-estimates", f"{second}\n\n{summary}")


def score(name):
    points, fine, coarse, n = _solved(name) if name in PROBLEMS else _recorded(name)
    solvers = _replay(points, fine), _replay(points, coarse)
    start = time.process_time()
    model = nirb.train(*solvers, points[:n])
    seconds = time.process_time() - start
    basis = nirb.train(*solvers, points[:n], method="basis")
    predictions = [model.predict(mu) for mu in points[n:]]
    runs = [prediction.trajectory() for prediction in predictions]
    products = functools.cache(lambda at: nirb.inner_products(fine[0].mesh, at).stiffness)

    def h1(candidates):
        return np.array([_h1(*pair, products) for pair in zip(candidates, fine[n:], strict=True)])

    covered, widths = [], []
    for field in fine[0].fields:
        low, high = np.swapaxes([prediction.band(field) for prediction in predictions], 0, 1)
        exact = np.array([run[field] for run in fine[n:]])
        covered.append(np.mean((low <= exact) & (exact <= high)))
        widths.append(np.mean(high - low) / 2 / np.abs([run[field] for run in runs] - exact).mean())
    used = {method for mix in model.verdict.methods.values() for method in mix}
    return {
        "coarse": np.array(
            [c.coarse.h1 for c in nirb.validate(basis, solvers[0], points[n:]).cases]
        ),
        "rbf": h1(_interpolated(points, fine, n)),
        "basis": h1([basis.predict(mu).trajectory() for mu in points[n:]]),
        "nirb": h1(runs),
        "estimate": np.array([prediction.estimate.h1 for prediction in predictions]),
        "verdict": model.verdict.median.h1,
        "methods": " + ".join(sorted(used)),
        "seconds": seconds,
        "covered": min(covered),
        "width": max(widths),
    }


def _h1(fields, run, stiffness):
    """Computed apart from nirb's own validation."""

    def squares(u, K):
        return sum(np.vecdot((K @ c.T).T, c) for c in np.moveaxis(np.atleast_3d(u), 2, 0))

    miss = sum(squares(fields[name] - run[name], stiffness(at)) for name, at in run.fields.items())
    size = sum(squares(run[name], stiffness(at)) for name, at in run.fields.items())
    return np.sqrt(miss.max() / size.max())


def _interpolated(points, fine, n):
    """The fine runs by cubic radial functions, with wide positive ranges on a log scale."""
    x = np.array([list(mu.values()) for mu in points])
    wide = (x.min(axis=0) > 0) & (x.max(axis=0) > 3.5 * x.min(axis=0))
    x[:, wide] = np.log(x[:, wide])
    x /= np.ptp(x[:n], axis=0)
    weights = RBFInterpolator(x[:n], np.eye(n), kernel="cubic")(x[n:])
    runs = {name: np.array([run[name] for run in fine[:n]]) for name in fine[0].fields}
    return [{name: np.tensordot(w, u, 1) for name, u in runs.items()} for w in weights]


def _solved(name):
    fine, coarse, space = PROBLEMS[name]()
    points = [*nirb.sobol(space, 16), *nirb.sobol(space, 12, seed=5)]
    return points, [fine.solve(mu) for mu in points], [coarse.solve(mu) for mu in points], 16


def _recorded(name):
    """A level holds all its runs' steps in a row, in single precision."""

    def runs(level):
        mesh = nirb.Mesh(level["points"][:], {key: c[:] for key, c in level["cells"].items()})
        data = [{key: u[:] for key, u in level[at].items()} for at in ("point_data", "cell_data")]
        for steps in np.split(np.arange(len(level["times"])), np.cumsum(level["steps"])[:-1]):
            fields = ({key: u[steps] for key, u in group.items()} for group in data)
            yield nirb.Trajectory(mesh, level["times"][steps], *fields)

    with h5py.File(Path(__file__).with_name("runs") / f"{name}.h5") as file:
        points = [dict(zip(file.attrs["names"], row.tolist(), strict=True)) for row in file["mu"]]
        return points, [*runs(file["fine"])], [*runs(file["coarse"])], file.attrs["training"]


def _replay(points, runs):
    known = {frozenset(mu.items()): run for mu, run in zip(points, runs, strict=True)}
    return lambda mu: known[frozenset(mu.items())]


def _online():
    """On torch; and with four times the fine nodes."""
    fine, coarse, space = PROBLEMS["torch"]()
    mu, models = nirb.sobol(space, 1, seed=5)[0], []
    for solver in (fine, type(fine)(200, 60)):
        models.append(nirb.train(solver, coarse, nirb.sobol(space, 16), method="local"))
    small, large = (lambda m=m: m.predict(mu).probe("u", [0.5, 0.5]) for m in models)
    solve, small, large = medians(lambda: coarse.solve(mu), small, large, rounds=60)
    return (
        f"On torch a prediction and a probe take {1e3 * small:.0f} ms. That is {small / solve:.1f} "
        f"coarse solves, its own included. With four times the fine nodes: {large / solve:.1f}."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
