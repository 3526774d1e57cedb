"""The posterior and the evidence, from the draws of all rounds.

For the posterior a draw is weighted against the sum of all proposals, so that a region which one
round all but missed is measured by the rounds that followed it up. Those weights sum to slightly
too little, as later proposals were fitted to the very draws that they weight. So for the evidence
each round is an importance sample of its own, and counts in proportion to its precision.
"""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.stats.weighted import pareto_shape
from calib.strategies.bayes.pool import Pool
from calib.strategies.bayes.proposal import Earlier, Proposal

_NEGLIGIBLE = 0.005
"""A round with less than this share of the best one's precision adds only risk."""


@dataclass(eq=False)
class Round:
    """One proposal, and running totals of the weights of its draws."""

    proposal: Proposal | Earlier
    power: float
    """The power of the likelihood that the proposal was fitted to."""
    drawn: int = 0
    """With those that constraints refused."""
    simulated: int = 0
    used: int = 0
    """The study's simulations by its end."""
    log_sum: float = -math.inf
    log_squares: float = -math.inf

    def add(self, log_weights: Floats, drawn: int) -> None:
        self.drawn += drawn
        self.simulated += len(log_weights)
        self.log_sum = float(np.logaddexp.reduce(log_weights, initial=self.log_sum))
        self.log_squares = float(np.logaddexp.reduce(2 * log_weights, initial=self.log_squares))

    @property
    def size(self) -> float:
        """Its own effective sample size."""
        return math.exp(2 * self.log_sum - self.log_squares) if self.log_sum > -math.inf else 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    shares: Floats
    """How much each round counts towards the evidence."""
    weights: Floats
    """Of the pool's rows."""
    log_integral: float
    """Of the prior times the likelihood, before the prior is renormalised."""
    error: float
    shortfall: float
    """By how much the posterior's weights give a lower `log_integral`."""
    size: float
    """The effective sample size of `weights`."""
    pareto_k: float
    heaviest: Floats
    """The largest weights, falling, as shares of the whole."""


def estimate(rounds: list[Round], pool: Pool) -> Estimate:
    """Some row of the pool must be possible."""
    shares = _shares(rounds, pool)
    counted = [(each, share) for each, share in zip(rounds, shares, strict=True) if share]
    log_factors = np.full(len(rounds), -np.inf)
    log_factors[shares > 0] = factors = np.log([share / each.drawn for each, share in counted])
    totals = factors + [each.log_sum for each, _ in counted]
    log_integral = float(np.logaddexp.reduce(totals))
    squares = np.exp(2 * (factors - log_integral) + [each.log_squares for each, _ in counted])
    means = np.exp(2 * (totals - log_integral)) / [each.drawn for each, _ in counted]
    weights, count = pool.weights(), np.count_nonzero(pool.possible)
    heaviest = np.sort(weights)[::-1][: math.ceil(min(count / 5, 3 * math.sqrt(count))) + 1]
    return Estimate(
        shares,
        weights,
        log_integral,
        math.sqrt(max((squares - means).sum(), 0)),
        log_integral - pool.log_integral,
        pool.size(),
        pareto_shape(heaviest),
        heaviest,
    )


def _shares(rounds: list[Round], pool: Pool) -> Floats:
    """By the effective size that each round should have, judged on the draws of all rounds.

    A round's own weights would flatter it just when it has missed a part of the posterior.
    """
    weights = pool.weights()
    rows = np.flatnonzero(weights > 1e-6 / len(weights))
    stakes = np.log(weights[rows]) + pool.log_posteriors[rows]
    costs = np.full(len(rounds), np.inf)
    present = set(pool.rounds[pool.possible].tolist())
    for place, each in enumerate(rounds):
        if place in present:
            terms = stakes - each.proposal.log_density(pool.scores[rows])
            costs[place] = terms.max() + math.log(np.exp(terms - terms.max()).sum())
    # No later round has followed up a surprise in the last one, which must not be played down.
    costs[-1] = costs[-2:].min()
    logs = np.log([each.drawn for each in rounds]) - costs
    precisions = np.exp(logs - logs.max())
    precisions[precisions < _NEGLIGIBLE] = 0
    if not any(precisions[place] for place in present):
        precisions[max(present)] = 1
    return np.asarray(precisions / precisions.sum())
