"""Samples the prior times a cheap likelihood, by sequential Monte Carlo (Del Moral et al. 2006)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.prior import points_at
from calib.priors.space import Space
from calib.stats.mixture import Mixture, fit_mixture, log_prior
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, normalised
from calib.strategies.bayes.normals import Normals

LogLikelihood = Callable[[Floats], Floats]
"""Of allowed points."""

_KEPT = 0.4
"""The share of the effective draws that survives each rise of the power."""
_MOST_RISES = 60
_MOST_FITTED = 600
_MOST_TRIES = 200
_FAR = 2.5
"""Times as far out as the remotest draw."""
_JUMPS, _DIFFERENCES = 0.3, 0.2
"""Shares of the moves: fresh draws from the mixture, and steps along the gap between two draws."""


class NoRoom(Exception):
    """No draw was found at which the constraints hold and the likelihood is above 0."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws of equal weight."""

    space: Space
    scores: Floats
    logs: Floats
    """Their log-likelihoods."""
    log_evidence: float
    """The log of the likelihood's mean over the prior, with 0 where a constraint is broken."""

    @cached_property
    def points(self) -> Floats:
        return points_at(self.space, self.scores)

    @cached_property
    def mixture(self) -> Mixture:
        return mixture_of(self.scores)

    def share_beyond(self, other: "Cloud") -> float:
        """How much of the other lies far from every draw of this one."""
        reach = _FAR**2 * self.mixture.squared_distances(self.scores).min(axis=0).max()
        return float(np.mean(self.mixture.squared_distances(other.scores).min(axis=0) > reach))


def cloud_size(space: Space, wave: int = 0) -> int:
    """Enough draws to choose a wave of this many runs from."""
    return max(300, 12 * len(space), 2 * wave)


def mixture_of(scores: Floats) -> Mixture:
    step = math.ceil(len(scores) / max(_MOST_FITTED, 100 * scores.shape[1]))
    distinct, counts = np.unique(scores[::step], axis=0, return_counts=True)
    return fit_mixture(np.random.default_rng(0), distinct, counts / counts.sum())


def temper(
    rng: np.random.Generator,
    space: Space,
    log_likelihood: LogLikelihood,
    count: int,
    guide: Mixture | None = None,
    thorough: bool = False,
) -> Cloud:
    """`guide` is a density to start from. If `thorough`, the draws are all but independent."""
    start = guide or Mixture.prior(len(space))
    walk = _Walk(rng, space, log_likelihood, start)
    log_evidence, power = walk.begin(count), 0.0
    for rise in range(_MOST_RISES):
        gains = walk.logs + log_prior(walk.scores) - start.log_density(walk.scores)
        step = _step(gains, 1 - power) if rise < _MOST_RISES - 1 else 1 - power
        log_evidence += float(np.logaddexp.reduce(step * gains)) - math.log(len(gains))
        last, power = step == 1 - power, power + step
        walk.take(resample(rng, normalised(step * gains), count))
        walk.move(1 if last else power, 3.5 if thorough and last else 0.7)
        if last:
            break
    return Cloud(space, walk.scores, walk.logs, log_evidence)


def with_prior(guides: list[Mixture], share: float) -> Mixture:
    """Equal parts of these, and this share of the prior."""
    whole, *others = [each for each in guides if each.prior_share < 1] or guides
    for count, each in enumerate(others, 2):
        whole = whole.blended(each, 1 / count)
    return whole if whole.prior_share == 1 else replace(whole, prior_share=share)


def _step(gains: Floats, most: float) -> float:
    def keeps_enough(step: float) -> bool:
        return effective_sample_size(normalised(step * gains)) >= _KEPT * len(gains)

    if keeps_enough(most):
        return most
    low, high = -200.0, math.log(most)
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(math.exp(middle)) else (low, middle)
    return math.exp(low)


