"""Splits evaluations into chunks that suit the model's cost, and keeps the workers busy.

How the work is split affects only the speed, and never a result. `RetimingDispatcher` also spares
the simulations that differ from another only in their timing.
"""

import itertools
import math
from collections import OrderedDict, deque
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats
from calib.engine.backends.contract import Simulated, Workers
from calib.engine.reproducibility import SeedCheck
from calib.problem.model import Batch
from calib.targets.keyed.timing import TimeCourse, retime

_CHUNK_SECONDS = 0.1
"""The usual length of a chunk. It is short, since an interrupt or a lost worker wastes a chunk."""
_POLL_SECONDS = 0.1
_CHUNK_CELLS = 500_000
"""The most output values in one chunk, which bounds the memory of a model with many outputs."""
_AHEAD_CELLS = 16_000_000
"""The most output values that may pile up in finished chunks behind a slow one."""
_MOST_CACHED_CELLS, _FEWEST_CACHED_RUNS = 4_000_000, 16
"""The most output values that are kept for retiming, and the fewest runs however large they are."""


class _Cost(NamedTuple):
    """What has been measured of the model at one size."""

    seconds: float
    """The time of one evaluation."""
    largest_chunk: int


class Dispatcher:
    """Hands batches to workers in chunks, and gives back each chunk as it finishes."""

    def __init__(self, workers: Workers, seed_check: SeedCheck | None = None) -> None:
        self.workers, self._seed_check = workers, seed_check
        self.cautious = True
        """Whether to keep chunks small, because the model has yet to succeed."""
        # Each batch and chunk comes with the index of its first evaluation.
        self._waiting: deque[tuple[int, Batch]] = deque()
        self._running: dict[Future[Simulated], tuple[int, Batch]] = {}
        self._backlog = 0
        """The number of unfinished evaluations when the last batch was added."""
        self._added = 0
        self._turns = 0.0
        """The time that the batches so far need on these workers, in lengths of one run."""
        self._width = 1
        """The most outputs that a run has had."""
        self._costs: dict[int | None, _Cost] = {}

    def add(self, start: int, batch: Batch) -> None:
        """Queue evaluations whose first has the index `start`."""
        queued = sum(len(each) for _, each in (*self._waiting, *self._running.values()))
        self._waiting.append((start, batch))
        self._backlog, self._added = queued + len(batch), self._added + len(batch)
        self._turns += len(batch) / min(self._backlog, self.workers.count)
        if not queued and len(batch) > 1:
            # A batch that starts on an empty queue also ends with a wait for its slowest run.
            self._turns += 1

    @property
    def usable(self) -> float:
        """About how many workers the batches so far could keep busy."""
        return self._added / max(self._turns, 1)

    @property
    def only_checking_seed(self) -> bool:
        """Whether the seed check is all that is still running."""
        return bool(self._checking) and not (self._waiting or self._running)

    def feed(self) -> None:
        """Submit chunks until the workers' slots are full."""
        waiting, running = self._waiting, self._running
        oldest = min((start for start, _ in running.values()), default=math.inf)
        while waiting and len(running) < self.workers.slots:
            oldest = min(oldest, waiting[0][0])
            if (waiting[0][0] - oldest) * self._width > _AHEAD_CELLS:
                break
            start, batch = waiting.popleft()
            rows, brief = self._plan(batch.size, self._backlog, batch.block)
            if rows < len(batch):
                waiting.appendleft((start + rows, batch[rows:]))
            running[self.workers.submit(batch[:rows], brief)] = start, batch[:rows]

    def finished(self) -> Iterator[tuple[int, Simulated]]:
        """Yield the first index and results of each finished chunk, after at most a short wait."""
        self.feed()
        running = self._running
        done = [future for future in running if future.done()]
        if not done:
            waited = wait([*running, *self._checking], _POLL_SECONDS, FIRST_COMPLETED)
            done = list(running.keys() & waited.done)
        if self._seed_check:
            self._seed_check.collect()
        for future in sorted(done, key=lambda each: running[each][0]):
            result, (start, chunk) = future.result(), running.pop(future)
            self._measure(chunk.size, result)
            if (count := len(result.values)) < len(chunk):
                # A worker ends a chunk early if it proves slow, or if a call crashes.
                self._waiting.appendleft((start + count, chunk[count:]))
            yield start, result
            if self._seed_check:
                self._seed_check.offer(chunk, result, self.workers)

    @property
    def _checking(self) -> list[Future[Simulated]]:
        return [self._seed_check.running] if self._seed_check and self._seed_check.running else []

    def _plan(self, size: int | None, backlog: int, block: int) -> tuple[int, bool]:
        """Choose the next chunk's rows, and say whether the work is too brief to hand out."""
        if size not in self._costs:
            return block, False
        cost, largest = self._costs[size]
        overhead, count = self.workers.overhead, self.workers.count
        # A chunk of this many rows takes four times as long as handing it out.
        worthwhile = 4 * overhead / cost
        # Several chunks for each worker even out unequal costs, if there is enough work.
        chunks = count * (4 if backlog > 20 * count * worthwhile else 1)
        fair = backlog if backlog < 2 * worthwhile else max(backlog / chunks, worthwhile)
        # A chunk may outlast the usual time if the driver could not otherwise feed every worker.
        longest = max(_CHUNK_SECONDS, 100 * overhead, count * overhead * 4) / cost
        # Chunks grow by steps, since a cost that was measured on a few rows may be far out.
        trusted = 2 if self.cautious else 8 * largest
        rows = min(fair, longest, _CHUNK_CELLS / self._width, trusted)
        is_serial = count == 1 or backlog == 1
        brief = backlog * cost < (_CHUNK_SECONDS if is_serial else 8 * overhead)
        return math.ceil(rows / block) * block, brief

    def _measure(self, size: int | None, result: Simulated) -> None:
        rows, self._width = len(result.values), max(self._width, len(result.names))
        seen = max(result.seconds / rows, 1e-9)
        cost, largest = self._costs.get(size, (seen, rows))
        # A first call may include compiling, which a running geometric mean soon forgets.
        self._costs[size] = _Cost(math.sqrt(cost * seen), max(largest, rows))


