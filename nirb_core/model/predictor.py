"""The online stage: a coarse run, the chosen methods, and the estimate. `Model` is its face."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from nirb_core.alignment.alignment import on_reference
from nirb_core.alignment.horizon import check_coarse, end_of, loads_of, times_under
from nirb_core.alignment.maps import DomainMaps
from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.complex_values import in_parts
from nirb_core.data.copies import changed
from nirb_core.data.errors import InputError, NirbError, NirbWarning, SolverError
from nirb_core.data.fitting import Inputs, bounds_of
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point, checked_point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.distances import separations, unit_cube
from nirb_core.method.mixture import Mixture
from nirb_core.method.norms import of_fields
from nirb_core.method.regressions.parameter_map import ParameterMap
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.conservation import constrained
from nirb_core.model.data import ModelData
from nirb_core.model.export import Export
from nirb_core.model.fields import FieldLayout, FineSpace, MovedSpace
from nirb_core.model.plausibility import Findings
from nirb_core.model.solution import Solution
from nirb_core.outputs.learnt import Learnt
from nirb_core.outputs.series import Values
from nirb_core.protocols.components import Method, TimeInterpolator
from nirb_core.running.progress import track

if TYPE_CHECKING:
    from nirb_core.alignment.time_transfer import TimeTransfer
    from nirb_core.method.dynamics.system import System
    from nirb_core.model.named import Named
    from nirb_core.outputs.named import Definition
    from nirb_core.running.runner import Runner

_BATCH_VALUES = 2_000_000  # coordinates worked on together, which share one reading of the state
# Outside the trained range the estimate grows by this many times itself for each width.
GROWTH = 10
_LEEWAY = 3  # an estimate is good to about this factor
_CUT_SHORT = (
    "a coarse run still changes after the model's last time, {:g}, so the prediction ends before "
    "its final state. Train with a run that lasts as long, or give later values in [time]"
)
_TOO_COARSE = (
    "a coarse run has far fewer cells than any in training, where a method that reads its mesh may "
    "gain nothing; the estimate counts that. Train with a run there"
)
_UNCOVERED = (
    "there is no training point nearby: they lie on a line or a plane, or cover a part of the "
    "range only. The error may be far above its estimate; train with runs there"
)
_UNUSED = "the coarse result is not used: this model predicts from the parameters alone"


@attrs.frozen
class Components:
    """What a model needs, beside its data, to get a coarse run and to improve it."""

    coarse: CoarseSource
    interpolator: TimeInterpolator


class CoarseRun(NamedTuple):
    """A coarse run on the mesh of training, and the `weights` that take it to the fine times.

    It is `too_coarse` if its own mesh was far coarser than any that training has seen, and `given`
    if it was handed in, and so may be the run at other parameters. `guides` has its named
    outputs, from its own mesh and times.
    """

    run: Trajectory
    weights: Matrix
    too_coarse: bool = False
    guides: Mapping[str, Values | None] = {}
    given: bool = False


class Predictor:
    """A model's `data` with its `methods`, by name. A model that needs no solver makes its
    `components` only to be validated, so it may give a function for them.
    """

    def __init__(
        self,
        data: ModelData,
        methods: Mapping[str, Method],
        components: Components | Callable[[], Components],
        export: Export | None = None,
        maps: DomainMaps | None = None,
    ) -> None:
        self.methods, self.maps = methods, maps or DomainMaps()
        self.data, self._components, self.export = data, components, export
        self.space, self.times = data.design.space, data.grids.times
        self.fine_space = FineSpace(
            data.grids.mesh, self.times, data.fields, data.alignment.moves, data.grids.extras
        )
        self.needs_solver = data.needs_solver
        self._definitions: Mapping[str, Definition | None] = {}
        self.interpolates = any("coarse" not in method.needs for method in data.methods)
        self._checked: Mesh | None = None  # a solver's last mesh, which it usually returns again
        self._lasting: dict[float, Predictor] = {}
        self.teacher: Predictor | None = None

    def with_teacher(self, teacher: "Predictor") -> "Predictor":
        """The same model, which hands a prediction with a coarse result to `teacher`."""
        other = copy.copy(self)
        other.data, other.teacher = attrs.evolve(self.data, teacher=teacher.data), teacher
        return other

    def with_outputs(
        self,
        learnt: Mapping[str, Learnt],
        definitions: Mapping[str, "Definition | None"],
        **changes: Any,
    ) -> "Predictor":
        """The same fields with these named outputs, and any `changes` of the data that follow from
        them. A model file holds no Python function.
        """
        other = copy.copy(self)
        other.data = attrs.evolve(self.data, outputs=learnt, **changes)
        other._definitions = definitions
        other._lasting, other.needs_solver = {}, other.data.needs_solver
        vars(other).pop("named", None)
        return other

    @functools.cached_property
    def named(self) -> "Named":
        from nirb_core.model.named import Named

        texts = {name: each.text for name, each in self.data.outputs.items()}
        data, definitions = self.data, {**texts, **self._definitions}
        return Named(data.outputs, definitions, self.fine_space, self.space, data.constraints)

    def lasting(self, mu: Point) -> "Predictor":
        """This predictor, with `times` that go on for as long as the loads of `mu` last, if any."""
        if not self.space.loads:
            return self
        if (end := end_of(mu)) not in self._lasting:
            times, other = (
                times_under(mu, self.data.design[0], self.data.grids.times),
                copy.copy(self),
            )
            other.times, other.fine_space = times, self.fine_space.at_times(times)
            vars(other).pop("time_transfer", None)
            other.mixture, other._lasting = self.mixture, {end: other}
            self._lasting = {end: other}
        return self._lasting[end]

    def predict(
        self, mu: Point, coarse_result: Trajectory | str | PathLike[str] | None = None
    ) -> Solution:
        if coarse_result is not None and self.teacher:
            return self.teacher.predict(mu, coarse_result)
        (mu,) = self.checked([mu])
        if not self.needs_solver:
            if coarse_result is not None:
                warnings.warn(_UNUSED, NirbWarning, stacklevel=3)
            return self.solutions([mu], [])[0]
        source = self.components.coarse
        run = source.solve(mu) if coarse_result is None else source.read(coarse_result)
        coarse = self.aligned(run, mu)._replace(given=coarse_result is not None)
        return self.solutions([mu], [coarse])[0]

    def aligned(self, run: Trajectory, mu: Point) -> CoarseRun:
        """A coarse run as the methods take it."""
        if (lasting := self.lasting(mu)) is not self:
            return lasting.aligned(run, mu)
        grids, alignment = self.data.grids, self.data.alignment
        if self.space.loads:
            check_coarse(run.times, self.times, grids.coarse_times)
        assert grids.coarse_mesh is not None
        guides = self.named.of_coarse(run, mu) if self.data.outputs else {}
        if alignment.cuts_short(run, self.times):
            warnings.warn(_CUT_SHORT.format(self.times[-1]), NirbWarning, stacklevel=4)
        too_coarse = alignment.too_coarse(run.mesh)
        if too_coarse := too_coarse and any("mesh" in m.needs for m in self.data.methods):
            warnings.warn(_TOO_COARSE, NirbWarning, stacklevel=4)
        run = alignment.timed(in_parts(run), self.times, resample=False)
        if run.mesh is not self._checked:
            run = on_reference(run, alignment.coarse, grids.coarse_mesh, mu, self.maps)
            self._checked = run.mesh if alignment.coarse == "fixed" else None
        run = _with_fields(run, grids.coarse_layouts)
        return CoarseRun(run, self.time_transfer.weights(run.times), too_coarse, guides=guides)

    def inputs(self, points: Sequence[Point], runs: Sequence[CoarseRun]) -> Inputs:
        return Inputs(
            fields=self.data.names,
            parameters=seal(self.space.encode(points)),
            times=self.times,
            coarse=[each.run for each in runs],
            weights=[each.weights for each in runs],
            loads=loads_of(points),
        )

    def solutions(self, points: Sequence[Point], runs: Sequence[CoarseRun]) -> list[Solution]:
        """Each field as the mix of methods that was chosen for it, with its estimate."""
        if self.space.loads and any(self.lasting(mu) is not self for mu in points):
            each = (
                self.lasting(mu).solutions([mu], runs[k : k + 1]) for k, mu in enumerate(points)
            )
            return [solution for (solution,) in each]
        data, inputs = self.data, self.inputs(points, runs)
        found = Findings(None, None, [])
        if data.coarse_samples and runs:
            found = data.coarse_samples.check(inputs, runs[0].given)
        novelty = None if data.estimator.novelty is None else found.novelty
        coordinates, spreads = self.mixture.predict(inputs, novelty)
        errors, causes = data.estimator.errors(inputs.parameters, spreads, novelty), []
        if found.departures is not None:
            usual = _LEEWAY * errors
            errors = data.estimator.errors(inputs.parameters, spreads, novelty, found.departures)
            causes = [
                (k, cause)
                for k, cause in found.causes
                if runs[k].given or any(errors[k] > usual[k]) or self._beyond_training(errors[k])
            ]
        failed = {k for k, _ in causes}
        if self.interpolates:
            causes += [(k, _UNCOVERED) for k in data.estimator.uncovered(inputs.parameters)]
        if causes:
            self._warn(points, causes)
        errors = data.alignment.physical(errors)
        solutions = []
        for k, mu in enumerate(points):
            if runs and runs[k].too_coarse and data.record.coarse is not None:
                typical = np.median(data.record.coarse.max(axis=1), axis=0)
                errors[k] = np.maximum(errors[k], np.resize(typical, len(errors[k])))
            growth = 1 + GROWTH * sum(self.space.excess(mu).values())
            own = {name: alpha[k] for name, alpha in coordinates.items()}
            solutions.append(Solution(mu, own, growth * errors[k], self.space_at(mu), self.export))
        for k in failed:
            solutions[k] = attrs.evolve(solutions[k], departure=float(errors[k, ::2].max()))
        for k in range(len(points)) if data.outputs else ():
            if (beyond := self._beyond_training(solutions[k].errors)) > solutions[k].departure:
                solutions[k] = attrs.evolve(solutions[k], departure=beyond)
        for k in range(len(points)) if data.constraints else ():
            solutions[k] = constrained(self, solutions[k], runs[k] if runs else None)
        if data.outputs:
            guides = [run.guides for run in runs] or [{}] * len(points)
            pairs = zip(solutions, guides, strict=True)
            return [attrs.evolve(s, named=self.named, guides=g) for s, g in pairs]
        return solutions

    def _beyond_training(self, errors: Floats) -> float:
        """By how much an estimate exceeds all that the outputs' own intervals have been tried on.

        The error of a point's value lies between those in the two norms. Without loads, kriging
        widens an interval too, so only a clear excess counts.
        """
        tried = self.data.estimator.largest * (1 if self.space.loads else _LEEWAY)
        return max(float((np.sqrt(of_fields(errors).prod(axis=1)) - tried).max()), 0)

    def _warn(self, points: Sequence[Point], causes: Sequence[tuple[int, str]]) -> None:
        """Once for a batch. A point outside the range has had its warning."""
        if causes := [(k, cause) for k, cause in causes if not self.space.excess(points[k])]:
            (k, cause), more = causes[0], len({k for k, _ in causes}) - 1
            also = f". There is such a warning at {more} more points" * bool(more)
            warnings.warn(f"at {show(points[k])}, {cause}{also}", NirbWarning, stacklevel=5)

    def stream(
        self, points: Sequence[Point], runner: "Runner"
    ) -> Iterator[tuple[int, Solution | NirbError]]:
        """The index of each point with its solution, or why it has none; in any order."""
        points = self.checked(points)
        sizes = [field.size for field in self.data.fields]
        sizes += [math.prod(f.shape) for f in self.data.grids.coarse_layouts.values()]
        size = len(self.times) * sum(sizes)
        batch = 1 if self.space.loads else max(_BATCH_VALUES // size, 1)
        waiting: dict[int, CoarseRun] = {}
        with track("predictions", len(points)) as advance:
            if not self.needs_solver:
                batch = min(batch, 128)  # each point also holds a row of the kernel
                for start in range(0, len(points), batch):
                    for item in enumerate(self.solutions(points[start : start + batch], []), start):
                        advance()
                        yield item
                return
            runs = runner.stream(self.components.coarse.solver(), points)
            for done, (k, run) in enumerate(runs, 1):
                advance()
                try:
                    if isinstance(run, NirbError):
                        raise run
                    waiting[k] = self.aligned(run, points[k])
                except InputError as error:
                    yield k, InputError(f"at {show(points[k])}: {error}")
                except SolverError as error:
                    yield k, error
                if waiting and (len(waiting) == batch or done == len(points)):
                    yield from self._finish(points, waiting)
                    waiting = {}

    def _finish(
        self, points: Sequence[Point], runs: Mapping[int, CoarseRun]
    ) -> Iterator[tuple[int, Solution | NirbError]]:
        """A batch that fails is taken run by run, so that one bad run costs no other its result."""
        try:
            solutions = self.solutions([points[k] for k in runs], [*runs.values()])
        except NirbError as error:
            for k, run in runs.items():
                if len(runs) > 1:
                    yield from self._finish(points, {k: run})
                else:
                    yield k, NirbError(f"at {show(points[k])}: {error}")
        else:
            yield from zip(runs, solutions, strict=True)

    def checked(self, points: Iterable[Point]) -> list[Point]:
        """`points` in the order of the space, with a warning if any is outside it."""
        valid: list[Point] = [checked_point(mu, self.space.ranges) for mu in points]
        for mu in valid if self.space.loads else ():
            self.lasting(mu)  # it refuses loads that are too short or too long, before any solve
        if outside := [mu for mu in valid if self.space.excess(mu)]:
            first = show({name: outside[0][name] for name in self.space.excess(outside[0])})
            more = f", as are {len(outside) - 1} more points" if outside[1:] else ""
            message = f"{first} is outside the trained range ({self.space}){more}"
            warnings.warn(message, NirbWarning, stacklevel=4)
        return valid

    def error_patterns(
        self, at: Solution, names: Collection[str], count: int
    ) -> tuple[list[dict[str, Floats]], Floats]:
        """The `count` nearest runs' left-out errors in these fields, and weights that sum to 1.

        They are coordinates, scaled to the error that is estimated `at` this solution. A run's
        fields share one factor as far as they can, since their errors go together.
        """
        data, parameters = self.data, self.space.encode([at.mu])
        apart = separations(unit_cube(data.parameters, bounds_of(self.space)), parameters)[0].sum(
            axis=1
        )
        nearest = np.argsort(apart)[:count]
        weights = 1 / (apart[nearest] + 1e-4)
        misses, factors = {}, []
        for field in data.fields:
            if (name := field.layout.name) in names:
                misses[name] = field.miss(nearest)
                if self.space.loads:  # a longer run meets them again and again
                    misses[name] = misses[name].take(range(len(at.space.times)), 1, mode="wrap")
                sizes = field.l2(misses[name]).max(axis=1)
                factors.append(at.absolute_error(name) / np.where(sizes > 0, sizes, 1))
        own = np.array(factors)
        shared = np.exp(np.log(own + 1e-300).mean(axis=0))
        for miss, factor in zip(
            misses.values(), shared.clip(own / _LEEWAY, own * _LEEWAY), strict=True
        ):
            miss *= factor[:, None, None]
        patterns = [{name: miss[k] for name, miss in misses.items()} for k in range(len(nearest))]
        return patterns, weights / weights.sum()

    @functools.cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.data.methods, self.methods, self.data.estimator.cube)

    @functools.cached_property
    def parameter_maps(self) -> Mapping[str, ParameterMap] | None:
        """Each field's regression on the parameters, if the model consists of those alone."""
        maps: Mapping[str, ParameterMap] | None = self.mixture.offered("parameter_maps")
        return maps

    @functools.cached_property
    def system(self) -> "System | None":
        """The map from one step to the next, if the model consists of one."""
        system: System | None = self.mixture.offered("system")
        return system

    @functools.cached_property
    def components(self) -> Components:
        return self._components() if callable(self._components) else self._components

    @functools.cached_property
    def time_transfer(self) -> "TimeTransfer":
        from nirb_core.alignment.time_transfer import TimeTransfer

        usual = None if self.space.loads else self.data.grids.coarse_times
        return TimeTransfer(self.components.interpolator, self.times, usual)

    def space_at(self, mu: Point) -> FineSpace:
        """The model's functions on the mesh of `mu`."""
        if not self.fine_space.moves:
            return self.fine_space
        mesh = functools.partial(self.data.alignment.mesh_at, self.fine_space.mesh, mu, self.maps)
        return MovedSpace(self.fine_space, mesh)


def _with_fields(run: Trajectory, layouts: Mapping[str, FieldLayout]) -> Trajectory:
    """`run` with just the fields of the coarse runs of training, if it holds them as those did."""
    data: dict[str, dict[str, Floats]] = {"point": {}, "cell": {}}
    for name, f in layouts.items():
        u = (run.point_data if f.location == "point" else run.cell_data).get(name)
        if u is None or u.shape[1:] != f.shape:
            held = ", ".join(
                f"{n!r} ({at} data, {run[n].shape[1:]})" for n, at in run.fields.items()
            )
            raise InputError(
                f"the model needs the field {name!r} ({f.location} data, {f.shape}), but the "
                f"coarse run holds {held}. A complex value counts as two components"
            )
        data[f.location][name] = u
    if len(layouts) == len(run.point_data) + len(run.cell_data):
        return run
    return changed(run, point_data=data["point"], cell_data=data["cell"])
