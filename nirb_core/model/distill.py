"""Distillation: many cheap two-grid predictions teach a model that needs no solver."""

import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State, seal
from nirb_core.data.checks import check_count
from nirb_core.data.designs import chebyshev_points
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.fitting import bounds_of
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point, distinct
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.bands import Band, fit_band
from nirb_core.method.bases.builder import rotated
from nirb_core.method.bases.frame import compress
from nirb_core.method.blocks import applied, squared_norms, triangular
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.estimate import Estimator
from nirb_core.method.metric import sobolev_metric
from nirb_core.method.norms import of_fields
from nirb_core.method.parameters.method import Interpolation, field_state
from nirb_core.method.regressions.parameter_map import ParameterMap, fit_map
from nirb_core.method.regressions.thinning import thinned
from nirb_core.model.conservation import taught_integrals
from nirb_core.model.distill_loads import taught_loads, teaching_points
from nirb_core.model.fields import ReducedField
from nirb_core.model.predictor import Predictor
from nirb_core.model.record import Record
from nirb_core.model.solution import Solution
from nirb_core.model.student import student_of
from nirb_core.model.taught_outputs import LESSONS, taught_outputs
from nirb_core.model.verdict import Errors
from nirb_core.protocols.recipes import as_component
from nirb_core.running.failures import combined, listing
from nirb_core.running.progress import track

if TYPE_CHECKING:
    from nirb_core.running.runner import Runner
    from nirb_core.running.runs import Runs

MOST_RUNS = 4096  # the cost grows with the cube of their number
_PILOT = 64  # predictions from which the time histories, and any new modes, are taken
_BANDED = 32  # left-out predictions that shape a band
_MOST_MODES = 128  # in place of local functions; features that need more do not distil
_MODE_VALUES = 13_000_000  # of all those modes, 100 MB; finding them takes four times the room
_MOST_DIRECTIONS = 192  # each costs every output time; the weaker ones cannot be interpolated
_COMPRESSION = 0.1  # of the teacher's error, which compression may add
_THINNING = 1.3  # by which fewer centres may raise the left-out error, which overstates their cost
_CROWDED = 0.1  # of a range; with half of the training points below that, they span decades
_NEARER = 0.5  # a new point lies about half as far from the runs as one that is left out
_ABRUPT = 0.15  # of the change to the neighbours; interpolation misses a jump by about half
_INSIDE = 0.01  # of its distance from a corner, that a point keeps when it is moved there
_MOST_CORNERED = 5  # parameters; more have too many corners
_FEW = 256  # runs; on so few centres, the time goes to Python
_POOR, _HARMLESS = 3, 0.02  # times the teacher's h1 error; and an error that is small regardless


def distill(teacher: Predictor, runs: int, runner: "Runner") -> Predictor:
    """A regression of `teacher`'s predictions at `runs` points. One that is such is its own."""
    check_count("runs", runs, 8, MOST_RUNS)

    def lessons(points: Sequence[Point]) -> tuple[Sequence[Point], Sequence[Trajectory] | None]:
        if not teacher.needs_solver:
            return points, None
        coarse = _coarse_runs(teacher, points, runner)
        return coarse.points, coarse

    if teacher.space.loads:
        student = taught_loads(teacher, *lessons(teaching_points(teacher, runs)))
        if not teacher.data.outputs:
            return student
        return taught_outputs(student, teacher, *lessons(list(teacher.data.design)))
    if not teacher.parameter_maps:
        return taught(teacher, *lessons(_points(teacher, runs)))
    if not teacher.needs_solver:
        return teacher
    return taught_outputs(_bare(teacher), teacher, *lessons(_points(teacher, runs)[:LESSONS]))


