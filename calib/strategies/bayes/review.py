"""How well a surrogate foretold a round's simulations, and so how far to trust the next one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.stats.mixture import Mixture
from calib.stats.weighted import effective_sample_size, normalised, weighted_quantile
from calib.strategies.bayes.pool import Pool

Surrogate = Callable[[Floats, float], Floats]
"""From cells and a power to a guess at the logarithm of the likelihood to that power."""

_DAMPINGS = (1.0, 0.9, 0.8, 0.65, 0.5, 0.35)
_DEFENSIVE_SHARES = (0.06, 0.12, 0.25, 0.5, 0.8)
_FEWEST_DRAWS = 8
"""A round that is worth less cannot tell proposals apart."""
_MOST_ROWS = 4000


@dataclass(frozen=True)
class Review:
    miss: float = 1.0
    """The mean error of the tempered log-likelihood, where it is not hopelessly low."""
    damping: float = 1.0
    """The further power that would have served best. Noise and errors both call for under 1."""
    defensive_share: float = 0.5
    """The share of the simulations that would best have ignored the surrogate."""
    yielded: float = 0.0
    """Effective draws for each simulation."""


def review(surrogate: Surrogate, power: float, plain: Mixture, new: Pool) -> Review:
    """`new` are rows that the surrogate has not seen, and `plain` is the proposal without it."""
    new = new[np.arange(0, len(new), math.ceil(len(new) / _MOST_ROWS))]
    if not new.possible.any():
        return Review()
    real, guessed = power * new.log_likelihoods, surrogate(new.cells, power)
    log_volumes = -new.log_own - new.log_kept
    weights = normalised(new.log_priors + real + log_volumes)
    floor = weighted_quantile(real, weights, 0.5) - 5 - 2 * math.sqrt(new.scores.shape[1])
    gaps = np.abs(np.maximum(guessed, floor) - np.maximum(real, floor))[new.possible]
    matter = np.maximum(guessed, real)[new.possible] > floor
    miss = max(float(np.minimum(gaps[matter], 20).mean()), 1e-6)
    # Rows can show only what the proposal reached, so errors alone call for some caution.
    cautious = Review(
        miss,
        max(1 / (1 + miss**2), 0.5),
        min(_DEFENSIVE_SHARES[0] + miss**2 / 4, 0.4),
        effective_sample_size(weights) / len(new),
    )
    if effective_sample_size(weights) < _FEWEST_DRAWS:
        return cautious
    unguided = normalised(plain.log_density(new.scores) + log_volumes) + 1e-300
    options = []
    for damping in _DAMPINGS:
        guided = normalised(new.log_priors + damping * guessed + log_volumes)
        for defensive_share in _DEFENSIVE_SHARES:
            # Simulations for each effective draw, had this been the proposal.
            cost = weights**2 @ (1 / ((1 - defensive_share) * guided + defensive_share * unguided))
            options.append((cost, damping, defensive_share))
    _, damping, defensive_share = min(options)
    return Review(
        miss,
        min(damping, cautious.damping),
        max(defensive_share, cautious.defensive_share),
        cautious.yielded,
    )
