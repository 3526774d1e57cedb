"""Turns evaluations that were asked for into finished ones, in order, whoever finishes first.

Each comes from the ledger if it is stored there, and otherwise from the workers. Either way it is
scored against the targets. A new one is then appended to the ledger.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from calib.engine.backends.contract import Simulated, Workers
from calib.engine.dispatch import Dispatcher, RetimingDispatcher
from calib.engine.ledger.rows import LedgerRows
from calib.engine.ledger.storage import Ledger
from calib.engine.progress import NoticeLog
from calib.engine.reproducibility import SeedCheck
from calib.engine.scoring import FailureLog, OutputAligner, score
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
    """A resumed strategy asks for other evaluations than those that are stored."""


class Awaiting(Exception):
    """The user has to run these evaluations of an external model."""

    def __init__(self, asked: list[LedgerRows]) -> None:
        self.asked = asked


class _Unsent(NamedTuple):
    """Evaluations that need a simulation, with the size and block of their batch."""

    rows: LedgerRows
    size: int | None
    block: int


class RunQueue:
    """The evaluations between `ask` and `take`. Workers start only once a simulation is needed."""

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        *,
        aligner: OutputAligner,
        failures: FailureLog,
        notices: NoticeLog,
        open_workers: Callable[[], Workers],
        seed_check: SeedCheck | None,
    ) -> None:
        self.problem, self._ledger = problem, ledger
        self._aligner, self._failures, self._notices = aligner, failures, notices
        self._open_workers, self._seed_check = open_workers, seed_check
        self.done = 0
        """The index of the next evaluation to be handed over."""
        self.dispatcher: Dispatcher | None = None
        self._asked: deque[LedgerRows] = deque()
        self._unsent: list[_Unsent] = []
        self._unclaimed = {rows.start: rows for rows in ledger.ahead}
        """Evaluations that an earlier run stored out of turn, and that are not yet asked for."""
        self._finished: dict[int, LedgerRows] = {}
        """Finished evaluations that are not yet handed over, by their first index."""

    @property
    def ahead(self) -> list[LedgerRows]:
        """The finished evaluations that wait for an earlier one."""
        waiting = self._unclaimed | self._finished
        return [waiting[start] for start in sorted(waiting) if start >= self._ledger.stored]

    @property
    def has_unclaimed(self) -> bool:
        """Whether stored evaluations lie beyond all that were asked for."""
        return bool(self._unclaimed)

    def ask(self, asked: LedgerRows, size: int | None, block: int, given: Simulated | None) -> None:
        """Queue the next evaluations. `given` holds their results, if they ran elsewhere."""
        self._asked.append(asked)
        for gap in self._claim_stored(asked, block):
            if given is None:
                self._unsent.append(_Unsent(gap, size, block))
            elif len(gap) == len(asked):
                self._accept(gap, given)
            else:
                rows = slice(gap.start - asked.start, gap.stop - asked.start)
                self._accept(gap, Simulated(given.names, given.values[rows]))
        if self.dispatcher and len(self._asked) > 1:
            self._send().feed()

    def take(self, stop: int) -> Iterator[LedgerRows | None]:
        """Yield the evaluations before index `stop`, in order.

        A None comes before each wait for the workers, so that the caller can save or give up.
        """
        while self.done < stop:
            if self.done < self._ledger.stored:
                yield self._hand_over(self._replayed(self._ledger.recall(self.done, stop)))
            elif self.done in self._finished:
                yield self._hand_over(self._finished.pop(self.done))
            else:
                yield None
                self._poll()
        while self.dispatcher and self.dispatcher.only_checking_seed:
            yield None
            self._poll()

    def take_stored(self, stop: int) -> Iterator[LedgerRows]:
        """Yield the stored evaluations before index `stop`, though no strategy asked for them."""
        while self.done < stop:
            rows = self._scored(self._ledger.recall(self.done, stop))
            self.done = rows.stop
            yield rows

    def workers(self) -> Workers:
        """The workers, which are started if need be."""
        return self._send().workers

    def close(self) -> None:
        """Abandon what has not finished."""
        self._asked.clear()
        self._unsent.clear()
        if dispatcher := self.dispatcher:
            self.dispatcher = None
            dispatcher.workers.close()

    def _claim_stored(self, asked: LedgerRows, block: int) -> list[LedgerRows]:
        """Take what an earlier run finished of this request, and return the parts that it lacks."""
        gaps, reached = [], min(max(asked.start, self._ledger.stored), asked.stop)
        for start in [index for index in self._unclaimed if asked.start <= index < asked.stop]:
            whole = self._unclaimed[start]
            rows = self._finished[start] = self._replayed(whole.between(start, asked.stop))
            del self._unclaimed[start]
            if whole.stop > rows.stop:
                self._unclaimed[rows.stop] = whole.between(rows.stop, whole.stop)
                self._unclaimed = dict(sorted(self._unclaimed.items()))
            gaps.append((reached, start))
            reached = rows.stop
        # If a smaller budget cut a block in two, the rest of that block is a call of its own.
        edge = min(asked.start + math.ceil((reached - asked.start) / block) * block, asked.stop)
        gaps += [(reached, edge), (edge, asked.stop)]
        return [asked.between(start, stop) for start, stop in gaps if start < stop]

    def _request_at(self, index: int) -> LedgerRows:
        return next(asked for asked in self._asked if index < asked.stop)

    def _replayed(self, stored: LedgerRows) -> LedgerRows:
        """Score stored evaluations, if they are those that the strategy asks for."""
        asked = self._request_at(stored.start).between(stored.start, stored.stop)
        if not stored.repeats(asked):
            raise Diverged
        return self._scored(replace(stored, points=asked.points))

    def _send(self) -> Dispatcher:
        """Pass all unsent evaluations to the dispatcher."""
        problem = self.problem
        if is_external(problem.model):
            raise Awaiting([each.rows for each in self._unsent])
        if self.dispatcher is None:
            workers = self._open_workers()
            if timed := problem.targets.timed:
                noisy = problem.model.noisy
                self.dispatcher = RetimingDispatcher(workers, self._seed_check, timed, noisy)
            else:
                self.dispatcher = Dispatcher(workers, self._seed_check)
        self.dispatcher.cautious = self._failures.total == self.done
        for rows, size, block in self._unsent:
            self.dispatcher.add(rows.start, problem.batch(rows.points, rows.seeds, size, block))
        self._unsent.clear()
        return self.dispatcher

    def _poll(self) -> None:
        """Wait briefly for the workers, and take in what they have finished."""
        for start, simulated in self._send().finished():
            asked = self._request_at(start)
            self._accept(asked.between(start, start + len(simulated.values)), simulated)
        if self._seed_check and self._seed_check.notice:
            self._notices.add(self._seed_check.notice, 0)

    def _accept(self, asked: LedgerRows, simulated: Simulated) -> None:
        """Score new results, and hold them until their turn."""
        aligner, start = self._aligner, asked.start
        if aligner.learn_auxiliary(simulated, start):
            self._ledger.add_auxiliary(aligner.auxiliary)
        self._failures.note(simulated, start)
        outputs, errors, incomplete = aligner.align(simulated, start)
        rows = replace(asked, outputs=outputs, errors=errors)
        self._finished[start] = self._scored(rows, incomplete)
        read_whole = self.problem.distance.further
        for notice, row in simulated.notices.items():
            # A distance between whole outputs is free to compare series of different lengths.
            if notice.kind != "length" or notice.output not in read_whole:
                self._notices.add(notice, start + row)
        if aligner.overflowed and read_whole:
            self._notices.add(_OVERFLOW, start)

    def _scored(self, rows: LedgerRows, incomplete: Sequence[int] = ()) -> LedgerRows:
        return score(self.problem, rows, self._aligner.auxiliary, incomplete)

    def _hand_over(self, rows: LedgerRows) -> LedgerRows:
        """Advance past the next evaluations, and append them to the ledger if they are new."""
        if self._failures.total == self.done:
            self._failures.refuse_mismatch(rows)
        if rows.start >= self._ledger.stored:
            self._ledger.append(rows)
        self.done = rows.stop
        if self._asked[0].stop == self.done:
            self._asked.popleft()
        return rows
