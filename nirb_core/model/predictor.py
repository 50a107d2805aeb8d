"""The online stage: the paper's steps 5 and 6. `Model` is its public face."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike

import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import InputError, NirbError, NirbWarning, SolverError
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point, checked_point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData
from nirb_core.model.fields import FineSpace, norms_of
from nirb_core.model.solution import Solution
from nirb_core.model.time_transfer import TimeTransfer
from nirb_core.model.verdict import Errors
from nirb_core.protocols.components import Rectifier, TimeInterpolator
from nirb_core.running.progress import track
from nirb_core.running.runner import Runner
from nirb_core.running.solve import solve_once

_BATCH_VALUES = 2_000_000  # coefficients rectified together, which share one reading of the state
_GROWTH = (
    10  # outside the trained range the estimate grows by this many times itself for each width
)


class Predictor:
    """A model's `data`, with the components that put it to work."""

    def __init__(
        self,
        data: ModelData,
        coarse: CoarseSource,
        interpolator: TimeInterpolator,
        rectifier: Rectifier,
    ) -> None:
        self.data, self.coarse, self.rectifier = data, coarse, rectifier
        self.space, self.times = data.design.space, data.grids.times
        self.time_transfer = TimeTransfer(interpolator, self.times, data.grids.coarse_times)
        self.norms = norms_of(data.fields)
        self.fine_space = FineSpace(data.grids.mesh, self.times, data.fields)
        self._checked: Mesh | None = None  # a solver's last mesh, which it usually returns again

    def predict(
        self, mu: Point, coarse_result: Trajectory | str | PathLike[str] | None = None
    ) -> Solution:
        """Solve coarsely; project on the basis at the fine times; rectify."""
        (mu,) = self.checked([mu])
        if coarse_result is None:
            run = solve_once(self.coarse.solver(), mu)
        else:
            run = self.coarse.read(coarse_result)
        return self.rectify([mu], self.project(run)[None])[0]

    def checked(self, points: Iterable[Point]) -> list[Point]:
        """`points` in the order of the space, with a warning if any is outside it."""
        valid: list[Point] = [checked_point(mu, self.space.ranges) for mu in points]
        if outside := [mu for mu in valid if self.space.excess(mu)]:
            first = show({name: outside[0][name] for name in self.space.excess(outside[0])})
            more = f", as are {len(outside) - 1} more points" if outside[1:] else ""
            message = f"{first} is outside the trained range ({self.space}){more}"
            warnings.warn(message, NirbWarning, stacklevel=4)
        return valid

    def stream(
        self, points: Sequence[Point], runner: Runner
    ) -> Iterator[tuple[int, Solution | NirbError]]:
        """The index of each point with its prediction, or why it has none; in any order."""
        points = self.checked(points)
        shape = len(self.times), self.norms.fields[-1].stop
        A = np.empty((np.clip(_BATCH_VALUES // math.prod(shape), 1, len(points)), *shape))
        waiting: list[int] = []
        with track("predictions", len(points)) as advance:
            for done, (k, run) in enumerate(runner.stream(self.coarse.solver(), points), 1):
                advance()
                try:
                    if isinstance(run, NirbError):
                        raise run
                    A[len(waiting)] = self.project(run)
                    waiting.append(k)
                except InputError as error:
                    yield k, InputError(f"at {show(points[k])}: {error}")
                except SolverError as error:
                    yield k, error
                if waiting and (len(waiting) == len(A) or done == len(points)):
                    results = self.rectify([points[k] for k in waiting], A[: len(waiting)])
                    yield from zip(waiting, results, strict=True)
                    A, waiting = np.empty_like(A), []

    def project(self, run: Trajectory) -> Floats:
        """The plain NIRB coefficients `(times, N)` of a coarse run."""
        expected = self.data.grids.coarse_mesh
        if run.mesh is not self._checked and not run.mesh.matches(expected):
            raise InputError(
                f"the coarse run has another mesh, or another numbering, than in training: "
                f"{run.mesh!r} against {expected!r}"
            )
        self._checked = run.mesh
        alpha = np.concatenate([f.coarse_values(run) @ f.projector for f in self.data.fields], 1)
        return np.asarray(self.time_transfer.weights(run.times) @ alpha)

    def rectify(self, points: Sequence[Point], A: Floats) -> list[Solution]:
        parameters = np.array([list(mu.values()) for mu in points])
        B, estimates = self.data.rectification.apply(self.rectifier, self.norms, A, parameters)
        predictions = []
        for mu, alpha, estimate in zip(points, seal(B), estimates, strict=True):
            growth = 1 + _GROWTH * sum(self.space.excess(mu).values())
            errors = Errors(*(growth * estimate).tolist())
            predictions.append(Solution(mu, self.data.by_field(alpha), errors, self.fine_space))
        return predictions
