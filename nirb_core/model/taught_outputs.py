"""Named outputs of a distilled model: it learns its teacher's, and inherits their intervals."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.predictor import Predictor
from nirb_core.outputs.learning import unit_rows
from nirb_core.outputs.learnt import Samples
from nirb_core.outputs.series import Values

LESSONS = 192  # predictions to learn from; on more, kriging one number costs as much as a field


def taught_outputs(
    student: Predictor,
    teacher: Predictor,
    points: Sequence[Point],
    runs: Sequence[Trajectory] | None,
    misses: Callable[[int], Mapping[str, Floats]] = lambda _: {},
) -> Predictor:
    """From the first of the `points`, and the coarse `runs` there.

    If the student's fields were fitted at these points, `misses` gives their left-out errors.
    """
    old, named, space = teacher.data.outputs, teacher.named, teacher.space
    if not old:
        return student
    points = points[:LESSONS]
    blank = student.with_outputs({}, named.definitions)
    samples = {name: Samples() for name in old if named.route(name)}
    margins: dict[str, list[Values]] = {name: [] for name in samples}
    for k, mu in enumerate(points):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NirbWarning)  # the fields' distillation has given them
            solutions = teacher.solutions([mu], [teacher.aligned(runs[k], mu)] if runs else [])
            (own,) = blank.solutions([mu], [])
        moved = {name: own.coordinates[name] - miss for name, miss in misses(k).items()}
        left_out = attrs.evolve(own, coordinates={**own.coordinates, **moved})
        fields = [blank.named.of_field(each) for each in (own, left_out)]
        for name, each in samples.items():
            times, (value, low, high) = named.intervals(name, [mu], solutions, 0.95)
            guides = (field.if_possible(name) for field in fields)
            each.add(Values(times, value.T), old[name].table.end, None, *guides)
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
