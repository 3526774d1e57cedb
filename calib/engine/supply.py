"""Turns evaluations that were asked for into finished ones, in order, whoever finishes first.

Each comes from the ledger if it is stored there, and otherwise from the workers. Either way it is
scored against the targets; a new one is then appended to the ledger.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from calib.engine.dispatch import Dispatcher
from calib.engine.intake import Intake
from calib.engine.ledger import Ledger
from calib.engine.notices import Notices
from calib.engine.repeats import Repeater
from calib.engine.retiming import Retiming
from calib.engine.rows import Rows
from calib.engine.scoring import score
from calib.engine.work import Simulated, Workers
from calib.problem.findings import Notice
from calib.problem.model import is_external
from calib.problem.problem import Problem

_OVERFLOW = Notice(
    "overflow",
    "",
    "The model's outputs differ so much in their length or labels that not all can be kept, so the "
    "distance function may see only a part of them. Summarise them in the model.",
)


class Diverged(Exception):
    """The strategy no longer asks for what is stored."""


class Awaiting(Exception):
    """The user has to run these evaluations of an external model."""

    def __init__(self, asked: list[Rows]) -> None:
        self.asked = asked


class Supply:
    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        intake: Intake,
        notices: Notices,
        open_workers: Callable[[], Workers],
        repeater: Repeater | None,
    ) -> None:
        self.problem, self._ledger, self._intake = problem, ledger, intake
        self._notices, self._open_workers, self._repeater = notices, open_workers, repeater
        self.done = 0
        """The index of the next evaluation to be handed over."""
        self.dispatcher: Dispatcher | None = None
        self._asked: deque[Rows] = deque()
        self._unsent: list[tuple[Rows, int | None, int]] = []
        self._kept = {rows.start: rows for rows in ledger.ahead}
        """Stored beyond the ledger's end, and not yet known to be what is asked for."""
        self._finished: dict[int, Rows] = {}

    @property
    def ahead(self) -> list[Rows]:
        """Finished evaluations that wait for an earlier one."""
        waiting = self._kept | self._finished
        return [waiting[at] for at in sorted(waiting) if at >= self._ledger.stored]

    @property
    def unclaimed(self) -> bool:
        """Whether stored evaluations lie beyond all that were asked for."""
        return bool(self._kept)

    def ask(self, asked: Rows, size: int | None, block: int, given: Simulated | None) -> None:
        """Queue the next evaluations. `given` are their results, if the strategy has them."""
        self._asked.append(asked)
        for gap in self._gaps(asked, block):
            if given is None:
                self._unsent.append((gap, size, block))
                continue
            rows = slice(gap.start - asked.start, gap.stop - asked.start)
            whole = len(gap) == len(asked)
            self._accept(gap, given if whole else Simulated(given.names, given.values[rows]))
        if self.dispatcher and len(self._asked) > 1:
            self._send().feed()

    def take(self, stop: int) -> Iterator[Rows | None]:
        """The evaluations up to an index, and None before each look at the workers."""
        while self.done < stop:
            if self.done < self._ledger.stored:
                yield self._hand_over(self._replayed(self._ledger.recall(self.done, stop)))
            elif self.done in self._finished:
                yield self._hand_over(self._finished.pop(self.done))
            else:
                yield None
                self._look()
        while self.dispatcher and self.dispatcher.only_repeating:
            yield None
            self._look()

    def take_stored(self, stop: int) -> Iterator[Rows]:
        """Stored evaluations up to an index, without a strategy asking for them."""
        while self.done < stop:
            rows = self._scored(self._ledger.recall(self.done, stop))
            self.done = rows.stop
            yield rows

    def workers(self) -> Workers:
        return self._send().workers

    def close(self) -> None:
        """Abandon what has not finished."""
        self._asked.clear()
        self._unsent.clear()
        if dispatcher := self.dispatcher:
            self.dispatcher = None
            dispatcher.workers.close()

    def _gaps(self, asked: Rows, block: int) -> list[Rows]:
        """The parts of a request that no earlier run finished."""
        edges, reached = [], min(max(asked.start, self._ledger.stored), asked.stop)
        for start in [at for at in self._kept if asked.start <= at < asked.stop]:
            whole = self._kept[start]
            rows = self._finished[start] = self._replayed(whole.between(start, asked.stop))
            del self._kept[start]
            if whole.stop > rows.stop:
                self._kept[rows.stop] = whole.between(rows.stop, whole.stop)
                self._kept = dict(sorted(self._kept.items()))
            edges.append((reached, start))
            reached = rows.stop
        # What is left of a block that a smaller budget cut is a call of its own.
        edge = min(asked.start + math.ceil((reached - asked.start) / block) * block, asked.stop)
        edges += [(reached, edge), (edge, asked.stop)]
        return [asked.between(start, stop) for start, stop in edges if start < stop]

    def _request_at(self, index: int) -> Rows:
        return next(asked for asked in self._asked if index < asked.stop)

    def _replayed(self, stored: Rows) -> Rows:
        asked = self._request_at(stored.start).between(stored.start, stored.stop)
        if not stored.repeats(asked):
            raise Diverged
        return self._scored(replace(stored, points=asked.points))

    def _send(self) -> Dispatcher:
        if is_external(self.problem.model):
            raise Awaiting([rows for rows, _, _ in self._unsent])
        if self.dispatcher is None:
            given, timed = (self._open_workers(), self._repeater), self.problem.targets.timed
            noisy = self.problem.model.noisy
            self.dispatcher = Retiming(*given, timed, noisy) if timed else Dispatcher(*given)
        self.dispatcher.cautious = self._intake.causes.total() == self.done
        for rows, size, block in self._unsent:
            self.dispatcher.add(
                rows.start, self.problem.batch(rows.points, rows.seeds, size, block)
            )
        self._unsent.clear()
        return self.dispatcher

    def _look(self) -> None:
        for start, simulated in self._send().finished():
            asked = self._request_at(start)
            self._accept(asked.between(start, start + len(simulated.values)), simulated)
        if self._repeater and self._repeater.notice:
            self._notices.add(self._repeater.notice, 0)

    def _accept(self, asked: Rows, simulated: Simulated) -> None:
        intake, start, further = self._intake, asked.start, self.problem.distance.further
        if intake.learn_extras(simulated, start):
            self._ledger.add_extras(intake.extras)
        outputs, errors, short = intake.arrange(simulated, start)
        self._finished[start] = self._scored(replace(asked, outputs=outputs, errors=errors), short)
        for notice, row in simulated.notices.items():
            # A distance between whole outputs is free to compare series of different lengths.
            if notice.kind != "length" or notice.output not in further:
                self._notices.add(notice, start + row)
        if intake.overflowed and further:
            self._notices.add(_OVERFLOW, start)

    def _scored(self, rows: Rows, short: Sequence[int] = ()) -> Rows:
        return score(self.problem, rows, self._intake.extras, short)

    def _hand_over(self, rows: Rows) -> Rows:
        if self._intake.causes.total() == self.done:
            self._intake.refuse_misfit(range(rows.start, rows.stop), rows.errors)
        if rows.start >= self._ledger.stored:
            self._ledger.append(rows)
        self.done = rows.stop
        if self._asked[0].stop == self.done:
            self._asked.popleft()
        return rows
