"""ABC's proposal: a mixture that is fitted to the particles, and tuned to waste few simulations.

Importance weights are most even where the posterior mean of prior / proposal is least. Under noise,
such a proposal is wider than the posterior, since simulations in the tails are seldom accepted.
calib gives the tails extra weight in that mean, since intervals depend on them. For the theory of
such proposals, see Alsing, Wandelt and Feeney (2018, arXiv).
"""

import math
from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.stats.mixture import Mixture, log_prior, student_freedom
from calib.stats.mixture_fitting import fit_mixture, fitting_sample
from calib.stats.weighted import effective_sample_size, normalised

_POWERS = (1.0, 0.8, 0.62, 0.47, 0.35)
"""The powers to try on the fitted mixture. A lower one makes it wider."""
_EVEN_SHARE = 0.2
"""This share is spread evenly, so that a mode with few particles by chance can recover."""
_WIDE_SHARE = 0.2
"""This share goes to wider copies, which find the tails that no particle has shown yet."""
_MOST_OPTIMISM = 2.0


def fit_proposal(
    rng: np.random.Generator, scores: Floats, weights: Floats | None = None
) -> Mixture:
    """The proposal for these particles, whose weights sum to 1 and are equal by default."""
    scores, weights = fitting_sample(rng, scores, weights)
    fitted = fit_mixture(rng, scores, weights)
    if fitted.is_prior:
        return fitted
    best = _cheapest(fitted, scores, weights)
    best = replace(best, shares=(1 - _EVEN_SHARE) * best.shares + _EVEN_SHARE / len(best))
    wider = best.tempered((1 + 1.5 / math.sqrt(best.dimension)) ** -2)
    return Mixture.blend([(1 - _WIDE_SHARE, best), (_WIDE_SHARE, wider)])


def _cheapest(fitted: Mixture, scores: Floats, weights: Floats) -> Mixture:
    """Try each power with two sets of shares, and give the proposal of least cost."""
    dimension, log_priors = fitted.dimension, log_prior(scores)
    # Particles lie closer to a mixture that was fitted to them than new ones will.
    optimism = 1 + (dimension + 2) * len(fitted) / effective_sample_size(weights)
    optimism = min(optimism, _MOST_OPTIMISM)
    remoteness = fitted.squared_distances(scores).min(axis=0) / dimension
    log_importance = np.log(weights) + 2 * np.log1p(remoteness) + log_priors
    # This gives a Student component the variance of the normal one.
    shrink = math.sqrt(1 - 2 / student_freedom(dimension))
    tried = []
    for power in _POWERS:
        mixture = fitted.tempered(power)
        mixture = replace(mixture, roots=shrink * mixture.roots).heavy_tailed()
        squares = optimism * mixture.squared_distances(scores)
        for _ in range(2):
            terms = mixture.log_terms(squares) + math.log1p(-mixture.prior_share)
            logs = np.vstack([terms, math.log(mixture.prior_share) + log_priors])
            top = logs.max(axis=0)
            log_densities = top + np.log(np.exp(logs - top).sum(axis=0))
            log_costs = log_importance - log_densities
            costs = normalised(log_costs)
            tried.append((float(log_costs.max() - math.log(costs.max())), mixture))
            # Each share moves towards the component's part in the cost.
            shares = np.sqrt(mixture.shares * (np.exp(terms - log_densities) @ costs))
            mixture = replace(mixture, shares=shares / shares.sum())
    return min(tried, key=lambda each: each[0])[1]
