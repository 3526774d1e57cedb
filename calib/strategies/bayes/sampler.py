"""Adaptive importance sampling, tempered as in population Monte Carlo (Cappé et al. 2008).

Each round:

1. Find the highest power of the likelihood at which the draws so far can shape a proposal.
2. Move the climbers, and start new ones from peaks that nothing has explored.
3. Refit the mixture to the draws at that power.
4. Simulate draws from the mixture, a wider copy of it, the climbers and the prior.
"""

import math
from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.problem.search import Evaluations, Search
from calib.strategies.abc.common import room
from calib.strategies.abc.mixture import Mixture
from calib.strategies.abc.particles import Particles
from calib.strategies.abc.scores import log_prior
from calib.strategies.abc.storage import OutputStore
from calib.strategies.abc.weights import normalised
from calib.strategies.bayes.climbers import Climbers
from calib.strategies.bayes.estimate import Round
from calib.strategies.bayes.fitting import Target, refitted
from calib.strategies.bayes.normals import Normals
from calib.strategies.bayes.pool import Pool
from calib.strategies.bayes.prior import log_penalty, points_at

_MOST_KEPT = 30_000
"""Rows of the pool, so that memory stays level."""
_MOST_FITTED = 4000
_MOST_DRAWS_PER_SIMULATION = 1_000_000
_FIRST_LOOK = 0.04
"""The share of the budget that is drawn from the prior."""
_SCOUTING = 0.06
"""The share of the budget for climbers other than the first."""
_GROWTH = 0.35
"""A round at the full likelihood, as a share of the simulations before it."""
_CONFINED = 0.1
"""Constraints that let fewer of a round's draws through cost more time than they save runs."""
_PRIOR_SHARE = 0.015
_WIDE_SHARE = 0.1
_TEMPERED_WIDE_SHARE = 0.3
_FEWEST_POSSIBLE = 3


