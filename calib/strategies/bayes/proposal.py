"""Where a round simulates: draws from a wide mixture, screened by the surrogate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats
from calib.inference.known import KnownRuns
from calib.stats.mixture import Mixture
from calib.stats.weighted import effective_sample_size, normalised, weighted_quantile
from calib.strategies.bayes.fitting import moved, pruned, split
from calib.strategies.bayes.normals import Normals

Guess = Callable[[Floats], Floats]
"""From scores to the logarithm of the density that a round aims at, up to a constant."""

_PRIOR_SHARE = 0.015
"""Of the simulations. It bounds every weight."""
_WIDE_SHARE = 0.2
_MOST_STEPS = 10
_LEAST_PASSED = 0.03
"""Screening harder than this costs more time than it saves."""


@dataclass(frozen=True, eq=False)
class Screened:
    """Rejection sampling from a mixture towards the guess, which costs no simulation."""

    mixture: Mixture
    guess: Guess
    log_bar: float
    """A draw passes for certain where the guess exceeds the mixture's density by this much."""
    floor: float
    """The least chance of passing, which bounds the harm of a wrong guess."""
    passed: float
    """About what share of the draws pass."""
    outline: Mixture
    """About where they lie. To err on the narrow side keeps a later study's weights even."""

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Floats, Bools]:
        scores = self.mixture.sample(rng, count)
        return scores, rng.random(count) < self._chances(scores, self.mixture.log_density(scores))

    def log_density(self, scores: Floats) -> Floats:
        """Of being drawn and passing. It integrates to the share that pass."""
        logs = self.mixture.log_density(scores)
        return np.asarray(logs + np.log(self._chances(scores, logs)))

    def _chances(self, scores: Floats, logs: Floats) -> Floats:
        ratios = np.exp(np.minimum(self.guess(scores) - logs - self.log_bar, 0))
        return np.asarray(np.maximum(ratios, self.floor))


@dataclass(frozen=True, eq=False)
class Proposal:
    """Its density is exact, however wrong the guess: a draw that is refused has a weight of 0."""

    plain: Mixture
    screened: Screened | None = None
    defensive_share: float = 1.0
    """About what share of the simulations come from `plain`."""

    @classmethod
    def of(cls, plain: Normals, screened: Screened | None, defensive_share: float) -> "Proposal":
        defensive_share = defensive_share if screened else 1.0
        return cls(plain.proposal(_PRIOR_SHARE / defensive_share), screened, defensive_share)

    @property
    def passed(self) -> float:
        """About what share of the draws pass."""
        return (
            1 / (self.defensive_share + (1 - self.defensive_share) / self.screened.passed)
            if self.screened
            else 1.0
        )

    @cached_property
    def outline(self) -> Mixture:
        """A mixture that is close to it, and that the ledger can record."""
        return (
            self.screened.outline.blended(self.plain, self.defensive_share)
            if self.screened
            else self.plain
        )

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Floats, Bools]:
        """Draws, and whether each passed."""
        plain = rng.random(count) < self.defensive_share * self.passed
        scores, passed = np.empty((count, self.plain.means.shape[1])), plain.copy()
        scores[plain] = self.plain.sample(rng, int(plain.sum()))
        if self.screened:
            scores[~plain], passed[~plain] = self.screened.sample(rng, int((~plain).sum()))
        return scores, passed

    def log_density(self, scores: Floats) -> Floats:
        share = self.defensive_share * self.passed
        logs = math.log(share) + self.plain.log_density(scores)
        if self.screened:
            logs = np.logaddexp(logs, math.log1p(-share) + self.screened.log_density(scores))
        return logs


@dataclass(frozen=True, eq=False)
class Earlier:
    """The density of the runs that were known before the search began."""

    known: KnownRuns

    def log_density(self, scores: Floats) -> Floats:
        return self.known.log_density(scores) - math.log(len(self.known))


def _rehearsal_size(dimension: int) -> int:
    """How many draws it takes to study a guess."""
    return min(3000 + 10 * dimension**2, 20_000)


def defensive(mixture: Normals) -> Normals:
    """With copies that are wide enough to meet tails that no simulation has shown yet."""
    body, step = mixture.flattened(), 1 + 2 / math.sqrt(mixture.means.shape[1])
    return Normals.blend([(0.5, body), (0.35, body.widened(step)), (0.15, body.widened(step**2))])


def _covering(mixture: Normals) -> Mixture:
    body = mixture.flattened()
    wider = body.widened(1 + 2 / math.sqrt(mixture.means.shape[1]))
    return Normals.blend([(1 - _WIDE_SHARE, body), (_WIDE_SHARE, wider)]).proposal(_PRIOR_SHARE)


def _flatter(mixture: Normals) -> float:
    """Screening can only take draws away, so the mixture aims at the guess to this power."""
    return 1 / (1 + 1.2 / math.sqrt(mixture.means.shape[1]))


def adapted(rng: np.random.Generator, mixture: Normals, guess: Guess) -> Normals:
    """The mixture moved to the guess, in tempered steps that need no simulation."""
    count = _rehearsal_size(mixture.means.shape[1])
    flatter = _flatter(mixture)
    for step in range(_MOST_STEPS):
        cover = _covering(mixture)
        scores = cover.sample(rng, count)
        log_weights = flatter * guess(scores) - cover.log_density(scores)
        if (possible := np.isfinite(log_weights)).sum() < 2:
            continue
        scores, log_weights = scores[possible], log_weights[possible]
        pace = 1.0
        while effective_sample_size(normalised(pace * log_weights)) < 0.1 * len(scores):
            pace *= 0.7
        weights = normalised(pace * log_weights)
        rows = weights > 1e-9 / count
        scores, weights = scores[rows], weights[rows]
        mixture = moved(mixture, scores, weights, 2)
        close = pace == 1 and effective_sample_size(weights) > 0.35 * count
        if step == 0 or step % 3 == 2:
            mixture = split(rng, pruned(mixture, scores, weights), scores, weights)
            mixture = moved(mixture, scores, weights, 2)
        if close or (pace > 0.5 and step >= 2):
            break
    return mixture


def screened(
    rng: np.random.Generator, mixture: Normals, guess: Guess, defensive_share: float
) -> Screened | None:
    """Up to that share of the draws that pass ignore the guess. None if it allows none."""
    cover = _covering(mixture)
    scores = cover.sample(rng, _rehearsal_size(mixture.means.shape[1]))
    logs = guess(scores) - cover.log_density(scores)
    if not len(logs := logs[np.isfinite(logs)]):
        return None
    bar = float(weighted_quantile(logs, normalised(logs), 0.99))
    bar = min(bar, float(np.quantile(logs, 1 - _LEAST_PASSED / 10)))
    while (passed := float(np.exp(np.minimum(logs - bar, 0)).mean())) < _LEAST_PASSED:
        bar = min(bar - 0.2, float(logs[logs < bar].max(initial=bar - 1)))
    floor = min(defensive_share * passed, 1)
    passed = float(np.maximum(np.exp(np.minimum(logs - bar, 0)), floor).mean())
    narrower = replace(mixture, roots=mixture.roots * math.sqrt(_flatter(mixture)))
    return Screened(cover, guess, bar, floor, passed, narrower.proposal(_PRIOR_SHARE))
