"""A rod with a known temperature, whose solvers have regions and a table of their own."""

import numpy as np

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"a": (1.0, 3.0), "b": (0.5, 2.0)})
UNSEEN = {"a": 1.7, "b": 1.2}
OUTPUTS = {
    "hot": "peak(max(T))",
    "end": "mean(T, right)",
    "warm": "crossing(end, 0.6)",
    "power": "last(series('meter'))",
}
GAINS = {"steel": 1.0, "copper": 1.5}


def temperature(mu, t, x):
    gain = GAINS[mu.get("metal", "steel")] * (1 + 0.1 * mu.get("fins", 0))
    return gain * mu["a"] * np.outer(1 - np.exp(-mu["b"] * t), 1 + x * x) / 2


def exact(mu):
    """The outputs that are numbers."""
    level = 1 - 0.6 / mu["a"]
    hot = temperature(mu, np.array([2.0]), np.array([1.0])).item()
    return {"hot": hot, "warm": -np.log(level) / mu["b"], "power": mu["a"] ** 2 * mu["b"]}


class Rod:
    """Its error is of the second order in the cells' width. `calls` has the points solved."""

    def __init__(self, cells, steps):
        self.cells, self.steps, self.calls = cells, steps, []

    def __getstate__(self):
        return {**vars(self), "calls": []}

    def solve(self, mu):
        self.calls.append(mu)
        x, t = np.linspace(0, 1, self.cells + 1), np.linspace(0, 2, self.steps + 1)
        regions = {"right": nirb.Region(points=[self.cells])}
        mesh = nirb.Mesh(x, nirb.Mesh.grid(x).cells, regions=regions)
        error = 1 + np.sin(mu["a"] + mu["b"]) / self.cells**2
        fast = np.linspace(0.01, 2, 5 * self.steps)
        meter = fast, mu["a"] ** 2 * mu["b"] * fast / 2 * error
        return nirb.Trajectory(
            mesh, t, {"T": temperature(mu, t, x) * error}, series={"meter": meter}
        )


def solvers():
    return Rod(100, 40), Rod(4, 10)


def trained(space=SPACE, runs=12, **options):
    options = {"outputs": OUTPUTS, "method": "basis", **options}
    return nirb.train(*solvers(), nirb.sobol(space, runs), **options)
