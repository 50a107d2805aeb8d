"""The problems that the benchmarks share."""

import functools
import time

import numpy as np
from pages import STORE

import nirb_core as nirb
from nirb_brusselator import Brusselator, CoarseBrusselator

SPACE = nirb.ParameterSpace({"a": (2, 4), "b": (1, 4), "alpha": (0.001, 0.05)}, log=["alpha"])
FINE, COARSE = Brusselator(50, 0.02), CoarseBrusselator(10, 0.1)
PAPER_POINT = {"a": 3.0, "b": 2.0, "alpha": 0.008}
DESIGNS = {
    "The paper's grid, 36": nirb.grid(
        {"a": [2, 2.5, 4], "b": [1, 3, 4], "alpha": [0.001, 0.005, 0.01, 0.05]}
    ),
    "Sobol, 16": nirb.sobol(SPACE, 16),
    "Sobol, 32": nirb.sobol(SPACE, 32),
    "Adaptive, 16": nirb.Adaptive(SPACE, 16),
    "Adaptive, 32": nirb.Adaptive(SPACE, 32),
}
UNSEEN = nirb.sobol(SPACE, 64, seed=31)  # no setting of nirb was chosen on these


@functools.cache
def model(design):
    return nirb.train(FINE, COARSE, DESIGNS[design], store=STORE, jobs=2)


def medians(*works, rounds):
    """The median seconds of each work. They take turns, so that all see the same machine."""
    seconds = np.empty((rounds + 1, len(works)))
    for row in seconds:
        for i, work in enumerate(works):
            start = time.perf_counter()
            work()
            row[i] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)  # the first round assembles and warms up
