"""The error estimate and the bands on drawn problems: `python estimate.py [PROBLEMS]`.

Half of the problems are of the families on which nirb's constants were chosen, and half of others.
"""

import sys

import drawn
import numpy as np
from pages import fill, table

HEADER = [
    "Families",
    "Method",
    "Smooth: within 3",
    "4 times too low",
    "All: 10 times too low, unwarned",
    "Sound but warned of",
    "Band covers 90%",
    "Least cover",
]


def row(outcomes):
    """`outcomes` maps each problem's seed to its `Outcome`; an even seed is a smooth problem."""
    ratios = np.hstack([o.ratios.ravel() for seed, o in outcomes.items() if seed % 2 == 0])
    ratios = ratios[np.isfinite(ratios)]
    misled = np.hstack([o.misled for o in outcomes.values()])
    warned = np.hstack([o.warned for o in outcomes.values()])
    cover = np.array([(o.scores <= 1).mean() for o in outcomes.values()])
    return [
        f"{np.mean(np.abs(np.log(ratios)) < np.log(3)):.0%}",
        f"{np.mean(ratios < 1 / 4):.1%}",
        f"{np.sum(misled & ~warned)} of {len(misled):,}",
        f"{warned[~misled].mean():.1%}",
        f"{np.sum(cover >= 0.9)} of {len(cover)}",
        f"{cover.min():.0%}",
    ]


def main(problems=200):
    rows = []
    for label, families in ("Tuning", drawn.TUNING), ("Reserved", drawn.RESERVED):
        outcomes = {method: {} for method in drawn.METHODS}
        for seed in range(1000, 1000 + int(problems) // 2):
            problem = drawn.draw(seed, families)
            for method, model in drawn.models(problem).items():
                outcomes[method][seed] = drawn.outcome(model, problem)
        rows += [[label, f"`{method}`", *row(each)] for method, each in outcomes.items()]
    fill("benchmarks.md", "drawn", table(HEADER, rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
