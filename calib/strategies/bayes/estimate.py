"""The posterior's weights and the evidence, from the draws of all rounds.

For the posterior, a draw is weighted against the sum of all proposals, so that a region which one
round all but missed is measured by the rounds that followed it up. Those weights sum to slightly
too little, as later proposals were fitted to the very draws that they weight. So for the evidence,
each round is an importance sample of its own, and counts in proportion to its precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.stats.weighted import normalised
from calib.strategies.bayes.particles import LikelihoodParticles

_NEGLIGIBLE = 0.005
"""A round with less than this share of the best one's precision adds only risk."""


@dataclass(eq=False)
class Round:
    """One proposal, and running totals of its own draws' importance weights."""

    log_density: Callable[[Floats], Floats]
    """The proposal's."""
    power: float
    """The power of the likelihood that the proposal was fitted to."""
    drawn: int = 0
    """The number of draws, with those that were refused."""
    simulated: int = 0
    used: int = 0
    """The study's number of simulations by the end of the round."""
    log_sum: float = -math.inf
    log_squares: float = -math.inf

    def add(self, log_weights: Floats, drawn: int) -> None:
        """Count a batch of runs, for which this many draws were made."""
        self.drawn += drawn
        self.simulated += len(log_weights)
        self.log_sum = float(np.logaddexp.reduce(log_weights, initial=self.log_sum))
        self.log_squares = float(np.logaddexp.reduce(2 * log_weights, initial=self.log_squares))

    @property
    def effective_size(self) -> float:
        """The effective sample size of this round alone."""
        return math.exp(2 * self.log_sum - self.log_squares) if self.log_sum > -math.inf else 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `estimate`."""

    shares: Floats
    """How much each round counts towards the evidence."""

    log_integral: float
    """The log evidence, before the prior is renormalised for constraints and penalties."""
    error: float
    """Its standard error."""
    shortfall: float
    """By how much the posterior's weights give a lower `log_integral`."""


def estimate(rounds: list[Round], particles: LikelihoodParticles) -> Estimate:
    """Combine the rounds. Some particle must have a likelihood above 0."""
    weights = particles.tempered_weights()
    shares = _shares(rounds, particles, weights)
    counted = [each for each, share in zip(rounds, shares, strict=True) if share]
    drawn = np.array([each.drawn for each in counted])
    log_factors = np.log(shares[shares > 0] / drawn)
    log_totals = log_factors + [each.log_sum for each in counted]
    log_integral = float(np.logaddexp.reduce(log_totals))
    # Each round's variance, over the squared integral, is the first of these less the second.
    squares = np.exp(2 * (log_factors - log_integral) + [each.log_squares for each in counted])
    squared_means = np.exp(2 * (log_totals - log_integral)) / drawn

    return Estimate(
        shares=shares,
        log_integral=log_integral,
        error=math.sqrt(max((squares - squared_means).sum(), 0)),
        shortfall=log_integral - particles.log_integral,
    )


def _shares(rounds: list[Round], particles: LikelihoodParticles, weights: Floats) -> Floats:
    """Share by the effective size that each round should have, judged on the draws of all rounds.

    A round's own weights would flatter it just when it has missed a part of the posterior.
    """
    rows = np.flatnonzero(weights > 1e-6 / len(weights))
    log_terms = np.log(weights[rows]) + particles.log_posteriors[rows]
    # A round's cost is the posterior mean of its weight, which is its draws per effective draw.
    log_costs = np.full(len(rounds), np.inf)
    present = set(particles.rounds[particles.possible].tolist())
    for place in present:
        terms = log_terms - rounds[place].log_density(particles.scores[rows])
        # Reused runs from narrower bounds have no density in a part of the posterior.
        if np.isfinite(top := terms.max()):
            log_costs[place] = top + math.log(np.exp(terms - top).sum())
    # No later round has followed up a surprise in the last one, which must not be played down.
    log_costs[-1] = log_costs[-2:].min()
    precisions = normalised(np.log([each.drawn for each in rounds]) - log_costs)
    precisions[precisions < _NEGLIGIBLE * precisions.max()] = 0
    if not any(precisions[place] for place in present):
        precisions[max(present)] = precisions.max()
    return np.asarray(precisions / precisions.sum())
