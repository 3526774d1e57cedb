"""Gives a strategy its simulations, within the limits.

`submit` numbers the allowed points and gives each a seed. `Supply` turns them into finished
`Rows`, and stores those in the `Ledger`. `_collect` hands them back as `Evaluations`.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from calib.arrays import Floats, Ints
from calib.engine import derivatives
from calib.engine.further import Source, further_outputs
from calib.engine.history import History
from calib.engine.intake import Intake
from calib.engine.ledger import Ledger
from calib.engine.notices import Notices
from calib.engine.repeats import Repeater
from calib.engine.rows import Layout, Rows
from calib.engine.seeds import Seeds
from calib.engine.store import Store
from calib.engine.supply import Diverged, Supply
from calib.engine.tally import Tally
from calib.engine.work import Backend, Job, Simulated
from calib.problem.model import UserModel
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known

_FLUSH_SECONDS = 2.0
_FIRST_RESULT_SECONDS = 20.0
_BATCH_CELLS = 4_000_000
_MOST_REFUSED = 1_000_000
_MOST_REFUSED_CALLS = 2000

W = TypeVar("W")


@dataclass(frozen=True)
class Limits:
    budgets: tuple[int, ...]
    seconds: float | None = None
    give_up_after: int = 50
    """The study ends if this many evaluations fail before any succeeds."""
    checks_seeds: bool = False
    """Whether to run an evaluation twice, to see that one seed gives one result."""
    parallel: int = 1


@dataclass(eq=False)
class _Request:
    points: Floats
    places: Ints
    """Where the points that need a run stand among all, though a limit may cut them short."""
    first: int
    stop: int
    block: int
    served: tuple[Ints, Evaluations] | None
    result: Evaluations | None = None


class Evaluator:
    """Implements `calib.problem.search.Search`. Use it in a `with` block."""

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
        self.ledger = Ledger(folder and folder / "evaluations", Layout.of(problem))
        self.history, self.notices = History(folder), Notices(folder, tell)
        self.intake = Intake(problem.targets, self.ledger.stored_extras, self.job.whole_outputs)
        self.tally = Tally(problem, self.intake, self.history, limits.give_up_after)
        repeater = Repeater() if limits.checks_seeds and not self.ledger.stored else None
        opener = partial(self.open_workers, backend.open)
        self.supply = Supply(problem, self.ledger, self.intake, self.notices, opener, repeater)
        self.store: Store | None = None
        self._folder = folder
        self.reused: Callable[[], Source] = lambda: ((), ())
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
                self.ledger.finish(self.intake.extras, self.intake.extras_in_order)
        finally:
            self.supply.close()

    @property
    def problem(self) -> Problem:
        return self.supply.problem

    @property
    def best(self) -> Evaluations:
        return self.tally.best

    @property
    def replaying(self) -> bool:
        return self.supply.done < self.ledger.stored

    @property
    def out_of_time(self) -> bool:
        # Loading or compiling a model should not leave a short search with no result at all.
        done = self.supply.done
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
        # It sets the edges of blocks, so it must not depend on what the model has returned.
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
            self.ledger.draws.add(numbered.before(request.stop))
        return partial(self._collect, request)

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        if self.used + len(points) > self.ledger.stored:
            self.history.go_live()
        kept = outputs[self.problem.space.allowed(self.problem.space.snap(points))]
        return self.admit(points, None, None, Simulated(self.problem.targets.names, kept))

    def admit(
        self, points: Floats, seeds: Ints | None, size: int | None, given: Simulated
    ) -> Evaluations:
        """Count and store simulations that ran elsewhere."""
        return self._collect(self._ask(points, seeds, size, given))

    def further(self, index: Ints, names: tuple[str, ...] = ()) -> tuple[tuple[str, ...], Floats]:
        self._flush()
        sources = [self.reused(), (self.intake.extras, self.ledger.rows())]
        names = names or tuple(dict.fromkeys((*sources[0][0], *self.intake.extras_in_order)))
        return names, further_outputs(sources, names, index, self.problem.targets.names)

    def jacobian(self, point: Floats, noise: int) -> Floats:
        seed = int(self.seeds.shared(np.array([noise]))[0])
        return derivatives.jacobian(self.problem, point, seed, self.supply.workers, self._folder)

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        self.history.trace(step, values)

    def take_stored(self, stop: int) -> Iterator[Rows]:
        """Count the ledger's evaluations up to an index, without the strategy asking for them."""
        for rows in self.supply.take_stored(stop):
            self.used = rows.stop
            self.tally.add(self.problem, rows, 1)
            yield rows

    def finish(self) -> None:
        """Wait for what the strategy left in the queue, and see that it retraced the ledger."""
        while self._requests:
            self._collect(self._requests[-1])
        if self.replaying or (self.supply.unclaimed and not self.out_of_time):
            raise Diverged
        self.tally.require_a_success()

    def open_workers(self, opener: Callable[[Job], W]) -> W:
        """Starting a cluster counts neither as search time nor against a time limit."""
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
        space, first, block = self.problem.space, self.used, 1
        full = size or self.problem.model.size
        points = space.snap(np.array(points, dtype=float, order="C"))
        places = np.flatnonzero(space.allowed(points))
        self._refused = 0 if len(places) else self._refused + len(points)
        self._refused_calls = 0 if len(places) else self._refused_calls + 1
        served = None
        if self.store and seeds is not None and given is None:
            rows, found = self.store.find(points[places], seeds[places], full)
            served, places = (places[rows], found), np.delete(places, rows)
        taken = places[: self.remaining]
        if seeds is not None:
            seeds = seeds[taken]
        else:
            seeds = self.seeds.of(index := np.arange(first, first + len(taken)))
            if self._block and self._block > 1:
                # Eight blocks or more let workers share a batch, however many there are.
                block = min(self._block, max(16, math.ceil(len(places) / max(8, self.parallel))))
                # A block has its first row's seed. An earlier budget has cut one block in two.
                leads = ((index - first) % block == 0) | np.isin(index, self.budgets)
                seeds = seeds[leads][np.cumsum(leads) - 1]
        self.used += len(taken)
        self._requests.append(request := _Request(points, places, first, self.used, block, served))
        if len(taken):
            self.supply.ask(Rows.asked(first, points[taken], seeds, full), size, block, given)
        return request

    def _collect(self, request: _Request) -> Evaluations:
        while request.result is None:
            earliest = self._requests.popleft()
            earliest.result = self._wait_for(earliest)
        return request.result

    def _wait_for(self, request: _Request) -> Evaluations:
        result, first = Evaluations.none(request.points, len(self.problem.targets)), request.first
        if request.served:
            result.fill(*request.served)
        for rows in self.supply.take(min(request.stop, self.used)):
            if rows is not None:
                self.tally.add(self.problem, rows, request.block)
                places = request.places[rows.start - first : rows.stop - first]
                result.fill(places, rows.evaluations(self.problem))
                continue
            self.tick()
            if self.out_of_time:
                self.supply.close()
                self.used = self.supply.done
                break
        self.tick()
        done = max(min(self.supply.done, request.stop) - first, 0)
        if done < len(request.places):
            return result[: request.places[done] if done else 0]
        return result[:0] if not done and self.stopped else result

    def _flush(self) -> None:
        began = time.monotonic()
        self.ledger.save(self.supply.ahead, self.ledger.draws.before(self.supply.done, self.used))
        self.history.save(self.supply.done)
        self.notices.save()
        self._next_flush = time.monotonic() + max(_FLUSH_SECONDS, 4 * (time.monotonic() - began))
