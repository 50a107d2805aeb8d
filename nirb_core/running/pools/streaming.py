"""Many solves in batches, here or on a pool, with nothing stored."""

import time
from collections import deque
from collections.abc import Iterator, Sequence

from nirb_core.data.errors import SolverError
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.protocols.recipes import Component
from nirb_core.running.failures import failed
from nirb_core.running.pools.pool import POLL, Crash, Pool
from nirb_core.running.solve import Answer, solve_once
from nirb_core.running.trust import guard

BATCH_RUNS = 1024  # beyond, solving together gains nothing more
BATCH_BYTES = 2**27  # of results that are held at once
BATCH_SECONDS = 1.0  # long beside the cost of a task, short enough to share the work evenly


def stream_on(
    pool: Pool, solver: Component, points: Sequence[Point]
) -> Iterator[tuple[int, Answer]]:
    """Batches grow to what a worker reports that it can do. One that crashes is halved."""
    start, size, out = 0, 1, 0
    halves: deque[range] = deque()
    answers: list[tuple[int, Answer]] = []
    try:
        while start < len(points) or halves or out or answers:
            room = pool.capacity()
            while out < room and (halves or start < len(points)):
                if halves:
                    batch = halves.popleft()
                else:
                    share = -(-(len(points) - start) // room)
                    batch = range(start, start := start + min(size, share))
                pool.submit(batch, timed_batch, solver, [dict(points[k]) for k in batch])
                out += 1
            yield from answers  # only now, so that the workers are busy meanwhile
            answers = []
            if not (out and (done := pool.collect(POLL))):
                continue
            batch, answer = done
            out -= 1
            if not isinstance(answer, Crash):
                answers, size = list(zip(batch, answer[0], strict=True)), answer[1]
            elif len(batch) > 1:
                halves += [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
            else:
                answers = [(batch[0], SolverError(failed(points[batch[0]], answer.cause)))]
    finally:
        pool.cancel()


def solve_batch(solver: Component, mus: Sequence[Point]) -> list[Answer]:
    """Solve together where the solver can. If that fails, single solves find the failing point."""
    if len(mus) > 1 and hasattr(solver.value, "solve_many"):
        try:
            with guard(solver):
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
