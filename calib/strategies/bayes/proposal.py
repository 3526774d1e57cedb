"""A round's proposal: draws from a wide mixture, of which a surrogate refuses the hopeless ones.

The refusal is rejection sampling towards the surrogate's posterior, and costs no simulation. Its
probability is known, so the proposal's density is exact however wrong the surrogate is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calib.arrays import Floats
from calib.inference.tempering import next_temperature, surviving_share
from calib.stats.mixture import Mixture
from calib.stats.mixture_fitting import prune_components, split_components, update_mixture
from calib.stats.weighted import effective_sample_size, normalised, weighted_quantile

LogDensity = Callable[[Floats], Floats]
"""Takes scores, and gives the log of a surrogate's posterior density but for a constant."""

_PRIOR_SHARE = 0.015
"""The share of the simulations that are drawn from the prior. It bounds every weight."""
_WIDE_SHARE = 0.2
"""The share of a screen's draws that come from wider copies of its components."""
_MOST_STEPS = 10
_SURVIVING_SHARE = 0.1
"""Each tempered step of a mixture leaves an effective sample size of this share of its draws."""
_GOOD_FIT = 0.35
"""A mixture has arrived when its draws, untempered, are worth this share of their number."""
_LEAST_ACCEPTANCE = 0.03
"""To refuse more draws than this leaves would cost more time than it saves."""
_UNDER_THE_ENVELOPE = 0.99
"""The share of the surrogate's posterior that the envelope must cover."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """A mixture that, scaled up, covers nearly all of a surrogate's posterior."""

    mixture: Mixture
    log_height: float
    """A draw is accepted for certain where the surrogate exceeds the mixture by this much."""
    floor: float
    """The least probability of acceptance, which bounds the harm that a wrong surrogate can do."""
    acceptance_rate: float
    """An estimate, which affects only how many draws are made."""
    outline: Mixture
    """A mixture that approximates where the accepted draws lie.

    It errs on the narrow side, which keeps a later study's weights even.
    """


@dataclass(frozen=True, eq=False)
class Screen:
    """Rejection sampling from an envelope towards a surrogate's posterior."""

    envelope: Envelope
    surrogate: LogDensity

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws, with a row of NaN for each one that is refused."""
        scores = self.envelope.mixture.sample(rng, count)
        chances = self._chances(scores, self.envelope.mixture.log_density(scores))
        scores[~(rng.random(count) < chances)] = np.nan
        return scores

    def log_density(self, scores: Floats) -> Floats:
        """The log density of being drawn and accepted. It integrates to the acceptance rate."""
        logs = self.envelope.mixture.log_density(scores)
        return np.asarray(logs + np.log(self._chances(scores, logs)))

    def _chances(self, scores: Floats, logs: Floats) -> Floats:
        ratios = np.exp(np.minimum(self.surrogate(scores) - logs - self.envelope.log_height, 0))
        return np.asarray(np.maximum(ratios, self.envelope.floor))


@dataclass(frozen=True, eq=False)
class RoundProposal:
    """Screened draws, and a defensive share that ignores the surrogate. Implements `Proposal`."""

    defensive: Mixture
    screen: Screen | None = None
    defensive_share: float = 1.0
    """About what share of the simulations come from `defensive`."""

    @classmethod
    def of(cls, normals: Mixture, screen: Screen | None, defensive_share: float) -> "RoundProposal":
        """A proposal whose defensive part is `normals`, with heavy tails and some of the prior."""
        share = defensive_share if screen else 1.0
        return cls(normals.heavy_tailed(_PRIOR_SHARE / share, shrink=True), screen, share)

    @property
    def acceptance_rate(self) -> float:
        """About what share of the draws are not refused."""
        if not self.screen:
            return 1.0
        screened = (1 - self.defensive_share) / self.screen.envelope.acceptance_rate
        return 1 / (self.defensive_share + screened)

    @cached_property
    def outline(self) -> Mixture:
        """A mixture that is close to this proposal, and that the ledger can record."""
        if not self.screen:
            return self.defensive
        share = self.defensive_share
        return Mixture.blend([(1 - share, self.screen.envelope.outline), (share, self.defensive)])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws, with a row of NaN for each one that is refused."""
        unscreened = rng.random(count) < self.defensive_share * self.acceptance_rate
        scores = np.empty((count, self.defensive.dimension))
        scores[unscreened] = self.defensive.sample(rng, int(unscreened.sum()))
        if self.screen:
            scores[~unscreened] = self.screen.sample(rng, int((~unscreened).sum()))
        return scores

    def log_density(self, scores: Floats) -> Floats:
        """The log density of being drawn and not refused."""
        share = self.defensive_share * self.acceptance_rate
        logs = math.log(share) + self.defensive.log_density(scores)
        if self.screen:
            logs = np.logaddexp(logs, math.log1p(-share) + self.screen.log_density(scores))
        return logs


