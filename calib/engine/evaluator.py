"""The evaluator: gives a strategy its simulations, within the limits, and stores every one."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from calib.arrays import Floats, Ints
from calib.engine.dispatch import Dispatcher
from calib.engine.history import History
from calib.engine.intake import Intake
from calib.engine.ledger import Ledger
from calib.engine.notices import Notices
from calib.engine.repeats import Repeater
from calib.engine.rows import Layout, Rows, Stored
from calib.engine.scoring import score
from calib.engine.seeds import Seeds
from calib.engine.work import Backend, Job, Simulated
from calib.errors import InputError
from calib.problem.findings import Notice
from calib.problem.model import Batch, UserModel
from calib.problem.problem import Problem
from calib.problem.search import Evaluations

_FLUSH_SECONDS = 2.0
_FIRST_RESULT_SECONDS = 20.0
_BATCH_CELLS = 4_000_000
_MOST_REFUSED = 1_000_000
_MOST_REFUSED_CALLS = 2000

_OVERFLOW = Notice(
    "overflow",
    "",
    "The model's outputs differ so much in their length or labels that not all can be kept, so the "
    "distance function may see only a part of them. Summarise them in the model.",
)

W = TypeVar("W")
_Source = Callable[[Batch, list[range], int], Iterator[tuple[int, Simulated] | None]]


@dataclass(frozen=True)
class Limits:
    budgets: tuple[int, ...]
    seconds: float | None = None
    give_up_after: int = 50
    """The study ends if this many evaluations fail before any succeeds."""
    checks_seeds: bool = False
    """Whether to run an evaluation twice, to see that one seed gives one result."""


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
        self.problem, self.backend, self.seeds, self._limits = problem, backend, seeds, limits
        space, targets = problem.space, problem.targets.names
        self.job = job or Job.of(problem)
        self.rng = seeds.strategy_rng()
        self.budgets, self.budget = limits.budgets, limits.budgets[-1]
        self.used = 0
        self.best = self._no_results(np.empty((0, len(space))))
        layout = Layout(space, targets, sized=problem.model.size is not None)
        self.ledger = Ledger(folder and folder / "evaluations", layout)
        self.history = History(folder)
        self.intake = Intake(problem.targets, self.ledger.stored_extras, self.job.whole_outputs)
        self.notices = Notices(folder, tell)
        self._repeater = Repeater() if limits.checks_seeds and not self.ledger.stored else None
        self.varied = False
        """Whether any two simulations have had different distances."""
        self._watch = watch
        self._block = problem.model.block if isinstance(problem.model, UserModel) else None
        self._dispatcher: Dispatcher | None = None
        self._ahead: dict[int, Rows] = {}
        self._deadline = time.monotonic() + (limits.seconds or math.inf)
        self._next_flush = time.monotonic() + _FLUSH_SECONDS
        self._failed_calls = self._refused = self._refused_calls = 0

    def __enter__(self) -> "Evaluator":
        return self

    def __exit__(self, *raised: object) -> None:
        try:
            self._flush()
            if raised[0] is None and not self.out_of_time:
                self.ledger.finish()
                self._order_extras()
        finally:
            self._release_workers()

    @property
    def failed(self) -> int:
        return self.intake.causes.total()

    @property
    def replaying(self) -> bool:
        return self.used < self.ledger.stored

    @property
    def out_of_time(self) -> bool:
        # Loading or compiling a model should not leave a short search with no result at all.
        deadline = self._deadline + (0 if self.used else _FIRST_RESULT_SECONDS)
        return time.monotonic() > deadline and self.used < self.budget and not self.replaying

    @property
    def remaining(self) -> int:
        return 0 if self.stopped else self.budget - self.used

    @property
    def stopped(self) -> str | None:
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
        return self._serve(points, self._simulate, noise, size)

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        kept = outputs[self.problem.space.allowed(self.problem.space.snap(points))]

        def given(batch: Batch, gaps: list[range], block: int) -> Iterator[tuple[int, Simulated]]:
            self.history.go_live()
            for gap in gaps:
                yield gap.start, Simulated(self.problem.targets.names, kept[gap.start : gap.stop])

        return self._serve(points, given, None, None)

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        self.history.trace(step, values)

    def run_pilot(self, count: int) -> None:
        """Give a distance that learns its scale some draws from the prior."""
        draws = self.problem.space.draws(self.rng, count, until=lambda: self.out_of_time)
        pilot = Evaluations.join([self.best[:0], *map(self.evaluate, draws)])
        self.require_a_success()
        self.problem = replace(self.problem, distance=self.problem.distance.fitted(pilot.outputs))
        scores = self.problem.score(pilot.points, pilot.outputs)
        self._note_best(Rows(0, pilot.points, pilot.index, pilot.outputs, scores))

        def rescore(table: pa.Table) -> pa.Table:
            index, distances = table["evaluation"].to_numpy(), table["distance"].to_numpy().copy()
            distances[index < len(pilot)] = scores[index[index < len(pilot)]]
            distances[np.isinf(distances)] = np.nan
            return table.set_column(table.column_names.index("distance"), "distance", [distances])

        self.ledger.amend(rescore, before=len(pilot))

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
        self._note_repeat()
        if self.ledger.full or time.monotonic() > self._next_flush:
            self._flush()

    def require_a_success(self) -> None:
        if self.used and self.failed == self.used:
            raise self.intake.gave_nothing()

    def require_full_replay(self) -> None:
        if self.replaying:
            raise self._diverged(self.used)

    def _serve(
        self, points: Floats, source: _Source, noise: Ints | None, size: int | None
    ) -> Evaluations:
        space = self.problem.space
        points = space.snap(np.array(points, dtype=float, order="C"))
        allowed = np.flatnonzero(space.allowed(points))
        block = self._block_for(len(allowed), noise)
        asked = allowed[: self.remaining]
        first = self.used
        index = np.arange(first, first + len(asked))
        seeds = self.seeds.of(index) if noise is None else self.seeds.shared(noise[asked])
        if block > 1:
            # A block has its first row's seed. An earlier budget has cut one block in two.
            leads = ((index - first) % block == 0) | np.isin(index, self.budgets)
            seeds = seeds[leads][np.cumsum(leads) - 1]
        result = self._no_results(points)
        for rows in self.in_order(points[asked], seeds, size, block, source):
            places = asked[rows.start - first : rows.stop - first]
            result.index[places] = index[rows.start - first : rows.stop - first]
            result.outputs[places] = self._expected(rows.outputs)
            result.distances[places] = rows.distances
        self._refused = 0 if len(allowed) else self._refused + len(points)
        self._refused_calls = 0 if len(allowed) else self._refused_calls + 1
        done = self.used - first
        if done < len(allowed):
            return result[: allowed[done] if done else 0]
        return result[:0] if not done and self.stopped else result

    def _block_for(self, count: int, noise: Ints | None) -> int:
        if self._block is None or noise is not None:
            return 1
        # Eight blocks or more let workers share a batch, however many there are.
        return min(self._block, max(16, math.ceil(count / 8)))

    def in_order(
        self, points: Floats, seeds: Ints, size: int | None, block: int, source: _Source
    ) -> Iterator[Rows]:
        """Evaluations from the ledger or the source, in order whoever finishes first."""
        first, size_used = self.used, size or self.problem.model.size
        gaps, reached = [], 0
        for stored, held in self.ledger.recall(first, first + len(points)):
            start = int(stored.index[held.start]) - first
            here = slice(start, start + held.stop - held.start)
            self._ahead[first + start] = self._recall(
                stored, held, points[here], seeds[here], size_used
            )
            gaps.append(range(reached, start))
            reached = here.stop
            yield from self._release(block)
        edge = min(len(points), math.ceil(reached / block) * block)
        gaps = [gap for gap in (*gaps, range(reached, edge), range(edge, len(points))) if gap]
        if not gaps:
            return
        space = self.problem.space
        for finished in source(
            Batch(space.all_names, space.complete(points), seeds, size), gaps, block
        ):
            if finished:
                start, simulated = finished
                here = slice(start, start + len(simulated.values))
                self._accept(simulated, first + start, points[here], seeds[here], size_used)
                yield from self._release(block)
            self.tick()
            if self.out_of_time:
                self._release_workers()
                return
        self._note_repeat()

    def _simulate(
        self, batch: Batch, gaps: list[range], block: int
    ) -> Iterator[tuple[int, Simulated] | None]:
        if self._dispatcher is None:
            self._dispatcher = Dispatcher(self.open_workers(self.backend.open), self._repeater)
            self._dispatcher.cautious = self.failed == self.used
        return self._dispatcher.run(batch, gaps, block)

    def _recall(
        self, stored: Stored, held: slice, points: Floats, seeds: Ints, size: int | None
    ) -> Rows:
        if (different := stored.first_difference(held, points, seeds)) is not None:
            raise self._diverged(different)
        start = int(stored.index[held.start])
        return self._scored(
            start, points, seeds, stored.outputs[held], stored.errors_in(held), size
        )

    def _accept(
        self, simulated: Simulated, start: int, points: Floats, seeds: Ints, size: int | None
    ) -> None:
        if self.intake.learn_extras(simulated, start):
            self.ledger.add_extras(self.intake.extras)
        outputs, errors, short = self.intake.arrange(simulated, start)
        self._ahead[start] = self._scored(start, points, seeds, outputs, errors, size, short)
        for notice, row in simulated.notices.items():
            # A distance between whole outputs is free to compare series of different lengths.
            if notice.kind != "length" or notice.output not in self.problem.distance.further:
                self.notices.add(notice, start + row)
        if self.intake.overflowed and self.problem.distance.further:
            self.notices.add(_OVERFLOW, start)

    def _scored(
        self,
        start: int,
        points: Floats,
        seeds: Ints,
        outputs: Floats,
        errors: dict[int, str],
        size: int | None,
        short: Sequence[int] = (),
    ) -> Rows:
        causes = {at - start: cause for at, cause in errors.items()}
        distances, causes = score(self.problem, points, outputs, self.intake.extras, causes, short)
        errors = {start + row: cause for row, cause in causes.items()}
        return Rows(start, points, seeds, outputs, distances, size, dict(sorted(errors.items())))

    def _release(self, block: int) -> Iterator[Rows]:
        while (rows := self._ahead.get(self.used)) is not None:
            untried = self.failed == self.used
            if untried:
                self.intake.refuse_misfit(range(rows.start, rows.stop), rows.errors)
            if rows.start >= self.ledger.stored:
                self.ledger.append(rows)
            self.used = rows.stop
            del self._ahead[rows.start]
            self.intake.count(rows.errors)
            self._note_best(rows)
            if untried:
                self._judge_start(rows, block)
            yield rows

    def _note_repeat(self) -> None:
        if self._repeater and self._repeater.notice:
            self.notices.add(self._repeater.notice, 0)

    def _order_extras(self) -> None:
        """Outputs that only some simulations have stand in one order for any number of workers."""
        if (ordered := self.intake.extras_in_order) != self.intake.extras:
            headings = dict(zip(self.intake.extras, self.ledger.layout.extras, strict=True))
            moved = dict(zip(headings.values(), map(headings.get, ordered), strict=True))
            self.ledger.amend(
                lambda table: table.select([moved.get(h, h) for h in table.column_names])
            )

    def _judge_start(self, rows: Rows, block: int) -> None:
        """Give up on a model that has only ever failed."""
        if self.failed < self.used:
            if self._dispatcher:
                self._dispatcher.cautious = False
            return
        self._failed_calls += math.ceil(len(rows) / block)
        # One bad parameter set fails a whole block, so a few blocks prove little.
        enough = self._limits.give_up_after
        if self.used >= enough and self._failed_calls >= enough // 6:
            raise self.intake.gave_nothing()

    def _note_best(self, rows: Rows) -> None:
        row = int(rows.distances.argmin())
        best = self.best.distances[0] if len(self.best) else np.inf
        if not self.varied:
            scores = np.append(rows.distances, best)
            self.varied = len(set(scores[np.isfinite(scores)].tolist())) > 1
        if rows.distances[row] < best and (rows.size or 0) >= (self.problem.model.size or 0):
            self.history.improve(rows.start, rows.distances, best)
            outputs = self._expected(rows.outputs[[row]])
            index = np.array([rows.start + row])
            self.best = Evaluations(index, rows.points[[row]], outputs, rows.distances[[row]])

    def _expected(self, outputs: Floats) -> Floats:
        return self.problem.expected(outputs[:, : len(self.problem.targets)])

    def _no_results(self, points: Floats) -> Evaluations:
        count = len(points)
        outputs = np.full((count, len(self.problem.targets)), np.nan)
        return Evaluations(np.full(count, -1), points, outputs, np.full(count, np.inf))

    def _flush(self) -> None:
        began = time.monotonic()
        self.ledger.flush([self._ahead[start] for start in sorted(self._ahead)])
        self.history.save(self.used)
        self.notices.save()
        self._next_flush = time.monotonic() + max(_FLUSH_SECONDS, 4 * (time.monotonic() - began))

    def _release_workers(self) -> None:
        if dispatcher := self._dispatcher:
            self._dispatcher = None
            dispatcher.workers.close()

    def _diverged(self, index: int) -> InputError:
        return InputError(
            f"The replay diverges from {self.ledger.folder} at evaluation {index:,}: the strategy "
            "no longer asks for what is stored. Nothing was mixed in. Resume with the package "
            "versions in study.json, or start a new study."
        )
