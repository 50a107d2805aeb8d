"""Seeded problems with closed forms, and designs both good and poor, to try the error estimate on.

A family is u(x, t; c) for four controls c in [0, 1]. A problem ties some of them to parameters.
Its solvers evaluate the family on their mesh, with the controls off by a power of the cell size.
"""

import warnings

import attrs
import numpy as np
from scipy.special import erfc, j0

import nirb_core as nirb
from nirb_core.data.designs import Design


def damped_wave(x, t, c):
    return np.exp(-(0.5 + 2 * c[1]) * t) * np.sin((3 + 2 * c[2]) * x - (2 + 3 * c[0]) * t + c[3])


def heated_wall(x, t, c):
    depth = np.sqrt(0.02 * 10 ** c[0] * (t + 0.1))
    return (1 + c[1]) * np.tanh((1 + 4 * c[2]) * (t + 0.1)) * erfc(x / depth) + 0.3 * c[3] * x * t


def pulse(x, t, c):
    width = 0.1 + 0.08 * c[1] + 0.05 * c[3] * t
    return np.exp(-(((x - 0.2 - (0.2 + 0.4 * c[0]) * t) / width) ** 2) - c[2] * t)


def cooling_rod(x, t, c):
    k = np.arange(1, 9)[:, None, None]
    decay = np.exp(-(0.01 * 10 ** c[0] * (np.pi * k) ** 2 + c[2]) * t)
    return (np.cos(k * (0.5 + c[1])) / k ** (1.5 + c[3]) * decay * np.cos(np.pi * k * x)).sum(0)


def front(x, t, c):
    place = 0.15 + 0.15 * c[2] + (0.2 + 0.35 * c[0]) * t
    return (1 + 0.5 * c[3] * x) / (1 + np.exp((x - place) / (0.04 + 0.06 * c[1])))


def saturation(x, t, c):
    return (1 + c[2] * x) / (1 + (1 + 8 * c[0]) * (x - 0.3 * c[3]) ** 2 * (0.3 + t)) + c[1] * t * x


def drum(x, t, c):
    return j0((3 + 3 * c[0]) * x) * np.cos((1 + 2 * c[1]) * t + c[3]) + c[2] * t * (1 - x**2)


def logistic(x, t, c):
    start = 0.05 + (0.2 + 0.3 * c[1]) * np.cos((2 + 2 * c[2]) * x + c[3]) ** 2
    return 1 / (1 + (1 / start - 1) * np.exp(-(1 + 3 * c[0]) * t))


def plume(x, t, c):
    variance = 0.01 + 0.02 * 8 ** c[0] * t
    return np.exp(-((x - 0.3 - 0.2 * c[2] - 0.3 * c[1] * t) ** 2) / variance) / variance**0.5 + c[3]


def boundary_layer(x, t, c):
    peclet = 3 * 5 ** c[0] * (0.5 + t)
    return (1 + c[1] * t) * (x - np.expm1(peclet * x) / np.expm1(peclet)) + c[2] * x ** (2 + c[3])


TUNING = (damped_wave, heated_wall, pulse, cooling_rod, front, saturation)
RESERVED = (drum, logistic, plume, boundary_layer)  # no constant of nirb was chosen on these
RANGES = ((0.5, 2), (300, 800), (0, 1), (-1, 3), (1e-4, 1e-1), (0.01, 1))  # the last two are log
TRAITS = ("idle", "weak", "jump", "load", "sizes", "offset")
POOR_DESIGNS = ("random", "grid", "line", "near-duplicates", "part")
METHODS = ("auto", "basis", "parameters", "local", "distilled")
ROUND_OFF = 1e-6  # relative errors below this count alike: solvers' files hold no more digits


