"""Gives a strategy its simulations, within the study's limits.

`Evaluator.submit` numbers the allowed points and gives each a seed. The `RunQueue` turns them into
finished `LedgerRows`, and stores those in the `Ledger`. `Evaluator._collect` hands them back to the
strategy as `Evaluations`.
"""

import hashlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from calib.arrays import Floats, Ints
from calib.engine.backends.contract import Backend, Job, Simulated, Workers
from calib.engine.ledger.rows import LedgerColumns, LedgerRows
from calib.engine.ledger.storage import Ledger
from calib.engine.memo import StepMemo
from calib.engine.progress import NoticeLog, SearchHistory, SearchStatus
from calib.engine.reproducibility import SeedCheck
from calib.engine.run_queue import Diverged, RunQueue
from calib.engine.scoring import FailureLog, OutputAligner
from calib.engine.seeds import Seeds
from calib.files import replacing
from calib.problem.model import CallFailed, UserModel, is_external
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known

_FLUSH_SECONDS = 2.0
"""The shortest time between two saves, which is about the work that a crash loses."""
_FIRST_RESULT_SECONDS = 20.0
"""How far a time limit is extended while there is no result, as a model loads or compiles."""
_BATCH_CELLS = 4_000_000
"""The most parameter values and outputs in one batch, which is 32 MB of floats."""
_MOST_REFUSED = 1_000_000
_MOST_REFUSED_CALLS = 2000
"""A search stops after this many points, or requests, in a row that held no allowed point. Those
cost no budget, so nothing else would stop it.
"""
_FEWEST_BLOCKS, _SMALLEST_BLOCK = 8, 16
"""A batch for a vectorised model is cut into at least 8 blocks, so that workers can share it, but
not into blocks of fewer than 16 rows. Neither depends on the number of workers, since blocks decide
seeds.
"""

W = TypeVar("W")


@dataclass(frozen=True)
class Limits:
    """How far a search may go."""

    budgets: tuple[int, ...]
    """Each budget that the study has had, in order. The last is in force."""
    seconds: float | None = None
    give_up_after: int = 50
    """The study ends if this many evaluations fail before any succeeds."""
    checks_seeds: bool = False
    """Whether to run an evaluation twice, to see that one seed gives one result."""
    parallel: int = 1
    """The number of simulations that a strategy should try to keep running at once."""


@dataclass(eq=False)
class _Request:
    """The points of one call of `submit`, which become the evaluations `first` to `stop`."""

    points: Floats
    places: Ints
    """The rows of `points` that need a simulation. A limit may leave the last ones without."""
    first: int
    stop: int
    block: int
    cached: tuple[Ints, Evaluations] | None
    """The rows of `points` that known runs answer, and those runs."""
    result: Evaluations | None = None