class Sampler:
    def __init__(self, search: Search) -> None:
        self.search, self.dimension = search, len(search.problem.space)
        self.rounds: list[Round] = []
        self.best = none = search.best[:0]
        """The simulation of highest posterior density."""
        self._store = OutputStore(len(search.problem.targets))
        self.pool = self._rows(np.empty((0, self.dimension)), none, np.empty(0), np.empty(0))
        self.power = 0.0
        self.mixture = Normals.one(np.zeros(self.dimension), np.eye(self.dimension))
        self._first = search.used
        self.climbers = Climbers(self.dimension, search.budgets[0] - search.used)
        self._highest, self._scouted = -math.inf, 0

    def advance(self, limit: int) -> None:
        """Sample until `search.used` reaches `limit`."""
        search, budget = self.search, limit - self._first
        self.climbers.budget = budget
        while left := room(search, limit):
            proposal, count = self._next_round(budget)
            if not self._simulate(proposal, left if left < 1.4 * count else count):
                return

    def with_outputs(self, pool: Pool) -> Evaluations:
        rows = Particles(pool.scores, pool.simulations, pool.log_likelihoods)
        return self._store.with_outputs(rows).simulations

    def _working_size(self, budget: int) -> float:
        """The effective size that shapes a proposal. The smaller, the sooner tempering ends."""
        return max(min(budget / 90, 1.5 * math.sqrt(budget), 1000), 6 + 3 * self.dimension)

    def _next_round(self, budget: int) -> tuple[Mixture, int]:
        working, spent = self._working_size(budget), self.search.used - self._first
        if np.count_nonzero(self.pool.possible) < _FEWEST_POSSIBLE:
            look = max(min(_FIRST_LOOK * budget, _MOST_KEPT / 3), 2 * working, spent / 2)
            look = max(look, min(1.25 * self.climbers.fitted_points, budget / 3))
            return Mixture.prior(self.dimension), math.ceil(look)
        self.power = self.pool.highest_power(working)
        count = 2.5 * working
        if self.power == 1:
            count = max(count, _GROWTH * spent)
        elif working < self.climbers.coefficients / 2 and self.climbers.active:
            # So few draws cannot shape a proposal in so many dimensions, and a climber will lead.
            count = working
        offers = [each.normal for each in (*self.climbers.active, *self.climbers.finished)]
        self._move_climbers(budget, count)
        self.mixture = refitted(self.search.rng, self.mixture, self._target(), offers)
        climbing = [(float(self.climbers.draws), each.normal) for each in self.climbers.active]
        # A mode that holds few draws by chance gets enough to recover.
        body = replace(self.mixture, shares=normalised(0.85 * np.log(self.mixture.shares)))
        wide = _WIDE_SHARE if self.power == 1 else _TEMPERED_WIDE_SHARE
        wider = body.widened(1 + 1.5 / math.sqrt(self.dimension))
        parts = [((1 - wide) * count, body), (wide * count, wider), *climbing]
        total = math.ceil(sum(draws for draws, _ in parts))
        return Normals.blend(parts).proposal(_PRIOR_SHARE), total

    def _move_climbers(self, budget: int, count: float) -> None:
        climbers = self.climbers
        climbers.advance(self.pool)
        if not climbers.active and not climbers.finished and self.power < 1:
            climbers.recruit(self.pool, 1)
        if self.search.used - self._first < budget / 2:
            # A climb takes about five rounds.
            affordable = (_SCOUTING * budget - self._scouted) / (5 * climbers.draws)
            most = min(affordable, count / climbers.draws, 24) - len(climbers.active) + 1
            climbers.recruit(self.pool, int(min(most, affordable)))
        self._scouted += max(len(climbers.active) - (not climbers.finished), 0) * climbers.draws

    def _worth(self, pool: Pool) -> Floats:
        """What each row matters to the fit: its weight, and the mixture's, which may be wasted."""
        logs = self.rounds[-1].proposal.log_density(pool.scores) + pool.log_volumes
        return np.asarray(pool.weights(self.power) + 0.5 * normalised(logs))

    def _target(self) -> Target:
        pool, last = self.pool, self.rounds[-1]
        if len(pool) > (most := max(_MOST_FITTED, 8 * self.climbers.coefficients)):
            pool = pool.thinned(self.search.rng, self._worth(pool), most)
        confined = last.simulated < _CONFINED * last.drawn
        return Target(pool.scores, pool.weights(self.power), pool.log_volumes, confined)

    def _simulate(self, proposal: Mixture, count: int) -> bool:
        """Add a round of `count` simulations, and say whether any could be made."""
        search, space = self.search, self.search.problem.space
        this, limit, parts = Round(proposal, self.power), search.used + count, []
        while wanted := room(search, limit):
            if this.drawn > _MOST_DRAWS_PER_SIMULATION * (this.simulated + 1):
                break
            asked = math.ceil(wanted * (this.drawn + 1) / (this.simulated + 1))
            scores = proposal.sample(search.rng, min(asked, search.batch_limit))
            points = points_at(space, scores)
            allowed = np.flatnonzero(space.allowed(points))
            found = search.evaluate(points[allowed[:wanted]]) if len(allowed) else self.best[:0]
            # Draws that break a constraint cost nothing, yet count towards the density.
            drawn = len(scores) if len(found) == len(allowed) else int(allowed[len(found)])
            if not len(found):
                this.drawn += drawn
                continue
            scores = scores[allowed[: len(found)]]
            logs, log_own = self._log_likelihoods(found), proposal.log_density(scores)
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
        found = self._store.without_outputs(Particles(scores, found, logs)).simulations
        rounds, unknown = np.full(len(found), len(self.rounds)), np.full(len(found), -np.inf)
        return Pool(scores, found, logs, rounds, log_own, unknown, np.zeros(len(found)))

    def _admit(self, this: Round, new: Pool) -> None:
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
                worth += pool.weights() + pool.weights(self.power or 1)
            pool = pool.thinned(self.search.rng, worth, _MOST_KEPT)
            self._store.keep_only(Particles(pool.scores, pool.simulations, pool.log_own))
        self.pool = pool
        figures = {"power": this.power, "effective_size": this.size, "simulations": this.used}
        self.search.trace(len(self.rounds), figures)
