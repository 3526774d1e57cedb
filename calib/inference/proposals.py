"""Simulates draws from a proposal, with the next ones queued so that no worker waits."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.priors.scores import to_points
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search

_MOST_DRAWS_PER_SIMULATION = 10_000
_QUEUE = 2.5
"""Runs per worker. They last while the slowest of the runs before them ends."""


class Proposal(Protocol):
    def sample(self, rng: np.random.Generator, count: int) -> Floats: ...
    def log_density(self, scores: Floats) -> Floats: ...
    def as_draws(self) -> ProposalRecord: ...


def queue_length(search: Search) -> int:
    """How many runs to leave queued while a strategy deals with earlier ones."""
    return math.ceil(_QUEUE * search.parallel) if search.parallel > 1 else 0


@dataclass(frozen=True, eq=False)
class Drawn:
    proposal: Proposal
    scores: Floats
    places: Ints
    """How many draws came before each run's, and then how many there were in all. Those that break
    a constraint cost nothing, yet count towards the density."""
    results: Callable[[], Evaluations]


class Drawing:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._queue: deque[Drawn] = deque()
        self.queued = 0

    def fewest(self) -> int:
        """How many runs to add, so that some can be collected from a full queue."""
        length = queue_length(self._search)
        return length and length + self._search.parallel - min(self.queued, length)

    def run(
        self, proposal: Proposal, count: int, leave: int, most_asked: int
    ) -> Iterator[tuple[Proposal, Floats, Evaluations, int]]:
        """Add `count` runs to the queue, and `collect`."""
        search, space = self._search, self._search.problem.space
        first, drawn, draws = search.used, 0, proposal.as_draws()
        while wanted := remaining_budget(search, first + count):
            done = search.used - first
            if drawn > max(_MOST_DRAWS_PER_SIMULATION * done, 1_000_000):
                break
            asked = min(math.ceil(wanted * (drawn + 1) / (done + 1)), most_asked)
            scores = proposal.sample(search.rng, asked)
            points = to_points(space, scores)
            allowed = np.append(np.flatnonzero(space.allowed(points)), asked)
            taken, begun = min(wanted, len(allowed) - 1), 0
            step = min(search.batch_limit, search.parallel if search.parallel > 1 else count)
            for start in range(0, max(taken, 1), step):
                rows = allowed[start : min(start + step, taken)]
                places = allowed[start : start + len(rows) + 1] - begun
                begun += int(places[-1])
                self._add(
                    Drawn(proposal, scores[rows], places, lambda: search.best[:0]),
                    points[rows],
                    draws,
                )
            drawn += begun
            yield from self.collect(leave)
        yield from self.collect(leave)

    def collect(self, leave: int = 0) -> Iterator[tuple[Proposal, Floats, Evaluations, int]]:
        """The earliest parts, while `leave` runs remain: proposal, scores, results and draws."""
        while self._queue and self.queued - len(self._queue[0].scores) >= leave:
            part = self._queue.popleft()
            self.queued -= len(part.scores)
            found = part.results()
            cut = len(part.scores) and not len(found)
            drawn = 0 if cut else int(part.places[len(found)])
            yield part.proposal, part.scores[: len(found)], found, drawn

    def _add(self, part: Drawn, points: Floats, draws: ProposalRecord) -> None:
        if len(points):
            if not draws.is_prior:
                draws = replace(draws, per_run=part.places[-1] / len(points))
            part = replace(part, results=self._search.submit(points, draws=draws))
        self._queue.append(part)
        self.queued += len(points)
