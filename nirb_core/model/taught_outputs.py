"""Named outputs of a distilled model: it learns its teacher's, and inherits their intervals."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from nirb_core.data.designs import chebyshev_points
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.predictor import Predictor
from nirb_core.outputs.learning import unit_rows
from nirb_core.outputs.learnt import Samples
from nirb_core.outputs.series import Values

if TYPE_CHECKING:
    from nirb_core.running.runner import Runner

_LESSONS = 192  # predictions to learn from; on more, kriging one number costs as much as a field


def with_taught_outputs(
    student: Predictor, teacher: Predictor, count: int, runner: "Runner"
) -> Predictor:
    """From the first of the `count` coarse runs that have taught the fields."""
    space = teacher.space
    if not teacher.data.outputs or (student is teacher and not teacher.needs_solver):
        return student
    points = chebyshev_points(space, count, seed=0)[:_LESSONS]
    points = list(teacher.data.design) if space.loads else points
    runs = None
    if teacher.needs_solver:
        runs = runner.run(
            teacher.components.coarse.solver(), points, "coarse runs", same_mesh=False
        )
        points = list(runs.points)
    return taught_outputs(student, teacher, points, runs)


def taught_outputs(
    student: Predictor,
    teacher: Predictor,
    points: Sequence[Point],
    runs: Sequence[Trajectory] | None,
) -> Predictor:
    """From the first of the `points`, and the coarse `runs` there."""
    old, named, space = teacher.data.outputs, teacher.named, teacher.space
    if not old:
        return student
    points = points[:_LESSONS]
    blank = student.with_outputs({}, named.definitions)
    samples = {name: Samples() for name in old if named.route(name)}
    margins: dict[str, list[Values]] = {name: [] for name in samples}
    for k, mu in enumerate(points):
        solutions = teacher.solutions([mu], [teacher.aligned(runs[k], mu)] if runs else [])
        own = blank.named.of_field(blank.solutions([mu], [])[0])
        for name, each in samples.items():
            times, (value, low, high) = named.intervals(name, [mu], solutions, 0.95)
            field = own.if_possible(name)
            each.add(Values(times, value.T), old[name].table.end, None, field, field)
            with np.errstate(invalid="ignore"):
                half = (high - low).T / 2
            margins[name].append(Values(times, half))
    X, learnt = None if space.loads else unit_rows(space, points), {}
    for name, each in samples.items():
        errors = old[name].errors(named.route(name))
        try:
            new = each.learnt(name, old[name].text, X, margins[name])
            learnt[name] = attrs.evolve(new, inherited=(errors.median, errors.worst))
        except InputError as error:
            warnings.warn(f"{error}. The distilled model lacks it", NirbWarning, stacklevel=5)
    return student.with_outputs(learnt, {name: named.definitions[name] for name in learnt})
