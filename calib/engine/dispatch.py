"""Splits evaluations into chunks that suit the model's cost, and keeps the workers fed."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from calib.engine.repeats import Repeater
from calib.engine.work import Chunk, Simulated, Workers
from calib.problem.model import Batch

# A chunk is what an interrupt or a lost worker wastes, so it is kept short.
_CHUNK_SECONDS = 0.1
_POLL_SECONDS = 0.1
# These bound the memory of a model with many outputs: in one chunk, and in all that finished
# chunks can pile up behind a slow one.
_CHUNK_CELLS = 500_000
_AHEAD_CELLS = 16_000_000


class Dispatcher:
    """How work is split affects only the speed, never a result."""

    def __init__(self, workers: Workers, repeater: Repeater | None = None) -> None:
        self.workers, self._repeater = workers, repeater
        self.cautious = True
        """Keeps chunks small, until the model is known to work."""
        self._width = 1
        # By the model's size: seconds per evaluation, and the largest chunk timed.
        self._costs: dict[int | None, tuple[float, int]] = {}

    def run(
        self, batch: Batch, gaps: Iterable[range], block: int
    ) -> Iterator[tuple[int, Simulated] | None]:
        """Yield each chunk's first row and results as they finish, and None while waiting."""
        waiting = deque(gaps)
        total = sum(map(len, waiting))
        running: dict[Future[Simulated], range] = {}
        while waiting or running or self._repeating:
            while waiting and len(running) < self.workers.slots:
                oldest = min((each.start for each in running.values()), default=math.inf)
                if (waiting[0].start - oldest) * self._width > _AHEAD_CELLS:
                    break
                gap = waiting.popleft()
                rows, brief = self._plan(batch.size, total, block)
                if rows < len(gap):
                    waiting.appendleft(gap[rows:])
                chunk = Chunk(batch[gap.start : gap[:rows].stop], block)
                running[self.workers.submit(chunk, brief)] = gap[:rows]
            finished = [future for future in running if future.done()] or list(
                running.keys()
                & wait([*running, *self._repeating], _POLL_SECONDS, FIRST_COMPLETED).done
            )
            if self._repeater:
                self._repeater.collect()
            for future in sorted(finished, key=lambda each: running[each].start):
                result, asked = future.result(), running.pop(future)
                self._learn(batch.size, result)
                if rest := asked[len(result.values) :]:
                    waiting.appendleft(rest)
                yield asked.start, result
                if self._repeater:
                    chunk = Chunk(batch[asked.start : asked.stop], block)
                    self._repeater.offer(chunk, result, self.workers)
            if not finished:
                yield None

    @property
    def _repeating(self) -> list[Future[Simulated]]:
        return [self._repeater.running] if self._repeater and self._repeater.running else []

    def _plan(self, size: int | None, total: int, block: int) -> tuple[int, bool]:
        """The rows for the next chunk, and whether they are too little work to hand out."""
        if size not in self._costs:
            return block, False
        cost, largest = self._costs[size]
        overhead, count = self.workers.overhead, self.workers.count
        worthwhile = 4 * overhead / cost
        # Several chunks per worker even out unequal costs, where there is work enough.
        shares = count * (4 if total > 20 * count * worthwhile else 1)
        fair = total if total < 2 * worthwhile else max(total / shares, worthwhile)
        longest = max(_CHUNK_SECONDS, 100 * overhead, count * overhead * 4) / cost
        rows = min(fair, longest, _CHUNK_CELLS / self._width, 2 if self.cautious else 8 * largest)
        brief = total * cost < (_CHUNK_SECONDS if 1 in (count, total) else 8 * overhead)
        return math.ceil(rows / block) * block, brief

    def _learn(self, size: int | None, result: Simulated) -> None:
        rows, self._width = len(result.values), max(self._width, len(result.names))
        seen = max(result.seconds / rows, 1e-9)
        cost, largest = self._costs.get(size, (seen, rows))
        # A first call may include compiling; the geometric mean soon forgets it.
        self._costs[size] = math.sqrt(cost * seen), max(largest, rows)
