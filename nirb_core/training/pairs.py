"""The fine and the coarse run at each point of a design."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.time_rules import (
    TimeRule,
    any_times,
    early_end_advice,
    ending_by,
    none_cut_short,
    one_grid,
)
from nirb_core.alignment.time_transfer import gaps
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning, SolverError
from nirb_core.data.parameters import ParameterSpace, Point, distinct, show
from nirb_core.method.distances import near_duplicates
from nirb_core.protocols.recipes import Component
from nirb_core.running.failures import combined, failed, listing
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.running.store.entry import peak_of
from nirb_core.training.grids import coarse_to_fine, grids_of
from nirb_core.training.workspace import Workspace

# Sorted by their largest value, the runs of a design lie far closer together than this factor.
_BLOW_UP = 1e4
_DIVERGED = re.compile(r"coarse solver: .*(is not finite|it has diverged)")


@attrs.frozen
class Pairs:
    """The runs at the points where both solvers succeeded, and why the others failed.

    `coarse` is None without a coarse solver. Of an archive, further fine runs may follow that have
    no partner, and `extra` has such coarse runs. Runs are `kept` if they outlast their runner.
    """

    fine: Runs
    coarse: Runs | None
    failures: list[str]
    kept: bool
    extra: Runs | None = None
    workspace: Workspace = attrs.field(factory=Workspace)

    @property
    def paired(self) -> int:
        """The number of runs that have a partner; all of them, if there are no coarse runs."""
        return len(self.coarse or self.fine)

    def take(self, indices: Sequence[int]) -> "Pairs":
        partners = [k for k in indices if k < self.paired]
        coarse = None if self.coarse is None else self.coarse.take(partners)
        return attrs.evolve(self, fine=self.fine.take(indices), coarse=coarse)

    def accepted(self, skip_failed: bool) -> "Pairs":
        """These pairs, if no run has failed or `skip_failed` allows it."""
        total = len(self.fine) + len(self.failures)
        if self.failures and not skip_failed:
            raise _refusal(self.failures, total, self.kept)
        if self.failures:
            message = f"going on with the rest, since {listing(self.failures, total, most=total)}"
            warnings.warn(message, NirbWarning, stacklevel=2)
        return self


def fit_together(fine: Runs, coarse: Runs) -> None:
    """Refuse other fields or another domain."""
    if (grids := grids_of(fine, coarse)).by_meshes:
        coarse_to_fine(grids, grids.layouts[0].coarse_location, grids.layouts[0].location)


def run_pairs(
    runner: Runner,
    fine: Component,
    coarse: Component | None,
    points: Sequence[Point],
    *,
    skip_failed: bool = True,
    times: TimeRule = one_grid,
    same_mesh: bool = True,
    vet: Callable[[Runs, Runs], None] = fit_together,
) -> Pairs:
    """Run both solvers. The coarse runs go first, so that a fault shows before hours are spent.

    Args:
        runner: Where the runs are solved and stored.
        fine: The fine solver.
        coarse: The coarse solver, if any.
        points: The parameters.
        skip_failed: If not, a coarse run that fails is an error before the fine ones start.
        times: The rule for the fine runs' times. Under `any_times` a coarse run may end early
            too; under the others it must last as long as the fine run at its point.
        same_mesh: Whether each level's runs must have one mesh.
        vet: Sees the first fine runs and all the coarse ones, and may refuse them by raising.
    """
    points, free = distinct(points), times is any_times
    if coarse is None:
        alone = runner.run(fine, points, "fine runs", times=times, same_mesh=same_mesh)
        failures = [f"fine solver: {message}" for _, message in alone.failures]
        if not alone:
            raise _refusal(failures, len(points), kept=True)
        _warn_of_divergence(pairs := Pairs(alone, None, failures, runner.keeps_runs))
        return pairs
    rule = any_times if free else none_cut_short
    cheap = runner.run(coarse, points, "coarse runs", times=rule, same_mesh=same_mesh)
    failures = [f"coarse solver: {message}" for _, message in cheap.failures]
    if not cheap or (failures and not skip_failed):
        raise _refusal(failures, len(points), kept=True)
    index = {tuple(mu.values()): k for k, mu in enumerate(cheap.points)}

    vetted = []

    def vet_first(first: Runs) -> None:
        vetted.append(first)
        try:
            vet(first, cheap)
            short = {} if free else _too_short(cheap, first.times(0))
        except InputError as error:
            if len(first) > 1:
                raise
            first.set_aside(0)  # nothing shows yet that the fault is not this run's own
            at = show(first.points[0])
            raise InputError(f"{error}\nOnly the fine run at {at} has been looked at.") from error
        if short and not skip_failed:
            raise _refusal(_blame(cheap, short), len(points), runner.keeps_runs)

    if not free:
        times = ending_by(times, max(cheap.all_times(), key=lambda t: t[-1]))
    costly = runner.run(
        fine, cheap.points, "fine runs", times=times, same_mesh=same_mesh, vet=vet_first
    )
    failures += [f"fine solver: {message}" for _, message in costly.failures]
    if not costly:
        raise _refusal(failures, len(points), kept=True)
    if not vetted:  # no run is left to be spared, but its refusal names the cause best
        vet(costly, cheap)
    cheap = cheap.take([index[tuple(mu.values())] for mu in costly.points])
    short = {} if free else _too_short(cheap, costly.times(0))
    failures += _blame(cheap, short)
    sound = [k for k in range(len(costly)) if k not in short]
    pairs = Pairs(costly.take(sound), cheap.take(sound), failures, runner.keeps_runs)
    _warn_of_divergence(pairs)
    return pairs


def without_duplicates(pairs: Pairs, space: ParameterSpace) -> tuple[Pairs, tuple[str, ...]]:
    """A run that all but repeats another adds nothing, and would predict it when it is left out."""
    points = pairs.fine.points
    repeats = np.tril(repeating(space, points, points), -1).any(axis=1)
    if not repeats.any():
        return pairs, ()
    kept = np.flatnonzero(~repeats).tolist()
    note = (
        f"{repeats.sum()} of the {len(points)} runs, such as {show(points[repeats.argmax()])}, all "
        "but repeat another's parameters. They are left out: they would make these errors too low."
    )
    return pairs.take(kept), (note,)


def repeating(space: ParameterSpace, points: Sequence[Point], others: Sequence[Point]) -> Any:
    """Which of `others` all but repeat which of `points`: `(others, points)`."""
    near = near_duplicates(space.encode(points), space.encode(others))
    for name in space.loads:
        near &= [[mu[name] == nu[name] for mu in points] for nu in others]
    return near


def _warn_of_divergence(pairs: Pairs) -> None:
    """Where both solvers diverge their runs agree, so no comparison of the levels shows it."""
    if not (fine := _blown_up(pairs.fine)):
        return
    coarse = set() if pairs.coarse is None else _blown_up(pairs.coarse)
    usual = max(pairs.fine.peak(k) for k in range(len(pairs.fine)) if k not in fine)
    # The verdict names a fine run that is unlike its coarse one, unless the fit overflows first.
    alone = {k for k in fine - coarse if pairs.fine.peak(k) > _BLOW_UP**3 * usual}
    groups = {"both solvers seem": fine & coarse, "the fine solver seems": alone}
    for subject, group in groups.items():
        if group:
            message = (
                f"{subject} to diverge at "
                f"{'; '.join(show(pairs.fine.points[k]) for k in sorted(group))}: the values reach "
                f"{max(map(pairs.fine.peak, group)):.1e}, and at most {usual:.1e} elsewhere. That "
                "spoils the whole model: narrow the range of the parameters, or correct the solvers"
            )
            warnings.warn(message, NirbWarning, stacklevel=3)


def _blown_up(runs: Runs) -> set[int]:
    """The runs above a wide gap in the sorted peaks.

    If they are most of the runs, the others may just as well have no load. Each must then have
    grown that much in its own time too.
    """

    def grows(k: int) -> bool:
        early = 1 + len(runs.times(k)) // 3
        start = max(peak_of(runs.field(k, name)[:early]) for name in runs.shapes)
        return early > 1 and peaks[k] > _BLOW_UP * start > 0

    peaks = [runs.peak(k) for k in range(len(runs))]
    order = sorted(range(len(runs)), key=peaks.__getitem__)
    for n in range(1, len(runs) if len(runs) > 2 else 0):
        gap = peaks[order[n]] > _BLOW_UP * peaks[order[n - 1]] > 0
        if gap and (2 * n >= len(runs) or all(map(grows, order[n:]))):
            return set(order[n:])
    return set()


def _too_short(coarse: Runs, fine_times: Floats) -> dict[int, str]:
    """The coarse runs that do not cover the fine times, and why. If none does, that is an error."""
    short = {}
    for k in range(len(coarse)):
        try:
            gaps(times := coarse.times(k), fine_times)
        except InputError as error:
            early = len(times) > 1 and times[-1] < fine_times[-1]
            short[k] = f"{error}. {early_end_advice(times, fine_times)}" if early else str(error)
    if len(short) == len(coarse):
        _blame(coarse, short)
        raise InputError(short[0])
    return short


def _blame(coarse: Runs, causes: dict[int, str]) -> list[str]:
    for k in causes:
        coarse.set_aside(k)
    return [f"coarse solver: {failed(coarse.points[k], cause)}" for k, cause in causes.items()]


def _refusal(failures: Sequence[str], total: int, kept: bool) -> SolverError:
    """Leaving runs out is advised only for a few, whose cause nirb knows no better cure for."""
    advice = []
    if any(map(_DIVERGED.match, failures)):
        advice.append(
            "The fine solver was not tried where the coarse one diverged. If both solvers diverge "
            "there (see `nirb solve --level fine`), narrow the range of the parameters; if only "
            "the coarse one does, refine its mesh or its time step."
        )
    elif 2 * len(failures) >= total:
        advice.append("So many failures have a cause in the solver or in the parameters' range.")
    elif not any("early_end" in message for message in failures):
        advice.append("To go on with the others, add --skip-failed (skip_failed=True in Python).")
    if not kept:
        advice.append("Give store=: without a store, the finished runs are not kept.")
    return combined(failures, total, " ".join(advice) if len(failures) < total else "", most=total)
