"""Splits evaluations into chunks that suit the model's cost, and keeps the workers fed."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from calib.engine.repeats import Repeater
from calib.engine.work import Simulated, Workers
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
        self._waiting: deque[tuple[int, Batch]] = deque()
        self._running: dict[Future[Simulated], tuple[int, Batch]] = {}
        self._total = self._added = 0
        self._turns = 0.0
        self._width = 1
        # By the model's size: seconds per evaluation, and the largest chunk timed.
        self._costs: dict[int | None, tuple[float, int]] = {}

    def add(self, start: int, batch: Batch) -> None:
        """Queue evaluations whose first has this index."""
        queued = sum(len(each) for _, each in (*self._waiting, *self._running.values()))
        self._waiting.append((start, batch))
        self._total, self._added = queued + len(batch), self._added + len(batch)
        # A batch that starts on an empty queue also ends with a wait for its slowest run.
        self._turns += len(batch) / min(self._total, self.workers.count)
        self._turns += not queued and len(batch) > 1

    @property
    def usable(self) -> float:
        """About how many workers the batches so far could keep busy."""
        return self._added / max(self._turns, 1)

    @property
    def only_repeating(self) -> bool:
        """Whether all that is left is the check of a seed."""
        return bool(self._repeating) and not (self._waiting or self._running)

    def feed(self) -> None:
        waiting, running = self._waiting, self._running
        oldest = min((start for start, _ in running.values()), default=math.inf)
        while waiting and len(running) < self.workers.slots:
            oldest = min(oldest, waiting[0][0])
            if (waiting[0][0] - oldest) * self._width > _AHEAD_CELLS:
                break
            start, batch = waiting.popleft()
            rows, brief = self._plan(batch.size, self._total, batch.block)
            if rows < len(batch):
                waiting.appendleft((start + rows, batch[rows:]))
            running[self.workers.submit(batch[:rows], brief)] = start, batch[:rows]

    def finished(self) -> Iterator[tuple[int, Simulated]]:
        """The first index and results of each chunk that is done, after at most a short wait."""
        self.feed()
        running = self._running
        done = [future for future in running if future.done()] or list(
            running.keys() & wait([*running, *self._repeating], _POLL_SECONDS, FIRST_COMPLETED).done
        )
        if self._repeater:
            self._repeater.collect()
        for future in sorted(done, key=lambda each: running[each][0]):
            result, (start, chunk) = future.result(), running.pop(future)
            self._learn(chunk.size, result)
            if (count := len(result.values)) < len(chunk):
                self._waiting.appendleft((start + count, chunk[count:]))
            yield start, result
            if self._repeater:
                self._repeater.offer(chunk, result, self.workers)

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
