"""Adaptive importance sampling, tempered as in population Monte Carlo (Cappé et al. 2008).

The first round simulates draws from the prior, and each later one draws from the guide's proposal.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.known import KnownRuns, closest
from calib.inference.particles import Particles
from calib.inference.prior import cells_at, log_penalty, points_at
from calib.inference.proposals import queue_length
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, fit_mixture, log_prior
from calib.stats.weighted import normalised
from calib.strategies.abc.storage import OutputStore
from calib.strategies.bayes.estimate import Round
from calib.strategies.bayes.guide import Guide
from calib.strategies.bayes.pool import Pool
from calib.strategies.bayes.proposal import Earlier, Proposal

_MOST_KEPT = 30_000
"""Rows of the pool, so that memory stays level."""
_MOST_RESIDUALS = 200
_MOST_DRAWS_PER_BATCH = 500_000
_MOST_DRAWS_PER_SIMULATION = 1_000_000
_FIRST_LOOK = 0.06
"""The share of the budget that is drawn from the prior."""
_FEWEST_POSSIBLE = 3
_MOST_GUIDES = 3000
_QUEUED_ROUNDS = 2
"""Under `parallel`, the queue is so many small rounds, which run while the guide learns."""


@dataclass(frozen=True, eq=False)
class _Part:
    scores: Floats
    log_own: Floats
    places: Ints
    """How many draws came before each run's, and then how many there were in all."""
    results: Callable[[], Evaluations]


