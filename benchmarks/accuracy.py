"""Errors at unseen parameters, the estimate against them, and calibration."""

import warnings

import numpy as np
from pages import ROOT, STORE, fill, table
from problems import COARSE, DESIGNS, FINE, PAPER_POINT, SPACE, UNSEEN, model
from scipy.optimize import least_squares

import nirb_core as nirb
from nirb_heat_p1 import CoarseHeat, Heat, nirb_examples


def main():
    warnings.filterwarnings("ignore", ".*training points or all but")  # in 1-D, some must be near
    results = {
        name: nirb.validate(model(name), FINE, UNSEEN, store=STORE, jobs=2) for name in DESIGNS
    }
    rows = [
        [
            name,
            *(
                f"{e:.1e}"
                for e in (np.median([c.coarse.h1 for c in r.cases]), r.median.h1, r.worst.h1)
            ),
        ]
        for name, r in results.items()
    ]
    fill(
        "benchmarks.md",
        "accuracy",
        table(["Design, runs", "Coarse, median", "Median", "Worst"], rows),
    )

    nirb.figures(model("Sobol, 16"))["fields"].savefig(ROOT / "docs/images/fields.png", dpi=80)

    results = {f"Brusselator: {name}": result for name, result in results.items()}
    study = nirb.read_study(nirb_examples()["heat"] / "study.toml")
    unseen, paper = nirb.sobol(study.space, 64, seed=31), nirb.grid({"mu": np.arange(1, 20) / 2})
    for name, points in {
        "the example's grid, 10": study.points,
        "the paper's grid, 19": paper,
    }.items():
        heat = nirb.train(Heat(), CoarseHeat(), points, store=STORE, jobs=2)
        results[f"Heat: {name}"] = nirb.validate(heat, Heat(), unseen, store=STORE, jobs=2)
    header = [
        "Problem and design",
        "Median `h1` error",
        "`h1`: range",
        "within 3",
        "`l2`: range",
        "within 3",
    ]
    rows = [
        [name, f"{r.median.h1:.1e}", *_ratios(r, "h1"), *_ratios(r, "l2")]
        for name, r in results.items()
    ]
    fill("benchmarks.md", "estimate", table(header, rows))

    header = ["True (a, b, α)", "nirb: a", "b", "α", "Coarse solver alone: a", "b", "α"]
    fill(
        "benchmarks.md",
        "calibration",
        table(header, [_calibrated(mu) for mu in [PAPER_POINT, *UNSEEN[:7]]]),
    )


def _ratios(validation, norm):
    r = np.array([getattr(c.estimate, norm) / getattr(c.rectified, norm) for c in validation.cases])
    return f"{r.min():.2f} to {r.max():.1f}", f"{np.mean((r >= 1 / 3) & (r <= 3)):.0%}"


def _calibrated(mu):
    """The sensors sit on nodes and steps of both grids, so that the coarse fit loses nothing."""
    places = np.array([[x, y] for x in (0.1, 0.5, 0.8) for y in (0.0, 0.3, 0.9)])
    times = np.array([0.1, 0.3, 0.6, 1, 1.5, 2, 3, 5])

    def read(run):
        nodes = np.linalg.norm(run.mesh.points[:, None] - places, axis=2).argmin(axis=0)
        steps = np.abs(run.times[:, None] - times).argmin(axis=0)
        return np.array([run[name][np.ix_(steps, nodes)] for name in ("u1", "u2")])

    values = read(FINE.solve(mu))
    field, step, node = np.indices(values.shape).reshape(3, -1)
    data = {"field": np.array(["u1", "u2"])[field], "time": times[step], "value": values.ravel()}
    ours = nirb.calibrate(model("Sobol, 16"), data | {"x": places[node, 0], "y": places[node, 1]})

    def misfit(x):
        run = COARSE.solve(SPACE.from_unit(x[None])[0])
        return (
            (read(run) - values) / np.sqrt((values**2).mean(axis=(1, 2), keepdims=True))
        ).ravel()

    fits = [least_squares(misfit, np.full(3, x), bounds=(0, 1)) for x in (0.2, 0.4, 0.6, 0.8)]
    (theirs,) = SPACE.from_unit(min(fits, key=lambda fit: fit.cost).x[None])
    errors = [f"{abs(fit[name] / mu[name] - 1):.3%}" for fit in (ours.mu, theirs) for name in mu]
    return [", ".join(f"{value:.3g}" for value in mu.values()), *errors]


if __name__ == "__main__":
    main()
