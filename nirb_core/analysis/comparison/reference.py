"""Errors against a finer solver or an exact solution, where the fine solver has an error too."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.alignment.alignment import on_reference
from nirb_core.alignment.motion import MOTION
from nirb_core.alignment.time_rules import any_times
from nirb_core.analysis.validation.cases import Validation
from nirb_core.analysis.validation.validate import measure
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import has_geometry
from nirb_core.data.parameters import Point
from nirb_core.data.times import time_slack
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.predictor import Predictor
from nirb_core.protocols.recipes import Component
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.setup import Setup
from nirb_core.training.true_errors import TrueErrors

_LONGER = 1.5  # times the fine runs' longest step, which a reference's step may be


class Reference:
    """The runs of `solver` at the `points` count as the truth."""

    def __init__(
        self, runner: Runner, solver: Component, points: Sequence[Point], skip_failed: bool
    ) -> None:
        self._runner, self._solver, self._skip_failed = runner, solver, skip_failed
        self._points, self._floor = points, list[Floats]()

    def measure(self, model: Model, setup: Setup) -> tuple[Validation, Floats]:
        """The model's errors, and the median errors `(2,)` of the fine solver itself."""
        predictor = predictor_of(model)
        pairs = self._beside(setup.coarse, predictor)
        if not self._floor:
            both = self._beside(setup.fine, predictor)
            self._floor = [_fine_errors(predictor, both, k) for k in range(len(both.fine))]
        return Validation(tuple(measure(predictor, pairs))), np.median(self._floor, axis=0)

    def _beside(self, other: Component | None, predictor: Predictor) -> Pairs:
        pairs = run_pairs(
            self._runner,
            self._solver,
            other,
            predictor.checked(self._points),
            skip_failed=self._skip_failed,
            times=any_times,
            same_mesh=False,
            vet=lambda first, _: _check(first, predictor),
        ).accepted(self._skip_failed)
        _check(pairs.fine, predictor)
        return pairs


def _fine_errors(predictor: Predictor, pairs: Pairs, k: int) -> Floats:
    assert pairs.coarse is not None
    alignment, mesh = predictor.data.alignment, predictor.data.grids.mesh
    mu, truth = pairs.fine.points[k], pairs.fine[k]
    run = alignment.timed(pairs.coarse[k], predictor.times, resample=True)
    run = on_reference(run, alignment.fine, mesh, mu, predictor.maps)
    if alignment.fine == "fixed" and not truth.mesh.matches(mesh):
        alignment = attrs.evolve(alignment, fine="remeshed")
    given = {"fine": lambda name, steps: run[name][steps]}
    return TrueErrors(predictor, alignment).of(mu, truth, None, given)["fine"][:2]


def _check(runs: Runs, predictor: Predictor) -> None:
    data, times = predictor.data, predictor.times
    bare = not (has_geometry(runs.mesh) and has_geometry(data.grids.mesh))
    if bare and not runs.mesh.matches(data.grids.mesh):
        raise InputError("on Vectors, the reference must have the fine solver's own unknowns")
    for f in (f for f in data.grids.layouts if f.name != MOTION):
        location, shape = runs.shapes.get(f.name, (None, ()))
        if (location, shape[not bare :]) != (f.location, f.shape[not bare :]):
            raise InputError(f"the reference lacks the field {f.name!r}, as the fine runs hold it")
    for own in runs.all_times() if len(times) > 1 and not data.alignment.hold else ():
        if max(own[0] - times[0], times[-1] - own[-1]) > time_slack(times):
            raise InputError(
                f"the reference lasts from {own[0]:g} to {own[-1]:g}, "
                f"but the fine runs from {times[0]:g} to {times[-1]:g}"
            )
        if len(own) < len(times) and np.diff(own).max() > _LONGER * np.diff(times).max():
            raise InputError(
                f"the reference is saved at {len(own)} times and the fine runs at {len(times)}, so "
                "its interpolation in time would count as their error: save it as often"
            )
