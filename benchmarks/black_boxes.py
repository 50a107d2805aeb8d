"""The FreeFem++ and OpenFOAM examples at full size: errors, estimates and speed-ups."""

import warnings
from functools import partial

import numpy as np
from pages import ROOT, STORE, fill, table
from problems import medians

import nirb_core as nirb
from nirb_freefem_adapter import nirb_examples
from nirb_heat_p1 import CoarseHeat, Heat

# name → (folder, unseen parameters)
EXAMPLES = {
    "FreeFem++ heat": (nirb_examples()["freefem-heat"], 12),
    "FreeFem++ plume, curved": (nirb_examples()["freefem-plume"], 32),
    "FreeFem++ pin, 3-D": (nirb_examples()["freefem-pin"], 12),
    "OpenFOAM cavity": (ROOT / "examples/openfoam", 8),
}
ROUNDS = 5
PAPER_TABLE_4 = {"coarse": 7.80e-1, "rectified": 4.21e-3}


def main():
    warnings.filterwarnings("ignore", ".*training points or all but")  # in 1-D, some must be near
    errors, estimates, speeds = [], [], []
    for name, (folder, count) in EXAMPLES.items():
        study = nirb.read_study(folder / "study.toml")
        model = study.train(store=STORE, jobs=2)
        unseen = nirb.sobol(study.space, count, seed=1)
        cases = nirb.validate(model, study.fine, unseen, store=STORE, jobs=2).cases
        errors.append([name, len(model.points), count, *_errors(cases)])
        estimates.append([name, *_estimates(cases, "h1"), *_estimates(cases, "l2")])
        speeds.append([name, *_speed(study, model, unseen[0])])
    parts = [
        "Errors in `h1` against the fine run, at Sobol points that training has not seen, as "
        "median / worst. A gain is the coarse error over the rectified one at the same point.",
        _table("Example|Training runs|Unseen points|Coarse|Rectified|Gain, median / least", errors),
        "The estimate over the true error, at the same points:",
        _table("Example|`h1` range|Within a factor 4|`l2` range|Within a factor 4", estimates),
        f"Wall time at the first of those points, the median of {ROUNDS} alternating rounds. Both "
        "sides include starting the program and reading its files. The default model may need no "
        'coarse run; the two-grid one, of `method = "basis"`, always makes it.',
        _table(
            "Example|Fine points|Coarse points|Fine solve|Default|Speed-up|Two-grid|Speed-up",
            speeds,
        ),
        *_heat(),
    ]
    fill("benchmarks.md", "black-boxes", "\n\n".join(parts))


def _errors(cases):
    coarse, rectified = np.array([(case.coarse.h1, case.rectified.h1) for case in cases]).T
    gains = coarse / rectified
    spreads = (f"{np.median(e):.1e} / {e.max():.1e}" for e in (coarse, rectified))
    return *spreads, f"{np.median(gains):,.0f} / {gains.min():,.0f}"


def _estimates(cases, norm):
    ratios = np.array([getattr(c.estimate, norm) / getattr(c.rectified, norm) for c in cases])
    within = np.count_nonzero((ratios >= 1 / 4) & (ratios <= 4))
    return f"{ratios.min():.2f} to {ratios.max():.2f}", f"{within} of {len(ratios)}"


def _speed(study, model, mu):
    two_grid = nirb.train(study.fine, study.coarse, model.points, method="basis", store=STORE)
    calls = (partial(call, mu) for call in (study.fine.solve, model.predict, two_grid.predict))
    fine, *online = medians(*calls, rounds=ROUNDS)
    sizes = (f"{mesh.n_points:,}" for mesh in (model.mesh, study.coarse.solve(mu).mesh))
    cells = (cell for t in online for cell in (f"{1e3 * t:.3g} ms", f"{fine / t:,.0f}"))
    return *sizes, f"{fine:.2f} s", *cells


def _heat():
    """The agreement with `heat_p1`, and the paper's table 4 on FreeFem++ runs."""
    study = nirb.read_study(nirb_examples()["freefem-heat"] / "study.toml")
    fine, coarse = _difference(study.fine, Heat()), _difference(study.coarse, CoarseHeat())
    points = nirb.grid({"mu": np.arange(1, 20) / 2})
    rows = [["The paper's table 4", *(f"{error:.2e}" for error in PAPER_TABLE_4.values())]]
    for rectifier in "per-step", "windowed":
        cases = nirb.leave_one_out(
            study.fine, study.coarse, points, rectifier=rectifier, store=STORE, jobs=2
        ).cases
        worst = np.max([(case.coarse.h1, case.rectified.h1) for case in cases], axis=0)
        rows.append([f"FreeFem++, `{rectifier}`", *(f"{error:.2e}" for error in worst)])
    return [
        f"At μ = 3, the FreeFem++ heat runs differ from those of `heat_p1` by {fine:.0e} (fine) "
        f"and {coarse:.0e} (coarse) of the largest value. Leaving out each of μ = 0.5, 1, …, 9.5 "
        "in turn, with fine 140 / 0.01 and coarse 15 / 0.1, the worst `h1` errors are:",
        _table("Source|Coarse|Rectified", rows),
    ]


def _difference(*solvers):
    runs = [solver.solve({"mu": 3.0}) for solver in solvers]
    u, v = (run["u"][:, np.lexsort(run.mesh.points.round(9).T)] for run in runs)
    return np.abs(u - v).max() / np.abs(v).max()


def _table(header, rows):
    return table(header.split("|"), rows)


if __name__ == "__main__":
    main()
