"""Chooses each round's proposal, from the simulations so far.

1. Find the highest power of the likelihood at which their weights can shape a mixture.
2. Add the modes that climbs have found, and that have had too few draws.
3. Fit surrogates of the log-likelihood, and raise the power as far as the better can be trusted.
4. Carry a second mixture to the surrogate's posterior, and screen its draws by the surrogate.

A surrogate decides only where to simulate. Its errors cost precision, and never enter a weight.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from calib.arrays import Floats
from calib.inference.replay import remember
from calib.priors.scores import cell_middles, to_points
from calib.priors.space import Space
from calib.problem.search import Search
from calib.stats.mixture import Mixture, bounded, log_prior
from calib.stats.mixture_fitting import fit_mixture
from calib.stats.weighted import effective_sample_size, normalised, weighted_quantile
from calib.strategies.bayes.networks import Networks
from calib.strategies.bayes.particles import LikelihoodParticles
from calib.strategies.bayes.polynomials import LocalPolynomials
from calib.strategies.bayes.proposal import (
    Envelope,
    LogDensity,
    RoundProposal,
    Screen,
    adapted,
    fit_envelope,
    with_wide_copies,
)

Surrogate = Callable[[Floats, float], Floats]
"""Takes cells and a power, and predicts the log of the likelihood to that power."""

_CLOSE = 0.15
"""An error of the log-likelihood that wastes only a few percent of the draws."""
_LONGEST_LEAP = 10
"""The most by which one round multiplies the power; or its square, after near-exact predictions."""
_RUNS_FOR_NETWORKS = 50
"""Networks need this many runs for each parameter, and for five more."""
_SETTLED = 0.9
"""With this many effective draws for each simulation, refitting is not worth its time."""
_SMALLEST_ROUND = 2.5
"""The size of a round while tempering, as a multiple of the working size."""
_GROWTH = 0.4
"""The largest round at the full likelihood, as a share of the simulations before it."""
_MOST_FOR_CROSS_TERMS = 12
"""With more parameters, a mode's first draws are too few for a quadratic with cross terms."""
_LEAST_DEFENSIVE, _MOST_DEFENSIVE = 0.06, 0.4
"""Limits on the share of the simulations that ignore a surrogate which has been validated."""
_LAST_SHARE = 0.4
"""A round takes at most this share of the runs that are left. A surprise in the last round cannot
be followed up, so that one should be small.
"""
_MOST_VALIDATED = 4000


@dataclass(frozen=True)
class Validation:
    """How well a surrogate predicted a round that it had not seen, and so how far to trust it."""

    error: float = 1.0
    """The mean error of the tempered log-likelihood, where that is not hopelessly low."""
    damping: float = 1.0
    """A further power on the surrogate. Noise and errors both call for less than 1."""
    defensive_share: float = 0.5
    """The share of the simulations that should ignore the surrogate."""
    efficiency: float = 0.0
    """The round's effective draws for each simulation."""


