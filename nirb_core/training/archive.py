"""Training from runs that exist, paired or not."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, ClassVar, TypeAlias

import attrs

from nirb_core.data.designs import Design, listed
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.read import read_result
from nirb_core.model.model import Model

Run: TypeAlias = Trajectory | str | PathLike[str]


@attrs.frozen(eq=False, repr=False)
class Archive:
    """A solver that only returns the `runs` made at the points `held`."""

    held: Sequence[Point]
    runs: Sequence[Run]
    precomputed: ClassVar[bool] = True

    def points(self, _: object) -> list[Point]:
        return list(self.held)

    def solve(self, mu: Point, /) -> Trajectory:
        if mu not in self.held:
            raise InputError(
                "a model that was fitted to runs has no solver: pass the coarse run to predict, as "
                "coarse_result="
            )
        run = self.runs[self.held.index(mu)]
        return run if isinstance(run, Trajectory) else read_result(run)


def fit(
    fine_runs: Iterable[Run | None],
    coarse_runs: Iterable[Run | None] | None,
    points: Iterable[Point],
    **options: Any,
) -> Model:
    """Learn from runs that exist. No solver is called.

    A fine run without a coarse one serves the basis, and the methods that need no coarse run. A
    coarse run without a fine one is improved, and then serves like a fine run: the model needs no
    solver, and is more accurate still when `predict` is given a `coarse_result`.

    Args:
        fine_runs: For each point a `Trajectory`, the path of a result file, or None.
        coarse_runs: Likewise; or None, for fine runs alone.
        points: Their parameters.
        options: Those of `train`, such as `method`, `outputs` or `time`.
    """
    from nirb_core.training.train import train

    design = listed(points)
    if len({tuple(mu.values()) for mu in design}) < len(design):
        twice = next(mu for k, mu in enumerate(design) if mu in design[:k])
        raise InputError(f"the point {show(twice)} is given twice: give both its runs in one place")
    fine, coarse = _archive(fine_runs, design, "fine"), _archive(coarse_runs, design, "coarse")
    if fine is None:
        raise InputError("there must be at least one fine run")
    held = [mu for mu in design if mu in fine.held or (coarse and mu in coarse.held)]
    return train(fine, coarse, Design(tuple(held), design.space), **options)


def _archive(runs: Any, points: Sequence[Point], level: str) -> Archive | None:
    if runs is None:
        return None
    if isinstance(runs, Trajectory | str | PathLike | Mapping) or not isinstance(runs, Iterable):
        raise InputError(f"{level}_runs must be a list with an entry for each point, not {runs!r}")
    if len(runs := list(runs)) != len(points):
        raise InputError(
            f"there are {len(points)} points, but {len(runs)} {level} runs: give None for a "
            "missing one"
        )
    for k, run in enumerate(runs):
        if not isinstance(run, Trajectory | str | PathLike | None):
            kind = type(run).__name__
            raise InputError(f"{level} run {k} must be a Trajectory, a path or None, not a {kind}")
    held = [k for k, run in enumerate(runs) if run is not None]
    return Archive([dict(points[k]) for k in held], [runs[k] for k in held]) if held else None