class Sampler:
    def __init__(self, search: Search) -> None:
        self.search, self.dimension = search, len(search.problem.space)
        self.rounds: list[Round] = []
        self.best = none = search.best[:0]
        """The simulation of highest posterior density."""
        self._store = OutputStore(len(search.problem.targets))
        self.pool = self._rows(np.empty((0, self.dimension)), none, np.empty(0), np.empty(0))
        self.guide = Guide(search.problem.space, search.rng)
        self._first = search.used
        self._highest, self._looked, self._guides = -math.inf, False, self.pool
        self._queue: deque[tuple[Proposal, Round, list[_Part]]] = deque()
        self._known = KnownRuns(search)
        if search.known.count:
            self._take_in_known()

    def advance(self, limit: int) -> None:
        """Sample until `search.used` reaches `limit`."""
        search, budget = self.search, limit - self._first
        while left := remaining_budget(search, limit):
            proposal, count = self._next_round(budget)
            sizes = _in_rounds(search, count, left, len(self._queue))
            for size in sizes:
                self._submit(proposal, size)
            if not self._collect(leave=_QUEUED_ROUNDS * (search.parallel > 1)):
                break
        self._collect()

    def with_outputs(self, pool: Pool) -> Evaluations:
        rows = Particles(pool.scores, pool.simulations, pool.log_likelihoods)
        return self._store.with_outputs(rows).simulations

    def _next_round(self, budget: int) -> tuple[Proposal, int]:
        spent, working = self.search.used - self._first, self.guide.working_size(budget)
        look = max(min(_FIRST_LOOK * budget, _MOST_KEPT / 3), 2 * working, spent / 2)
        looked, self._looked = self._looked or self._known.from_prior >= look, True
        pool = self.pool
        if len(self._guides) and pool.size() < working:
            pool = Pool.join([self._guides, pool])
        if looked and np.count_nonzero(pool.possible) >= _FEWEST_POSSIBLE:
            return self.guide.propose(pool, spent, budget)
        return Proposal(Mixture.prior(self.dimension)), math.ceil(look)

    def _submit(self, proposal: Proposal, count: int) -> None:
        """Queue a round of `count` simulations."""
        search, space = self.search, self.search.problem.space
        first, total, parts, outline = search.used, 0, [], proposal.outline
        while wanted := remaining_budget(search, first + count):
            if total > _MOST_DRAWS_PER_SIMULATION * (search.used - first + 1):
                break
            scores, log_own, places, drawn = self._draws(proposal, min(wanted, search.batch_limit))
            draws, total = outline.as_draws(), total + drawn
            if len(scores) and not draws.is_prior:
                logs = outline.log_density(scores) - log_own - math.log(drawn / len(scores))
                draws = replace(draws, log_corrections=logs)
            results = search.submit(points_at(space, scores), draws=draws)
            parts.append(_Part(scores, log_own, np.append(places, drawn), results))
            if len(scores) < min(wanted, search.batch_limit) and search.parallel == 1:
                # Under scarce constraints, simulations begin while the drawing goes on.
                results()
        self._queue.append((proposal, Round(proposal, self.guide.power), parts))

    def _collect(self, leave: int = 0) -> bool:
        """Add the earliest rounds to the pool, and say whether any run could be made."""
        count = len(self.rounds)
        while len(self._queue) > leave:
            proposal, this, parts = self._queue.popleft()
            size = sum(len(part.scores) for part in parts)
            pools = [self._finished(this, parts.pop(0), size) for _ in range(len(parts))]
            if this.simulated:
                new = Pool.join(pools)
                self.guide.learn(proposal, new)
                self._admit(this, new)
        return len(self.rounds) > count

    def _finished(self, this: Round, part: _Part, size: int) -> Pool:
        found = part.results()
        scores, log_own = part.scores[: len(found)], part.log_own[: len(found)]
        logs = self._log_likelihoods(found)
        # Draws that were refused cost nothing, yet count towards the density.
        this.add(log_prior(scores) + logs - log_own, int(part.places[len(found)]))
        this.used = int(found.index.max(initial=this.used - 1)) + 1
        return self._thinned(self._rows(scores, found, logs, log_own), size)

    def _thinned(self, part: Pool, size: int) -> Pool:
        """Its share of the rows that a round of this size may keep."""
        if size <= _MOST_KEPT or not len(part):
            return part
        worth = np.full(len(part), 0.1 / len(part))
        if part.possible.any():
            worth += normalised(part.log_posteriors - part.log_own - part.log_kept)
        return part.thinned(self.search.rng, worth, len(part) * _MOST_KEPT / size)

    def _take_in_known(self) -> None:
        """Runs of known density are a first round. The closest of the others guide."""
        search, known, parts = self.search, self._known, []
        this = Round(Earlier(known), 0.0, used=search.used)
        for found in search.known.scan():
            if not len(found := found[known.counts(found.index)]):
                continue
            scores, logs = known.scores(found), self._log_likelihoods(found)
            log_own = log_prior(scores) + known.log_ratio(found.points) - math.log(len(known))
            corrections = known.log_corrections(found.index)
            this.add(log_prior(scores) + logs - log_own + corrections, 0)
            part = replace(self._rows(scores, found, logs, log_own), log_kept=-corrections)
            parts.append(self._thinned(part, len(known)))
        if parts:
            this.drawn = len(known)
            self._admit(this, Pool.join(parts))
        others = closest(search, _MOST_GUIDES, lambda index: ~known.counts(index))
        others = others[np.unique(others.points, axis=0, return_index=True)[1]]
        if len(others) >= _FEWEST_POSSIBLE:
            scores = known.scores(others)
            fitted = fit_mixture(search.rng, scores, np.full(len(scores), 1 / len(scores)))
            log_own = fitted.log_density(scores)
            rows = self._rows(scores, others, self._log_likelihoods(others), log_own)
            totals = log_own + math.log(len(scores))
            self._guides = replace(rows, rounds=np.full(len(rows), -1), log_total=totals)

    def _draws(self, proposal: Proposal, wanted: int) -> tuple[Floats, Floats, Ints, int]:
        """Up to `wanted` draws to simulate, their density, their places, and how many were made."""
        space, parts, drawn, found = self.search.problem.space, [], 0, 0
        while found < wanted and drawn < _MOST_DRAWS_PER_BATCH:
            asked = 1.1 * (wanted - found) * (drawn + 1 / proposal.passed) / (found + 1)
            scores, passed = proposal.sample(self.search.rng, min(math.ceil(asked), 20_000))
            rows = np.flatnonzero(passed)
            rows = rows[space.allowed(points_at(space, scores[rows]))][: wanted - found]
            parts.append((scores[rows], drawn + rows))
            found += len(rows)
            drawn += int(rows[-1]) + 1 if found == wanted else len(scores)
        scores, places = map(np.concatenate, zip(*parts, strict=True))
        return scores, proposal.log_density(scores), places, drawn

    def _log_likelihoods(self, found: Evaluations) -> Floats:
        """With any penalty. It also notes the best simulation."""
        problem = self.search.problem
        logs = problem.log_likelihood(found) + log_penalty(problem, found.points)
        logs[~np.isfinite(logs)] = -np.inf
        rows = np.flatnonzero(np.isfinite(logs))
        if len(rows):
            heights = logs[rows] + problem.space.log_prior(found.points[rows])
            heights[~np.isfinite(heights)] = -np.inf
            if heights.max() > self._highest:
                self._highest, self.best = heights.max(), found[[int(rows[heights.argmax()])]]
        return logs

    def _rows(self, scores: Floats, found: Evaluations, logs: Floats, log_own: Floats) -> Pool:
        cells = cells_at(self.search.problem.space, scores)
        residuals = _residuals(self.search.problem, found)
        found = self._store.without_outputs(Particles(scores, found, logs)).simulations
        rounds, unknown = np.full(len(found), len(self.rounds)), np.full(len(found), -np.inf)
        return Pool(
            scores, found, cells, residuals, logs, rounds, log_own, unknown, np.zeros(len(found))
        )

    def _admit(self, this: Round, new: Pool) -> None:
        old, log_count = self.pool, math.log(this.drawn)
        totals = log_count + new.log_own
        for proposal, rounds in groupby(self.rounds, key=lambda each: each.proposal):
            log_drawn = math.log(sum(each.drawn for each in rounds))
            totals = np.logaddexp(totals, log_drawn + proposal.log_density(new.scores))
        raised = np.logaddexp(old.log_total, log_count + this.proposal.log_density(old.scores))
        pool = Pool.join([replace(old, log_total=raised), replace(new, log_total=totals)])
        self.rounds.append(this)
        if len(pool) > 1.5 * _MOST_KEPT:
            worth = np.full(len(pool), 0.1 / len(pool))
            if pool.possible.any():
                worth += pool.weights() + pool.weights(self.guide.power or 1)
            pool = pool.thinned(self.search.rng, worth, _MOST_KEPT)
            self._store.keep_only(Particles(pool.scores, pool.simulations, pool.log_own))
        self.pool = pool
        figures = {"power": this.power, "effective_size": this.size, "simulations": this.used}
        self.search.trace(len(self.rounds), figures)


def _in_rounds(search: Search, count: int, left: int, queued: int) -> list[int]:
    """The sizes of the rounds for one proposal. The last ones stay in the queue."""
    small = math.ceil(queue_length(search) / _QUEUED_ROUNDS)
    count = max(count, (_QUEUED_ROUNDS + 1 - queued) * small)
    if left < 1.4 * count:
        return [left]
    waiting = small and min(count // small - 1, _QUEUED_ROUNDS)
    return [count - waiting * small, *[small] * waiting]


def _residuals(problem: Problem, found: Evaluations) -> Floats:
    """Of the likelihood and any penalty. Where they are many, neighbours are added together."""
    residuals = problem.penalty_terms(found.points)
    if not problem.likelihood.function:
        own = problem.likelihood.residuals(found.outputs, problem.space.complete(found.points))
        residuals = np.hstack([own, residuals])
    residuals = np.where(np.isfinite(residuals), residuals, 0)
    if (count := residuals.shape[1]) <= _MOST_RESIDUALS:
        return residuals
    edges = np.linspace(0, count, _MOST_RESIDUALS + 1).astype(int)
    return np.asarray(np.add.reduceat(residuals, edges[:-1], axis=1) / np.sqrt(np.diff(edges)))