class Guide:
    """Holds the mixture and the surrogates from one round to the next."""

    def __init__(self, search: Search) -> None:
        self._search, self._space, self._rng = search, search.problem.space, search.rng
        self._dimension = len(self._space)
        self.power = 0.0
        """The power of the likelihood that the latest proposal aims at."""

        self._mixture = Mixture.normal(np.zeros(self._dimension), np.eye(self._dimension))
        self._surrogates: list[Surrogate] = []
        self._validations: list[Validation] = []
        self._networks: Networks | None = None
        self._screen: Screen | None = None
        self._newly_drawn: Sequence[Mixture] = ()
        """The modes that the last round drew from, which the surrogates can now be fitted to."""

    def working_size(self, budget: int) -> float:
        """The effective size that shapes a mixture. A smaller one ends tempering sooner."""
        return max(min(budget / 90, math.sqrt(budget), 1000), 6 + 3 * self._dimension)

    def propose(
        self, pool: LikelihoodParticles, spent: int, budget: int, neglected: Sequence[Mixture] = ()
    ) -> tuple[RoundProposal, int]:
        """The next proposal, and how many simulations it should have.

        `neglected` has a normal distribution on each mode that needs more draws.
        """
        working = self.working_size(budget)
        fit_anchor = partial(_anchor, self._rng, pool, working)
        safe_power, anchor = remember(self._search, tuple[float, Mixture], fit_anchor)
        last = min(self._validations, key=lambda each: each.error, default=Validation())
        count = _SMALLEST_ROUND * working
        if safe_power == 1 and not neglected:
            # The less the last round yielded, the more there is to learn before a large one.
            grown = _GROWTH * spent * max(last.efficiency, 0.2)
            count = max(count, min(grown, _LAST_SHARE * (budget - spent)))
        missing = [(0.1, mode) for mode in (*self._newly_drawn, *neglected)]
        self._newly_drawn = neglected
        if last.error > _CLOSE or last.efficiency < 0.5:
            missing.append((0.25, anchor))
        if missing or self.power < 1 or last.efficiency < _SETTLED:
            mixture = Mixture.blend([(1.0, self._mixture), *missing])
            surrogate = self._refit(pool, mixture, anchor, safe_power, last)
            posterior = partial(_log_posterior, self._space, surrogate, last.damping * self.power)
            self._follow(posterior, mixture, last.defensive_share)
        draws = _draws_for_a_mode(self._dimension)
        modes = [(draws, with_wide_copies(each)) for each in neglected]
        defensive = (last.defensive_share * count, with_wide_copies(anchor))
        total = count + draws * len(modes)
        unscreened = 1 - (1 - last.defensive_share) * count / total
        proposal = RoundProposal.of(Mixture.blend([defensive, *modes]), self._screen, unscreened)
        return proposal, math.ceil(total)

    def learn(self, new: LikelihoodParticles) -> None:
        """Validate the surrogates on the round that they guided, before it joins the pool."""
        self._validations = remember(
            self._search,
            list[Validation],
            lambda: [validate(each, self.power, new) for each in self._surrogates],
        )

    def _follow(self, posterior: LogDensity, start: Mixture, defensive_share: float) -> None:
        """Carry the mixture to a surrogate's posterior, and screen its draws by that."""

        def fit() -> tuple[Mixture, Envelope | None]:
            mixture = adapted(self._rng, start, posterior)
            return mixture, fit_envelope(self._rng, mixture, posterior, defensive_share)

        self._mixture, envelope = remember(self._search, tuple[Mixture, Envelope | None], fit)
        self._screen = Screen(envelope, posterior) if envelope else None

    def _refit(
        self,
        pool: LikelihoodParticles,
        regions: Mixture,
        anchor: Mixture,
        safe_power: float,
        last: Validation,
    ) -> Surrogate:
        """Fit the surrogates, set the power, and give the one whose kind did better last time."""
        # The log-likelihood itself varies by about this much over a posterior.
        tolerated = 1 + math.sqrt(self._dimension / 2)
        base = max(safe_power, self.power * min(1, tolerated / 2 / last.error))
        regress = partial(LocalPolynomials.fit, regions, pool, base)
        polynomials = remember(self._search, LocalPolynomials, regress)
        self._surrogates = [polynomials]
        chosen, error = self._surrogates[0], polynomials.error
        validated = self._validations[0].error if self._validations else error
        if validated > _CLOSE and len(pool) >= _RUNS_FOR_NETWORKS * (self._dimension + 5):
            region = anchor.moment_matched()
            train = partial(Networks.fit, self._rng, region, pool, base, self._networks)
            self._networks = remember(self._search, Networks, train)
            self._surrogates.append(self._networks)
            if last.error < validated:
                chosen, error = self._networks, last.error * base / (self.power or base)
        longest = _LONGEST_LEAP * max(_CLOSE / max(last.error, _CLOSE / _LONGEST_LEAP), 1)
        self.power = min(base * float(np.clip(tolerated / max(error, 1e-9), 1, longest)), 1)
        return chosen


def validate(surrogate: Surrogate, power: float, new: LikelihoodParticles) -> Validation:
    """Compare a surrogate with a round's runs, under this power of the likelihood."""
    new = new[:: math.ceil(len(new) / _MOST_VALIDATED)]
    if not new.possible.any():
        return Validation()
    real, predicted = power * new.log_likelihoods, surrogate(new.cells, power)
    weights = normalised(new.log_priors + real + new.log_weights - new.log_proposals)
    floor = weighted_quantile(real, weights, 0.5) - 5 - 2 * math.sqrt(new.scores.shape[1])
    errors = np.abs(np.maximum(predicted, floor) - np.maximum(real, floor))[new.possible]
    matter = np.maximum(predicted, real)[new.possible] > floor
    error = max(float(np.minimum(errors[matter], 20).mean()), 1e-6)
    return Validation(
        error=error,
        damping=max(1 / (1 + error**2), 0.5),
        defensive_share=min(_LEAST_DEFENSIVE + error**2 / 4, _MOST_DEFENSIVE),
        efficiency=effective_sample_size(weights) / len(new),
    )


def _anchor(
    rng: np.random.Generator, pool: LikelihoodParticles, size: float
) -> tuple[float, Mixture]:
    """The highest power at which the runs are worth `size` draws, and a mixture fitted there.

    That mixture rests on real runs alone, and so anchors the one that follows the surrogate.
    """
    power = pool.highest_power(size)
    fitted = fit_mixture(rng, pool.scores, pool.tempered_weights(power))
    return power, Mixture(fitted.shares, fitted.means, bounded(fitted.roots))


def _draws_for_a_mode(dimension: int) -> float:
    """About as many runs as it takes to fit a quadratic there."""
    return 20.0 + (min(dimension, _MOST_FOR_CROSS_TERMS) + 1) * (dimension + 2)


def _log_posterior(space: Space, surrogate: Surrogate, power: float, scores: Floats) -> Floats:
    logs = log_prior(scores) + surrogate(cell_middles(space, scores), power)
    if space.constraints or space.derived:
        logs[~space.allowed(to_points(space, scores))] = -np.inf
    return logs
