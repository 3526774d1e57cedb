"""Adaptive importance sampling, tempered as in population Monte Carlo (Cappé et al. 2008).

The first round simulates draws from the prior, and each later one draws from the guide's proposal.
"""

import math
from dataclasses import replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.strategies.sampling import room
from calib.strategies.abc.mixture import Mixture
from calib.strategies.abc.particles import Particles
from calib.strategies.abc.scores import log_prior
from calib.strategies.abc.storage import OutputStore
from calib.strategies.abc.weights import normalised
from calib.strategies.bayes.estimate import Round
from calib.strategies.bayes.guide import Guide
from calib.strategies.bayes.pool import Pool
from calib.strategies.bayes.prior import cells_at, log_penalty, points_at
from calib.strategies.bayes.proposal import Proposal

_MOST_KEPT = 30_000
"""Rows of the pool, so that memory stays level."""
_MOST_RESIDUALS = 200
_MOST_DRAWS_PER_BATCH = 500_000
_MOST_DRAWS_PER_SIMULATION = 1_000_000
_FIRST_LOOK = 0.06
"""The share of the budget that is drawn from the prior."""
_FEWEST_POSSIBLE = 3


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
        self._highest = -math.inf

    def advance(self, limit: int) -> None:
        """Sample until `search.used` reaches `limit`."""
        search, budget = self.search, limit - self._first
        while left := room(search, limit):
            proposal, count = self._next_round(budget)
            if not self._simulate(proposal, left if left < 1.4 * count else count):
                return

    def with_outputs(self, pool: Pool) -> Evaluations:
        rows = Particles(pool.scores, pool.simulations, pool.log_likelihoods)
        return self._store.with_outputs(rows).simulations

    def _next_round(self, budget: int) -> tuple[Proposal, int]:
        spent = self.search.used - self._first
        if np.count_nonzero(self.pool.possible) >= _FEWEST_POSSIBLE:
            return self.guide.propose(self.pool, spent, budget)
        look = min(_FIRST_LOOK * budget, _MOST_KEPT / 3)
        look = max(look, 2 * self.guide.working_size(budget), spent / 2)
        return Proposal(Mixture.prior(self.dimension)), math.ceil(look)

    def _simulate(self, proposal: Proposal, count: int) -> bool:
        """Add a round of `count` simulations, and say whether any could be made."""
        search, space = self.search, self.search.problem.space
        this, limit, parts = Round(proposal, self.guide.power), search.used + count, []
        while wanted := room(search, limit):
            if this.drawn > _MOST_DRAWS_PER_SIMULATION * (this.simulated + 1):
                break
            scores, log_own, places, drawn = self._draws(proposal, min(wanted, search.batch_limit))
            found = search.evaluate(points_at(space, scores)) if len(scores) else self.best[:0]
            # Draws that were refused cost nothing, yet count towards the density.
            drawn = drawn if len(found) == len(scores) else int(places[len(found)])
            if not len(found):
                this.drawn += drawn
                continue
            scores, log_own = scores[: len(found)], log_own[: len(found)]
            logs = self._log_likelihoods(found)
            log_weights = log_prior(scores) + logs - log_own
            this.add(log_weights, drawn)
            part = self._rows(scores, found, logs, log_own)
            if count > _MOST_KEPT:
                worth = normalised(log_weights) if part.possible.any() else np.zeros(len(part))
                worth += 0.1 / len(part)
                part = part.thinned(search.rng, worth, len(part) * _MOST_KEPT / count)
            parts.append(part)
        if parts:
            this.used = search.used
            self._admit(this, Pool.join(parts))
        return bool(parts)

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
        self.guide.learn(this.proposal, new)
        old, log_count = self.pool, math.log(this.drawn)
        totals = log_count + new.log_own
        for each in self.rounds:
            logs = math.log(each.drawn) + each.proposal.log_density(new.scores)
            totals = np.logaddexp(totals, logs)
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