class Evaluator:
    """Implements `calib.problem.search.Search`, whose docstrings explain the methods that it names.

    Use it in a `with` block, which saves the ledger and stops the workers.

    Args:
        problem: What to simulate and score.
        backend: Where to simulate it.
        seeds: The source of all seeds.
        limits: The budget and the time limit.
        folder: Where to store the ledger, and to resume from. None keeps a temporary ledger.
        job: What workers need, if that is more than the problem says.
        watch: Called often with this evaluator, to show progress.
        tell: Called with each new notice for the user.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        seeds: Seeds,
        limits: Limits,
        folder: Path | None = None,
        job: Job | None = None,
        watch: Callable[["Evaluator"], None] = lambda evaluator: None,
        tell: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.backend, self.seeds, self._limits, self._watch = backend, seeds, limits, watch
        self.job, self.rng = job or Job.of(problem), seeds.strategy_rng()
        self.budgets, self.budget = limits.budgets, limits.budgets[-1]
        self.parallel, self.known, self.used = limits.parallel, Known(), 0
        self.ledger = Ledger(folder and folder / "evaluations", LedgerColumns.of(problem))
        self.history, self.notices = SearchHistory(folder), NoticeLog(folder, tell)
        self.memo, self._tell = StepMemo(folder, limits.budgets, lambda: self.out_of_time), tell
        self.failures = FailureLog()
        self.aligner = OutputAligner(
            problem.targets, self.ledger.stored_auxiliary, self.job.whole_outputs
        )
        self.status = SearchStatus(problem, self.failures, self.history, limits.give_up_after)
        seed_check = SeedCheck() if limits.checks_seeds and not self.ledger.stored else None
        self.queue = RunQueue(
            problem,
            self.ledger,
            aligner=self.aligner,
            failures=self.failures,
            notices=self.notices,
            open_workers=partial(self.open_workers, backend.open),
            seed_check=seed_check,
        )
        self.cache: RunCache | None = None
        self._folder = folder
        self.reused: Callable[[], NamedRuns] = lambda: ((), ())
        """Reads the reused runs. `warm_start` sets this, with `cache` and `known`."""
        self._requests: deque[_Request] = deque()
        self._block = problem.model.block if isinstance(problem.model, UserModel) else None
        self._deadline = time.monotonic() + (limits.seconds or math.inf)
        self._next_flush = time.monotonic() + _FLUSH_SECONDS
        self._refused = self._refused_calls = 0

    def __enter__(self) -> "Evaluator":
        return self

    def __exit__(self, *raised: object) -> None:
        try:
            self._flush()
            if raised[0] is None and not self.out_of_time:
                self.ledger.finish(self.aligner.auxiliary, self.aligner.auxiliary_in_order)
                self.memo.drop_unused()
            elif raised[0] is Diverged:
                self.memo.drop_written()
        finally:
            self.queue.close()

    @property
    def problem(self) -> Problem:
        return self.queue.problem

    @property
    def best(self) -> Evaluations:
        return self.status.best

    @property
    def replaying(self) -> bool:
        """Whether the strategy is still retracing evaluations that were stored."""
        return self.queue.done < self.ledger.stored

    @property
    def out_of_time(self) -> bool:
        """Whether the time limit has cut the search short. It never cuts a replay."""
        done = self.queue.done
        deadline = self._deadline + (0 if done else _FIRST_RESULT_SECONDS)
        return time.monotonic() > deadline and done < self.budget and not self.replaying

    @property
    def remaining(self) -> int:
        return 0 if self.stopped else self.budget - self.used

    @property
    def stopped(self) -> str | None:
        if not self.budget:
            return "No new simulation was run."
        if self.used >= self.budget:
            return f"The budget of {self.budget:,} simulations was spent."
        if self._refused > _MOST_REFUSED or self._refused_calls > _MOST_REFUSED_CALLS:
            return "The strategy kept proposing points outside the bounds or constraints."
        if self.out_of_time:
            return f"The time limit of {self._limits.seconds:g} s was reached."
        return None

    @property
    def batch_limit(self) -> int:
        # This limit decides the edges of blocks, and so seeds. So it must not depend on how many
        # outputs the model has returned.
        width = len(self.problem.targets) + len(self.problem.space.parameters)
        return min(65_536, max(64, _BATCH_CELLS // width))

    def evaluate(
        self, points: Floats, *, noise: Ints | None = None, size: int | None = None
    ) -> Evaluations:
        return self.submit(points, noise=noise, size=size)()

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        request = self._ask(points, None if noise is None else self.seeds.shared(noise), size)
        if draws and request.stop > request.first:
            numbered = replace(draws, first=request.first, count=len(request.places))
            self.ledger.proposal_log.add(numbered.before(request.stop))
        return partial(self._collect, request)

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        """Count and store outputs that the strategy computed itself."""
        if self.used + len(points) > self.ledger.stored:
            self.history.go_live()
        kept = outputs[self.problem.space.allowed(self.problem.space.snap(points))]
        return self.admit(points, None, None, Simulated(self.problem.targets.names, kept))

    def admit(
        self, points: Floats, seeds: Ints | None, size: int | None, given: Simulated
    ) -> Evaluations:
        """Count and store simulations that ran elsewhere, as Ray Tune's trials do."""
        return self._collect(self._ask(points, seeds, size, given))

    def further(self, index: Ints, names: tuple[str, ...] = ()) -> tuple[tuple[str, ...], Floats]:
        """Read outputs by name from own and reused runs: all auxiliary ones by default."""
        self._flush()
        sources = [self.reused(), (self.aligner.auxiliary, self.ledger.rows())]
        names = names or tuple(dict.fromkeys((*sources[0][0], *self.aligner.auxiliary_in_order)))
        return names, _look_up_outputs(sources, names, index, self.problem.targets.names)

    def jacobian(self, point: Floats, noise: int) -> Floats:
        """Ask the model for its Jacobian, with the seed of the common random numbers `noise`."""
        seed = int(self.seeds.shared(np.array([noise]))[0])
        return _model_jacobian(self.problem, point, seed, self.queue.workers, self._folder)

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        self.memo.note_effect()
        self.history.trace(step, values)

    def tell(self, text: str) -> None:
        """Pass on a strategy's message, unless an earlier run got as far as this."""
        self.memo.note_effect()
        # An external model's latest results are in the ledger before the strategy first sees them.
        is_first = not self.ledger.stored or is_external(self.problem.model)
        if self.queue.done > self.ledger.stored or (is_first and not self.replaying):
            self._tell(text)

    def take_stored(self, stop: int) -> Iterator[LedgerRows]:
        """Count the ledger's evaluations before index `stop`, though no strategy asked for them."""
        for rows in self.queue.take_stored(stop):
            self.used = rows.stop
            self.status.add(self.problem, rows, 1)
            yield rows

    def finish(self) -> None:
        """Wait for what the strategy left queued, and check that it retraced the whole ledger."""
        while self._requests:
            self._collect(self._requests[-1])
        if self.replaying or (self.queue.has_unclaimed and not self.out_of_time):
            raise Diverged
        self.status.require_a_success()

    def open_workers(self, opener: Callable[[Job], W]) -> W:
        """Open workers. Starting a cluster is no search time, and extends a time limit."""
        began = time.monotonic()
        workers = opener(self.job)
        self._deadline += time.monotonic() - began
        self.history.go_live(time.monotonic() - began)
        return workers

    def tick(self) -> None:
        """Show progress, and save it when that is due."""
        self._watch(self)
        if self.ledger.full or time.monotonic() > self._next_flush:
            self._flush()

    def _ask(
        self, points: Floats, seeds: Ints | None, size: int | None, given: Simulated | None = None
    ) -> _Request:
        """Number and queue the points that are allowed, not cached, and within the budget."""
        space, first = self.problem.space, self.used
        actual_size = size or self.problem.model.size
        points = space.snap(np.array(points, dtype=float, order="C"))
        places = np.flatnonzero(space.allowed(points))
        self._refused = 0 if len(places) else self._refused + len(points)
        self._refused_calls = 0 if len(places) else self._refused_calls + 1

        cached = None
        if self.cache and seeds is not None and given is None:
            rows, found = self.cache.find(points[places], seeds[places], actual_size)
            cached, places = (places[rows], found), np.delete(places, rows)

        taken = places[: self.remaining]
        if seeds is None:
            seeds, block = self._new_seeds(len(taken), len(places))
        else:
            seeds, block = seeds[taken], 1
        self.used += len(taken)
        self.memo.note(self.used)
        request = _Request(points, places, first=first, stop=self.used, block=block, cached=cached)
        self._requests.append(request)
        if len(taken):
            asked = LedgerRows.asked(first, points[taken], seeds, actual_size)
            self.queue.ask(asked, size, block, given)
        return request

    def _new_seeds(self, count: int, wanted: int) -> tuple[Ints, int]:
        """The seeds of the next `count` evaluations, and the number of rows in each call.

        The blocks depend on how many points were `wanted`, so that a budget does not move them.
        """
        index = np.arange(self.used, self.used + count)
        seeds = self.seeds.of(index)
        if not self._block or self._block <= 1:
            return seeds, 1
        even_share = math.ceil(wanted / max(_FEWEST_BLOCKS, self.parallel))
        block = min(self._block, max(_SMALLEST_BLOCK, even_share))
        # A block has the seed of its first row. Where an earlier budget ended, a new block began.
        starts_block = ((index - self.used) % block == 0) | np.isin(index, self.budgets)
        return seeds[starts_block][np.cumsum(starts_block) - 1], block

    def _collect(self, request: _Request) -> Evaluations:
        """Wait for a request, and for all earlier ones first."""
        while request.result is None:
            earliest = self._requests.popleft()
            earliest.result = self._wait_for(earliest)
            self.memo.note_runs(earliest.result)
        return request.result

    def _wait_for(self, request: _Request) -> Evaluations:
        """Gather the earliest request's results. A limit may cut them short."""
        result, first = Evaluations.none(request.points, len(self.problem.targets)), request.first
        if request.cached:
            result.fill(*request.cached)
        for rows in self.queue.take(min(request.stop, self.used)):
            if rows is not None:
                self.status.add(self.problem, rows, request.block)
                places = request.places[rows.start - first : rows.stop - first]
                result.fill(places, rows.evaluations(self.problem))
                continue
            self.tick()
            if self.out_of_time:
                self.queue.close()
                self.used = self.queue.done
                break
        self.tick()
        done = max(min(self.queue.done, request.stop) - first, 0)
        if done < len(request.places):
            return result[: request.places[done] if done else 0]
        return result[:0] if not done and self.stopped else result

    def _flush(self) -> None:
        began = time.monotonic()
        proposals = self.ledger.proposal_log.before(self.queue.done, self.used)
        self.ledger.save(self.queue.ahead, proposals)
        self.history.save(self.queue.done)
        self.notices.save()
        # On a slow disk, saving takes at most a fifth of the time.
        self._next_flush = time.monotonic() + max(_FLUSH_SECONDS, 4 * (time.monotonic() - began))