class _CachedRun(NamedTuple):
    """A run's outputs, with the time courses that give its targets at another timing."""

    names: tuple[str, ...]
    values: Floats
    courses: tuple[TimeCourse, ...]


class RetimingDispatcher(Dispatcher):
    """Spares a simulation if only the parameters that move its outputs in time have changed.

    Evaluations that agree in all other parameters share a key. The first of them, the *leader*, is
    simulated, and its *followers* read their targets from its time courses. Once the model is seen
    to draw random numbers, the seed is part of the key. So an evaluation has the same result
    whether or not its simulation is spared.
    """

    def __init__(
        self, workers: Workers, seed_check: SeedCheck | None, timed: Collection[str], noisy: bool
    ) -> None:
        super().__init__(workers, seed_check)
        self._timed, self._may_draw = timed, noisy
        self._by_seed = False
        """Whether the model has been seen to draw random numbers."""
        self._runs: OrderedDict[bytes, _CachedRun] = OrderedDict()
        self._leaders: dict[int, bytes] = {}
        """The key of each evaluation that is being simulated, by its index."""
        self._followers: dict[bytes, list[tuple[int, Batch]]] = {}
        self._ready: list[tuple[int, Simulated]] = []

    def add(self, start: int, batch: Batch) -> None:
        """Queue the leaders among these evaluations, and serve or park the followers."""
        if self._may_draw and batch.block > 1:
            # A row's random numbers would depend on its block.
            super().add(start, batch)
            return
        # Each follower's key, and None for a leader.
        followed: list[bytes | None] = []
        for index, key in enumerate(self._keys(batch), start):
            if key in self._runs or key in self._followers:
                followed.append(key)
            else:
                followed.append(None)
                self._leaders[index], self._followers[key] = key, []
        done = 0
        for shared, alike in itertools.groupby(followed):
            part = batch[done : done + len(list(alike))]
            if shared is None:
                super().add(start + done, part)
            elif shared in self._runs:
                self._runs.move_to_end(shared)
                self._serve(self._runs[shared], start + done, part)
            else:
                self._followers[shared].append((start + done, part))
            done += len(part)

    def finished(self) -> Iterator[tuple[int, Simulated]]:
        """Yield the chunks that workers have finished, and the followers that those have served."""
        for start, result in () if self._ready else super().finished():
            self._note(start, result)
            yield start, result
        while self._ready:
            yield self._ready.pop(0)

    def _keys(self, batch: Batch) -> list[bytes]:
        # Adding zero makes -0.0 and 0.0 alike.
        own = batch.columns(tuple(name for name in batch.names if name not in self._timed)) + 0.0
        seeds = batch.seeds if self._by_seed else np.zeros_like(batch.seeds)
        # Seeds are below 2**31, so that one number holds both the seed and the size.
        table = np.column_stack([own, seeds + (batch.size or 0) * 2.0**31])
        return [row.tobytes() for row in table]

    def _note(self, start: int, result: Simulated) -> None:
        """Cache the leaders' runs, and serve their followers.

        The followers of a failed leader are simulated.
        """
        if result.drew and self._may_draw and not self._by_seed:
            # The keys so far lack the seed, so every follower is queued again under a new one.
            waiting = sorted(itertools.chain(*self._followers.values()), key=lambda each: each[0])
            self._by_seed, self._leaders, self._followers = True, {}, {}
            self._runs.clear()
            for each in waiting:
                self.add(*each)
            return
        for row, values in enumerate(result.values):
            if (key := self._leaders.pop(start + row, None)) is None:
                continue
            followers = self._followers.pop(key)
            if row not in result.courses or row in result.errors or row in result.faults:
                for each in followers:
                    super().add(*each)
                continue
            self._runs[key] = run = _CachedRun(result.names, values.copy(), result.courses[row])
            for each in followers:
                self._serve(run, *each)
            while len(self._runs) > max(_MOST_CACHED_CELLS // len(values), _FEWEST_CACHED_RUNS):
                self._runs.popitem(last=False)

    def _serve(self, run: _CachedRun, start: int, part: Batch) -> None:
        values = np.tile(run.values, (len(part), 1))
        retime(run.courses, run.names, values, part)
        self._ready.append((start, Simulated(run.names, values)))
