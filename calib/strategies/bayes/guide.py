"""Chooses each round's proposal, from the simulations so far.

1. Find the highest power of the likelihood at which they can shape a mixture by their weights.
2. Move the climbers, which look for other modes.
3. Fit surrogates of the log-likelihood, and raise the power as far as the better can be trusted.
4. Carry a second mixture to the surrogate's posterior, and screen its draws by the surrogate.

A surrogate decides only where to simulate. Its errors cost precision, and never enter a weight.
"""

import math
from functools import partial

import numpy as np

from calib.arrays import Floats
from calib.inference.prior import cells_at, points_at
from calib.priors.space import Space
from calib.stats.mixture import fit_mixture, log_prior
from calib.strategies.bayes.climbers import Climbers
from calib.strategies.bayes.network import Networks
from calib.strategies.bayes.normals import Normals, bounded
from calib.strategies.bayes.pool import Pool
from calib.strategies.bayes.proposal import Proposal, Screened, adapted, defensive, screened
from calib.strategies.bayes.regression import Regressions
from calib.strategies.bayes.review import Review, Surrogate, review

_CLOSE = 0.15
"""An error in the log-likelihood that wastes only a few percent of the draws."""
_LONGEST_LEAP = 10
"""The most by which one round multiplies the power, and its square after near-exact guesses."""
_ROWS_FOR_NETWORKS = 50
"""For each parameter, and for five more."""
_SETTLED = 0.9
"""Effective draws for each simulation, beyond which refitting is not worth its time."""
_GROWTH = 0.4
"""The largest round at the full likelihood, as a share of the simulations before it."""
_SCOUTING = 0.08
"""The share of the budget for climbers."""


class Guide:
    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self._space, self._rng, self._dimension = space, rng, len(space)
        self.power = 0.0
        """Of the likelihood, in the latest proposal."""
        self._climbers = Climbers(self._dimension)
        self._mixture = Normals.one(np.zeros(self._dimension), np.eye(self._dimension))
        self._surrogates: list[Surrogate] = []
        self._reviews: list[Review] = []
        self._networks: Networks | None = None
        self._screened: Screened | None = None

    def working_size(self, budget: int) -> float:
        """The effective size that shapes a mixture. The smaller, the sooner tempering ends."""
        return max(min(budget / 90, math.sqrt(budget), 1000), 6 + 3 * self._dimension)

    def propose(self, pool: Pool, spent: int, budget: int) -> tuple[Proposal, int]:
        """The next proposal, and how many simulations it should have."""
        working, climbers = self.working_size(budget), self._climbers
        safe = pool.highest_power(working)
        fitted = fit_mixture(self._rng, pool.scores, pool.weights(safe))
        anchor = Normals(fitted.shares, fitted.means, bounded(fitted.roots))
        last = min(self._reviews, key=lambda each: each.miss, default=Review())
        # The less the last round yielded, the more there is to learn before a large one.
        count = max(2.5 * working, _GROWTH * spent * max(last.yielded, 0.2) * (safe == 1))
        climbers.advance(pool, _SCOUTING * budget, count)
        count = 2.5 * working if climbers.rising else count
        missing = [(0.1, mode) for mode in climbers.neglected(self._mixture, pool)]
        if last.miss > _CLOSE or last.yielded < 0.5:
            missing.append((0.25, anchor))
        if missing or self.power < 1 or last.yielded < _SETTLED:
            mixture = Normals.blend([(1.0, self._mixture), *missing])
            surrogate = self._refit(pool, mixture, anchor, safe, last)
            guess = partial(_guess, self._space, surrogate, last.damping * self.power)
            self._mixture = adapted(self._rng, mixture, guess)
            self._screened = screened(self._rng, self._mixture, guess, last.defensive_share)
        climbing = [(float(climbers.draws), each.normal) for each in climbers.active]
        plain = Normals.blend([(last.defensive_share * count, defensive(anchor)), *climbing])
        total = count + climbers.draws * len(climbing)
        unguided = 1 - (1 - last.defensive_share) * count / total
        return Proposal.of(plain, self._screened, unguided), math.ceil(total)

    def learn(self, proposal: Proposal, new: Pool) -> None:
        """Judge the surrogates by the rows of the round that they guided."""
        self._reviews = [review(each, self.power, proposal.plain, new) for each in self._surrogates]

    def _refit(
        self, pool: Pool, regions: Normals, anchor: Normals, safe: float, last: Review
    ) -> Surrogate:
        """Set the power, and give the surrogate of the kind that did better last time."""
        # The log-likelihood itself varies by about this much over a posterior.
        tolerance = 1 + math.sqrt(self._dimension / 2)
        base = max(safe, self.power * min(1, tolerance / 2 / last.miss))
        regressions = Regressions.fit(regions, pool, base)
        self._surrogates = [regressions]
        chosen, error = self._surrogates[0], regressions.error
        miss = self._reviews[0].miss if self._reviews else error
        if miss > _CLOSE and len(pool) >= _ROWS_FOR_NETWORKS * (self._dimension + 5):
            self._networks = Networks.fit(self._rng, anchor.merged(), pool, base, self._networks)
            self._surrogates.append(self._networks)
            if last.miss < miss:
                chosen, error = self._networks, last.miss * base / (self.power or base)
        longest = _LONGEST_LEAP * max(_CLOSE / max(last.miss, _CLOSE / _LONGEST_LEAP), 1)
        self.power = min(base * float(np.clip(tolerance / max(error, 1e-9), 1, longest)), 1)
        return chosen


def _guess(space: Space, surrogate: Surrogate, power: float, scores: Floats) -> Floats:
    logs = log_prior(scores) + surrogate(cells_at(space, scores), power)
    if space.constraints or space.derived:
        logs[~space.allowed(points_at(space, scores))] = -np.inf
    return logs