class RunCache:
    """Answers a repeated point and seed from the known runs, at no cost to the budget.

    It holds only the `most` closest runs, so that memory stays level. A search seldom repeats a far
    one.
    """

    def __init__(self, problem: Problem, most: int) -> None:
        self._problem, self._most = problem, most
        self._held = Evaluations.none(np.empty((0, len(problem.space))), len(problem.targets))
        self._labels = np.empty((0, 2))
        """The seed and the size of each run that is held."""
        self._rows: dict[bytes, int] | None = None
        self.served: set[int] = set()
        """The indices of the runs that have answered a request."""

    def add(self, rows: LedgerRows) -> None:
        """Take in known runs, and drop the farthest of all if there are too many."""
        held = Evaluations.join([self._held, rows.evaluations(self._problem)])
        labels = np.vstack([self._labels, np.column_stack([rows.seeds, rows.sizes])])
        kept = np.argsort(held.distances, kind="stable")[: self._most]
        self._held, self._labels, self._rows = held[kept], labels[kept], None

    def find(self, points: Floats, seeds: Ints, size: int | None) -> tuple[Ints, Evaluations]:
        """Find which of these runs are known, and give their rows and their results."""
        if self._rows is None:
            keys = self._keys(self._held.points, self._labels)
            self._rows = {key: row for row, key in reversed(list(enumerate(keys)))}
        labels = np.column_stack([seeds, np.full(len(seeds), size or 0)])
        rows = np.array([self._rows.get(key, -1) for key in self._keys(points, labels)], dtype=int)
        found = self._held[rows[rows >= 0]]
        self.served.update(found.index.tolist())
        return np.flatnonzero(rows >= 0), found

    def _keys(self, points: Floats, labels: Floats) -> list[bytes]:
        # Any seed will do for a model without noise. Adding 0 makes -0.0 and 0.0 alike.
        table = np.column_stack([points, labels if self._problem.model.noisy else labels[:, 1]]) + 0
        return [row.tobytes() for row in table]


