"""Solvers with no nirb mesh, complex values, and a cheap model of another kind: 16 runs each."""

import numpy as np
from pages import STORE, fill, table
from vector_problems import Cubic, Fin, Helmholtz, SmoothStokes, Stokes

import nirb_core as nirb

PROBLEMS = {
    "Stokes, smooth forces": lambda: (SmoothStokes(24, 80), SmoothStokes(6, 20)),
    "Stokes, moving stirrer": lambda: (Stokes(24, 80), Stokes(6, 20)),
    "Diffusion, P3": lambda: (Cubic(24), Cubic(3)),
    "Helmholtz, complex": lambda: (Helmholtz(40), Helmholtz(6)),
    "Helmholtz, parts apart": lambda: (Helmholtz(40, apart=True), Helmholtz(6, apart=True)),
    "Fin in 2-D from 1-D": lambda: (Fin(64, 60), Fin(12, 30, flat=True)),
}


def main():
    rows = []
    for name, make in PROBLEMS.items():
        fine, coarse = make()
        variants = {"none": {"transfer": "none"}, "alone": {"coarse": None}}
        if hasattr(fine, "transfer"):
            variants["own"] = {"transfer": fine.transfer(coarse)}
            variants["paper"] = variants["own"] | {"rectifier": "per-step"}
        design, unseen = nirb.sobol(fine.space, 16), nirb.sobol(fine.space, 12, seed=11)
        found = nirb.compare(fine, coarse, design, variants, at=unseen, store=STORE)
        errors = {key: f"{each.median.h1:.1e}" for key, each in found.items()}
        rough = gain = "-"
        if "own" in found:
            median = np.median([case.coarse.h1 for case in found["own"].cases])
            rough, gain = f"{median:.1e}", f"{median / found['own'].median.h1:.0f}"
        with_transfer = [errors.get(key, "-") for key in ("paper", "own")]
        rows.append([name, rough, *with_transfer, gain, errors["none"], errors["alone"]])
    header = ["Median `h1`", "Coarse", "Paper", "`transfer=P`", "Gain", '`"none"`', "No solver"]
    fill("compare.md", "vectors", table(header, rows))


if __name__ == "__main__":
    main()
