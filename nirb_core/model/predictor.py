"""The online stage: the paper's steps 5 and 6, and their alternatives. `Model` is its face."""

import functools
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError, NirbError, NirbWarning, SolverError
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point, as_rows, checked_point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.choice import BASIS
from nirb_core.method.distances import separations, unit_cube
from nirb_core.model.alignment import MovedSpace, on_reference
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData
from nirb_core.model.export import Export
from nirb_core.model.fields import FineSpace, norms_of
from nirb_core.model.maps import DomainMaps
from nirb_core.model.solution import Solution
from nirb_core.protocols.components import Prolongator, Rectifier, TimeInterpolator
from nirb_core.running.progress import track

if TYPE_CHECKING:
    from nirb_core.model.plausibility import Plausibility
    from nirb_core.model.time_transfer import TimeTransfer
    from nirb_core.running.runner import Runner

_BATCH_VALUES = 2_000_000  # coordinates worked on together, which share one reading of the state
# Outside the trained range the estimate grows by this many times itself for each width.
_GROWTH = 10
_LEEWAY = 3  # an estimate is good to about this factor
_CUT_SHORT = (
    "a coarse run still changes after the model's last time, {:g}, so the prediction ends before "
    "its final state. Train with a run that lasts as long, or give later values in [time]"
)
_TOO_COARSE = (
    "a coarse run has far fewer cells than any in training, where the local method may gain "
    'nothing; the estimate counts that. Train with a run there, or use the method "basis"'
)


@attrs.frozen
class Components:
    """What a model needs, beside its data, to get a coarse run and to improve it."""

    coarse: CoarseSource
    interpolator: TimeInterpolator
    rectifier: Rectifier
    prolongator: Prolongator | None = None


class Reduced(NamedTuple):
    """A coarse run as the `plain` NIRB coefficients `(times, N)`, and as `local` coordinates.

    Those are `doubtful` on a mesh far coarser than any that the local method has learnt from.
    """

    plain: Floats
    local: Mapping[str, Floats]
    doubtful: bool = False