@attrs.frozen
class Problem:
    """`active` parameters drive controls; a `trait` other than "smooth" may add one more."""

    seed: int
    family: object
    space: nirb.ParameterSpace
    active: int
    controls: tuple
    trait: str
    design: str
    runs: int
    cells: int
    order: int
    steps: int

    def fine(self, mu):
        return self._solve(mu, 60)

    def coarse(self, mu):
        return self._solve(mu, self.cells)

    def _solve(self, mu, cells):
        unit = [self._unit(name, mu[name]) for name in self.space.ranges]
        x, h = np.linspace(0, 1, cells + 1), (3 / cells) ** self.order / 4
        times = np.linspace(0, 1, self.steps + 1) if self.steps else np.ones(1)
        c = np.array([*unit[: self.active], *self.controls[self.active :]])
        c += h * np.cos(self.seed + 2 * np.arange(4) + c[::-1]) * (0.5 + c)
        u = self.family(x, times[:, None], c)
        if self.trait == "weak":
            u = u * (1 + 1e-5 * unit[-1])
        if self.trait == "load":
            u = u * unit[-1]
        if self.trait == "jump" and unit[0] > 0.3 + 0.4 * self.controls[0]:
            u = u + 0.5 * np.abs(u).max() * np.cos(np.pi * x)
        fields = {"u": u + 300 * (self.trait == "offset")}
        if self.trait == "sizes":
            fields["v"] = 1e-7 * (u**2 + x * c[0])
        return nirb.Trajectory(nirb.Mesh.grid(x), times, fields)

    def _unit(self, name, value):
        low, high = self.space.ranges[name]
        if name in self.space.log:
            return np.log(value / low) / np.log(high / low)
        return (value - low) / (high - low)

    def points(self):
        """The training points, as a design that declares the whole space."""
        d, n, random = len(self.space.ranges), self.runs, np.random.default_rng(self.seed)
        if self.design == "sobol":
            return nirb.sobol(self.space, n, seed=self.seed)
        unit = random.random((n, d))
        if self.design == "grid":
            axis = np.linspace(0, 1, max(round(n ** (1 / d)), 2))
            unit = np.stack(np.meshgrid(*[axis] * d), axis=-1).reshape(-1, d)
        if self.design == "line":
            unit = np.tile(np.linspace(0, 1, n)[:, None], d)
        if self.design == "near-duplicates":
            half = np.array([list(mu.values()) for mu in nirb.sobol(_cube(d), max(n // 2, 5))])
            step = 10 ** random.uniform(-5, -1.5)
            unit = np.vstack([half, half + step * random.normal(size=half.shape)]).clip(0, 1)
        if self.design == "part":
            unit[:, 0] *= 0.6
        return Design(tuple(self.space.from_unit(unit)), self.space)

    def unseen(self, count=12):
        """Sobol points, of which the last is moved to a face and the one before to a corner."""
        d = len(self.space.ranges)
        unit = np.array([list(mu.values()) for mu in nirb.sobol(_cube(d), count, seed=977)])
        unit = (unit + np.random.default_rng(self.seed).random(d)) % 1
        unit[-1, -1], unit[-2] = 0, unit[-2].round()
        return self.space.from_unit(unit)


def _cube(d):
    return {f"p{i}": (0, 1) for i in range(d)}


def draw(seed, families=TUNING):
    """An even seed gives a smooth problem on Sobol points, and an odd one something harder."""
    random = np.random.default_rng([seed, len(families)])
    trait, design = "smooth", "sobol"
    if seed % 2:
        trait = random.choice([*TRAITS, "smooth", "smooth"])
        design = random.choice([*POOR_DESIGNS, *["sobol"] * 3 * (trait != "smooth")])
    active = int(random.choice([1, 2, 2, 3, 3, 4] if design != "grid" else [1, 2]))
    kinds = list(random.integers(len(RANGES), size=active + (trait in ("idle", "weak"))))
    kinds += [2] * (trait == "load")
    ranges = {f"p{i}": RANGES[kind] for i, kind in enumerate(kinds)}
    log = [name for name, kind in zip(ranges, kinds, strict=True) if kind >= 4]
    return Problem(
        seed,
        families[seed // 2 % len(families)],
        nirb.ParameterSpace(ranges, log=log),
        active,
        tuple(random.random(4)),
        str(trait),
        str(design),
        runs=int(random.integers(6, 11) if len(kinds) == 1 else random.integers(6, 17)),
        cells=int(random.choice([10, 12, 15, 20])),
        order=int(random.choice([1, 2])),
        steps=int(random.choice([0, 5, 5, 10, 10])),
    )


def true_errors(prediction, run):
    """Each field's relative `l2` and `h1` errors `(fields, 2)`, by the exact rules for P1."""

    def norms(u):
        squares = (u[:, 1:] ** 2 + u[:, 1:] * u[:, :-1] + u[:, :-1] ** 2) / 3, np.diff(u) ** 2
        return np.sqrt([each.sum(axis=1).max() for each in squares])

    predicted = prediction.trajectory()
    with np.errstate(invalid="ignore", divide="ignore"):  # a run that is zero has none
        return np.array([norms(predicted[f] - run[f]) / norms(run[f]) for f in run.fields])


def quietly(work, *arguments, **options):
    """The result, and nirb's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nirb.NirbWarning)
        result = work(*arguments, **options)
    return result, [str(w.message) for w in caught if w.category is nirb.NirbWarning]


@attrs.frozen
class Outcome:
    """At each unseen point: the true and the estimated errors `(points, fields, 2)`, whether nirb
    warned, and each value's error in half-widths of its 95% band, `(points, values)`.
    """

    errors: np.ndarray
    estimates: np.ndarray
    warned: np.ndarray
    scores: np.ndarray

    @property
    def ratios(self):
        """Estimate / error. It is NaN where both are round-off, or the true field is zero."""
        ratios = np.maximum(self.estimates, ROUND_OFF / 3) / np.maximum(self.errors, ROUND_OFF / 3)
        counts = np.isfinite(self.errors) & (np.maximum(self.errors, self.estimates) > ROUND_OFF)
        return np.where(counts, ratios, np.nan)

    @property
    def misled(self):
        """Whether each prediction errs by over 10 times its estimate."""
        return (self.ratios < 0.1).any(axis=(1, 2))


def outcome(model, problem, count=12):
    rows = []
    for mu in problem.unseen(count):
        (prediction, said), run = quietly(model.predict, mu), problem.fine(mu)
        scores = []
        for name in run.fields:
            low, high = prediction.band(name)
            slack = 2 * ROUND_OFF / 10 * np.abs(run[name] - run[name].mean()).max() + 1e-300
            scores.append((np.abs(2 * run[name] - low - high) / (high - low + slack)).ravel())
        estimates = list(prediction.field_estimates.values())
        rows.append((true_errors(prediction, run), estimates, bool(said), np.concatenate(scores)))
    return Outcome(*map(np.array, zip(*rows, strict=True)))


def models(problem, methods=METHODS):
    """Each method's model, by name. "distilled" is that of "basis", on 64 points."""
    arguments, trained = (problem.fine, problem.coarse, problem.points()), {}
    for name in methods:
        if name == "distilled":
            trained[name] = quietly(trained["basis"].distill, 64)[0]
        else:
            trained[name] = quietly(nirb.train, *arguments, method=name)[0]
    return trained
