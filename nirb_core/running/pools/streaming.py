"""Many solves on a pool, in batches, with nothing stored."""

from collections import deque
from collections.abc import Iterator, Sequence

from nirb_core.data.errors import SolverError
from nirb_core.data.parameters import Point
from nirb_core.protocols.recipes import Component
from nirb_core.running.pools.pool import Crash, Pool
from nirb_core.running.solve import Answer, failed, timed_batch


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
            if not (out and (done := pool.collect(0.2))):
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
