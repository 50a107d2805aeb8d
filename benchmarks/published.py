"""Two published benchmarks, each with its paper's data budget and error measure.

With `burgers` or `heat` as an argument, prints that table alone and leaves the manual as it is.
"""

import sys
import warnings

import attrs
import numpy as np
from pages import fill, table
from scipy.stats import qmc

import nirb_core as nirb

HEAT_RANGES = {"left": (0, 1), "right": (-1, 0), "alpha": (0.01, 0.1)}
HEAT_BUDGET = {8: 100, 16: 50, 32: 20, 64: 5}  # points of the grid → runs
FOLDS = 10


@attrs.frozen
class Burgers:
    """u_t + u u_x = 0, periodic on [−3, 3]: n upwind cells, and n backward Euler steps to t = 1."""

    n: int

    def solve(self, mu):
        x, c = np.linspace(-3, 3, self.n + 1), 1 / 6  # c = dt / dx
        u = np.empty((self.n + 1, self.n + 1))
        u[0] = mu["a"] * np.exp(-(x**2) / (2 * mu["w"] ** 2))
        for k in range(self.n):
            new, change = 2 * u[k] - u[max(k - 1, 0)], 1
            while change > 1e-11:  # a contraction, as 2 c u < 1
                better = u[k, 1:] / (1 + c * (new[1:] - new[:-1]))
                change = np.abs(better - new[1:]).max()
                new[1:], new[0] = better, better[-1]
            u[k + 1] = new
        return nirb.Trajectory(nirb.Mesh.grid(x), np.linspace(0, 1, self.n + 1), {"u": u})


@attrs.frozen
class Heat:
    """u_t = α u_xx on [0, 1], given the end slopes: n points, n implicit steps of 1/(n − 1)."""

    n: int

    def solve(self, mu):
        x, h = np.linspace(0, 1, self.n, retstep=True)
        second = np.eye(self.n, k=1) + np.eye(self.n, k=-1) - 2 * np.eye(self.n)
        second[0, 1] = second[-1, -2] = 2  # mirror points carry the slopes
        step = np.linalg.inv(np.eye(self.n) - mu["alpha"] / h * second)
        flux = np.zeros(self.n)
        flux[[0, -1]] = -2 * mu["alpha"] * mu["left"], 2 * mu["alpha"] * mu["right"]
        u = [((x >= 0.25) & (x <= 0.75)).astype(float)]
        for _ in range(self.n):
            u.append(step @ (u[-1] + flux))
        return nirb.Trajectory(nirb.Mesh.grid(x), h * np.arange(self.n + 1), {"u": u})


def as_solver(model):
    """So that a model can be the coarse level of the next."""
    return lambda mu: model.predict(mu).trajectory()


def burgers():
    """The relative l2 error, largest over the steps, and worst on a 21 × 21 grid."""

    def square(n):
        return nirb.grid({"a": np.linspace(0.7, 0.9, n), "w": np.linspace(0.9, 1.1, n)})

    fine = Burgers(1000)
    models = {
        "nirb, with a coarse run of 50 cells and steps": "auto",
        "nirb, with no solver": "parameters",
    }
    models = {k: nirb.train(fine, Burgers(50), square(3), method=m) for k, m in models.items()}
    worst = dict.fromkeys(models, 0)
    for mu in square(21):
        u = fine.solve(mu)["u"]
        for name, model in models.items():
            errors = np.linalg.norm(model.predict(mu).trajectory()["u"] - u, axis=1)
            worst[name] = max(worst[name], (errors / np.linalg.norm(u, axis=1)).max())
    rows = [["gLaSDI, as published", 25, "2.08%"], *([k, 9, f"{e:.3%}"] for k, e in worst.items())]
    return table(["1-D Burgers", "Fine runs", "Worst error"], rows)


def heat():
    """The relative RMS error at 128 random points, with each entry of u standardised."""
    rng = np.random.default_rng(2022)
    pool, unseen = (
        [
            dict(zip(HEAT_RANGES, x, strict=True))
            for x in qmc.scale(X, *np.transpose([*HEAT_RANGES.values()]))
        ]
        for X in (qmc.LatinHypercube(3, seed=rng).random(128), rng.random((128, 3)))
    )
    # Only the error measure sees these runs. The initial state has no spread, and is left out.
    u = np.array([Heat(64).solve(mu)["u"][1:] for mu in pool + unseen])
    truth, mean, spread = u[len(pool) :], u.mean(axis=0), u.std(axis=0)

    def error(model):
        miss = [model.predict(mu).trajectory()["u"][1:] for mu in unseen] - truth
        return np.linalg.norm(miss / spread) / np.linalg.norm((truth - mean) / spread)

    errors = {"local": [], "auto": []}
    for _ in range(FOLDS):
        order = rng.permutation(len(pool))
        points = {n: [pool[k] for k in order[:runs]] for n, runs in HEAT_BUDGET.items()}
        # Each level learns from the model of the one below, so no prediction solves the equation.
        model = nirb.train(Heat(8), Heat(8), points[8], method="parameters")
        for n in 16, 32:
            model = nirb.train(Heat(n), as_solver(model), points[n])
        for method, found in errors.items():
            found.append(error(nirb.train(Heat(64), as_solver(model), points[64], method=method)))
    rows = [
        [f"nirb, last level `{method}`", f"{np.mean(e):.3f}", f"{min(e):.3f} to {max(e):.3f}"]
        for method, e in errors.items()
    ]
    published = ["IFC's two variants, as published", "about 0.074 and 0.04", ""]
    header = ["Heat, from 100, 50, 20 and 5 runs", "Mean error", f"Over {FOLDS} designs"]
    return table(header, [published, *rows])


def main(names):
    # Five runs span little of the box.
    warnings.filterwarnings("ignore", ".*outside", nirb.NirbWarning)
    benchmarks = {"burgers": burgers, "heat": heat}
    for name in set(names) - set(benchmarks):
        sys.exit(f"no benchmark {name!r}; choose from {', '.join(benchmarks)}")
    tables = "\n\n".join(benchmarks[name]() for name in names or benchmarks)
    if names:
        print(tables)
    else:
        fill("benchmarks.md", "published", tables)


if __name__ == "__main__":
    main(sys.argv[1:])