def _bare(teacher: Predictor) -> Predictor:
    """The fields of a model that keeps its solver for the outputs alone."""
    seconds = teacher.data.record.seconds * [1, 0, 1]
    reason = "The outputs are distilled, and no field needs a coarse run."
    record = attrs.evolve(teacher.data.record, seconds=seconds, reason=reason)
    return teacher.with_outputs({}, {}, record=record, coarse_samples=None)


def _points(teacher: Predictor, runs: int) -> list[Point]:
    """Interpolation errs most at the faces of the box, so the points are drawn towards them, and
    some are its corners. Where the training points crowd at the lower end, so do these.
    """
    space = teacher.space
    points = [dict(mu) for mu in chebyshev_points(space, runs, seed=0)]
    real = {name: r for name, r in space.ranges.items() if isinstance(r, tuple) and r[0] < r[1]}
    for name, (low, high) in real.items():
        trained = np.clip([mu[name] for mu in teacher.data.design], low, high)
        if name not in space.log and np.median(trained) < low + _CROWDED * (high - low):
            knots = np.unique([low, *trained, high])
            for mu in points:
                mu[name] = float(np.interp(mu[name], np.linspace(low, high, len(knots)), knots))

    corners = itertools.product(*real.values()) if len(real) <= _MOST_CORNERED else ()
    # Fixed places keep a smaller set of points within a larger one. Sobol points repeat their
    # quadrants with even periods, so the stride is odd.
    for mu, corner in zip(points[4::5], corners, strict=False):
        # Exact corners would give the same run twice where a parameter has no effect.
        for name, end in zip(real, corner, strict=True):
            x = mu[name]
            moved = end * (x / end) ** _INSIDE if name in space.log else end + _INSIDE * (x - end)
            mu[name] = float(moved)
    return distinct(points)


def taught(
    teacher: Predictor, points: Sequence[Point], coarse: Sequence[Trajectory] | None
) -> Predictor:
    """The regression of `teacher`'s predictions at `points`, from the `coarse` runs there."""

    def solutions(count: int) -> Iterator[Solution]:
        for k, mu in enumerate(points[:count]):
            yield teacher.solutions([mu], [teacher.aligned(coarse[k], mu)] if coarse else [])[0]

    estimates = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pilot = list(solutions(_PILOT))
        students = [_Student(teacher, name, pilot) for name in teacher.data.names]
        with track("predictions", len(points)) as advance:
            for solution in solutions(len(points)):
                estimates.append(of_fields(solution.errors))
                for student in students:
                    student.add(solution)
                advance()
    if said := list({str(w.message): w.category for w in caught}.items()):
        more = f". The predictions gave {len(said) - 1} more warnings" * bool(said[1:])
        warnings.warn(said[0][0] + more, said[0][1], stacklevel=4)
    parameters, bounds = teacher.space.encode(points), bounds_of(teacher.space)
    with track("interpolation", len(students)) as advance:
        maps = []
        for student in students:
            maps.append(student.fit(parameters, bounds))
            advance()

    errors, sizes = (np.stack([getattr(s, k) for s in students], 1) for k in ("errors", "sizes"))
    shares = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)
    lengths = np.sqrt(sizes[..., 0])
    states = {s.name: field_state(m, u) for s, m, u in zip(students, maps, lengths.T, strict=True)}
    spread = 1 / np.maximum(lengths, [state["least"] for state in states.values()])
    cube, inherited = unit_cube(parameters, bounds), np.array(estimates)
    rough = [m for m, student in zip(maps, students, strict=True) if _between(cube, student)[1]]
    metric, spreads = _stretched(cube, rough) if rough else cube, spread[..., None] * [1, 1]
    own = np.stack([_between(metric, student)[0] for student in students], axis=1)
    estimator = Estimator(metric, np.hypot(own, inherited), spreads, inherited, shares, own)
    data, method = teacher.data, as_component("method", Interpolation())
    nearest = separations(cube, data.parameters).sum(axis=2).argmin(axis=1)
    fields = [student.finished(nearest) for student in students]
    record = _record(data.record, students, errors, shares, cube["positions"])
    integrals = taught_integrals(teacher, pilot)
    model = student_of(teacher, method, states, fields, estimator, record, integrals=integrals)

    def misses(k: int) -> dict[str, Floats]:
        return {student.name: student.misses(np.array([k]))[0] for student in students}

    return taught_outputs(model, teacher, points, coarse, misses)