def with_wide_copies(mixture: Mixture) -> Mixture:
    """Add copies that are wide enough to meet tails which no simulation has shown yet."""
    body = mixture.flattened()
    return Mixture.blend([(0.5, body), (0.35, body.widened(1)), (0.15, body.widened(2))])


def adapted(rng: np.random.Generator, mixture: Mixture, surrogate: LogDensity) -> Mixture:
    """Carry a mixture to the surrogate's posterior, in tempered steps that need no simulation."""
    count, power = _trial_draws(mixture.dimension), _flattening_power(mixture.dimension)
    for step in range(_MOST_STEPS):
        proposal = _covering(mixture)
        scores = proposal.sample(rng, count)
        log_weights = power * surrogate(scores) - proposal.log_density(scores)
        if (possible := np.isfinite(log_weights)).sum() < 2:
            continue
        scores, log_weights = scores[possible], log_weights[possible]
        temperature = next_temperature(partial(surviving_share, log_weights), _SURVIVING_SHARE)
        weights = normalised(temperature * log_weights)
        rows = weights > 1e-9 / count
        scores, weights = scores[rows], weights[rows]
        mixture = update_mixture(mixture, scores, weights, steps=2)
        if step == 0 or step % 3 == 2:
            mixture = prune_components(mixture, scores, weights)
            mixture = split_components(rng, mixture, scores, weights)
            mixture = update_mixture(mixture, scores, weights, steps=2)
        arrived = temperature == 1 and effective_sample_size(weights) > _GOOD_FIT * count
        if arrived or (temperature > 0.5 and step >= 2):
            break
    return mixture


def fit_envelope(
    rng: np.random.Generator, mixture: Mixture, surrogate: LogDensity, defensive_share: float
) -> Envelope | None:
    """Choose the envelope from trial draws. None if the surrogate allows none of them.

    Up to `defensive_share` of the accepted draws get through whatever the surrogate says.
    """
    proposal = _covering(mixture)
    scores = proposal.sample(rng, _trial_draws(mixture.dimension))
    logs = surrogate(scores) - proposal.log_density(scores)
    if not len(logs := logs[np.isfinite(logs)]):
        return None
    envelope = float(weighted_quantile(logs, normalised(logs), _UNDER_THE_ENVELOPE))
    envelope = min(envelope, float(np.quantile(logs, 1 - _LEAST_ACCEPTANCE / 10)))
    while (chances := np.exp(np.minimum(logs - envelope, 0))).mean() < _LEAST_ACCEPTANCE:
        envelope = min(envelope - 0.2, float(logs[logs < envelope].max()))
    floor = min(defensive_share * float(chances.mean()), 1)
    narrower = mixture.roots * math.sqrt(_flattening_power(mixture.dimension))
    return Envelope(
        mixture=proposal,
        log_height=envelope,
        floor=floor,
        acceptance_rate=float(np.maximum(chances, floor).mean()),
        outline=replace(mixture, roots=narrower).heavy_tailed(_PRIOR_SHARE, shrink=True),
    )


def _covering(mixture: Mixture) -> Mixture:
    """Flatten the shares, and add wider copies and heavy tails, to reach beyond the fit."""
    body = mixture.flattened()
    parts = [(1 - _WIDE_SHARE, body), (_WIDE_SHARE, body.widened())]
    return Mixture.blend(parts).heavy_tailed(_PRIOR_SHARE, shrink=True)


def _trial_draws(dimension: int) -> int:
    """How many draws it takes to fit a mixture to a surrogate."""
    return min(3000 + 10 * dimension**2, 20_000)


def _flattening_power(dimension: int) -> float:
    """A screen can only take draws away, so the mixture aims at the surrogate to this power."""
    return 1 / (1 + 1.2 / math.sqrt(dimension))