class Predictor:
    """A model's `data`, put to work. A model that needs no solver makes its `components` only to
    be validated, so it may give a function for them.
    """

    def __init__(
        self,
        data: ModelData,
        components: Components | Callable[[], Components],
        export: Export | None = None,
        maps: DomainMaps | None = None,
    ) -> None:
        self.maps = maps or DomainMaps()
        self.data, self._components, self.export = data, components, export
        self.space, self.times = data.design.space, data.grids.times
        self.norms = norms_of(data.fields)
        self.fine_space = FineSpace(
            data.grids.mesh, self.times, data.fields, data.record.misses, data.alignment.moves
        )
        self.needs_solver = data.needs_solver
        self._checked: Mesh | None = None  # a solver's last mesh, which it usually returns again

    def predict(
        self, mu: Point, coarse_result: Trajectory | str | PathLike[str] | None = None
    ) -> Solution:
        """Solve coarsely; project on the basis, at the fine times; rectify."""
        (mu,) = self.checked([mu])
        if not self.needs_solver:
            return self.combine([mu], [])[0]
        source = self.components.coarse
        run = source.solve(mu) if coarse_result is None else source.read(coarse_result)
        reduced = self.reduce(run, mu)
        if coarse_result is None:
            return self.combine([mu], [reduced])[0]
        # A run that is handed in may not be the one at `mu`, and the estimate must show that.
        departure = self._departure(reduced, mu)
        (solution,) = self.combine([mu], [reduced])
        return attrs.evolve(solution, errors=np.hypot(solution.errors, departure))

    def reduce(self, run: Trajectory, mu: Point) -> Reduced:
        """Step 5: all that the methods take from a coarse run."""
        data, alignment = self.data, self.data.alignment
        if alignment.cuts_short(run, self.times):
            warnings.warn(_CUT_SHORT.format(self.times[-1]), NirbWarning, stacklevel=4)
        if doubtful := bool(data.local) and alignment.too_coarse(run.mesh):
            warnings.warn(_TOO_COARSE, NirbWarning, stacklevel=4)
        run = alignment.timed(run, self.times, resample=False)
        if run.mesh is not self._checked:
            run = on_reference(run, alignment.coarse, data.grids.coarse_mesh, mu, self.maps)
            self._checked = run.mesh if alignment.coarse == "fixed" else None
        alpha = np.concatenate([f.coarse_values(run) @ f.projector for f in data.fields], 1)
        plain, local = self.time_transfer.weights(run.times) @ alpha, {}
        for name, fit in data.local.items():
            local[name] = fit.apply(self.components.prolongator, self.fine_space, name, run, mu)
        return Reduced(plain, local, doubtful)

    def combine(self, points: Sequence[Point], runs: Sequence[Reduced]) -> list[Solution]:
        """Step 6, with each field as the mix of methods chosen for it. `runs` are used up."""
        data, parameters = self.data, as_rows(points)
        plain = None
        if data.methods.uses(BASIS):
            plain = runs[0].plain[None] if len(runs) == 1 else np.array([r.plain for r in runs])
        rectifier = self.components.rectifier if plain is not None else None
        modal, errors = data.methods.apply(rectifier, self.norms, plain, parameters)
        errors = data.alignment.physical(errors)
        solutions = []
        for k, mu in enumerate(points):
            coordinates = {name: alpha[k] for name, alpha in zip(data.names, modal, strict=True)}
            for name, local in runs[k].local.items() if runs else ():
                coordinates[name] = seal(np.hstack([coordinates[name], local]))
            if runs and runs[k].doubtful:
                typical = np.median(data.record.coarse.max(axis=1), axis=0)
                errors[k] = np.maximum(errors[k], np.resize(typical, len(errors[k])))
            growth = 1 + _GROWTH * sum(self.space.excess(mu).values())
            solutions.append(
                Solution(mu, coordinates, growth * errors[k], self.space_at(mu), self.export)
            )
        return solutions

    def stream(
        self, points: Sequence[Point], runner: "Runner"
    ) -> Iterator[tuple[int, Solution | NirbError]]:
        """The index of each point with its solution, or why it has none; in any order."""
        points = self.checked(points)
        size = len(self.times) * sum(field.size for field in self.data.fields)
        batch = max(_BATCH_VALUES // size, 1)
        waiting: dict[int, Reduced] = {}
        with track("predictions", len(points)) as advance:
            if not self.needs_solver:
                batch = min(batch, 128)  # each point also holds a row of the kernel
                for start in range(0, len(points), batch):
                    for item in enumerate(self.combine(points[start : start + batch], []), start):
                        advance()
                        yield item
                return
            runs = runner.stream(self.components.coarse.solver(), points)
            for done, (k, run) in enumerate(runs, 1):
                advance()
                try:
                    if isinstance(run, NirbError):
                        raise run
                    waiting[k] = self.reduce(run, points[k])
                except InputError as error:
                    yield k, InputError(f"at {show(points[k])}: {error}")
                except SolverError as error:
                    yield k, error
                if waiting and (len(waiting) == batch or done == len(points)):
                    yield from self._finish(points, waiting)
                    waiting = {}

    def _finish(
        self, points: Sequence[Point], runs: Mapping[int, Reduced]
    ) -> Iterator[tuple[int, Solution | NirbError]]:
        """A batch that fails is taken run by run, so that one bad run costs no other its result."""
        try:
            solutions = self.combine([points[k] for k in runs], [*runs.values()])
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
        data, parameters = self.data, as_rows([at.mu])
        apart = separations(unit_cube(data.parameters), parameters)[0].sum(axis=1)
        nearest = np.argsort(apart)[:count]
        weights = 1 / (apart[nearest] + 1e-4)
        misses, factors = {}, []
        for field, part in zip(data.fields, self.norms.fields, strict=True):
            if (name := field.layout.name) in names:
                miss = data.record.misses[nearest, :, part]
                misses[name] = np.pad(miss, [(0, 0), (0, 0), (0, field.size - miss.shape[2])])
                sizes = np.linalg.norm(miss, axis=2).max(axis=1)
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
    def components(self) -> Components:
        return self._components() if callable(self._components) else self._components

    @functools.cached_property
    def time_transfer(self) -> "TimeTransfer":
        from nirb_core.model.time_transfer import TimeTransfer

        return TimeTransfer(self.components.interpolator, self.times, self.data.grids.coarse_times)

    @functools.cached_property
    def _plausibility(self) -> "Plausibility | None":
        from nirb_core.model.plausibility import Plausibility

        rectification, parameters = self.data.methods.rectification, self.data.parameters
        if rectification is None or len(parameters) < 3:
            return None
        return Plausibility(rectification.kernel, parameters, self.data.alignment.remeshes_coarse)

    def space_at(self, mu: Point) -> FineSpace:
        """The model's functions on the mesh of `mu`."""
        if not self.fine_space.moves:
            return self.fine_space
        mesh = functools.partial(self.data.alignment.mesh_at, self.fine_space.mesh, mu, self.maps)
        return MovedSpace(self.fine_space, mesh)

    def _departure(self, run: Reduced, mu: Point) -> float:
        if self.space.excess(mu) or self._plausibility is None:  # nothing is known to expect
            return 0.0
        plain = self.norms.confine(run.plain[None])[0]
        if departure := self._plausibility.departure(plain, np.array(list(mu.values()))):
            message = (
                f"the coarse result differs by {departure:.2g} times its expected size from what "
                f"the training runs lead to expect at {show(mu)}. Check that it was solved at "
                "these parameters, and in the same units; the estimate counts that difference"
            )
            warnings.warn(message, NirbWarning, stacklevel=4)
        return departure