def _between(cube: State, student: "_Student") -> tuple[Floats, bool]:
    """The errors `(runs, 2)` of the interpolation beside each run, and whether there is a jump.

    They are below those of the run left out. But a jump lies somewhere between two runs, and spoils
    the interpolant all the way to either.
    """
    positions, errors, jumps = cube["positions"], _NEARER * student.errors, False
    values, misses = (np.reshape(x, (len(positions), -1)) for x in student.compressed)
    for k, z in enumerate(positions):
        near = np.argsort(np.square(positions - z).sum(axis=1))[: 3 * len(z) + 1]
        change = np.linalg.norm(values[near] - values[k], axis=1).max()
        if np.linalg.norm(misses[k]) > _ABRUPT * change + 1e-9 * np.linalg.norm(values[k]):
            errors[near], jumps = np.maximum(errors[near], _NEARER * student.errors[k]), True
    return errors, jumps


def _stretched(cube: State, maps: Sequence[ParameterMap]) -> State:
    """The cube with the length scales of these maps, so that neighbours lie along their jumps."""
    extents = np.array([np.ptp(each.process.centres, axis=0) for each in maps])
    weights = (extents / (extents.max(axis=1, keepdims=True) + 1e-300)).max(axis=0).clip(min=0.05)
    return {**cube, "width": cube["width"] / weights, "positions": cube["positions"] * weights}


def _coarse_runs(teacher: Predictor, points: Sequence[Point], runner: "Runner") -> "Runs":
    source = teacher.components.coarse
    if source.component is None and "--trust" not in source.refusal:
        raise InputError(
            f"{source.refusal}\nDistillation must make coarse runs of its own. For a model that "
            'needs none, train with [method] use = "parameters" (method= in Python).'
        )
    solver = source.solver()
    runs = runner.run(
        solver, points, "coarse runs", same_mesh=teacher.data.alignment.coarse == "fixed"
    )
    messages = [message for _, message in runs.failures]
    if len(messages) > len(points) / 8:  # the corners are among them, where solvers fail most
        raise combined(messages, len(points), "So many gaps cannot be interpolated across.")
    if messages:
        message = f"interpolating across the gaps, since {listing(messages, len(points))}"
        warnings.warn(message, NirbWarning, stacklevel=4)
    return runs


