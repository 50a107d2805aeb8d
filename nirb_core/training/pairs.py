"""The fine and the coarse run at each point of a design."""

import warnings
from collections.abc import Sequence

import attrs

from nirb_core.data.errors import NirbWarning
from nirb_core.data.parameters import Point, distinct
from nirb_core.model.time_transfer import gaps
from nirb_core.protocols.recipes import Component
from nirb_core.running.failures import combined, listing
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.grids import coarse_to_fine, grids_of


@attrs.frozen
class Pairs:
    """The runs at the points where both solvers succeeded, and why the others failed.

    They are `kept` if they outlast their runner.
    """

    fine: Runs
    coarse: Runs
    failures: list[str]
    kept: bool

    def accepted(self, skip_failed: bool) -> "Pairs":
        total = len(self.fine) + len(self.failures)
        if self.failures and not skip_failed:
            advice = "To go on with the others, add --skip-failed (skip_failed=True in Python)."
            if not self.kept:
                advice += " Give store= too: without a store, the finished runs are not kept."
            raise combined(self.failures, total, advice)
        if self.failures:
            message = f"going on with the rest, since {listing(self.failures, total)}"
            warnings.warn(message, NirbWarning, stacklevel=2)
        return self


def run_pairs(runner: Runner, fine: Component, coarse: Component, points: Sequence[Point]) -> Pairs:
    """The coarse runs go first: a fault in the set-up then shows before hours are spent."""
    points = distinct(points)
    cheap = runner.run(coarse, points, "coarse runs", same_times=False)
    failures = [f"coarse solver: {message}" for _, message in cheap.failures]
    if not cheap:
        raise combined(failures, len(points))
    costly = runner.run(
        fine, cheap.points, "fine runs", same_times=True, vet=lambda first: _vet(first, cheap)
    )
    failures += [f"fine solver: {message}" for _, message in costly.failures]
    if not costly:
        raise combined(failures, len(points))
    index = {tuple(mu.values()): k for k, mu in enumerate(cheap.points)}
    cheap = cheap.take([index[tuple(mu.values())] for mu in costly.points])
    return Pairs(costly, cheap, failures, runner.keeps_runs)


def _vet(fine: Runs, coarse: Runs) -> None:
    """Refuse other fields, another domain or a longer time span before more fine runs are spent."""
    grids = grids_of(fine, coarse)
    coarse_to_fine(grids, grids.layouts[0].coarse_location, grids.layouts[0].location)
    gaps(coarse.times(coarse.points.index(fine.points[0])), grids.times)
