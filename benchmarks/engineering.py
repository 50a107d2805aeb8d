"""Named outputs on a CalculiX plate and an OpenFOAM rib, against the solvers' own tables; and the
fine runs that one constrained optimum takes, beside SciPy's and SMT's.
"""

import functools
import sys
import warnings

import numpy as np
import plate
import rib
from pages import STORE, fill, table
from scipy.optimize import minimize

import nirb_core as nirb
from nirb_core.protocols.recipes import as_component
from nirb_core.running.runner import Runner
from nirb_core.study.examples import write_example

UNSEEN = {"plate": 40, "rib": 24}
LEAST_HEAT = 15  # W
# The plate's heat and reaction are taken from the fields here, so that the tables can check them.
PLATE = """[outputs]
stress = "peak(max(mises(STRESS)))"
heat = "-sum(RFL, RIGHT)"
reaction = "last(sum(FORC[0], RIGHT))"
warm = "crossing(at(NDTEMP, 0.015, 0, 0), 325)"
"""


@functools.cache
def study(name):
    folder = STORE / "engineering" / name
    if name == "rib":
        rib.write_study(folder)
    elif not folder.exists():
        path = write_example("plate", folder)
        plate.write_meshes(folder, (24, 20), (6, 4))
        path.write_text(
            path.read_text().replace("size = 12", "size = 20").split("[outputs]")[0] + PLATE
        )
        for deck, old, new in (
            ("fine.inp", "5., 60.", "3., 60."),
            ("coarse.inp", "5., 60.", "6., 60."),
        ):
            (folder / deck).write_text((folder / deck).read_text().replace(old, new))
    return nirb.read_study(folder)


@functools.cache
def model(name):
    return study(name).train(store=STORE)


def solved(name, points):
    with Runner(STORE) as runner:
        return list(runner.run(as_component("fine", study(name).fine), points, "fine runs"))


def stress(run):
    xx, yy, zz, *shear = run["STRESS"].T
    squares = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * np.square(shear).sum(0)
    return np.sqrt(squares.max())


def heat(run, time=60):
    return -np.interp(time, *run.series["RIGHT.RFL"])


# Each row's case, output, time and truth
ROWS = {
    "Plate: peak stress": ("plate", "stress", None, stress),
    "Plate: heat at 60 s": ("plate", "heat", 60, heat),
    "Plate: heat at 15 s": ("plate", "heat", 15, functools.partial(heat, time=15)),
    "Plate: reaction": ("plate", "reaction", None, lambda run: run.series["RIGHT.RF1"][1][-1]),
    "Rib: pressure loss": ("rib", "loss", None, lambda run: run.series["inlet"][1][-1]),
    "Rib: drag": ("rib", "drag", None, lambda run: run.series["force.total_x"][1][-1]),
}


def accuracy():
    cases, rows, pooled = {}, [], []
    for name, count in UNSEEN.items():
        points = nirb.sobol(study(name).space, count, seed=1)
        cases[name] = list(zip(model(name).predict_many(points), solved(name, points), strict=True))
    for label, (name, key, time, truth) in ROWS.items():
        figures = []
        for prediction, run in cases[name]:
            own, true = prediction.outputs[key], truth(run)
            ends = own.value, own.low, own.high
            value, low, high = (np.interp(time, own.times, x) for x in ends) if time else ends
            figures.append(
                [abs(value / true - 1), (high - low) / 2 / abs(true), low <= true <= high]
            )
        errors, halves, held = np.transpose(figures)
        pooled.append([errors / np.median(errors), halves / np.median(errors), held])
        route = model(name).verdict.outputs[key].route
        ratio = f"{np.median(halves) / np.median(errors):.1f}"
        rows.append([label, route, f"{np.median(errors):.2%}", f"{errors.max():.2%}"])
        rows[-1] += [f"{held.mean():.0%}", ratio]
    errors, halves, held = np.hstack(pooled)
    total = [f"All {len(held)} cases", "", "", "", f"{held.mean():.0%}", f"{np.median(halves):.1f}"]
    header = ["Output", "Route", "Median error", "Worst", "Interval holds", "Half-width / error"]
    fill("outputs.md", "outputs", table(header, [*rows, total]))


class Counted:
    """The plate's fine solver on the unit cube: the peak stress in 100 MPa, and the heat's lack."""

    def __init__(self):
        self.seen = {}

    def __call__(self, x):
        if (key := tuple(np.clip(x, 0, 1).round(9))) not in self.seen:
            (run,) = solved("plate", study("plate").space.from_unit(np.array([key])))
            self.seen[key] = stress(run) / 1e8, 1 - heat(run) / LEAST_HEAT
        return self.seen[key]

    def best(self):
        """The least stress, with the slack of 0.1% in heat that optimisers allow themselves."""
        return min((f for f, lack in self.seen.values() if lack < 1e-3), default=np.inf)

    def runs_to(self, goal):
        near = (n for n, (f, lack) in enumerate(self.seen.values(), 1) if lack < 1e-3 and f < goal)
        return next(near, "never")


def by_scipy():
    fine = Counted()
    limit = {"type": "ineq", "fun": lambda x: -fine(x)[1]}
    options = {"eps": 5e-3, "ftol": 1e-3}  # the solver's files hold six digits
    minimize(
        lambda x: fine(x)[0],
        [0.5] * 4,
        method="SLSQP",
        bounds=[(0, 1)] * 4,
        constraints=limit,
        options=options,
    )
    return fine


def by_ego(first=10, more=20):
    """SMT's EGO takes no constraint, so the lack of heat is a penalty on the stress's logarithm."""
    from smt.applications import EGO
    from smt.design_space import DesignSpace
    from smt.surrogate_models import KRG

    fine, space = Counted(), DesignSpace(np.array([[0.0, 1.0]] * 4), seed=0)

    def penalised(X):
        return np.array([[np.log(f) + 2 * max(lack, 0)] for f, lack in map(fine, X)])

    kriging = KRG(design_space=space, print_global=False, n_start=3)
    EGO(n_iter=more, n_doe=first, surrogate=kriging, n_start=5, seed=0).optimize(fun=penalised)
    return fine


def optimum():
    limit = f"last(heat) >= {LEAST_HEAT}"
    best = nirb.optimize(
        model("plate"), minimize="stress", subject_to=limit, fine=study("plate").fine, store=STORE
    )
    print(best)
    (run,) = solved("plate", [best.mu])
    ours, checks = stress(run), len(best.runs)
    others = {"SciPy's SLSQP on the fine solver": by_scipy(), "SMT's EGO, with a penalty": by_ego()}
    goal = 1.01 * min(ours / 1e8, *(each.best() for each in others.values()))
    trained = len(model("plate").points)
    rows = [["`nirb.optimize`", f"{ours / 1e6:.2f}", f"{trained} + {checks}", f"{heat(run):.3f}"]]
    for label, each in others.items():
        lack = next((lack for f, lack in each.seen.values() if f == each.best()), np.nan)
        runs = f"{len(each.seen)} (within 1%: {each.runs_to(goal)})"
        rows.append([label, f"{100 * each.best():.2f}", runs, f"{LEAST_HEAT * (1 - lack):.3f}"])
    fill("outputs.md", "optimum", table(["Optimiser", "Stress, MPa", "Fine runs", "Heat, W"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", nirb.NirbWarning)  # a point may be warm from the first step
    for part in sys.argv[1:] or ["accuracy", "optimum"]:
        {"accuracy": accuracy, "optimum": optimum}[part]()
