"""The FreeFem++ example that meshes another shape for each run: gains at unseen shapes."""

import numpy as np
from pages import STORE, fill, table

import nirb_core as nirb
from nirb_freefem_adapter import nirb_examples

UNSEEN = 12


def main():
    folder = nirb_examples()["freefem-neck"]
    study = nirb.read_study(folder)
    geometry = nirb.Geometry(f"{folder}/shape.py:to_plain", f"{folder}/shape.py:from_plain")
    two_grid = {"method": "basis", "geometry": geometry, "store": STORE}
    models = {
        "Default": study.train(store=STORE, jobs=2),
        "Two-grid": nirb.train(study.fine, study.coarse, study.points, **two_grid),
    }
    unseen, rows = nirb.sobol(study.space, UNSEEN, seed=1), []
    for name, model in models.items():
        cases = nirb.validate(model, study.fine, unseen, store=STORE, jobs=2).cases
        mix = " + ".join(model.verdict.methods["T"])
        rows += [[f"{name} ({mix})", f"`{norm}`", *_figures(cases, norm)] for norm in ("l2", "h1")]
    header = [
        "Model",
        "Norm",
        "Coarse",
        "Model's error",
        "Gain, median / least",
        "Estimate over error",
    ]
    fill("benchmarks.md", "shapes", table(header, rows))


def _figures(cases, norm):
    coarse, error, estimate = (
        np.array([getattr(getattr(case, column), norm) for case in cases])
        for column in ("coarse", "rectified", "estimate")
    )
    gains, ratios = coarse / error, estimate / error
    return (
        *(f"{np.median(e):.1e} / {e.max():.1e}" for e in (coarse, error)),
        f"{np.median(gains):.0f} / {gains.min():.0f}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
    )


if __name__ == "__main__":
    main()
