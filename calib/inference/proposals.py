"""Draws from a proposal and submits the runs, counting what an importance weight needs.

A draw that breaks a constraint is never simulated. It has a weight of 0, but it counts among the
draws, so that a proposal's density needs no normalising constant for the constraints.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.inference.replay import remember
from calib.priors.scores import to_points
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture

_QUEUED_RUNS_PER_WORKER = 2.5
"""So many keep a worker busy while the slowest of the runs before them ends."""
_DRAWS_PER_SUBMISSION = 500_000
"""Under scarce constraints, the runs found so far are submitted after this many draws."""
_FEWEST_DRAWS_TO_GIVE_UP = 1_000_000
_OVERSAMPLING = 1.1
"""Where draws are refused, a few more than expected are made, to spare another pass."""


class Proposal(Protocol):
    """A distribution over normal scores, such as a `Mixture`."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` draws. A row of NaN is one that the proposal itself refuses."""

    def log_density(self, scores: Floats) -> Floats:
        """The log density of drawing each point and not refusing it."""


@dataclass(frozen=True, eq=False)
class ProposalBatch:
    """Finished runs from one proposal."""

    proposal: Proposal
    particles: Particles
    drawn: int
    """The number of draws that gave these runs, with those that were refused."""


@dataclass(frozen=True, eq=False)
class PendingBatch:
    """Runs from one proposal that have been submitted."""

    proposal: Proposal
    scores: Floats
    draws_before: Ints
    """How many draws came before each run's own, and then how many there were in all."""
    results: Callable[[], Evaluations]

    def __len__(self) -> int:
        return len(self.scores)

    def wait(self) -> ProposalBatch:
        """Wait for the runs. If a limit cuts them short, only the draws until then count."""
        runs = self.results()
        none_came = len(self) > 0 and not len(runs)
        drawn = 0 if none_came else int(self.draws_before[len(runs)])
        return ProposalBatch(
            self.proposal, Particles.unweighted(self.scores[: len(runs)], runs), drawn
        )


def submit_draws(
    search: Search,
    proposal: Proposal,
    count: int,
    *,
    recorded: Mixture,
    acceptance: float = 1.0,
    patience: float = 10_000,
    batch_size: int | None = None,
    costly: bool = False,
) -> Iterator[list[PendingBatch]]:
    """Submit `count` runs at allowed draws, and yield the batches of each submission.

    Args:
        search: It may end the drawing early, at one of its limits.
        proposal: What to draw from.
        count: How many runs to submit.
        recorded: What the ledger records, for later studies to weigh these runs by. If it only
            approximates the proposal, each run's correction is recorded with it.
        acceptance: About what share of its draws the proposal does not refuse.
        patience: The drawing ends once it has taken this many draws for each run.
        batch_size: The most runs in a batch. Smaller batches can be collected sooner.
        costly: Whether the proposal is so slow that a replay should `remember` its draws.
    """
    first, drawn = search.used, 0
    while wanted := min(remaining_budget(search, first + count), search.batch_limit):
        if drawn > max(patience * (search.used - first + 1), _FEWEST_DRAWS_TO_GIVE_UP):
            return
        draw = partial(_draw_allowed, search, proposal, wanted, acceptance)
        scores, points, draws_before = remember(search, tuple, draw) if costly else draw()
        drawn += int(draws_before[-1])
        size, counted, batches = batch_size or wanted, 0, []
        for start in range(0, max(len(scores), 1), size):
            rows = slice(start, start + size)
            places = draws_before[start : start + size + 1] - counted
            counted += int(places[-1])
            describe = partial(_record, proposal, recorded, scores[rows], int(places[-1]))
            record = remember(search, ProposalRecord | None, describe) if costly else describe()
            results = search.submit(points[rows], draws=record)
            batches.append(PendingBatch(proposal, scores[rows], places, results))
        yield batches


def _draw_allowed(
    search: Search, proposal: Proposal, wanted: int, acceptance: float
) -> tuple[Floats, Floats, Ints]:
    """The scores and points of up to `wanted` allowed draws, and their `draws_before`."""
    space, parts, drawn, found = search.problem.space, [], 0, 0
    while found < wanted and drawn < _DRAWS_PER_SUBMISSION:
        asked = (wanted - found) * (drawn + 1 / acceptance) / (found + 1)
        asked *= _OVERSAMPLING if drawn or acceptance < 1 else 1
        scores = proposal.sample(search.rng, min(math.ceil(asked), search.batch_limit))
        rows = np.flatnonzero(~np.isnan(scores[:, 0]))
        points = to_points(space, scores[rows])
        allowed = np.flatnonzero(space.allowed(points))
        taken, spare = allowed[: wanted - found], allowed[wanted - found :]
        parts.append((scores[rows[taken]], points[taken], drawn + rows[taken]))
        found += len(taken)
        # To count up to the first spare draw leaves the estimated share of allowed ones unbiased.
        drawn += int(rows[spare[0]]) if len(spare) else len(scores)
    scores, points, places = map(np.concatenate, zip(*parts, strict=True))
    return scores, points, np.append(places, drawn)


def _record(
    proposal: Proposal, recorded: Mixture, scores: Floats, drawn: int
) -> ProposalRecord | None:
    if not len(scores):
        return None
    record, per_run = ProposalRecord.of(recorded), drawn / len(scores)
    if record.is_prior:
        return record
    if proposal is recorded:
        return replace(record, per_run=per_run)
    corrections = recorded.log_density(scores) - proposal.log_density(scores) - math.log(per_run)
    return replace(record, log_corrections=corrections)


def queue_length(search: Search) -> int:
    """How many runs to leave queued while a strategy deals with earlier ones."""
    return math.ceil(_QUEUED_RUNS_PER_WORKER * search.parallel) if search.parallel > 1 else 0


class ProposalQueue:
    """Runs draws from mixtures, and can leave the last ones queued so that no worker waits.

    Results come back in the order of submission, so they never depend on the workers' timing.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._pending: deque[PendingBatch] = deque()
        self.queued = 0
        """The number of runs that have been submitted and not yet collected."""

    @property
    def collected(self) -> int:
        """The row of the ledger up to which runs have been collected."""
        return self._search.used - self.queued

    def fewest_to_add(self) -> int:
        """How many runs to add, so that some can be collected and the queue is still full."""
        length = queue_length(self._search)
        return length + self._search.parallel - min(self.queued, length) if length else 0

    def run(self, proposal: Mixture, count: int, leave: int = 0) -> Iterator[ProposalBatch]:
        """Submit `count` runs, and yield the earliest batches while `leave` runs stay queued."""
        search = self._search
        size = search.parallel if search.parallel > 1 else None
        for batches in submit_draws(search, proposal, count, recorded=proposal, batch_size=size):
            self._pending.extend(batches)
            self.queued += sum(map(len, batches))
            yield from self.collect(leave)
        yield from self.collect(leave)

    def collect(self, leave: int = 0) -> Iterator[ProposalBatch]:
        """Yield the earliest batches while `leave` runs stay queued."""
        while self._pending and self.queued - len(self._pending[0]) >= leave:
            pending = self._pending.popleft()
            self.queued -= len(pending)
            yield pending.wait()


def evaluate_in_batches(search: Search, points: Floats) -> Evaluations:
    """As `search.evaluate`, for any number of points, so that the engine's memory stays level."""
    size = search.batch_limit
    if len(points) <= size:
        return search.evaluate(points)
    starts = range(0, len(points), size)
    return Evaluations.join([search.evaluate(points[start : start + size]) for start in starts])