class _Student:
    """One field's predictions, gathered small; then their interpolant, and its errors.

    `errors` are relative and `sizes` squared, both `(runs, 2)`, and `taught` holds the teacher's
    estimates.
    """

    def __init__(self, teacher: Predictor, name: str, pilot: Sequence[Solution]) -> None:
        self.name, self.field = name, teacher.fine_space.fields[name]
        self._change: Floats | None = None
        self._beyond = np.zeros(2)
        self._original = self.field
        if self.field.functions is not None:
            l2 = np.median([s.field_estimates[name].l2 for s in pilot])
            # On a large offset, as a pressure's in Pa, a fixed share would hide all the variation.
            accuracy = min(1e-4, _COMPRESSION * float(l2))
            alphas = [s.coordinates[name] for s in pilot]
            self._take_new_modes(teacher.fine_space.mesh, alphas, accuracy)
        B = np.array([self._coefficients(solution) for solution in pilot])
        self._metric = sobolev_metric(B, self.field.stiffness, order=1)
        error = np.median([min(s.field_estimates[name]) for s in pilot])
        self._tolerance = _COMPRESSION * float(np.clip(error, 1e-7, 1e-2))
        histories = triangular((B @ self._metric).swapaxes(0, 1).reshape(B.shape[1], -1))
        U, sigma, _ = np.linalg.svd(histories, full_matrices=False)
        self._temporal = U[:, : 1 + np.count_nonzero(sigma > self._tolerance * np.sqrt(len(B)))]
        self._values: list[Floats] = []
        self._squares: list[Floats] = []
        self.taught: list[Errors] = []

    def add(self, solution: Solution) -> None:
        alpha = self._coefficients(solution)
        self._values.append(self._temporal.T @ alpha)
        self.taught.append(solution.field_estimates[self.name])
        rest = alpha - self._temporal @ self._values[-1]
        self._squares.append(self.field.squares(np.stack([alpha, rest])).max(axis=1))

    def fit(self, parameters: Floats, bounds: Floats) -> ParameterMap:
        values, tolerance = np.array(self._values), self._tolerance * np.sqrt(len(self._temporal))
        fitted = fit_map(parameters, values, self._metric, tolerance, _MOST_DIRECTIONS, bounds)
        self.sizes = np.array(self._squares)[:, 0]
        scores = fitted.process.kernel(parameters) @ fitted.dual + fitted.offset
        self._misses = values - fitted.expand(fitted.process.held_out(scores)[0])
        self.errors = self._errors(self._misses)
        allowed = _THINNING * self._typical(self.errors)
        for sparse, held_out in thinned(fitted, parameters) if len(values) > _FEW else ():
            errors = self._errors(misses := values - fitted.expand(held_out))
            if (self._typical(errors) <= allowed).all():
                fitted, self.errors, self._misses = sparse, errors, misses
                break
        self._blend_band()
        process = attrs.evolve(fitted.process, factor=np.empty((0, 0)))
        return attrs.evolve(fitted, process=process, temporal=self._temporal)

    @property
    def compressed(self) -> tuple[Floats, Floats]:
        """Each run's values `(runs, q, N)`, and how the interpolation misses them."""
        return np.array(self._values), self._misses

    def misses(self, runs: Indices) -> Floats:
        """The interpolation's errors `(runs, times, N)` at these runs, each left out."""
        return np.asarray(self._temporal @ self._misses[runs])

    def finished(self, nearest: Indices) -> ReducedField:
        """Each training run's miss gains that of the `nearest` point: a calibration needs both."""
        misses = self._original.miss(np.arange(len(self._original.misses)))
        misses = misses if self._change is None else misses @ self._change
        return attrs.evolve(self.field, misses=misses + self.misses(nearest[: len(misses)]))

    def _blend_band(self) -> None:
        """The interpolation errs elsewhere than the teacher. Each counts by its share of error."""
        old = self.field.band
        modes, misses = self.field.basis.modes, self.misses(np.arange(len(self._misses))[:_BANDED])
        scaled = (miss @ modes / (self.field.l2(miss).max() or 1) for miss in misses)
        new = fit_band(scaled, len(self._temporal), modes.shape[1])
        own, taught = (np.median(errors, axis=0)[0] ** 2 for errors in (self.errors, self.taught))
        share = float(own / (own + taught + 1e-300))
        parts = zip(attrs.astuple(old), attrs.astuple(new), strict=True)
        band = Band(*(np.sqrt((1 - share) * a**2 + share * b**2) for a, b in parts))
        self.field = attrs.evolve(self.field, band=band)

    def _errors(self, misses: Floats) -> Floats:
        """Left out, a run is missed by the interpolation, and by all that was dropped."""
        squares = np.array([self.field.squares(self._temporal @ m).max(0) for m in misses])
        rest = np.array(self._squares)[:, 1]
        floor = 1e-14 * self.sizes.max() + 1e-300  # for a field that is zero, or uniform
        return np.asarray(np.sqrt((squares + rest) / np.maximum(self.sizes, floor) + self._beyond))

    def _typical(self, errors: Floats) -> Floats:
        """The geometric mean of both steps' errors together, in each norm."""
        return np.asarray(np.exp(np.log(np.hypot(errors, self.taught) + 1e-9).mean(axis=0)))

    def _coefficients(self, solution: Solution) -> Floats:
        alpha = solution.coordinates[self.name]
        return alpha if self._change is None else alpha @ self._change

    def _take_new_modes(self, mesh: Mesh, pilot: Sequence[Floats], accuracy: float) -> None:
        """Global modes in place of local functions, from most of `pilot`; the rest tries them."""
        from nirb_core.fem.products import field_products

        old, tried = self.field, max(len(pilot) // 8, 1)
        products = field_products(mesh, self.name, old.layout.location, old.layout.shape)
        runs = (old.expand(alpha).reshape(len(alpha), -1) for alpha in pilot[tried:])
        most = int(np.clip(_MODE_VALUES // products.mass.shape[0], _MOST_MODES // 4, _MOST_MODES))
        frame = compress(runs, products, accuracy, most)
        strongest = np.linalg.svd(np.vstack(frame.spatial), full_matrices=False)[2][:most]
        V = rotated(strongest, frame.stiffness)
        Phi, stiffness = V @ frame.vectors, V @ frame.stiffness @ V.T
        del frame
        MPhi = products.mass @ Phi.T
        self._change = np.vstack([old.basis.modes @ MPhi, applied(old.functions, MPhi)])
        beyond = []
        for alpha in pilot[:tried]:
            u = old.expand(alpha).reshape(len(alpha), -1)
            r, matrices = u - u @ MPhi @ Phi, (products.mass, products.stiffness)
            beyond.append(
                [squared_norms(r, G).max() / (squared_norms(u, G).max() or 1) for G in matrices]
            )
        self._beyond = np.median(beyond, axis=0)
        self.field = ReducedField(
            old.layout,
            Basis(seal(Phi)),
            stiffness,
            MPhi.reshape(old.layout.shape[0], -1, len(Phi)).sum(axis=0).T,
            old.volume,
            old.band,
            old.misses,
        )


def _record(
    taught: Record, students: Sequence[_Student], errors: Floats, shares: Floats, positions: Floats
) -> Record:
    """The teacher's record, with the typical error of distillation added to each run's."""
    unit = positions - positions.min(axis=0)
    # These weights undo the points' crowding at the faces.
    evenly = np.sqrt(np.maximum(unit * (1 - unit), 1e-4)).prod(axis=1)
    median = functools.partial(np.quantile, q=0.5, axis=0, weights=evenly, method="inverted_cdf")
    added, notes = median(np.sqrt((shares * errors**2).sum(axis=1))), list(taught.notes)
    each = ((s.name, median(np.array(s.taught))[1], median(s.errors)[1]) for s in students)
    if poor := [
        f"of {name} grows from {before:.1e} to about {np.hypot(before, more):.1e}"
        for name, before, more in each
        if more > max(_POOR * before, _HARMLESS)
    ]:
        notes.append(
            f"This problem does not distil well: the h1 error {', and that '.join(poor)}. Features "
            "that move with the parameters do that, as do many parameters. Use more runs or "
            "narrower ranges, or keep the two-grid model."
        )
        warnings.warn(notes[-1], NirbWarning, stacklevel=4)
    left_out = np.median(taught.held_out.max(axis=1), axis=0) + 1e-300
    return attrs.evolve(
        taught,
        gap_factor=np.hypot(taught.gap_factor * left_out, added) / np.hypot(left_out, added),
        held_out=np.hypot(taught.held_out, added),
        field_l2=np.hypot(taught.field_l2, median(errors[..., 0])),
        seconds=taught.seconds.copy(),
        alternatives=[{} for _ in students],
        coarse_h1=None,
        costs={},
        curve=None,
        reason=f"It is distilled from {len(errors):,} predictions, and needs no solver.",
        notes=tuple(notes),
    )