class _Walk:
    def __init__(
        self, rng: np.random.Generator, space: Space, log_likelihood: LogLikelihood, start: Mixture
    ) -> None:
        self._rng, self._space, self._start = rng, space, start
        self._log_likelihood, self._stride = log_likelihood, 0.7
        self.scores, self.logs = np.empty((0, len(space))), np.empty(0)

    def begin(self, count: int) -> float:
        """Draw from the start; give the log of the share of the draws that were possible."""
        drawn = 0
        for turn in range(_MOST_TRIES):
            scores = self._start.sample(self._rng, count * min(turn + 1, 10))
            logs = self._at(scores)
            possible, drawn = np.isfinite(logs), drawn + len(scores)
            self.scores = np.vstack([self.scores, scores[possible]])
            self.logs = np.append(self.logs, logs[possible])
            if len(self.logs) >= count / 2:
                break
        if len(self.logs) <= len(self._space) + 2:
            raise NoRoom
        return math.log(len(self.logs) / drawn)

    def take(self, rows: Ints) -> None:
        self.scores, self.logs = self.scores[rows], self.logs[rows]

    def move(self, power: float, distance: float) -> None:
        """Metropolis steps, until a draw has forgotten its start about `distance` times over."""
        fitted, dimension = mixture_of(self.scores), len(self._space)
        normals = Normals(fitted.shares, fitted.means, 1.05 * fitted.roots)

        def height(scores: Floats, logs: Floats) -> Floats:
            return power * (logs + log_prior(scores)) + (1 - power) * self._start.log_density(
                scores
            )

        heights, gone = height(self.scores, self.logs), 0.0
        for _ in range(math.ceil(distance * (8 + dimension / 2))):
            scores, corrections, strides, local = self._propose(normals)
            logs = self._at(scores)
            new = height(scores, logs)
            taken = np.log(self._rng.random(len(new))) < new - heights + corrections
            self.scores[taken], self.logs[taken], heights[taken] = (
                scores[taken],
                logs[taken],
                new[taken],
            )
            if local.any():
                change = math.exp(1.5 * (taken[local].mean() - 0.35))
                self._stride = min(max(self._stride * change, 1e-3), 1)
            if (gone := gone + float(np.mean(taken * (1 - np.sqrt(1 - strides**2))))) >= distance:
                break

    def _propose(self, normals: Normals) -> tuple[Floats, Floats, Floats, Bools]:
        """New scores, their log Hastings ratios, their strides from 0 to 1, and which are local.

        A local move is autoregressive within a component, and so leaves the mixture as it is.
        """
        rng, old = self._rng, self.scores
        count, dimension = old.shape
        lots = rng.random(count)
        jumps, differences = lots < _JUMPS, lots > 1 - _DIFFERENCES
        responsibilities, before = normals.memberships(normals.standardised(old))
        responsibilities[:, jumps] = normals.shares[:, None]
        chosen = (responsibilities.cumsum(axis=0) < rng.random(count)).sum(axis=0)
        strides = np.where(jumps, 1, self._stride)
        new, noise = old.copy(), strides[:, None] * rng.standard_normal(old.shape)
        for place, (mean, root) in enumerate(zip(normals.means, normals.roots, strict=True)):
            rows = chosen == place
            kept = np.sqrt(1 - strides[rows, None] ** 2)
            new[rows] = mean + kept * (old[rows] - mean) + noise[rows] @ root.T
        corrections = before - normals.log_density(new)
        pairs = rng.integers(count, size=(2, int(differences.sum())))
        lengths = np.power(10, rng.uniform(-1.3, 0, pairs.shape[1])) * min(
            1, 2 / math.sqrt(dimension)
        )
        new[differences] = old[differences] + lengths[:, None] * (old[pairs[0]] - old[pairs[1]])
        corrections[differences], strides[differences] = 0, lengths
        return new, corrections, strides, ~jumps & ~differences

    def _at(self, scores: Floats) -> Floats:
        points, logs = points_at(self._space, scores), np.full(len(scores), -np.inf)
        if (allowed := self._space.allowed(points)).any():
            logs[allowed] = self._log_likelihood(points[allowed])
        return np.where(np.isfinite(logs), logs, -np.inf)