NamedRuns = tuple[Sequence[str], Iterable[LedgerRows]]
"""The names of some runs' auxiliary outputs, and those runs."""


def _look_up_outputs(
    sources: Sequence[NamedRuns], names: Sequence[str], index: Ints, targets: Sequence[str]
) -> Floats:
    """Read outputs by name for the evaluations at `index`, with NaN for any that a run lacks.

    The result's axes are evaluation and name.
    """
    found = np.full((len(index), len(names)), np.nan)
    places = {name: place for place, name in enumerate(names)}
    for own, parts in sources:
        wanted = np.array([places.get(name, -1) for name in (*targets, *own)], dtype=np.int64)
        for rows in parts:
            here = np.flatnonzero((rows.start <= index) & (index < rows.stop))
            held = np.flatnonzero(wanted[: rows.outputs.shape[1]] >= 0)
            values = rows.outputs[np.ix_(index[here] - rows.start, held)]
            found[np.ix_(here, wanted[held])] = values
    return found


def _model_jacobian(
    problem: Problem, point: Floats, seed: int, workers: Callable[[], Workers], folder: Path | None
) -> Floats:
    """Ask a model for the Jacobian of its own outputs. Axes: parameter, target.

    Each answer is stored beside the ledger, so that a resumed study need not ask again.
    """
    effective_seed = seed if problem.model.noisy else 0
    key = hashlib.sha256(point.tobytes() + str(effective_seed).encode()).hexdigest()
    file = folder and folder / "jacobians" / f"{key[:20]}.npy"
    if file:
        with suppress(OSError, ValueError, EOFError):
            return np.asarray(np.load(file, allow_pickle=False))
    count = len(problem.space.parameters)
    batch = problem.batch(np.tile(point, (count, 1)), np.full(count, seed), block=count)
    result = workers().submit(replace(batch, derivatives=True), brief=False).result()
    if result.errors:
        raise CallFailed(next(iter(result.errors.values())))
    found = OutputAligner(problem.targets, (), keeps_all=False).align(result, 0)[0]
    if file:
        with replacing(file) as scratch, scratch.open("wb") as stream:
            np.save(stream, found)
    return found
