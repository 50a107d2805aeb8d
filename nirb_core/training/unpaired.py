"""Archives in which some fine runs have no coarse one, or some coarse runs no fine one."""

import warnings
from collections.abc import Sequence
from typing import Any

import attrs

from nirb_core.alignment.time_rules import any_times, one_span
from nirb_core.alignment.times import ends_anywhere
from nirb_core.data.checks import is_number
from nirb_core.data.designs import Design
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point
from nirb_core.method.selection import FEWEST_RUNS
from nirb_core.running.recorded import TOLERANCE
from nirb_core.running.runner import Runner
from nirb_core.training.align import solve_pairs
from nirb_core.training.pairs import Pairs, run_pairs
from nirb_core.training.setup import Setup


def solve_design(runner: Runner, setup: Setup, design: Design, skip_failed: bool) -> Pairs:
    """The runs at the design's points. Of two archives, either may lack some of those points."""
    if not (setup.coarse and setup.coarse.precomputed and setup.fine.precomputed):
        return solve_pairs(runner, setup, design, skip_failed)
    fine, coarse = (
        solver.value.points(design.space.ranges) for solver in (setup.fine, setup.coarse)
    )
    only_fine = [mu for mu in design if holds(fine, mu) and not holds(coarse, mu)]
    only_coarse = [mu for mu in design if holds(coarse, mu) and not holds(fine, mu)]
    # A point that neither holds is asked for like a pair, and the error then names it.
    paired = [mu for mu in design if mu not in only_fine + only_coarse]
    if only_fine and len(paired) < FEWEST_RUNS and _needs_no_coarse_run(setup):
        message = (
            f"{f'only {len(paired)}' if paired else 'no'} fine runs have a coarse run at the same "
            f"parameters (within {TOLERANCE:g}, relatively), too few to learn from: the model is "
            "made from the fine runs alone"
        )
        warnings.warn(message, NirbWarning, stacklevel=4)
        return solve_pairs(
            runner, attrs.evolve(setup, coarse=None), paired + only_fine, skip_failed
        )
    if not paired:
        raise InputError(
            "no fine run has a coarse run at the same parameters, and the methods that are named "
            'need such pairs: add some, or let "auto" choose'
        )
    pairs = solve_pairs(runner, setup, paired, skip_failed)
    if only_fine:
        rule = any_times if ends_anywhere(setup.time) else one_span
        points = [*pairs.fine.points, *only_fine]
        every = run_pairs(runner, setup.fine, None, points, times=rule, same_mesh=False)
        assert pairs.coarse is not None
        partners = [k for k, mu in enumerate(pairs.coarse.points) if mu in every.fine.points]
        pairs = Pairs(
            every.fine, pairs.coarse.take(partners), pairs.failures + every.failures, True
        )
    if only_coarse:
        extra = runner.run(setup.coarse, only_coarse, "coarse runs", same_mesh=False)
        failures = [f"coarse solver: {message}" for _, message in extra.failures]
        pairs = attrs.evolve(pairs, extra=extra or None, failures=pairs.failures + failures)
    return pairs


def holds(points: Sequence[Point], mu: Point) -> bool:
    """Whether `mu` is one of the `points`. The last digits of two tables may differ."""

    def alike(x: Any, y: Any) -> bool:
        return bool(x == y or (is_number(x) and is_number(y) and abs(x - y) <= TOLERANCE * abs(x)))

    return any(all(alike(x, row[name]) for name, x in mu.items()) for row in points)


def _needs_no_coarse_run(setup: Setup) -> bool:
    return any("coarse" not in entry.needs for entry in setup.methods)
