"""One call of a solver, with whatever goes wrong turned into a `SolverError`."""

import time
from collections.abc import Iterator, Sequence

from nirb_core.data.errors import NirbError, SolverError
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.protocols.recipes import Component
from nirb_core.running.external.run_folder import RunError

BATCH_RUNS = 1024
BATCH_BYTES = 2**27
BATCH_SECONDS = 1.0

Answer = Trajectory | SolverError


def solve_once(solver: Component, mu: Point) -> Trajectory:
    try:
        run = solver.value.solve(dict(mu))  # a copy, which the solver may change
    except RunError:
        raise
    except (Exception, SystemExit) as error:
        raise SolverError(failed(mu, cause_of(error))) from error
    if not isinstance(run, Trajectory):
        returned = "None" if run is None else f"a {type(run).__name__}"
        raise SolverError(failed(mu, f"{solver.label} returned {returned}, not a nirb Trajectory"))
    return run


def failed(mu: Point, cause: str) -> str:
    return f"the run at {show(mu)} failed: {cause}"


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, NirbError) else f"{type(error).__name__}: {error}"


def solve_batch(solver: Component, mus: Sequence[Point]) -> list[Answer]:
    """Solve together where the solver can. If that fails, single solves find the culprit."""
    if len(mus) > 1 and hasattr(solver.value, "solve_many"):
        try:
            runs = list(solver.value.solve_many([dict(mu) for mu in mus]))
        except (Exception, SystemExit):
            runs = []
        if len(runs) == len(mus) and all(isinstance(run, Trajectory) for run in runs):
            return runs
    return [_answer(solver, mu) for mu in mus]


def solve_each(solver: Component, points: Sequence[Point]) -> Iterator[tuple[int, Answer]]:
    """Solve in this process, in order."""
    start, size, together = 0, 1, hasattr(solver.value, "solve_many")
    while start < len(points):
        answers = solve_batch(solver, points[start : start + size])
        yield from enumerate(answers, start)
        start += size
        size = batch_size(answers) if together else 1


def timed_batch(solver: Component, mus: Sequence[Point]) -> tuple[list[Answer], int]:
    """For a worker: the answers, and how many points its next batch should hold."""
    start = time.perf_counter()
    answers = solve_batch(solver, mus)
    in_time = len(mus) * BATCH_SECONDS / max(time.perf_counter() - start, 1e-9)
    return answers, max(1, min(batch_size(answers), int(in_time)))


def batch_size(answers: Sequence[Answer]) -> int:
    """How many runs like these fit in memory together."""
    run = next((answer for answer in answers if isinstance(answer, Trajectory)), None)
    if run is None:
        return len(answers)
    size = sum(u.nbytes for u in (*run.point_data.values(), *run.cell_data.values()))
    return max(1, min(BATCH_RUNS, BATCH_BYTES // size))


def _answer(solver: Component, mu: Point) -> Answer:
    try:
        return solve_once(solver, mu)
    except SolverError as error:
        return error
